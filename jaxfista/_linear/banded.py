"""A positive definite map that may be banded, solved from a few of its products."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax.batching import repeat
from jaxfista._jax.node import Node, replace
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.slices import by_platform
from jaxfista._jax.tree import epsilon, matmul, select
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
    rows = replace(rows, diagonal=rows.diagonal + shift[None])
    x = by_platform(_by_elimination, _by_cyclic_reduction, rows).ravel()[: len(rhs)]
    error = jnp.linalg.norm(product(x) - rhs)
    return x, error <= jnp.linalg.norm(rhs) / 1000 + 256 * epsilon(rhs) * size * jnp.linalg.norm(x)


def _by_elimination(rows: _Row) -> Array:
    # It leaves x_k + gain_k·x_{k+1} = offset_k, which are stored side by side.
    def eliminate(update: Array, row: _Row) -> tuple[Array, Array]:
        factor = cholesky(row.diagonal - update[:, :-1])
        solved = solve_factored(factor, jnp.column_stack([row.upper, row.rhs - update[:, -1]]))
        return matmul(row.upper.T, solved), solved

    def substitute(following: Array, solved: Array) -> tuple[Array, Array]:
        x = solved[:, -1] - matmul(solved[:, :-1], following)
        return x, x

    zeros = varying_like(jnp.zeros((BAND, BAND + 1), rows.rhs.dtype), lambda: rows)
    solved = jax.lax.scan(eliminate, zeros, rows)[1]
    return jax.lax.scan(substitute, zeros[:, 0], solved, reverse=True)[1]


class _Reduced(Node):
    """Rows lower·x_{k−s} + diagonal·x_k + upper·x_{k+s} = rhs, where s is each row's stride."""

    diagonal: Array
    others: Array  # lower, upper and rhs, side by side
    solved: Array  # the same, divided by the diagonal


def _by_cyclic_reduction(rows: _Row) -> Array:
    """Eliminate every other row at once, so that the depth is logarithmic in their number."""
    places = jnp.arange(1, len(rows.rhs) + 1, dtype=jnp.int32)[:, None, None]
    levels, parts = len(places).bit_length(), [BAND, 2 * BAND]

    def reduce(level: Array, last: _Reduced) -> _Reduced:
        stride, (lower, upper, rhs) = 1 << level, jnp.split(last.others, parts, 2)
        solved = jax.vmap(lambda a, b: solve_factored(cholesky(a), b))(last.diagonal, last.others)
        below = jnp.split(matmul(lower, jnp.roll(solved, stride, 0)), parts, 2)
        above = jnp.split(matmul(upper, jnp.roll(solved, -stride, 0)), parts, 2)
        others = jnp.concatenate([-below[0], -above[1], rhs - below[2] - above[2]], 2)
        new = _Reduced(last.diagonal - below[1] - above[0], others, solved)
        return select(places % (2 * stride) == 0, new, replace(last, solved=solved))

    def substitute(level: Array, x: Array) -> Array:
        stride = 1 << (levels - 1 - level)
        below, above = matmul(lower, jnp.roll(x, stride, 0)), matmul(upper, jnp.roll(x, -stride, 0))
        return jnp.where(places % (2 * stride) == stride, rhs - below - above, x)

    others = jnp.concatenate([jnp.roll(rows.upper, 1, 0).mT, rows.upper, rows.rhs[..., None]], 2)
    solved = repeat(levels, reduce, _Reduced(rows.diagonal, others, others)).solved
    lower, upper, rhs = jnp.split(solved, parts, 2)
    return repeat(levels, substitute, jnp.zeros_like(rhs))[..., 0]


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
