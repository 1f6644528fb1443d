"""A symmetric system that may be indefinite and singular, with the answer checked."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfista._derivatives.implicit import Implicit
from jaxfista._jax import tree
from jaxfista._jax.batching import when, while_loop
from jaxfista._jax.node import Node
from jaxfista._jax.scalars import one_kernel
from jaxfista._linear.factor import least_squares

Linear = Callable[[Array], Array]

_LARGEST_DENSE = 4096


def solve_indefinite(matrix: Linear, rhs: Array, options: Implicit, stiff: Array) -> Array:
    """Return a solution, or NaN if none was reached. `matrix` has a norm of about 1.

    If it is `stiff`, a residual says little of the error, and must be near its rounding.
    """
    eps, size, small = tree.epsilon(rhs), tree.peak(rhs), rhs.size <= _LARGEST_DENSE
    rhs, one = rhs / jnp.where(size == 0, 1, size), jnp.ones_like(size)
    fine = options.tol or jnp.maximum(jnp.where(stiff, 1e-12, 1e-10 * one), 100 * eps)
    # The solution of a large problem is itself less accurate.
    coarse = fine if small or options.tol else jnp.where(stiff, fine, eps**0.4 / 2)
    limits = jnp.int32(min(100 * rhs.size, 10**6)), jnp.int32(min(200 + 10 * rhs.size, 20_000))

    def checked(u: Array) -> tuple[Array, Array]:
        miss, square = tree.totals((matrix(u) - rhs) ** 2, rhs**2)
        return u, jnp.sqrt(jnp.where(miss == 0, 0, miss / square))

    def directly(_: tuple[Array, Array]) -> tuple[Array, Array]:
        dense = jax.lax.map(matrix, jnp.eye(len(rhs), dtype=rhs.dtype) + 0 * rhs[None])
        return checked(least_squares(dense)(rhs))

    norm = tree.norm(rhs, 1.0)
    last = _minres(matrix, rhs, norm, fine, coarse, options.max_iter or jnp.where(stiff, *limits))
    ended = jnp.abs(last.rotations.residual) <= 100 * fine * norm
    u, miss = checked(tree.nan_unless(ended | ~stiff, last.u))
    if options.max_iter is None and small:
        failed = ~(miss <= jnp.maximum(eps**0.5, 10 * coarse)) & jnp.isfinite(size)
        u, miss = when(failed, directly, (u, miss))
    return tree.nan_unless(miss <= jnp.maximum(eps**0.3, 10 * coarse), size * u)


class _Rotations(Node):
    """The scalars of MINRES. Each pair holds the latest and the one before."""

    residual: Array  # its length, with a sign
    beta: Array  # the latest entry beside the diagonal
    cosines: tuple[Array, Array]
    sines: tuple[Array, Array]


class _Minres(Node):
    count: Array
    u: Array
    gain: Array  # the longest direction, which bounds the norm of the inverse from below
    lanczos: tuple[Array, Array]
    directions: tuple[Array, Array]
    rotations: _Rotations


def _minres(
    matrix: Linear, rhs: Array, norm: Array, fine: ArrayLike, coarse: ArrayLike, max_iter: ArrayLike
) -> _Minres:
    """Paige and Saunders' method: Lanczos vectors, with a rotation for each that keeps R upper.

    It stops between the two tolerances, once the residual times the inverse's norm is small.
    """

    def advance(old: _Minres) -> _Minres:
        (v, v_old), (w, w_old) = old.lanczos, old.directions
        image = matrix(v) - old.rotations.beta * v_old
        (alpha,) = tree.totals(v * image)
        image -= alpha * v
        rotations, weights, stride, unit = _rotated(old.rotations, alpha, *tree.totals(image**2))
        direction = weights[0] * v - weights[1] * w - weights[2] * w_old
        gain, u = jnp.maximum(old.gain, tree.norm(direction, 1.0)), old.u + stride * direction
        return _Minres(old.count + 1, u, gain, (unit * image, v), (direction, w), rotations)

    def goes_on(state: _Minres) -> Array:
        tol = jnp.clip(0.1 / state.gain, fine, coarse)
        return (state.count < max_iter) & (jnp.abs(state.rotations.residual) > tol * norm)

    zeros, zero, one = jnp.zeros_like(rhs), jnp.zeros_like(norm), jnp.ones_like(norm)
    vectors = (rhs / jnp.where(norm == 0, 1, norm), zeros), (zeros, zeros)
    first = _Minres(
        jnp.int32(0), zeros, one, *vectors, _Rotations(norm, zero, (one, one), (zero, zero))
    )
    return while_loop(goes_on, advance, first)


@one_kernel
def _rotated(
    old: _Rotations, alpha: Array, square: Array
) -> tuple[_Rotations, list[Array], Array, Array]:
    """Return also the weights of the next direction, the step along it, and 1/β."""
    (c, c_old), (s, s_old), beta = old.cosines, old.sines, old.beta
    following, pivot = jnp.sqrt(square), c * alpha - s * c_old * beta
    length = jnp.hypot(pivot, following)
    length = jnp.where(length == 0, jnp.inf, length)
    cosine, sine = pivot / length, following / length
    weights = [a / length for a in (1, s * alpha + c * c_old * beta, s_old * beta)]
    new = _Rotations(-sine * old.residual, following, (cosine, c), (sine, s))
    return new, weights, cosine * old.residual, 1 / jnp.where(following == 0, 1, following)
