"""A symmetric system that may be indefinite and singular, with the answer checked."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.batching import when, while_loop
from jaxfista._linear.factor import pinv

Linear = Callable[[Array], Array]

_LARGEST_DENSE = 4096


def solve_indefinite(matrix: Linear, rhs: Array, tol: float | None, max_iter: int | None) -> Array:
    """Return a solution, or NaN if none was reached. `matrix` has a norm of about 1."""
    eps, size = tree.epsilon(rhs), jnp.max(jnp.abs(rhs))
    small = rhs.size <= _LARGEST_DENSE
    # The solution of a large problem is itself less accurate.
    tol = tol or (max(1e-10, 100 * eps) if small else eps**0.4 / 2)
    rhs = rhs / jnp.where(size == 0, 1, size)

    def reaches(u: Array, share: float) -> Array:
        return jnp.linalg.norm(matrix(u) - rhs) <= max(share, 10 * tol) * jnp.linalg.norm(rhs)

    def directly(_: Array) -> Array:
        dense = jax.lax.map(matrix, jnp.eye(len(rhs), dtype=rhs.dtype) + 0 * rhs[None])
        return tree.matmul(pinv(dense, rtol=10 * eps, hermitian=True), rhs)

    u = _minres(matrix, rhs, tol, max_iter or min(200 + 10 * rhs.size, 20_000))
    if max_iter is None and small:
        u = when(~reaches(u, eps**0.5) & jnp.isfinite(size), directly, u)
    return tree.nan_unless(reaches(u, eps**0.3), size * u)


def _minres(matrix: Linear, rhs: Array, tol: float, max_iter: int) -> Array:
    """Paige and Saunders' method: Lanczos vectors v, and a rotation for each that keeps R upper."""

    def advance(state: Any) -> Any:
        count, residual, u, (v, v_old), (w, w_old), beta, (c, s), (c_old, s_old) = state
        image = matrix(v) - beta * v_old
        alpha = tree.dot(v, image)
        image -= alpha * v
        following = jnp.sqrt(tree.dot(image, image))
        pivot = c * alpha - s * c_old * beta
        length = jnp.hypot(pivot, following)
        length = jnp.where(length == 0, jnp.inf, length)
        new = (v - (s * alpha + c * c_old * beta) * w - s_old * beta * w_old) * (1 / length)
        turn = pivot / length, following / length
        vectors = image * (1 / jnp.where(following == 0, 1, following)), v
        u += turn[0] * residual * new
        return count + 1, -turn[1] * residual, u, vectors, (new, w), following, turn, (c, s)

    norm, zeros = jnp.linalg.norm(rhs), jnp.zeros_like(rhs)
    level, vectors = (jnp.ones_like(norm), 0 * norm), (rhs / jnp.where(norm == 0, 1, norm), zeros)
    first = jnp.int32(0), norm, zeros, vectors, (zeros, zeros), 0 * norm, level, level
    return while_loop(lambda s: (s[0] < max_iter) & (jnp.abs(s[1]) > tol * norm), advance, first)[2]
