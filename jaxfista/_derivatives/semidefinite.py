"""Conjugate gradients on a system that may be singular."""

import jax.numpy as jnp
from jax import Array

from jaxfista._derivatives.check import Correction, Linear
from jaxfista._jax import tree, vector
from jaxfista._jax.batching import highest, only_where, while_loop
from jaxfista._jax.node import Node, replace
from jaxfista._jax.scalars import one_kernel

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


def solve_semidefinite(matrix: Linear, rhs: Array, request: Request, max_iter: int) -> Correction:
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
        own = replace(request, tol=jnp.where(projects, jnp.minimum(tol, usual_tol(rhs)), reach))
        end = _conjugate_gradients(matrix, target, own, last.stage < _DONE, max_iter)
        gain, solved = end.scalars.gain, end.scalars.solved
        solved &= (last.stage == _DIRECT) | request.is_rough | (_GAP * eps * gain <= 1)
        follows = jnp.where(solved, projects, last.stage == _DIRECT)
        stage = jnp.where(follows, last.stage + 1, _DONE)
        new = _Solve(stage, target, tree.nan_unless(solved, end.u), gain)
        return only_where(last.stage < _DONE, new, last)

    first = _Solve(jnp.int32(_DIRECT), rhs, rhs, jnp.zeros_like(tol))
    last = while_loop(lambda last: highest(last.stage < _DONE), solve, first)
    return Correction(last.u, jnp.bool_(True), last.gain, rhs - last.target)


class _Scalars(Node):
    count: Array
    square: Array  # of the residual
    enough: Array  # for that
    span: Array  # the square of the direction
    gain: Array  # the trace of the inverse on the directions so far, which bounds its norm there
    solved: Array
    goes_on: Array


class _Krylov(Node):
    u: Array
    residual: Array
    direction: Array
    scalars: _Scalars


def _conjugate_gradients(
    matrix: Linear, rhs: Array, request: Request, wanted: Array, most: int
) -> _Krylov:
    def step(last: _Krylov) -> _Krylov:
        image, old = matrix(last.direction), last.scalars
        curvature = tree.dot(last.direction, image)
        stride = jnp.where(old.goes_on, old.square / curvature, 0)
        residual = last.residual - stride * image
        square = tree.dot(residual, residual)
        beta, scalars = _advanced(old, curvature, square, request.flat, jnp.int32(most))
        u = last.u + stride * last.direction
        return _Krylov(u, residual, residual + beta * last.direction, scalars)

    square = tree.dot(rhs, rhs)
    enough = request.tol**2 * square
    solved, goes_on = square <= enough, (square > enough) & wanted
    scalars = _Scalars(jnp.int32(0), square, enough, square, 0 * square, solved, goes_on)
    first = _Krylov(vector.zeros_like(rhs), rhs, rhs, scalars)
    return while_loop(lambda last: highest(last.scalars.goes_on), step, first)


@one_kernel
def _advanced(
    old: _Scalars, curvature: Array, square: Array, flat: Array, most: Array
) -> tuple[Array, _Scalars]:
    """Return the weight of the last direction in the next, and the scalars after a step."""
    beta, curved = square / old.square, curvature > flat * old.span
    solved, count = curved & (square <= old.enough), old.count + 1
    span, gain = square + beta**2 * old.span, old.gain + old.span / curvature
    new = _Scalars(count, square, old.enough, span, gain, solved, curved & ~solved & (count < most))
    return jnp.where(old.goes_on, beta, 0), tree.select(old.goes_on, new, old)
