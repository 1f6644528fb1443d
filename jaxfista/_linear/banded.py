"""A positive definite map that may be banded, solved from a few of its products."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax.node import Node
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import epsilon, matmul
from jaxfista._linear.factor import cholesky, solve_factored

BAND = 8  # how far from the diagonal an entry may lie


class _Row(Node):
    """A row of a block tridiagonal system, from its diagonal on."""

    diagonal: Array
    upper: Array
    rhs: Array


def solve_banded(product: Callable[[Array], Array], rhs: Array) -> tuple[Array, Array]:
    """Return the solution, and whether the map is in fact banded."""
    rows = _probed(product, rhs)
    size = jnp.max(rows.diagonal)
    shift = 8 * epsilon(rhs) * size * jnp.eye(BAND, dtype=rhs.dtype)

    # Block elimination leaves x_k + gain_k·x_{k+1} = offset_k, which are stored side by side.
    def eliminate(update: Array, row: _Row) -> tuple[Array, Array]:
        factor = cholesky(row.diagonal + shift - update[:, :-1])
        solved = solve_factored(factor, jnp.column_stack([row.upper, row.rhs - update[:, -1]]))
        return matmul(row.upper.T, solved), solved

    def substitute(following: Array, solved: Array) -> tuple[Array, Array]:
        x = solved[:, -1] - matmul(solved[:, :-1], following)
        return x, x

    zeros = varying_like(jnp.zeros((BAND, BAND + 1), rhs.dtype), lambda: rows)
    solved = jax.lax.scan(eliminate, zeros, rows)[1]
    x = jax.lax.scan(substitute, zeros[:, 0], solved, reverse=True)[1].ravel()[: len(rhs)]
    error = jnp.linalg.norm(product(x) - rhs)
    return x, error <= jnp.linalg.norm(rhs) / 1000 + 256 * epsilon(rhs) * size * jnp.linalg.norm(x)


def _probed(product: Callable[[Array], Array], rhs: Array) -> _Row:
    """Measure the rows. Columns three blocks apart share no row, so one product finds them all."""
    count = -(-len(rhs) // BAND)
    colours = jnp.arange(len(rhs), dtype=jnp.int32) % (3 * BAND)

    def in_blocks(v: Array) -> Array:
        return jnp.pad(v, (0, count * BAND - len(rhs))).reshape(count, BAND)

    def probe(colour: Array) -> Array:
        return in_blocks(product(jnp.where(colours == colour, 1, jnp.zeros_like(rhs))))

    images = jax.lax.map(probe, jnp.arange(3 * BAND, dtype=jnp.int32))
    images, k = images.reshape(3, BAND, count, BAND), jnp.arange(count, dtype=jnp.int32)
    padding = jax.vmap(jnp.diag)(1 - in_blocks(jnp.ones_like(rhs)))
    upper = jnp.where((k + 1 < count)[:, None, None], images[(k + 1) % 3, :, k].mT, 0)
    return _Row(images[k % 3, :, k] + padding, upper, in_blocks(rhs))
