"""Restarted FISTA on the dual, with conjugate gradients to finish each run.

With whitened variables the multipliers y lead to x = −Aᵀy, and to the rows −AAᵀy. A pass is one
product with that Hessian and needs no factorisation, so a batch that shares A shares the product.
"""

from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.batching import highest, while_loop
from jaxfista._jax.node import Node, replace
from jaxfista._jax.scalars import one_kernel
from jaxfista._jax.slices import where_needed
from jaxfista._linear.power import largest_eigenvalue
from jaxfista._methods.base import Attempt, Method, T, Turn
from jaxfista._methods.momentum import AT_REST, Momentum, fista_steps
from jaxfista._multipliers.matrices import Explicit, Matrices
from jaxfista._multipliers.method import MultiplierNotes
from jaxfista._multipliers.program import PrimalDual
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
        if isinstance(fixed, Explicit) and len(fixed.A) <= 2 * fixed.A.shape[1]:
            hessian = tree.matmul(fixed.A, fixed.A.T)
        bare = cls(fixed, hessian, jnp.ones((), like.dtype))
        length = largest_eigenvalue(bare.product, tree.probe(like, 0), _POWER_STEPS)
        return cls(matrices, hessian, 1.1 * jnp.maximum(length, 1))

    def product(self, y: Array) -> Array:
        """Multiply by the Hessian."""
        if self.hessian is None:
            return self.matrices.rows(self.matrices.adjoint(y))
        return tree.matmul(y, self.hessian)


_Turn: TypeAlias = Turn[Array, PrimalDual, MultiplierNotes]


class DualFista(Method[T, Array, PrimalDual, MultiplierNotes]):
    """Its state is whether its turn is over."""

    has_one_turn = True

    def ascend(self, task: T, start: PrimalDual) -> tuple[PrimalDual, Array, Array]:
        """Return the new point, the iterations, and whether its Newton steps have come to rest."""
        raise NotImplementedError

    def begin(self, task: T, attempt: Attempt[PrimalDual, MultiplierNotes]) -> Array:
        return jnp.bool_(False)

    def gives_up(self, turn: _Turn) -> Array:
        return turn.state

    def advance(self, task: T, turn: _Turn, resumes: Array) -> _Turn:
        point, iterations, settled = self.ascend(task, turn.attempt.point)
        notes = replace(turn.attempt.notes, aim=settled.astype(point.x.dtype), rests=settled)
        tally = replace(turn.attempt.tally, iterations=iterations)
        return Turn(jnp.bool_(True), Attempt(point, tally, notes))


class Ascent(Node):
    """Multipliers, and how far their rows are from where they should be."""

    y: Array
    residual: Array  # the 2-norm of the slack; NaN if the dual seems to have no maximum
    iterations: Array


class _Doubling(Node):
    ascent: Ascent
    length: Array  # of the next


def ascend(dual: Dual, bounds: Bounds, y: Array, aim: Array, max_iter: Array) -> Ascent:
    """Go on from y until the residual is at most `aim`, or progress is too slow."""
    y = bounds.capped(y)
    y = jnp.where(jnp.isfinite(jnp.where(y > 0, bounds.upper, bounds.lower)), y, 0)
    residual = jnp.linalg.norm(bounds.slack(-dual.product(y), y))

    def running(ascent: Ascent) -> Array:
        return (ascent.residual > aim) & (ascent.iterations < max_iter)

    def one_run(last: _Doubling) -> _Doubling:
        # Members with like residuals take like numbers of passes, and so go well together.
        need = jnp.where(running(last.ascent), last.ascent.residual, 0)
        data = dual, bounds, last.length, aim, max_iter
        return _Doubling(
            where_needed(need, _run, data, last.ascent, numbers=y.size, few=_TOGETHER),
            2 * last.length,
        )

    def goes_on(last: _Doubling) -> Array:
        return (last.length <= _LONGEST) & highest(running(last.ascent))

    first = _Doubling(Ascent(y, residual, jnp.int32(0)), jnp.int32(_SHORTEST))
    return while_loop(goes_on, one_run, first).ascent


def _run(data: tuple[Dual, Bounds, Array, Array, Array], ascent: Ascent) -> Ascent:
    dual, bounds, length, aim, max_iter = data
    steps = jnp.minimum(length, max_iter - ascent.iterations)
    y, left = _fista(dual, bounds, ascent.y, steps), max_iter - ascent.iterations - steps
    finished = _finish(dual, bounds, y, aim, jnp.minimum(_FINISH * length, left))
    return replace(finished, iterations=ascent.iterations + steps + finished.iterations)


def _fista(dual: Dual, bounds: Bounds, y: Array, steps: Array) -> Array:
    def prox_step(y: Array) -> Array:
        v = dual.lipschitz * y - dual.product(y)
        return bounds.capped((v - jnp.clip(v, bounds.lower, bounds.upper)) * (1 / dual.lipschitz))

    return fista_steps(prox_step, Momentum(y, y), jnp.asarray(AT_REST, y.dtype), steps).x


class _Slack(Node):
    """The scalars of conjugate gradients."""

    within: Array  # the squared slack of the active rows
    beyond: Array  # and of the others
    before: Array  # `within` a step ago, or infinity for a fresh start
    count: Array

    def goes_on(self, aim: Array, most: Array) -> Array:
        return (self.within + self.beyond > aim**2) & (self.count < most)


class _Conjugate(Node):
    y: Array
    z: Array  # the rows
    direction: Array
    slack: _Slack


def _finish(dual: Dual, bounds: Bounds, y: Array, aim: Array, most: Array) -> Ascent:
    """Take conjugate gradient steps in the active rows' multipliers, as Polyak and Dostál do.

    A step stops where a multiplier reaches zero or its ceiling. When the other rows have more slack
    than the active ones, it follows the whole gradient instead. Either makes a fresh start.
    """

    def measured(y: Array, z: Array) -> list[Array]:
        squares, active = bounds.slack(z, y) ** 2, bounds.active(y)
        return tree.totals(jnp.where(active, squares, 0), jnp.where(active, 0, squares))

    def step(state: _Conjugate) -> _Conjugate:
        y, z, slack, gradient = state.y, state.z, state.slack, bounds.slack(state.z, state.y)
        within = jnp.where(bounds.active(y), gradient, 0)
        conjugate = within + slack.within / slack.before * state.direction
        direction = jnp.where(slack.beyond > slack.within, gradient, conjugate)
        change = dual.product(direction)

        wall = jnp.full_like(y, jnp.inf) if bounds.ceiling is None else bounds.ceiling
        turns = (y * direction < 0) & (bounds.lower != bounds.upper)
        wall = jnp.where(turns, 0, jnp.where(direction < 0, -wall, wall))
        closeness = jnp.where(direction == 0, 0, jnp.abs(direction / (wall - y)))
        sums = tree.totals(
            *(direction * v for v in (gradient, change, direction)), peaks=[closeness]
        )
        length, blocked, slack = _stride(slack, aim, most, *sums)
        y = jnp.where(blocked & (closeness >= sums[-1]), wall, y + length * direction)
        z = z - length * change
        within, beyond = measured(y, z)
        return _Conjugate(
            y, z, direction, replace(slack, within=within, beyond=beyond + slack.beyond)
        )

    z, never = -dual.product(y), jnp.full_like(aim, jnp.inf)
    within, beyond = measured(y, z)
    first = _Conjugate(y, z, jnp.zeros_like(y), _Slack(within, beyond, never, jnp.int32(0)))
    last = while_loop(lambda state: highest(state.slack.goes_on(aim, most)), step, first)
    return Ascent(last.y, jnp.sqrt(last.slack.within + last.slack.beyond), last.slack.count)


@one_kernel
def _stride(last: _Slack, aim: Array, most: Array, *sums: Array) -> tuple[Array, Array, _Slack]:
    """Return a step's length and whether a wall ends it. If it is endless, `beyond` is NaN."""
    (slope, curvature, square, closeness), goes_on = sums, last.goes_on(aim, most)
    best = jnp.where(curvature <= 16 * tree.epsilon(aim) * square, jnp.inf, slope / curvature)
    length = jnp.minimum(best, 1 / closeness)
    moves, blocked = goes_on & (length < jnp.inf), 1 / closeness <= best
    fresh = (last.beyond > last.within) | blocked | ~goes_on
    beyond = jnp.where(goes_on & ~moves, jnp.nan, 0 * last.beyond)
    new = _Slack(
        last.within,
        beyond,
        jnp.where(fresh, jnp.inf, last.within),
        last.count + goes_on.astype("i4"),
    )
    return jnp.where(moves, length, 0), moves & blocked, new
