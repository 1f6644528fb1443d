"""The FISTA step. It knows the mathematics, and nothing of tolerances or limits.

A stretch is some bare steps, which take no sums, and then a measured one. Only that tests the
metric and asks the scheme, which sees the measured points alone.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.batching import highest, only_where
from jaxfista._jax.node import Node, replace, static
from jaxfista._jax.slices import repeat_at_most
from jaxfista._jax.tree import Tree
from jaxfista._problem.problem import ProxProblem
from jaxfista.restart import Run
from jaxfista.smooth._base import Point, gradient

# An adaptive metric shrinks by this much with each step, so that it follows a falling curvature.
_SHRINK = 0.985
_YOUNG = 8  # Beyond this t a stretch shrinks it less, since more momentum has more to lose.
# It grows by at least this much when a step meets more curvature than it allowed for, and by at
# most the other: curvature met far away, as on an exponential, overstates what a short step needs.
_GROW, _MOST_GROWTH = 1.25, 35.0
_STRAYED = 4  # Momentum that meets this many times the last curvature has left the region.
_CLEAR = 1024  # times its rounding, for a step with no curvature to show that h is flat


class Position(Node):
    """An iterate x, with what the smooth term and the penalty remember of it."""

    point: Point
    memo: Any


class Move(Node):
    """What the prox step from y to y⁺ measured, in the metric R = scale·metric."""

    scale: Array
    length: Array  # ‖y − y⁺‖² at scale 1, as the next two are
    terms: Array  # the same of what makes up the step: y⁺, and ∇h(y) where an entry moved
    error: Array  # the same of the step's error, if h stands in for another term
    divergence: Array  # h(y⁺) − h(y) − ⟨∇h(y), y⁺ − y⟩
    rest: Array  # of `change`
    alignment: Array  # ⟨g(y), x − y⁺⟩ at scale 1

    @property
    def change(self) -> Array:
        """f(y⁺) − f(x), for the last measured iterate x."""
        return self.rest + self.divergence

    @property
    def residual(self) -> Array:
        """‖g(y)‖_* = ‖y − y⁺‖_R."""
        return jnp.sqrt(self.scale * self.length)

    @property
    def size(self) -> Array:
        """The size of the step's terms."""
        return jnp.sqrt(self.scale * self.terms)

    @property
    def model_error(self) -> Array:
        """The error in the residual."""
        return jnp.sqrt(self.error * jnp.maximum(self.scale, 1 / self.scale))

    @property
    def rounding(self) -> Array:
        """The residual that rounding alone can produce, or hide."""
        info = jnp.finfo(self.size.dtype)
        return float(info.eps) / 2 * self.size + 4 * float(info.tiny) ** 0.5

    @property
    def finite(self) -> Array:
        """Whether the step stayed where h and its gradient are finite."""
        return jnp.isfinite(self.residual + self.divergence + self.change + self.size)

    @property
    def descends(self) -> Array:
        """Whether the descent inequality holds, to within rounding."""
        allowed = self.residual + 4 * self.rounding + self.model_error
        return self.finite & (2 * self.divergence <= allowed**2)


def position(problem: ProxProblem, point: Point) -> Position:
    """Add the penalty's part to a point."""
    return Position(point, problem.penalty._memo(point.x, optax.tree.zeros_like(point.x)))


def lengths(metric: Tree, scale: Any, y: Tree, slope: Tree, x: Tree) -> tuple[Tree, Tree]:
    """Return the summands of a move's `length` and `terms`, where x = y⁺ and `slope` is ∇h(y)."""
    step = optax.tree.sub(x, y)
    moved = jax.tree.map(lambda g, d: jnp.where(d == 0, 0, tree.times(1 / scale, g)), slope, step)
    terms = tree.squares(x, metric), tree.squares(moved, tree.inverse(metric))
    return tree.squares(step, metric), terms


def descend(
    problem: ProxProblem, y: Point, last: Position, scale: Any = 1.0
) -> tuple[Position, Move]:
    """Take the prox step from y in the metric R = scale·`problem.metric`."""
    smooth, penalty, metric = problem.smooth, problem.penalty, problem.metric
    slope = smooth._gradient(y)
    x, v = problem.forward_backward(y.x, slope, tree.inverse(metric, scale))
    subgradient = jax.tree.map(lambda r, a, b: tree.times(scale * r, a - b), metric, v, x)
    to = Position(smooth._at(x), penalty._memo(x, subgradient))

    # f(x) − f(last) is split into a linear part and two divergences from y, so nothing cancels.
    stride, error = optax.tree.sub(x, last.point.x), smooth._model_error(to.point)
    linear = tree.products(slope, stride), penalty._change(x, to.memo, last.point.x, last.memo)
    sums = tree.totals(
        *lengths(metric, scale, y.x, slope, x),
        () if error is None else tree.squares(error, metric),
        smooth._divergence(to.point, y),
        (linear, jax.tree.map(jnp.negative, smooth._divergence(last.point, y))),
        tree.products(tree.weighted(metric, optax.tree.sub(x, y.x)), stride),
    )
    return to, Move(jnp.asarray(scale, sums[0].dtype), *sums)


def next_t(t: Array, theta: Any = 1.0) -> Array:
    """Return t_k from t_{k−1}, where θ is the new scale of the metric over the old."""
    return (1 + jnp.sqrt(1 + 4 * theta * t * t)) / 2


def describe(problem: ProxProblem, to: Position, move: Move, k: Array, offset: Array) -> Run:
    """Return what a scheme may know after step k, given f(x_{k−1}) − f(x₀)."""
    value = jax.lax.stop_gradient(problem.value(to.point))
    offset = jnp.where(k == 0, 0, offset + move.change)
    return Run(k, value, move.change, offset, move.scale * move.alignment, move.residual)


class StepControl(Node):
    """The scalars of restarted FISTA between two stretches."""

    t: Array  # 0 until the run has momentum
    k: Array  # the number of the coming measured step within its run
    offset: Array  # f(x) − f(x₀)
    scale: Array
    last_scale: Array  # that of the last accepted step
    steps: Array  # in the coming stretch
    stretch: int = static()
    adaptive: bool = static()
    convex: bool = static()

    @property
    def first_k(self) -> int:
        """The paper's run starts after an opening step 0. One in stretches starts from z itself."""
        return int(self.stretch > 1)

    def momentum(self, i: Any = 0) -> tuple[Array, Array]:
        """Return t and β for step i of the coming stretch.

        In stretches t grows by ½ a step, as in Chambolle and Dossal (2015), which needs no root.
        """
        if self.stretch == 1:
            t = next_t(self.t, self.scale / self.last_scale)
        else:
            t = jnp.maximum(self.t, 0.5) + (jnp.asarray(i).astype(self.t.dtype) + 1) / 2
        return t, jnp.maximum((self.t if self.stretch == 1 else t - 0.5) - 1, 0) / t


class Iterate(Node):
    """The state of restarted FISTA between two stretches."""

    now: Position
    before: Point  # x_{k−1}; with no cache in stretches, which evaluate y itself
    control: StepControl
    memory: Any  # the scheme's


class Step(Node):
    """What became of a stretch."""

    accepted: Array
    ends_run: Array
    iterations: Array  # that it adds, which leaves out an opening step


def start(problem: ProxProblem, point: Point, scale: Any = 1.0, memory: Any = None) -> Iterate:
    """Return the state at rest at a point, with what is still true of a scheme's `memory`."""
    dtype, scheme, stretched = tree.real_dtype(point.x), problem.restart, problem.stretch > 1
    zero, scale, k = jnp.zeros((), dtype), jnp.asarray(scale, dtype), jnp.int32(stretched)
    return Iterate(
        position(problem, point),
        Point(point.x, None) if stretched else point,
        StepControl(
            zero,
            k,
            zero,
            scale,
            scale,
            jnp.int32(1),
            problem.stretch,
            problem.adaptive,
            problem.convex,
        ),
        scheme.init(dtype) if memory is None else scheme._resumed(memory, dtype),
    )


def cached_anew(problem: ProxProblem, state: Iterate) -> Iterate:
    """Return the state with the caches of another smooth term."""
    now = replace(state.now, point=problem.smooth._at(state.now.point.x))
    before = state.before if problem.stretch > 1 else problem.smooth._at(state.before.x)
    return replace(state, now=now, before=before)


class _Momentum(Node):
    x: Tree
    y: Tree


def _bare_steps(problem: ProxProblem, state: Iterate) -> _Momentum:
    """Take all the steps of a stretch but the last."""
    control, x = state.control, state.now.point.x

    def bare(i: Array, last: _Momentum) -> _Momentum:
        # The barrier keeps XLA from storing each member's thresholds, only to read them each step.
        scale, i = jax.lax.optimization_barrier((control.scale, i))
        slope = gradient(problem.smooth, last.y)
        x, _ = problem.forward_backward(last.y, slope, tree.inverse(problem.metric, scale))
        return only_where(
            i < control.steps, _Momentum(x, tree.beyond(x, last.x, control.momentum(i)[1])), last
        )

    first = _Momentum(x, tree.beyond(x, state.before.x, control.momentum()[1]))
    return repeat_at_most(control.stretch, highest(control.steps), bare, first, start=1)


def attempt_stretch(problem: ProxProblem, state: Iterate) -> tuple[Iterate, Move, Array]:
    """Return where a stretch would lead, its last move, and whether the scheme ends the run."""
    now, control = state.now, state.control
    if problem.stretch > 1:
        last = _bare_steps(problem, state)
        before, y = Point(last.x, None), problem.smooth._at(last.y)
    else:
        before, stride = now.point, optax.tree.sub(now.point, state.before)
        y = problem.smooth._beyond(now.point, stride, control.momentum()[1])
    to, move = descend(problem, y, now, control.scale)
    run = describe(problem, to, move, control.k, control.offset)
    exits, memory = problem.restart.update(state.memory, run)
    return Iterate(to, before, control, memory), move, jnp.asarray(exits)


def settle(
    problem: ProxProblem, old: Iterate, new: Iterate, control: StepControl, accepted: Array
) -> Iterate:
    """Return the state after a stretch. If that is rejected, x stays and the next is safer."""
    now, before = tree.select(accepted, (new.now, new.before), (old.now, old.before))
    return Iterate(now, before, control, problem.restart._keep(accepted, new.memory, old.memory))


def accept_or_reject(control: StepControl, move: Move, exits: Array) -> tuple[StepControl, Step]:
    """Decide whether a stretch stands, and set up the next."""
    offset, single = jnp.where(control.k == 0, 0, control.offset + move.change), control.steps == 1
    accepted, scale = move.finite, control.scale
    if control.adaptive:
        # Nothing has tested the bare steps, so f must show that they did no harm.
        harmless = jnp.where(move.descends, offset <= 0, move.finite & (move.change < 0))
        accepted = jnp.where(single, move.descends, harmless)
        scale *= _adaptation(move, control)
    # Momentum can carry y out of h's domain, or to quite another curvature. Then single steps or a
    # new run are the remedy, and not a larger metric.
    has_momentum = ~single | (control.t > 1)
    strayed = has_momentum & (~move.finite | (scale > _STRAYED * control.last_scale))
    if control.adaptive and not control.convex:  # There it can also carry x over a hill.
        rises = has_momentum & move.descends & (move.change > 0)
        accepted, strayed = accepted & ~rises, strayed | rises
    ends = jnp.where(accepted, exits & (control.k > 0), strayed & single)

    advanced = replace(
        control,
        t=jnp.where(control.k == 0, 0, control.momentum(control.steps - 1)[0]),
        k=control.k + 1,
        offset=offset,
        last_scale=control.scale,
        steps=jnp.minimum(2 * control.steps, control.stretch),
    )
    # A metric that proved too small has now grown. Any other harm calls for single steps.
    again = replace(control, steps=jnp.where(strayed | move.descends, 1, control.steps))
    new = tree.select(accepted, advanced, again)
    new = tree.select(ends, replace(new, t=0, k=control.first_k, offset=0), new)
    opened = (control.k == control.first_k).astype(jnp.int32)
    outcome = Step(accepted, ends, jnp.where(accepted, control.steps - opened, 0))
    return replace(new, scale=jnp.where(strayed, control.scale, scale)), outcome


def _adaptation(move: Move, control: StepControl) -> Array:
    """Return the factor by which the metric changes after a stretch that ended in a move."""
    excess = jnp.where(move.finite, 2 * move.divergence / move.residual**2, jnp.inf)
    growth = jnp.clip(excess * math.sqrt(_GROW), _GROW, _MOST_GROWTH)
    flat = (move.divergence == 0) & (move.residual > _CLEAR * move.rounding)
    steps = control.steps.astype(excess.dtype)
    shrunk = 1 - (1 - _SHRINK) * jnp.maximum(steps * jnp.minimum(_YOUNG / control.t, 1), 1)
    # A step that passes only by its rounding is no reason to try a longer one.
    relief = jnp.where(flat, 0.5, jnp.where(excess > 1, 1 / shrunk, shrunk))
    return jnp.where(move.descends, relief, growth)
