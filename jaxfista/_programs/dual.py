"""The first try: restarted FISTA on the dual, with conjugate gradients to finish each run.

With whitened variables the multipliers y lead to x = −Aᵀy, and to the rows −AAᵀy. A pass is one
product with that Hessian and needs no factorisation, so a batch that shares A shares the product.
The general lean loop is not used: its tests cost a problem this small more than its products do.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.batching import anywhere, while_loop
from jaxfista._jax.node import Node, replace
from jaxfista._jax.slices import where_needed
from jaxfista._linear.power import largest_eigenvalue
from jaxfista._programs.matrices import Dense, Matrices
from jaxfista._programs.program import Bounds

# Each run is twice as long as the last. Beyond the longest, Newton's method is likely to be faster.
_SHORTEST, _LONGEST = 8, 128
_FINISH = 3  # conjugate gradient steps allowed for each FISTA step
_POWER_STEPS = 10
_TOGETHER = 32


class Dual(Node):
    """The dual's Hessian, for whitened matrices whose rows have length 1 or 0."""

    matrices: Matrices
    hessian: Array | None
    lipschitz: Array

    @classmethod
    def of(cls, matrices: Matrices, like: Array) -> Self:
        """Prepare for multipliers shaped as `like`."""
        hessian, fixed = None, jax.lax.stop_gradient(matrices)
        if isinstance(fixed, Dense) and len(fixed.A) <= 2 * fixed.A.shape[1]:
            hessian = tree.matmul(fixed.A, fixed.A.T)
        bare = cls(fixed, hessian, jnp.ones((), like.dtype))
        length = largest_eigenvalue(bare.product, tree.probe(like, 0), _POWER_STEPS)
        return cls(matrices, hessian, 1.1 * jnp.maximum(length, 1))

    def product(self, y: Array) -> Array:
        """Multiply by the Hessian."""
        if self.hessian is None:
            return self.matrices.rows(self.matrices.adjoint(y))
        return tree.matmul(y, self.hessian)


class Ascent(Node):
    """Multipliers, and how far their rows are from where they should be."""

    y: Array
    residual: Array  # the 2-norm of the slack; NaN if the dual seems to have no maximum
    iterations: Array


class _Runs(Node):
    ascent: Ascent
    length: Array  # of the next


def ascend(dual: Dual, bounds: Bounds, y: Array, aim: Array, max_iter: Array) -> Ascent:
    """Go on from y until the residual is at most `aim`, or progress is too slow."""
    y = bounds.capped(y)
    y = jnp.where(jnp.isfinite(jnp.where(y > 0, bounds.upper, bounds.lower)), y, 0)
    residual = jnp.linalg.norm(bounds.slack(-dual.product(y), y))

    def running(ascent: Ascent) -> Array:
        return (ascent.residual > aim) & (ascent.iterations < max_iter)

    def one_run(last: _Runs) -> _Runs:
        # Members with like residuals take like numbers of passes, and so go well together.
        need = jnp.where(running(last.ascent), last.ascent.residual, 0)
        data = dual, bounds, last.length, aim, max_iter
        return _Runs(where_needed(need, _run, data, last.ascent, few=_TOGETHER), 2 * last.length)

    def goes_on(last: _Runs) -> Array:
        return (last.length <= _LONGEST) & anywhere(running(last.ascent))

    first = _Runs(Ascent(y, residual, jnp.int32(0)), jnp.int32(_SHORTEST))
    return while_loop(goes_on, one_run, first).ascent


def _run(data: Any, ascent: Ascent) -> Ascent:
    dual, bounds, length, aim, max_iter = data
    steps = jnp.minimum(length, max_iter - ascent.iterations)
    y, left = _fista(dual, bounds, ascent.y, steps), max_iter - ascent.iterations - steps
    finished = _finish(dual, bounds, y, aim, jnp.minimum(_FINISH * length, left))
    return replace(finished, iterations=ascent.iterations + steps + finished.iterations)


class _Momentum(Node):
    k: Array
    y: Array
    ahead: Array


def _fista(dual: Dual, bounds: Bounds, y: Array, steps: Array) -> Array:
    def step(last: _Momentum) -> _Momentum:
        k, v = last.k, dual.lipschitz * last.ahead - dual.product(last.ahead)
        new = bounds.capped((v - jnp.clip(v, bounds.lower, bounds.upper)) * (1 / dual.lipschitz))
        new = jnp.where(k < steps, new, last.y)
        beta = k.astype(y.dtype) / (k + 3).astype(y.dtype)
        return _Momentum(k + 1, new, tree.beyond(new, last.y, beta))

    return while_loop(lambda last: anywhere(last.k < steps), step, _Momentum(jnp.int32(0), y, y)).y


class _Conjugate(Node):
    y: Array
    z: Array  # the rows
    direction: Array
    before: Array  # `within` a step ago, or infinity for a fresh start
    within: Array  # the squared slack of the active rows
    beyond: Array  # and of the others
    count: Array


def _finish(dual: Dual, bounds: Bounds, y: Array, aim: Array, most: Array) -> Ascent:
    """Take conjugate gradient steps in the active rows' multipliers, as Polyak and Dostál do.

    A step stops where a multiplier reaches zero or its ceiling. When the other rows have more slack
    than the active ones, it follows the whole gradient instead. Either makes a fresh start.
    """

    def measured(y: Array, z: Array) -> tuple[Array, Array]:
        squares, active = bounds.slack(z, y) ** 2, bounds.active(y)
        return jnp.sum(jnp.where(active, squares, 0)), jnp.sum(jnp.where(active, 0, squares))

    def running(state: _Conjugate) -> Array:
        return (state.within + state.beyond > aim**2) & (state.count < most)

    def step(state: _Conjugate) -> _Conjugate:
        y, z, within, beyond = state.y, state.z, state.within, state.beyond
        gradient, widens = bounds.slack(z, y), beyond > within
        conjugate = (
            jnp.where(bounds.active(y), gradient, 0) + within / state.before * state.direction
        )
        direction = jnp.where(widens, gradient, conjugate)
        change = dual.product(direction)

        wall = jnp.full_like(y, jnp.inf) if bounds.ceiling is None else bounds.ceiling
        turns = (y * direction < 0) & (bounds.lower != bounds.upper)
        wall = jnp.where(turns, 0, jnp.where(direction < 0, -wall, wall))
        room = jnp.where(direction == 0, jnp.inf, (wall - y) / direction)
        slope, curvature = jnp.sum(gradient * direction), jnp.sum(direction * change)
        flat = curvature <= 16 * tree.epsilon(y) * jnp.sum(direction**2)
        best, nearest = jnp.where(flat, jnp.inf, slope / curvature), -jnp.max(-room)
        length = jnp.minimum(best, nearest)
        bounded, goes_on = length < jnp.inf, running(state)
        length = jnp.where(goes_on & bounded, length, 0)

        y = jnp.where(room <= length, wall, y + length * direction)
        z = z - length * change
        before = jnp.where(widens | (nearest <= best) | ~goes_on, jnp.inf, within)
        within, beyond = tree.select(goes_on, measured(y, z), (within, beyond))
        beyond = jnp.where(goes_on & ~bounded, jnp.nan, beyond)
        count = state.count + goes_on.astype(jnp.int32)
        return _Conjugate(y, z, direction, before, within, beyond, count)

    z, never = -dual.product(y), jnp.full_like(aim, jnp.inf)
    first = _Conjugate(y, z, jnp.zeros_like(y), never, *measured(y, z), jnp.int32(0))
    last = while_loop(lambda state: anywhere(running(state)), step, first)
    return Ascent(last.y, jnp.sqrt(last.within + last.beyond), last.count)
