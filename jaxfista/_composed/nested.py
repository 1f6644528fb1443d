"""FISTA on h, whose prox is found by FISTA on the multipliers. So a costly h is evaluated seldom.

The prox is solved inexactly. Its tolerance is proportional to the last step, and tightens as the
momentum grows, as in Schmidt, Le Roux and Bach (2011). The multipliers keep their momentum from one
prox to the next, which makes denoising one long run of the inner loop.
"""

from typing import Any

import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._base.status import RUNNING
from jaxfista._composed.inner import RELAPSE, Accuracy, DualRun, prox_step
from jaxfista._composed.saddle import Pair
from jaxfista._jax import tree
from jaxfista._jax.batching import while_loop
from jaxfista._jax.node import Node, replace, static
from jaxfista._jax.scalars import one_kernel
from jaxfista._methods.base import LONGEST_ROUND, Attempt, Method, Tally, Turn
from jaxfista._methods.multipliers import MultiplierNotes
from jaxfista._methods.step import next_t
from jaxfista.smooth._base import Point

FIRST_ROUND = 64  # inner steps; a round is half as long as all before it
_MARGIN = 0.8  # A round aims for this share of the residual that should just pass.
# The prox's tolerance is min(0.3, 2/t) of the step, since momentum adds up the errors of t steps.
_LOOSEST, _ERRORS = 0.3, 2
_TIGHTEST = 0.01  # Each relapse halves that tolerance, down to this share of it.
# A longer step makes the prox harder. So the metric shrinks only while h uses under 80% of it and a
# prox takes at most 16 inner steps, and grows if h uses under 1% and a prox takes over 32.
_SHRINK, _SLACK, _EASY = 0.97, 0.8, 16
_EASE, _IDLE, _HARD = 1.2, 0.01, 32
_GROWTH = 1.1, 32  # the least and the most, after a step that met too much curvature


class _Control(Node):
    """The scalars of the outer loop."""

    t: Array
    shortest: Array  # step of this run
    tightening: Array  # of the prox's tolerance
    scale: Array  # of the metrics
    residual: Array
    aim: Array  # for that
    effort: Array  # the inner steps of the last prox
    concave: Array


class _Outer(Node):
    """The method's own state."""

    point: Point
    stride: Point
    dual: DualRun
    control: _Control
    polishes: Array  # Whether to go beyond the guarantee while that is cheap.


class NestedFista(Method):
    """Its iterations are the inner steps."""

    scale: Array  # of the metrics, at first
    # The constraints can draw every step out of h's domain. Until so many iterations it tries
    # again, since a fallback may find a way in.
    patience: int = static(default=0)

    def begin(self, task: Any, attempt: Attempt) -> _Outer:
        one, zero = jnp.ones_like(task.miss), optax.tree.zeros_like(task.point)
        control = _Control(one, one, one, self.scale, one, 0 * one, jnp.int32(0), jnp.bool_(False))
        return _Outer(zero, zero, DualRun.at_rest(attempt.point.p), control, jnp.bool_(True))

    def advance(self, task: Any, turn: Turn, resumes: Array) -> Turn:
        state, tally, control = turn.state, turn.attempt.tally, turn.state.control
        at_rest = _Outer(
            task.point,
            optax.tree.zeros_like(task.point),
            DualRun.at_rest(turn.attempt.point.p),
            replace(control, t=jnp.ones_like(control.t), shortest=jnp.inf),
            tally.iterations == 0,
        )
        state = tree.select(resumes, state, at_rest)
        # This loop's residual is not the verdict's, so it aims lower each time that it falls short.
        reached = jnp.where(control.residual <= control.aim, control.residual, task.residual)
        aim = _MARGIN * aim_after(task, tally, state.polishes) / task.miss * reached
        control = replace(state.control, residual=jnp.full_like(aim, jnp.inf), aim=aim)
        length = jnp.clip(tally.iterations // 2, FIRST_ROUND, LONGEST_ROUND)
        until = tally.iterations + jnp.minimum(length, task.max_iter - tally.iterations)

        state, tally = while_loop(
            lambda last: (last[1].iterations < until) & ~(last[0].control.residual <= aim),
            lambda last: _step(task, *last, until),
            (replace(state, control=control), tally),
        )
        stuck = ~jnp.isfinite(state.control.scale)
        hopeless = stuck & (tally.iterations >= self.patience)
        notes = MultiplierNotes(
            jnp.where(hopeless, jnp.inf, aim_after(task, tally, state.polishes)), jnp.int32(RUNNING)
        )
        control = replace(state.control, scale=jnp.where(stuck, 1, state.control.scale))
        state = replace(state, control=control)
        return Turn(state, Attempt(Pair(state.point.x, state.dual.p), tally, notes))


def aim_after(task: Any, tally: Tally, polishes: Any = True) -> Array:
    """Return the miss to aim for: a small one while that is cheap, and then the guarantee."""
    return jnp.where(polishes & (tally.iterations < task.cheap), task.finest, 1)


class _Measured(Node):
    """What a step measured, in the scaled metrics."""

    length: Array
    slack: Array
    divergence: Array
    uphill: Array
    square: Array  # of x
    share: Array  # of the length, which was the prox's tolerance
    effort: Array


def _step(task: Any, state: _Outer, tally: Tally, until: Array) -> tuple[_Outer, Tally]:
    problem, smooth, control = task.problem, task.problem.smooth, state.control
    metrics = task.metrics.scaled(control.scale)
    beta, accuracy = _planned(control, tally.iterations, until)
    y = smooth._beyond(state.point, state.stride, beta)
    found = prox_step(problem, metrics, y.x, smooth._gradient(y), state.dual, accuracy)

    point = smooth._at(found.x)
    stride = optax.tree.sub(point, state.point)
    divergence, uphill, square = tree.totals(
        smooth._divergence(point, y),
        tree.products(tree.weighted(metrics.R, optax.tree.sub(y.x, found.x)), stride.x),
        tree.squares(found.x, metrics.R),
    )
    step = _Measured(
        found.length, found.slack, divergence, uphill, square, accuracy.share, found.steps
    )
    control, accepted, restarts = _controlled(control, step)
    tally = Tally(
        tally.iterations + found.steps, tally.restarts + restarts.astype("i4"), tally.trace
    )
    if tally.trace is not None:
        tally = tally.recorded(accepted, residual=control.residual, value=problem.value(point))
        tally = tally.recorded(restarts, restarts=True)
    kept = tree.select(
        accepted, (point, stride, found.dual), (state.point, state.stride, state.dual)
    )
    return _Outer(*kept, control, state.polishes), tally


@one_kernel
def _planned(control: _Control, iterations: Array, until: Array) -> tuple[Array, Accuracy]:
    """Return the momentum of the coming step, and how well to find its prox."""
    t = next_t(control.t)
    share = control.tightening * jnp.minimum(_LOOSEST, _ERRORS / t)
    floor = 0.9 * control.tightening * control.aim / jnp.sqrt(control.scale)
    most = jnp.minimum(until - iterations, _EASY + iterations // 2)
    return (control.t - 1) / t, Accuracy(share, floor, most, control.effort)


@one_kernel
def _controlled(last: _Control, step: _Measured) -> tuple[_Control, Array, Array]:
    """Return the scalars after a step, whether it stands, and whether it ends the run."""
    length, root, eps = step.length, jnp.sqrt(last.scale), tree.epsilon(step.length)
    rounding = 4 * eps * jnp.sqrt(step.square)
    # The share of the metric that the curvature used.
    used = jnp.where(step.divergence == 0, 0, 2 * step.divergence / (length + rounding) ** 2)
    finite, has_momentum = jnp.isfinite(used + step.slack + length), last.t > 1
    accepted, relapsed = finite & (used <= 1.01), length > RELAPSE * last.shortest
    restarts = has_momentum & jnp.where(accepted, (step.uphill > 0) | relapsed, ~(used < 4))

    far = (step.share * length * root > last.aim) & (length > 16 * rounding)
    factor = jnp.where(far & (used < _SLACK) & (step.effort <= _EASY), _SHRINK, jnp.ones_like(root))
    factor = jnp.where((used < _IDLE) & (step.effort > _HARD), _EASE, factor)
    growth = jnp.where(finite, jnp.clip(_GROWTH[0] * used, *_GROWTH), _GROWTH[1])
    # If momentum has carried y out of h's domain, the restart is remedy enough.
    factor = jnp.where(accepted, factor, jnp.where(~finite & has_momentum, 1, growth))

    # The part of the step in which h is as curved as the metric leaves no residual.
    unexplained = jnp.sqrt(jnp.clip(1 - used, 1e-4, 1))
    residual = jnp.maximum(unexplained * length * root, step.slack * jnp.maximum(root, 1 / root))
    halved = jnp.maximum(last.tightening / 2, _TIGHTEST)
    concave = 2 * step.divergence < -length * (length / 1000 + rounding / eps**0.5)
    control = _Control(
        t=jnp.where(restarts, 1, jnp.where(accepted, next_t(last.t), last.t)),
        shortest=jnp.where(restarts | ~accepted, jnp.inf, jnp.minimum(last.shortest, length)),
        tightening=jnp.where(has_momentum & relapsed, halved, last.tightening),
        scale=last.scale * factor,
        residual=jnp.where(accepted, residual, jnp.inf),
        aim=last.aim,
        effort=step.effort,
        concave=last.concave | (accepted & concave),
    )
    return control, accepted, restarts
