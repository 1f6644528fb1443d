"""FISTA on h, whose prox is found by FISTA on the multipliers. So a costly h is evaluated seldom.

The prox is solved inexactly. Its tolerance is proportional to the last step, and tightens as the
momentum grows, as in Schmidt, Le Roux and Bach (2011). The multipliers keep their momentum from one
prox to the next, which makes denoising one long run of the inner loop.
"""

from typing import TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxfista._composed.inner import RELAPSE, Accuracy, DualRun, prox_step
from jaxfista._composed.task import ComposedTask
from jaxfista._jax import tree
from jaxfista._jax.batching import while_loop
from jaxfista._jax.node import Node, replace, static
from jaxfista._jax.scalars import one_kernel
from jaxfista._methods.base import LONGEST_ROUND, NOISY, Attempt, Method, Tally, Turn
from jaxfista._methods.control import Step, StepControl, accept_or_reject
from jaxfista._methods.step import Move
from jaxfista._methods.stretch import ahead
from jaxfista._multipliers.method import MultiplierNotes
from jaxfista._multipliers.program import PrimalDual
from jaxfista.smooth._oracle import Point

_FIRST_ROUND = 64  # inner steps; a round is half as long as all before it
_MARGIN = 0.8  # A round aims for this share of the residual that should just pass.
# The prox's tolerance is min(0.3, 2/t) of the step, since momentum adds up the errors of t steps.
_LOOSEST, _ERRORS = 0.3, 2
_TIGHTEST = 0.01  # Each relapse halves that tolerance, down to this share of it.
# A longer step makes the prox harder. So the metric shrinks only while h uses under 80% of it and a
# prox takes at most 16 inner steps, and grows if h uses under 1% and a prox takes over 32.
_SHRINK, _SLACK, _EASY = 0.97, 0.8, 16
_EASE, _IDLE, _HARD = 1.2, 0.01, 32
# A step that leaves h's domain at this scale is drawn out by the constraints. Shorter ones would
# only creep to its edge, from which a fallback cannot start.
_FUTILE = 30
# Metrics that follow the curvature start a round at no more than the first scale, and a round ends
# early beyond the second, so that they are measured again.
_RENEWED, _STALE = 2, 16
_TIE = 1.01  # In denoising h is exactly as curved as the metric, which no rounding may reject.


class _Tolerance(Node):
    """What sets the accuracy of the next prox."""

    shortest: Array  # step of this run
    tightening: Array
    residual: Array
    aim: Array  # for that
    effort: Array  # the inner steps of the last prox


class _Outer(Node):
    """The method's own state."""

    now: Point
    before: Point
    dual: DualRun
    control: StepControl
    tolerance: _Tolerance
    concave: Array
    polishes: Array  # Whether to go beyond the guarantee while that is cheap.


_Turn: TypeAlias = Turn[_Outer, PrimalDual, MultiplierNotes]


class NestedFista(Method[ComposedTask, _Outer, PrimalDual, MultiplierNotes]):
    """Its iterations are the inner steps."""

    scale: Array  # of the metrics, at first
    # The constraints can draw every step out of h's domain. Until so many iterations it tries
    # again, since a fallback may find a way in.
    patience: int = static(default=0)

    def begin(self, task: ComposedTask, attempt: Attempt[PrimalDual, MultiplierNotes]) -> _Outer:
        one, dual = jnp.ones_like(task.misses.worst), DualRun.at_rest(attempt.point.y)
        control = StepControl.at_rest(self.scale, 1, 1, adaptive=True, convex=True)
        tolerance = _Tolerance(one, one, one, 0 * one, jnp.int32(0))
        no, yes = jnp.bool_(False), jnp.bool_(True)
        return _Outer(task.point, task.point, dual, control, tolerance, no, yes)

    def advance(self, task: ComposedTask, turn: _Turn, resumes: Array) -> _Turn:
        state, tally, last = turn.state, turn.attempt.tally, turn.state.tolerance
        at_rest = _Outer(
            task.point,
            task.point,
            DualRun.at_rest(turn.attempt.point.y),
            replace(state.control, t=0),
            replace(last, shortest=jnp.inf),
            state.concave,
            tally.iterations == 0,
        )
        state = tree.select(resumes, state, at_rest)
        follows = not task.problem.smooth.traits.quadratic
        if follows:
            scale = jnp.minimum(state.control.scale, _RENEWED)
            state = replace(state, control=replace(state.control, scale=scale))
        # This loop's residual is not the verdict's, so it aims lower each time that it falls short.
        reached = jnp.where(last.residual <= last.aim, last.residual, task.residual)
        aim = _MARGIN * aim_after(task, tally, state.polishes) / task.misses.worst * reached
        tolerance = replace(state.tolerance, residual=jnp.full_like(aim, jnp.inf), aim=aim)
        length = jnp.clip(tally.iterations // 2, _FIRST_ROUND, LONGEST_ROUND)
        until = tally.iterations + jnp.minimum(length, task.max_iter - tally.iterations)

        def goes_on(last: tuple[_Outer, Tally]) -> Array:
            own, done = last[0], last[1].iterations
            is_stale = follows & (own.control.scale > _STALE) & (done >= earliest)
            return (done < until) & ~(own.tolerance.residual <= aim) & ~is_stale

        earliest = tally.iterations + _FIRST_ROUND
        state, tally = while_loop(
            goes_on,
            lambda last: _step(task, *last, until, self.patience),
            (replace(state, tolerance=tolerance), tally),
        )
        stuck = ~jnp.isfinite(state.control.scale)
        hopeless = stuck & (tally.iterations >= self.patience)
        aim, judged = aim_after(task, tally, state.polishes), turn.attempt.notes.judged
        asks = judged & ((state.tolerance.residual <= tolerance.aim) | (task.misses.worst <= 1))
        notes = MultiplierNotes(jnp.where(hopeless, jnp.inf, aim), jnp.bool_(False), judged, asks)
        control = replace(state.control, scale=jnp.where(stuck, 1, state.control.scale))
        point = PrimalDual(state.now.x, state.dual.p)
        return Turn(replace(state, control=control), Attempt(point, tally, notes))


def aim_after(task: ComposedTask, tally: Tally, polishes: Array | bool = True) -> Array:
    """Return the miss to aim for: a small one while that is cheap, and then the guarantee."""
    return jnp.where(polishes & (tally.iterations < task.cheap), task.finest, 1)


def _step(
    task: ComposedTask, state: _Outer, tally: Tally, until: Array, patience: int
) -> tuple[_Outer, Tally]:
    problem, smooth, scale = task.problem, task.problem.smooth, state.control.scale
    accuracy = _accuracy(state.control, state.tolerance, tally.iterations, until)
    y, R = ahead(smooth, state.now, state.before, state.control), task.metrics.R
    metrics = task.metrics.scaled(scale)
    found = prox_step(problem, metrics, y.x, smooth.gradient(y), state.dual, accuracy)

    point = smooth.at(found.x)
    sums = tree.totals(
        tree.squares(found.x, R),
        smooth.divergence(point, y),
        tree.products(tree.weighted(R, found.x - y.x), found.x - state.now.x),
    )
    measured, waits = (found.length, found.slack, *sums), tally.iterations < patience
    control, tolerance, step, concave = _judged(
        state.control, state.tolerance, accuracy.share, found.steps, waits, *measured
    )
    restarts = tally.restarts + step.ends_run.astype(jnp.int32)
    tally = Tally(tally.iterations + found.steps, restarts, tally.trace)
    if tally.trace is not None:
        value = problem.value(point)
        tally = tally.recorded(step.accepted, residual=tolerance.residual, value=value)
        tally = tally.recorded(step.ends_run, restarts=True)
    kept = tree.select(
        step.accepted, (point, state.now, found.dual), (state.now, state.before, state.dual)
    )
    return _Outer(*kept, control, tolerance, state.concave | concave, state.polishes), tally


@one_kernel
def _accuracy(control: StepControl, last: _Tolerance, iterations: Array, until: Array) -> Accuracy:
    share = last.tightening * jnp.minimum(_LOOSEST, _ERRORS / control.next_t)
    floor = 0.9 * last.tightening * last.aim / jnp.sqrt(control.scale)
    most = jnp.minimum(until - iterations, _EASY + iterations // 2)
    return Accuracy(share, floor, most, last.effort)


@one_kernel
def _judged(
    control: StepControl,
    last: _Tolerance,
    share: Array,
    effort: Array,
    waits: Array,
    *measured: Array,
) -> tuple[StepControl, _Tolerance, Step, Array]:
    """Return the scalars after a step, what became of it, and whether it met negative curvature.

    While it `waits` for a fallback, it would rather be stuck than creep.
    """
    (length, slack, square, divergence, alignment), scale = measured, control.scale
    # The iterates break the constraints slightly, so the change of f says nothing, and counts as 0.
    divergence, root = divergence / _TIE, jnp.sqrt(scale)
    move = Move(scale, length**2 / scale, square, 0 * slack, divergence, -divergence, alignment)
    move = replace(move, terms=jnp.where(jnp.isfinite(slack), square, jnp.nan))
    used = jnp.where(divergence == 0, 0, _TIE * move.curvature)

    far = (share * length * root > last.aim) & (length > 2 * NOISY * move.rounding)
    relief = jnp.where(far & (used < _SLACK) & (effort <= _EASY), _SHRINK, jnp.ones_like(root))
    relief = jnp.where((used < _IDLE) & (effort > _HARD), _EASE, relief)
    relapsed = (control.t > 1) & (length > RELAPSE * last.shortest)
    exits = ((control.t > 1) & (alignment < 0)) | relapsed
    control, step = accept_or_reject(control, move, exits, relief)
    futile = waits & ~move.finite & ~step.ends_run & (scale > _FUTILE)
    control = replace(control, scale=jnp.where(futile, jnp.inf, control.scale))

    # The part of the step in which h is as curved as the metric leaves no residual.
    unexplained = jnp.sqrt(jnp.clip(1 - used, 1e-4, 1))
    residual = jnp.maximum(unexplained * length * root, slack * jnp.maximum(root, 1 / root))
    goes_on = step.accepted & ~step.ends_run
    tolerance = _Tolerance(
        shortest=jnp.where(goes_on, jnp.minimum(last.shortest, length), jnp.inf),
        tightening=jnp.where(
            relapsed, jnp.maximum(last.tightening / 2, _TIGHTEST), last.tightening
        ),
        residual=jnp.where(step.accepted, residual, jnp.inf),
        aim=last.aim,
        effort=effort,
    )
    return control, tolerance, step, step.accepted & move.is_concave
