"""Conjugate gradients on a system that may be singular."""

import jax.numpy as jnp
from jax import Array

from jaxfista._derivatives.check import Correction
from jaxfista._jax import tree, vector
from jaxfista._jax.batching import highest, only_where, while_loop
from jaxfista._jax.node import Node
from jaxfista._linear.conjugate import Product, conjugate_gradients

# The solves of `solve_semidefinite`, in order. They share one loop, so that they compile once.
_DIRECT, _PROJECTION, _PROJECTED, _DONE = range(4)
_GAP = 1000  # roundings, by which all other directions must be more curved than those set aside


class Request(Node):
    """How far to solve."""

    tol: Array
    flat: Array  # the curvature that counts as none
    is_rough: Array  # The answer serves only to estimate an error.


class _Solve(Node):
    stage: Array
    target: Array
    u: Array
    gain: Array


def usual_tol(like: Array) -> float:
    """Return the relative residual that is asked for by default."""
    return max(1e-11, 8 * tree.epsilon(like))


def solve_semidefinite(matrix: Product, rhs: Array, request: Request, max_iter: int) -> Correction:
    """Return the least-squares solution of least norm, or NaN if it was not reached.

    M = `matrix` is symmetric, positive semidefinite and of norm about 1. If Mu = rhs cannot be
    solved directly, `rhs` may have a part in the null space. Then Mv = M·rhs gives its projection v
    on the range, and Mu = v the answer.
    """
    eps, tol = tree.epsilon(rhs), request.tol

    def solve(last: _Solve) -> _Solve:
        projects = last.stage == _PROJECTION
        target = vector.where(
            projects, matrix(rhs), vector.where(last.stage == _DIRECT, rhs, last.u)
        )
        # The projection's rounding, which the inverse has magnified, is again partly out of reach.
        reach = jnp.where(last.stage == _PROJECTED, jnp.maximum(tol, eps * last.gain), tol)
        reach = jnp.where(projects, jnp.minimum(tol, usual_tol(rhs)), reach)
        most = jnp.where(last.stage < _DONE, jnp.int32(max_iter + 1), 0)  # The last only checks.
        u, end = conjugate_gradients(matrix, target, reach, most, flat=request.flat)
        gain, solved = end.gain, end.solved
        solved &= (last.stage == _DIRECT) | request.is_rough | (_GAP * eps * gain <= 1)
        follows = jnp.where(solved, projects, last.stage == _DIRECT)
        stage = jnp.where(follows, last.stage + 1, _DONE)
        new = _Solve(stage, target, tree.nan_unless(solved, u), gain)
        return only_where(last.stage < _DONE, new, last)

    first = _Solve(jnp.int32(_DIRECT), rhs, rhs, jnp.zeros_like(tol))
    last = while_loop(lambda last: highest(last.stage < _DONE), solve, first)
    return Correction(last.u, jnp.bool_(True), last.gain, rhs - last.target)
