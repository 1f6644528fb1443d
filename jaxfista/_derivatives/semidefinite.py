"""Conjugate gradients on a system that may be singular, with the answer checked."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg

from jaxfista._jax import tree
from jaxfista._jax.batching import while_loop
from jaxfista._jax.node import Node

_DIRECT, _PROJECT, _PROJECTED, _DONE = range(4)


class _Attempt(Node):
    stage: Array
    rhs: Array
    answer: Array


def solve_semidefinite(
    matrix: Callable[[Array], Array], rhs: Array, tol: float | None, max_iter: int | None
) -> Array:
    """Return the least-squares solution of least norm, or NaN if it was not reached.

    `matrix` is symmetric, positive semidefinite and of norm about 1. If the direct solve fails,
    `rhs` may have a part in the null space. Solving Mv = M·rhs removes it, and a third solve
    finishes. The three share one loop so that they compile once.
    """
    eps = tree.epsilon(rhs)
    tol = max(1e-11, 8 * eps) if tol is None else tol
    max_iter = min(200 + 10 * rhs.size, 20_000) if max_iter is None else max_iter
    # Normalised, so that squares of tiny or huge cotangents stay in range.
    size = jnp.max(jnp.abs(rhs))
    rhs = rhs / jnp.where(size == 0, 1, size)
    length = jnp.linalg.norm(rhs)

    def attempt(state: _Attempt) -> _Attempt:
        projecting = state.stage == _PROJECT
        u, _ = cg(matrix, state.rhs, tol=tol, atol=eps * length, maxiter=max_iter)
        image = matrix(u)
        # CG's own residual drifts from the true one, and rounding in a long u limits the true one.
        allowed = max(10 * tol, eps**0.5) * length + jnp.minimum(
            10 * eps * jnp.linalg.norm(u), length / 300
        )
        allowed = jnp.where(projecting, 10 * tol * length, allowed)
        solved = jnp.linalg.norm(image - state.rhs) <= allowed
        retry = ~solved & (state.stage == _DIRECT) & jnp.isfinite(length)
        return _Attempt(
            stage=jnp.where(retry | (solved & projecting), state.stage + 1, _DONE),
            rhs=jnp.where(retry, projected, u),
            answer=jnp.where(solved, u, jnp.nan),
        )

    projected = matrix(rhs)
    first = _Attempt(jnp.int32(_DIRECT), rhs, rhs)
    return size * while_loop(lambda state: state.stage < _DONE, attempt, first).answer
