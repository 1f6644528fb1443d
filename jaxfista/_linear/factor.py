"""Factorisations. The iterative ones never see a NaN or an infinity, on which LAPACK can hang."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxfista._jax import tree
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import epsilon, every, matmul, nan_unless
from jaxfista._linear.serial import CAN_HANG, serial


def _guarded(factorise: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function of a matrix return NaN if that is not finite, without looking at it."""

    @functools.wraps(factorise)
    def guarded(matrix: Array, *args: Any, **options: Any) -> Any:
        finite = every(jnp.isfinite, matrix)
        safe = jnp.where(finite, matrix, jnp.eye(len(matrix), matrix.shape[1], dtype=matrix.dtype))
        return nan_unless(finite, serial(functools.partial(factorise, **options))(safe, *args))

    return guarded


eigh = _guarded(jnp.linalg.eigh)
qr = _guarded(jnp.linalg.qr)
solve = _guarded(jnp.linalg.solve)
svd = _guarded(functools.partial(jnp.linalg.svd, full_matrices=False))
smooth_cholesky = serial(jnp.linalg.cholesky)  # of the symmetric part, with its derivatives
_cholesky = serial(functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False))


def cholesky(matrix: Array) -> Array:
    """Return the lower factor, or NaN. Only the lower triangle is read. Not differentiable."""
    return _cholesky(jax.lax.stop_gradient(matrix))


def solve_lower(factor: Array, rhs: Array, transposed: bool = False) -> Array:
    """Multiply by the inverse of a lower triangle, or of its transpose."""

    def solver(flipped: bool) -> Callable[[Array, Array], Array]:
        return serial(functools.partial(solve_triangular, lower=True, trans=int(flipped)))

    if not CAN_HANG:
        return solver(transposed)(factor, rhs)
    # Its derivative is the same solve again, which must not be batched either.
    fixed, matrix = jax.lax.stop_gradient(factor), jnp.tril(factor)
    return jax.lax.custom_linear_solve(
        functools.partial(matmul, matrix.T if transposed else matrix),
        varying_like(rhs, lambda: factor),
        lambda _, v: solver(transposed)(fixed, v),
        lambda _, v: solver(not transposed)(fixed, v),
    )


def solve_factored(factor: Array, rhs: Array) -> Array:
    """Multiply by the inverse of the matrix with this Cholesky factor."""
    return solve_lower(factor, solve_lower(factor, rhs), transposed=True)


def power_of_two(size: Array) -> Array:
    """Return a constant near 1/size by which multiplying is exact, or 1 where size is zero."""
    size = jax.lax.stop_gradient(size)
    return jnp.ldexp(jnp.ones_like(size), -jnp.frexp(size)[1])


def _correlations(P: Array) -> Array:
    """Return P in the units that give it a unit diagonal, with rows of rounding set to zero.

    Those are rows with nothing above the rounding of the largest entry. A variable in small units
    does not look like that: it has exact zeros beside its diagonal, or entries far above it.
    """
    sizes = jnp.abs(P)
    diagonal, rows = tree.diagonal(sizes), jnp.max(sizes, axis=1)
    noise = (rows <= 4 * epsilon(P) * jnp.max(rows)) & (
        jnp.sum(sizes > 0, axis=1) > (diagonal > 0).astype(int)
    )
    # Beside a zero on the diagonal, any entry must come out as too large.
    roots = jnp.sqrt(jnp.where(diagonal > 0, diagonal, epsilon(P) ** 2 * rows))
    units = jnp.where(noise | (roots == 0), 0, 1 / jnp.where(roots == 0, 1, roots))
    return P * units[:, None] * units[None, :]


def is_symmetric(P: Array) -> Array:
    """Say whether P is symmetric to within its rounding, in whatever units."""
    scaled = _correlations(P)
    return jnp.all(
        jnp.abs(scaled - scaled.T) <= epsilon(P) ** 0.5 * jnp.maximum(jnp.abs(scaled), 1)
    )


def is_semidefinite(P: Array, slack: float = 0.0) -> Array:
    """Say whether the symmetric P is positive semidefinite to within its rounding, in any units."""
    scaled = _correlations(P)
    lengths = jnp.linalg.norm(jnp.clip(scaled, -1, 1), axis=1)
    shift = slack + epsilon(P) ** 0.6 * jnp.maximum(lengths, 1)
    return jnp.isfinite(cholesky(scaled + jnp.diag(shift))[-1, -1])
