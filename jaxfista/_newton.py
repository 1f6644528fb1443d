"""The Newton finish: the exact minimiser of a quadratic on the current support."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista import _tree as tree
from jaxfista._batching import while_loop
from jaxfista._node import Node
from jaxfista._problem import Problem
from jaxfista._tree import Tree
from jaxfista.prox._piecewise import Piecewise
from jaxfista.smooth._quadratic import Quadratic

LARGEST = 1024
_FULL_STEPS = 3  # The first solves the regularised system; the others refine it.


def applies(problem: Problem, x: Tree) -> bool:
    """Say whether the problem is a small enough piecewise quadratic."""
    piecewise = isinstance(problem.smooth, Quadratic) and isinstance(problem.penalty, Piecewise)
    return problem.adaptive and piecewise and x.ndim == 1 and x.size <= LARGEST


def cost(x: Array) -> int:
    """Return about how many iterations take as long as one finish."""
    return max(24, x.size**2 // 512)


class _Face(Node):
    x: Array
    gradient: Array
    free: Array
    inverse: Array  # of the Hessian on the free entries
    full_steps: Array


def finish(problem: Problem, x: Array) -> tuple[Array, Array]:
    """Return a point no worse than x, and whether it is better.

    A Newton step that would carry an entry through a kink or a bound stops there and fixes that
    entry, which takes one rank-one update. Freeing entries is left to FISTA.
    """
    smooth, penalty = problem.smooth, problem.penalty
    assert isinstance(smooth, Quadratic) and isinstance(penalty, Piecewise)
    slope, low, high = penalty.piece(x)
    ridge = (
        jnp.zeros_like(x)
        if penalty.curvature is None
        else jnp.broadcast_to(penalty.curvature, x.shape)
    )
    hessian = smooth.P + jnp.diag(ridge)
    gradient, free = smooth._gradient(smooth._at(x)) + slope, (low < x) & (x < high)

    def advance(face: _Face) -> _Face:
        step = jnp.where(
            face.free, -tree.matmul(face.inverse, jnp.where(face.free, face.gradient, 0)), 0
        )
        wall = jnp.where(step > 0, high, low)
        room = jnp.where(step == 0, jnp.inf, (wall - face.x) / step)
        j = jnp.argmin(room)
        blocked = room[j] < 1
        step *= jnp.minimum(room[j], 1)
        fixed = blocked & (jnp.arange(x.size, dtype=j.dtype) == j)
        column = face.inverse[j]
        return _Face(
            x=jnp.where(fixed, wall, jnp.clip(face.x + step, low, high)),
            gradient=face.gradient + tree.matmul(hessian, step),
            free=face.free & ~fixed,
            inverse=face.inverse - jnp.outer(column, jnp.where(blocked, column / column[j], 0)),
            full_steps=face.full_steps + (~blocked).astype(jnp.int32),
        )

    first = _Face(x, gradient, free, _inverse(hessian, problem.metric + ridge, free), jnp.int32(0))
    new = while_loop(lambda face: face.full_steps < _FULL_STEPS, advance, first).x
    better = tree.dot(new - x, gradient + tree.matmul(hessian, new - x) / 2) < 0
    return jnp.where(better, new, x), better


def _inverse(hessian: Array, diagonal: Array, free: Array) -> Array:
    """Invert on the free entries. The shift turns a flat direction into a long step to a wall."""
    units = jnp.where(free, jax.lax.rsqrt(diagonal), 0)
    scaling, identity = jnp.outer(units, units), jnp.eye(len(free), dtype=hessian.dtype)
    shifted = scaling * hessian + jnp.where(
        free[None, :], tree.epsilon(hessian) ** 0.7 * identity, identity
    )
    return scaling * jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(shifted), True), identity)
