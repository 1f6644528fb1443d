"""The FISTA loop: stretches, until the residual is small or the round is over."""

from typing import Self, TypeAlias

import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._base.status import first_of
from jaxfista._jax import progress, tree
from jaxfista._jax.batching import highest, while_loop
from jaxfista._jax.node import Node, replace
from jaxfista._jax.scalars import one_kernel
from jaxfista._methods.base import NOISY, Attempt, Halt, Milestone, Tally, Turn, would_go_on
from jaxfista._methods.control import Step, StepControl, accept_or_reject
from jaxfista._methods.safeguard import Safeguard
from jaxfista._methods.step import Move
from jaxfista._methods.stretch import Iterate, attempt_stretch, settle
from jaxfista._methods.task import Goal, Observed
from jaxfista._problem.problem import ProxProblem

# A noisy residual ends the round early once the steps have grown by this factor with no fall. That
# only asks for a review: whether the solve has stalled is for the supervisor to say.
_LEVEL = 1.5


class Search(Node):
    """The loop's own state."""

    iterate: Iterate
    steps: Array  # that it has tried
    excess: Array  # f(x_k) − f at the attempt's point
    milestone: Milestone
    safeguard: Safeguard | None

    @classmethod
    def first(cls, iterate: Iterate, safeguard: Safeguard | None = None) -> Self:
        """Return the state before any step."""
        steps, infinity = jnp.int32(0), jnp.full_like(iterate.control.t, jnp.inf)
        return cls(iterate, steps, -infinity, Milestone(infinity, steps), safeguard)

    def moved_to(self, iterate: Iterate) -> Self:
        """Return the state after something else has moved x, or changed the metric."""
        new = self.first(iterate, self.safeguard and self.safeguard.interrupted())
        return replace(new, steps=self.steps, milestone=replace(new.milestone, work=self.steps))


SearchTurn: TypeAlias = Turn[Search, Array, Observed]


def run(problem: ProxProblem, goal: Goal, turn: SearchTurn, until: Array, show: bool) -> SearchTurn:
    """Step until the loop halts, or its search has tried `until` steps."""

    def stretch(last: SearchTurn) -> SearchTurn:
        search, tally, notes = last.state, last.attempt.tally, last.attempt.notes
        if show:
            tick = search.steps // problem.stretch
            progress.show(tick, tally.iterations, notes.residual, goal.max_iter)
        if not problem.penalty.traits.has_value:  # Then the last point is taken for the best.
            search = replace(search, excess=jnp.full_like(search.excess, -jnp.inf))
        reached, move, exits = attempt_stretch(problem, search.iterate)
        old = _Log(
            reached.control, notes, replace(tally, trace=None), replace(search, iterate=None)
        )
        new, outcome = _logged(old, goal, move, exits, is_running(last, until))
        step = outcome.step
        iterate = settle(
            problem, search.iterate, reached, new.control, step.accepted, outcome.heeded
        )

        tally = replace(new.tally, trace=tally.trace)
        if tally.trace is not None:
            # An opening step is not an iteration, but if it ends the solve it has the last word.
            shown = (step.iterations > 0) | (step.accepted & ~Halt.NONE.of(new.notes.halt))
            value = problem.value(iterate.now.point)
            tally = tally.recorded(shown, residual=move.residual, value=value)
            tally = tally.recorded(tally.restarts > old.tally.restarts, restarts=True)
        best = tree.select(outcome.improved, iterate.now.point.x, last.attempt.point)
        return Turn(replace(new.search, iterate=iterate), Attempt(best, tally, new.notes))

    return while_loop(lambda last: highest(is_running(last, until)), stretch, turn)


def is_running(turn: SearchTurn, until: Array) -> Array:
    """Say whether the loop goes on."""
    return Halt.NONE.of(turn.attempt.notes.halt) & (turn.state.steps < until)


class _Log(Node):
    """The scalars that a stretch updates."""

    control: StepControl
    notes: Observed
    tally: Tally
    search: Search  # without its iterate


class _Outcome(Node):
    step: Step
    heeded: Array  # The scheme had its say.
    improved: Array  # The point is the best so far.


@one_kernel
def _logged(
    log: _Log, goal: Goal, move: Move, exits: Array, running: Array
) -> tuple[_Log, _Outcome]:
    """Return the log after a stretch, and what became of that.

    In a batch, a member that is no longer `running` takes stretches too, and they are ignored.
    """
    notes, search, tried = log.notes, log.search, log.control.steps
    (control, step), safeguard = accept_or_reject(log.control, move, exits), search.safeguard
    heeded = step.accepted
    if safeguard is not None:
        heeded &= ~safeguard.is_on
        ruling = log.control, move, control, step, log.tally.iterations
        safeguard, control, step = safeguard.overrule(*ruling)
    taken, steps = step.accepted, search.steps + tried
    iterations, failed = log.tally.iterations + step.iterations, ~taken & ~step.ends_run

    noisy = move.residual <= NOISY * move.rounding
    # Noise also sets new lows, but f then gains less than a single exact step would give it.
    by_chance = noisy & (2 * move.change > -(move.residual**2))
    fell = taken & search.milestone.is_passed(move.residual) & ~by_chance
    level = taken & ~fell & noisy & search.milestone.has_waited(steps, _LEVEL)
    least = jnp.where(fell, move.residual, search.milestone.residual)
    halts = {
        Halt.SETTLED: taken & goal.is_met(move, notes.passes == 0),
        Halt.MAX_ITER: taken & (iterations >= goal.max_iter),
        # An adaptive metric has no shorter step left to try; a fixed one had only the one.
        Halt.STUCK: failed & ~jnp.isfinite(control.scale) if control.adaptive else failed,
        Halt.MODEL_SPENT: taken & (move.residual < move.model_error),
        Halt.LEVEL: level,
    }
    halt = first_of(halts, Halt.NONE)

    excess = search.excess + jnp.where(taken, move.change, 0)
    improved = halts[Halt.SETTLED] | halts[Halt.MODEL_SPENT] | (taken & (excess <= 0))
    notes = Observed(
        halt=halt,
        passes=notes.passes + tried,
        residual=jnp.where(improved, move.residual, notes.residual),
        least=jnp.where(taken, jnp.minimum(notes.least, move.residual), notes.least),
        rounding=jnp.where(taken, move.rounding, notes.rounding),
        scale=jnp.where(taken, move.scale, notes.scale),
        concave=notes.concave | (taken & move.is_concave),
        overshot=notes.overshot | ((failed | (taken & ~move.descends)) & (not control.adaptive)),
    )
    restarted = step.ends_run & would_go_on(halt)
    tally = Tally(iterations, log.tally.restarts + restarted.astype(jnp.int32), None)
    control = replace(control, steps=jnp.clip(goal.max_iter - iterations, 1, control.steps))
    milestone, excess = (
        search.milestone.after(fell | level, least, steps),
        jnp.where(improved, 0, excess),
    )
    search = replace(search, steps=steps, excess=excess, milestone=milestone, safeguard=safeguard)
    outcome = _Outcome(step, heeded, improved)
    ignored = log, optax.tree.zeros_like(outcome)
    return tree.select(running, (_Log(control, notes, tally, search), outcome), ignored)
