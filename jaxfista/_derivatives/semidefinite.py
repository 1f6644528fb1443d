"""Conjugate gradients on a system that may be singular, with the answer checked."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.batching import packed_loop
from jaxfista._jax.kernels import with_few_kernels
from jaxfista._jax.node import Node

_DIRECT, _MULTIPLY, _PROJECT, _PROJECTED, _DONE = range(5)


class _State(Node):
    """Conjugate gradients for M·u = rhs, within one of the stages."""

    stage: Array
    count: Array  # of this stage's iterations, or −1 while its answer is being checked
    rhs: Array
    u: Array
    residual: Array
    direction: Array
    square: Array  # of the residual


def solve_semidefinite(
    matrix: Callable[[Array], Array], rhs: Array, tol: float | None, max_iter: int | None
) -> Array:
    """Return the least-squares solution of least norm, or NaN if it was not reached.

    `matrix` is symmetric, positive semidefinite and of norm about 1. If the direct solve fails,
    `rhs` may have a part in the null space. Solving Mv = M·rhs removes it, and a third solve
    finishes. All share one loop with one product, so that it compiles once.
    """
    eps = tree.epsilon(rhs)
    tol = max(1e-11, 8 * eps) if tol is None else tol
    max_iter = min(200 + 10 * rhs.size, 20_000) if max_iter is None else max_iter
    # Normalised, so that squares of tiny or huge cotangents stay in range.
    size = jnp.max(jnp.abs(rhs))
    rhs = rhs / jnp.where(size == 0, 1, size)
    length = jnp.linalg.norm(rhs)

    def advance(old: _State) -> _State:
        image = matrix(old.direction)
        curvature, miss, u_square, rhs_square, image_square = tree.totals(
            old.direction * image, (image - old.rhs) ** 2, old.u**2, old.rhs**2, image**2
        )
        stride = jnp.where(old.square == 0, 0, old.square / curvature)
        u, residual = old.u + stride * old.direction, old.residual - stride * image
        square = tree.dot(residual, residual)
        goes_on = (square > jnp.maximum(tol**2 * rhs_square, (eps * length) ** 2)) & (
            old.count + 1 < max_iter
        )
        direction = jnp.where(goes_on, residual + square / old.square * old.direction, u)
        count = jnp.where(goes_on, old.count + 1, -1)
        iterated = _State(old.stage, count, old.rhs, u, residual, direction, square)

        # CG's own residual drifts from the true one, and rounding in a long u limits the true one.
        allowed = max(10 * tol, eps**0.5) * length + jnp.minimum(
            10 * eps * jnp.sqrt(u_square), length / 300
        )
        solved = jnp.sqrt(miss) <= jnp.where(old.stage == _PROJECT, 10 * tol * length, allowed)
        multiplied = old.stage == _MULTIPLY
        retry = ~solved & (old.stage == _DIRECT) & jnp.isfinite(length)
        stage = jnp.where(
            retry | multiplied | (solved & (old.stage == _PROJECT)), old.stage + 1, _DONE
        )
        new = jnp.where(retry, rhs, jnp.where(multiplied, image, old.u))
        answer = jnp.where(stage == _DONE, jnp.where(solved, old.u, jnp.nan), 0)
        square = jnp.where(multiplied, image_square, u_square)
        checked = _State(stage, -retry.astype(jnp.int32), new, answer, new, new, square)
        return tree.select(old.count < 0, checked, iterated)

    first = _State(jnp.int32(_DIRECT), jnp.int32(0), rhs, jnp.zeros_like(rhs), rhs, rhs, length**2)
    return size * with_few_kernels(
        lambda first: packed_loop(lambda state: state.stage < _DONE, advance, first).u, [], first
    )
