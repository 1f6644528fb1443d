"""Conjugate gradients on a system that may be singular, with the answer checked."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.batching import while_loop
from jaxfista._jax.node import Node

Linear = Callable[[Array], Array]

# The solves of `solve_semidefinite`, in order. They share one loop, so that they compile once.
_DIRECT, _PROJECTION, _PROJECTED, _DONE = range(4)
_DRIFT = 10  # The true residual may be this many times that which the iteration keeps track of.
_WORST = 1 / 300  # the most of the right-hand side that rounding in a long answer may excuse


class _Solve(Node):
    stage: Array
    u: Array  # the answer of the last one


def solve_semidefinite(
    matrix: Linear, rhs: Array, tol: float | None, max_iter: int | None
) -> Array:
    """Return the least-squares solution of least norm, or NaN if it was not reached.

    M = `matrix` is symmetric, positive semidefinite and of norm about 1. If Mu = rhs cannot be
    solved directly, `rhs` may have a part in the null space. Then Mv = M·rhs gives its projection v
    on the range, and Mu = v the answer.
    """
    eps = tree.epsilon(rhs)
    tol = max(1e-11, 8 * eps) if tol is None else tol
    max_iter = min(200 + 10 * rhs.size, 20_000) if max_iter is None else max_iter
    # Normalised, so that squares of tiny or huge cotangents stay in range.
    size = jnp.max(jnp.abs(rhs))
    rhs = rhs / jnp.where(size == 0, 1, size)
    length = jnp.linalg.norm(rhs)

    def solve(last: _Solve) -> _Solve:
        projects = last.stage == _PROJECTION
        target = jnp.where(projects, matrix(rhs), last.u)
        u = _conjugate_gradients(matrix, target, tol, eps * length, max_iter)
        miss, extent = map(jnp.sqrt, tree.totals((matrix(u) - target) ** 2, u**2))
        rounding = jnp.minimum(_DRIFT * eps * extent, _WORST * length)
        allowed = max(_DRIFT * tol, eps**0.5) * length + rounding
        solved = miss <= jnp.where(projects, _DRIFT * tol * length, allowed)
        retries = ~solved & (last.stage == _DIRECT) & jnp.isfinite(length)
        stage = jnp.where(retries | (solved & projects), last.stage + 1, _DONE)
        return _Solve(stage, tree.nan_unless(solved, u))

    return (
        size * while_loop(lambda last: last.stage < _DONE, solve, _Solve(jnp.int32(_DIRECT), rhs)).u
    )


class _Krylov(Node):
    count: Array
    u: Array
    residual: Array
    direction: Array
    square: Array  # of the residual


def _conjugate_gradients(matrix: Linear, rhs: Array, tol: float, floor: Array, most: int) -> Array:
    def step(last: _Krylov) -> _Krylov:
        image = matrix(last.direction)
        stride = last.square / tree.dot(last.direction, image)
        u, residual = last.u + stride * last.direction, last.residual - stride * image
        square = tree.dot(residual, residual)
        direction = residual + square / last.square * last.direction
        return _Krylov(last.count + 1, u, residual, direction, square)

    first = _Krylov(jnp.int32(0), jnp.zeros_like(rhs), rhs, rhs, tree.dot(rhs, rhs))
    enough = jnp.maximum(tol**2 * first.square, floor**2)
    return while_loop(lambda last: (last.square > enough) & (last.count < most), step, first).u
