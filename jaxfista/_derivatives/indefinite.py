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
from jaxfista._linear.factor import pinv

Linear = Callable[[Array], Array]

_LARGEST_DENSE = 4096


def solve_indefinite(matrix: Linear, rhs: Array, options: Implicit, stiff: Array) -> Array:
    """Return a solution, or NaN if none was reached. `matrix` has a norm of about 1.

    If it is `stiff`, a residual says little of the error, and must be near its rounding.
    """
    eps, size, small = tree.epsilon(rhs), jnp.max(jnp.abs(rhs)), rhs.size <= _LARGEST_DENSE
    rhs, one = rhs / jnp.where(size == 0, 1, size), jnp.ones_like(size)
    fine = options.tol or jnp.maximum(jnp.where(stiff, 1e-12, 1e-10 * one), 100 * eps)
    # The solution of a large problem is itself less accurate.
    coarse = fine if small or options.tol else jnp.where(stiff, fine, eps**0.4 / 2)
    limits = jnp.int32(min(100 * rhs.size, 10**6)), jnp.int32(min(200 + 10 * rhs.size, 20_000))

    def reaches(u: Array, share: float) -> Array:
        allowed = jnp.maximum(share * one, 10 * coarse)
        return jnp.linalg.norm(matrix(u) - rhs) <= allowed * jnp.linalg.norm(rhs)

    def directly(_: Array) -> Array:
        dense = jax.lax.map(matrix, jnp.eye(len(rhs), dtype=rhs.dtype) + 0 * rhs[None])
        return tree.matmul(pinv(dense, rtol=10 * eps, hermitian=True), rhs)

    last = _minres(matrix, rhs, fine, coarse, options.max_iter or jnp.where(stiff, *limits))
    ended = jnp.abs(last.residual) <= 100 * fine * jnp.linalg.norm(rhs)
    u = tree.nan_unless(ended | ~stiff, last.u)
    if options.max_iter is None and small:
        u = when(~reaches(u, eps**0.5) & jnp.isfinite(size), directly, u)
    return tree.nan_unless(reaches(u, eps**0.3), size * u)


class _Minres(Node):
    """Each pair holds the latest and the one before."""

    count: Array
    residual: Array  # its length, with a sign
    u: Array
    gain: Array  # the longest direction, which bounds the norm of the inverse from below
    lanczos: tuple[Array, Array]
    directions: tuple[Array, Array]
    beta: Array  # the latest entry beside the diagonal
    cosines: tuple[Array, Array]
    sines: tuple[Array, Array]


def _minres(
    matrix: Linear, rhs: Array, fine: ArrayLike, coarse: ArrayLike, max_iter: ArrayLike
) -> _Minres:
    """Paige and Saunders' method: Lanczos vectors, with a rotation for each that keeps R upper.

    It stops between the two tolerances, once the residual times the inverse's norm is small.
    """

    def advance(old: _Minres) -> _Minres:
        (v, v_old), (w, w_old), beta = old.lanczos, old.directions, old.beta
        (c, c_old), (s, s_old) = old.cosines, old.sines
        image = matrix(v) - beta * v_old
        alpha = tree.dot(v, image)
        image -= alpha * v
        following, pivot = jnp.sqrt(tree.dot(image, image)), c * alpha - s * c_old * beta
        length = jnp.hypot(pivot, following)
        length = jnp.where(length == 0, jnp.inf, length)
        direction = (v - (s * alpha + c * c_old * beta) * w - s_old * beta * w_old) * (1 / length)
        return _Minres(
            count=old.count + 1,
            residual=-following / length * old.residual,
            u=old.u + pivot / length * old.residual * direction,
            gain=jnp.maximum(old.gain, jnp.sqrt(tree.dot(direction, direction))),
            lanczos=(image * (1 / jnp.where(following == 0, 1, following)), v),
            directions=(direction, w),
            beta=following,
            cosines=(pivot / length, c),
            sines=(following / length, s),
        )

    def goes_on(state: _Minres) -> Array:
        tol = jnp.clip(0.1 / state.gain, fine, coarse)
        return (state.count < max_iter) & (jnp.abs(state.residual) > tol * norm)

    norm, zeros = jnp.linalg.norm(rhs), jnp.zeros_like(rhs)
    zero, one, unit = jnp.zeros_like(norm), jnp.ones_like(norm), rhs / jnp.where(norm == 0, 1, norm)
    vectors = (unit, zeros), (zeros, zeros)
    first = _Minres(jnp.int32(0), norm, zeros, one, *vectors, zero, (one, one), (zero, zero))
    return while_loop(goes_on, advance, first)
