"""A positive definite map that is known only by its products."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.batching import while_loop
from jaxfista._jax.node import Node
from jaxfista._jax.sharding import varying_like
from jaxfista._linear import factor

Product = Callable[[Array], Array]

_MOST_NUMBERS = 2**22  # in the products that are taken at once
_SHIFT_ROUNDINGS = 8  # that are added to the diagonal, so that the factorisation cannot fail


def columns_of(product: Product, like: Array, numbers: int) -> Array:
    """Return the transpose of any map's matrix. Each product needs room for so many `numbers`."""
    size = len(like)
    slices = -(-size * numbers // _MOST_NUMBERS)
    places = jnp.arange(slices * -(-size // slices), dtype=jnp.int32).reshape(slices, -1)
    column = jax.vmap(lambda j: product(jnp.where(tree.only(j, like), 1, jnp.zeros_like(like))))
    return jax.lax.collapse(jax.lax.map(column, varying_like(places, lambda: like)), 0, 2)[:size]


def factorised(product: Product, like: Array, numbers: int) -> Array:
    """Return the Cholesky factor."""
    H = columns_of(product, like, numbers)
    shift = _SHIFT_ROUNDINGS * tree.epsilon(H) * tree.peak(H)
    return factor.cholesky(H + shift * jnp.eye(len(H), dtype=H.dtype))


class _Iterate(Node):
    x: Array
    residual: Array
    direction: Array
    square: Array  # of the last residual, in the preconditioner's norm
    enough: Array
    count: Array
    curvature: Array


def conjugate_gradients(
    product: Product, precondition: Product, rhs: Array, tol: float, most: Array
) -> tuple[Array, Array]:
    """Return a solution with this relative residual, or the best of so many steps.

    Say also whether they met negative curvature, at which they stop.
    """

    def step(last: _Iterate) -> _Iterate:
        z = precondition(last.residual)
        (square,) = tree.totals(z * last.residual)
        direction = z + square / last.square * last.direction
        image = product(direction)
        (curvature,) = tree.totals(direction * image)
        stride = jnp.where(curvature > 0, square / curvature, 0)
        x, residual = last.x + stride * direction, last.residual - stride * image
        enough = jnp.where(last.count == 0, tol**2 * square, last.enough)
        return _Iterate(
            x, residual, direction, stride * curvature, enough, last.count + 1, curvature
        )

    zeros, zero = jnp.zeros_like(rhs), jnp.zeros((), rhs.dtype)
    first = _Iterate(zeros, rhs, zeros, zero + jnp.inf, zero, jnp.int32(0), zero)
    end = while_loop(lambda last: (last.square > last.enough) & (last.count < most), step, first)
    return end.x, end.curvature < 0
