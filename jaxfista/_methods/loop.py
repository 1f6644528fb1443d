"""The FISTA loop: stretches, until the residual is small or the round is over."""

import enum
from typing import Any, Self

import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._base.status import first_of
from jaxfista._base.tolerances import WARM_START_MARGIN
from jaxfista._jax import progress, tree
from jaxfista._jax.batching import highest, while_loop
from jaxfista._jax.node import Node, replace
from jaxfista._jax.scalars import one_kernel
from jaxfista._jax.tree import Tree
from jaxfista._methods.base import Attempt, Tally, Turn
from jaxfista._methods.step import (
    Iterate,
    Move,
    Step,
    StepControl,
    accept_or_reject,
    attempt_stretch,
    settle,
    start,
)
from jaxfista._problem.problem import ProxProblem
from jaxfista.prox._base import has_value
from jaxfista.smooth._base import Point

_CONCAVE = 1e-3  # of the metric: negative curvature beyond this is no accident of rounding
CLEAR_FALL = 0.9  # A residual has fallen once it is below this share of the last.
# Within so many roundings, it is level after half as many steps again, and these, with no fall.
_NOISY, _PATIENCE = 64, 16


class Halt(enum.IntEnum):
    """Why a method stopped before its round was over."""

    NONE = 0
    SETTLED = 1  # The residual is as small as was asked.
    MODEL_SPENT = 2  # An expansion is no longer accurate enough for so small a residual.
    MAX_ITER = 3
    STUCK = 4  # No step is finite.
    LEVEL = 5  # The residual has stopped falling, near its rounding.


class Goal(Node):
    """A method settles at a residual that is below any of the first three."""

    relative: Array  # times the size of the step's terms
    absolute: Array
    noise: Array  # in the metric at scale 1
    max_iter: Array

    def is_met(self, move: Move, warm: Array) -> Array:
        """Say whether a step is short. That from a `warm` point, perhaps solved, has a margin."""
        margin = jnp.where(
            warm & (self.absolute == 0), WARM_START_MARGIN, jnp.ones_like(self.noise)
        )
        aim = jnp.maximum(margin * self.relative * move.size, self.noise / jnp.sqrt(move.scale))
        return move.residual + move.model_error <= jnp.maximum(aim, self.absolute)


class ProxTask(Node):
    """A round's work: the problem with its metric, evaluated at the best point so far."""

    problem: ProxProblem
    point: Point
    gradient: Tree
    goal: Goal
    renewed: Array | None  # Whether the metric differs from the last round's, if it ever can.


class Observed(Node):
    """The notes of an attempt, whose point is the x of least f."""

    halt: Array
    passes: Array  # every step that was tried
    residual: Array  # of the step that gave the point
    least: Array  # residual of this round
    rounding: Array  # of the last step
    scale: Array  # of its metric
    concave: Array  # A step has met negative curvature.
    overshot: Array  # A step has met more curvature than the given metric allows.

    @classmethod
    def blank(cls, dtype: Any) -> Self:
        """Return the notes before the first step."""
        zero, one, no = jnp.int32(0), jnp.ones((), dtype), jnp.bool_(False)
        return cls(zero, zero, jnp.inf * one, jnp.inf * one, 0 * one, one, no, no)

    def reopened(self) -> Self:
        """Return the notes at the start of a round."""
        return replace(self, halt=jnp.int32(Halt.NONE), least=jnp.full_like(self.least, jnp.inf))

    def halted(self, reason: Halt) -> Array:
        """Say whether the method has stopped for this reason."""
        return self.halt == reason.value

    def would_go_on(self) -> Array:
        """Say whether the method expects another round, unless the verdict is content."""
        return self.halted(Halt.NONE) | self.halted(Halt.MODEL_SPENT) | self.halted(Halt.LEVEL)


class _Low(Node):
    """The last residual that was clearly the least."""

    residual: Array
    steps: Array


class Search(Node):
    """The loop's own state."""

    iterate: Iterate
    steps: Array  # that it has tried
    excess: Array  # f(x_k) − f at the attempt's point
    low: _Low

    @classmethod
    def at_rest(cls, problem: ProxProblem, point: Point, *carried: Any, steps: Any = 0) -> Self:
        """Return the state before a run, with any scale and memory that are `carried` over."""
        iterate, steps = start(problem, point, *carried), jnp.int32(steps)
        infinity = jnp.full_like(iterate.control.t, jnp.inf)
        return cls(iterate, steps, -infinity, _Low(infinity, steps))


def run(problem: ProxProblem, goal: Goal, turn: Turn, until: Array, show: bool) -> Turn:
    """Step until the loop halts, or its search has tried `until` steps."""

    def stretch(last: Turn) -> Turn:
        search, tally, notes = last.state, last.attempt.tally, last.attempt.notes
        if show:
            tick = search.steps // problem.stretch
            progress.show(tick, tally.iterations, notes.residual, goal.max_iter)
        if not has_value(problem.penalty):  # Then the last point is taken for the best.
            search = replace(search, excess=jnp.full_like(search.excess, -jnp.inf))
        reached, move, exits = attempt_stretch(problem, search.iterate)
        old = _Log(
            reached.control, notes, replace(tally, trace=None), replace(search, iterate=None)
        )
        new, step, improved = _logged(old, goal, move, exits, is_running(last, until))
        iterate = settle(problem, search.iterate, reached, new.control, step.accepted)

        tally = replace(new.tally, trace=tally.trace)
        if tally.trace is not None:
            # An opening step is not an iteration, but if it ends the solve it has the last word.
            shown = (step.iterations > 0) | (step.accepted & ~new.notes.halted(Halt.NONE))
            value = problem.value(iterate.now.point)
            tally = tally.recorded(shown, residual=move.residual, value=value)
            tally = tally.recorded(tally.restarts > old.tally.restarts, restarts=True)
        best = tree.select(improved, iterate.now.point.x, last.attempt.point)
        return Turn(replace(new.search, iterate=iterate), Attempt(best, tally, new.notes))

    return while_loop(lambda last: highest(is_running(last, until)), stretch, turn)


def is_running(turn: Turn, until: Array) -> Array:
    """Say whether the loop goes on."""
    return turn.attempt.notes.halted(Halt.NONE) & (turn.state.steps < until)


class _Log(Node):
    """The scalars that a stretch updates."""

    control: StepControl
    notes: Observed
    tally: Tally
    search: Search  # without its iterate


@one_kernel
def _logged(
    log: _Log, goal: Goal, move: Move, exits: Array, running: Array
) -> tuple[_Log, Step, Array]:
    """Return the log after a stretch, what became of that, and whether its point is the best.

    In a batch, a member that is no longer `running` takes stretches too, and they are ignored.
    """
    control, step = accept_or_reject(log.control, move, exits)
    notes, taken, iterations = log.notes, step.accepted, log.tally.iterations + step.iterations
    settled, failed = taken & goal.is_met(move, notes.passes == 0), ~taken & ~step.ends_run
    steps, low = log.search.steps + log.control.steps, log.search.low
    noisy = move.residual <= _NOISY * move.rounding
    # Noise also sets new lows, but f then gains less than a single exact step would give it.
    by_chance = noisy & (2 * move.change > -(move.residual**2))
    fell = taken & (move.residual < CLEAR_FALL * low.residual) & ~by_chance
    level = taken & ~fell & noisy
    level &= steps - low.steps >= (low.steps >> 1) + _PATIENCE
    low = _Low(
        jnp.where(fell, move.residual, low.residual), jnp.where(fell | level, steps, low.steps)
    )
    halts = {
        Halt.SETTLED: settled,
        Halt.MAX_ITER: taken & (iterations >= goal.max_iter),
        # An adaptive metric has no shorter step left to try; a fixed one had only the one.
        Halt.STUCK: failed & ~jnp.isfinite(control.scale) if control.adaptive else failed,
        Halt.MODEL_SPENT: taken & (move.residual < move.model_error),
        Halt.LEVEL: level,
    }
    halt, tried = first_of(halts, Halt.NONE), log.control.steps
    restarted = step.ends_run & replace(notes, halt=halt).would_go_on()

    excess = log.search.excess + jnp.where(taken, move.change, 0)
    improved = settled | halts[Halt.MODEL_SPENT] | (taken & (excess <= 0))
    margin = _CONCAVE * move.residual + tree.epsilon(excess) ** 0.5 * move.size
    notes = Observed(
        halt=halt,
        passes=notes.passes + tried,
        residual=jnp.where(improved, move.residual, notes.residual),
        least=jnp.where(taken, jnp.minimum(notes.least, move.residual), notes.least),
        rounding=jnp.where(taken, move.rounding, notes.rounding),
        scale=jnp.where(taken, move.scale, notes.scale),
        concave=notes.concave | (taken & (2 * move.divergence < -move.residual * margin)),
        overshot=notes.overshot | ((failed | (taken & ~move.descends)) & (not control.adaptive)),
    )
    tally = Tally(iterations, log.tally.restarts + restarted.astype(jnp.int32), None)
    control = replace(control, steps=jnp.clip(goal.max_iter - iterations, 1, control.steps))
    search = replace(log.search, steps=steps, excess=jnp.where(improved, 0, excess), low=low)
    new = _Log(control, notes, tally, search)
    ignored = log, optax.tree.zeros_like(step), jnp.bool_(False)
    return tree.select(running, (new, step, improved), ignored)
