"""The FISTA step. It knows the mathematics, and nothing of tolerances or limits."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.node import Node, replace
from jaxfista._problem import Problem
from jaxfista.restart import Run
from jaxfista.smooth._base import Point

# An adaptive metric shrinks by this much after each step, and grows by powers of the other when a
# step finds more curvature than it allowed for.
_SHRINK, _GROW = 0.985, 1.25


class Position(Node):
    """An iterate x, with what the smooth term and the penalty remember of it."""

    point: Point
    memo: Any


class Move(Node):
    """The prox step from y to y⁺, and what it measured."""

    to: Position
    residual: Array  # ‖g(y)‖_* = ‖y − y⁺‖_R
    curvature: Array  # 2(h(y⁺) − h(y) − ⟨∇h(y), y⁺ − y⟩); the metric is valid if ≤ residual²
    size: Array  # of the terms that make up the step: y⁺, and ∇h(y) where an entry moved
    model_error: Array  # in the residual, if h stands in for another term
    change: Array  # f(y⁺) − f(x), for the last iterate x
    alignment: Array  # ⟨g(y), x − y⁺⟩

    @property
    def rounding(self) -> Array:
        """The residual that rounding alone can produce, or hide."""
        info = jnp.finfo(self.size.dtype)
        return float(info.eps) / 2 * self.size + 4 * float(info.tiny) ** 0.5

    @property
    def finite(self) -> Array:
        """Whether the step stayed where h and its gradient are finite."""
        return jnp.isfinite(self.residual + self.curvature + self.change + self.size)

    @property
    def descends(self) -> Array:
        """Whether the descent inequality holds, to within rounding."""
        allowed = self.residual + 4 * self.rounding + self.model_error
        return self.finite & (self.curvature <= allowed**2)


def position(problem: Problem, point: Point) -> Position:
    """Add the penalty's part to a point."""
    return Position(point, problem.penalty._memo(point.x, optax.tree.zeros_like(point.x)))


def descend(problem: Problem, y: Point, last: Position, scale: Any = 1.0) -> Move:
    """Take the prox step from y in the metric R = scale·`problem.metric`."""
    smooth, penalty, metric = problem.smooth, problem.penalty, problem.metric
    inverse, gradient = jax.tree.map(jnp.reciprocal, metric), smooth._gradient(y)
    x, v = problem.forward_backward(y.x, gradient, jax.tree.map(lambda s: (1 / scale) * s, inverse))
    subgradient = jax.tree.map(lambda r, a, b: tree.times(scale * r, a - b), metric, v, x)
    to = Position(smooth._at(x), penalty._memo(x, subgradient))

    step, stride = optax.tree.sub(x, y.x), optax.tree.sub(x, last.point.x)
    moved = jax.tree.map(
        lambda g, d: jnp.where(d == 0, 0, tree.times(1 / scale, g)), gradient, step
    )
    # f(x) − f(last) is split into a linear part and two divergences from y, so nothing cancels.
    linear = tree.products(gradient, stride), penalty._change(x, to.memo, last.point.x, last.memo)
    change, ahead, residual, size, error = tree.totals(
        (linear, jax.tree.map(jnp.negative, smooth._divergence(last.point, y))),
        smooth._divergence(to.point, y),
        tree.squares(step, metric),
        (tree.squares(x, metric), tree.squares(moved, inverse)),
        smooth._model_error(to.point),
    )
    # Summed apart, so that the compiler drops it unless the scheme reads it.
    (alignment,) = tree.totals(tree.products(jax.tree.map(tree.times, metric, step), stride))
    return Move(
        to=to,
        residual=jnp.sqrt(scale * residual),
        curvature=2 * ahead,
        size=jnp.sqrt(scale * size),
        model_error=jnp.sqrt(error * jnp.maximum(scale, 1 / scale)),
        change=change + ahead,
        alignment=scale * alignment,
    )


def next_t(t: Array, theta: Any = 1.0) -> Array:
    """Return t_k from t_{k−1}, where θ is the new scale of the metric over the old."""
    return (1 + jnp.sqrt(1 + 4 * theta * t * t)) / 2


def describe(problem: Problem, move: Move, k: Array, offset: Array) -> Run:
    """Return what a scheme may know after step k, given f(x_{k−1}) − f(x₀)."""
    value = jax.lax.stop_gradient(problem.value(move.to.point))
    offset = jnp.where(k == 0, 0, offset + move.change)
    return Run(k, value, move.change, offset, move.alignment, move.residual)


class Iterate(Node):
    """The state of restarted FISTA between two steps."""

    now: Position
    stride: Point  # x_k − x_{k−1}
    t: Array  # 0 until the run has momentum
    k: Array  # the number of the coming step within its run; the opening step is 0
    offset: Array  # f(x) − f(x₀)
    scale: Array
    last_scale: Array  # that of the last accepted step
    memory: ArrayTree  # the scheme's


class Outcome(Node):
    """What happened in one call of `step`."""

    move: Move
    run: Run
    accepted: Array
    ends_run: Array


def start(problem: Problem, point: Point, scale: Any = 1.0) -> Iterate:
    """Return the state before the opening step from a point."""
    dtype = tree.real_dtype(point.x)
    zero, scale = jnp.zeros((), dtype), jnp.asarray(scale, dtype)
    now, at_rest = position(problem, point), optax.tree.zeros_like(point)
    return Iterate(
        now, at_rest, zero, jnp.int32(0), zero, scale, scale, problem.restart.init(dtype)
    )


def step(problem: Problem, state: Iterate, wanted: Any = True) -> tuple[Iterate, Outcome]:
    """Try one step, if it is `wanted`. If it is rejected, x stays and the next is more careful."""
    t = next_t(state.t, state.scale / state.last_scale)
    beta = jnp.maximum(state.t - 1, 0) / t
    y = problem.smooth._beyond(state.now.point, state.stride, beta)
    move = descend(problem, y, state.now, state.scale)
    run = describe(problem, move, state.k, state.offset)
    ends, memory = problem.restart.update(state.memory, run)

    accepted = wanted & (move.descends if problem.adaptive else move.finite)
    scale = state.scale * _adaptation(move) if problem.adaptive else state.scale
    # Momentum can carry y out of h's domain, or to quite another curvature. Then a new run, not a
    # shorter step, is the remedy.
    strayed = wanted & (beta > 0) & (~move.finite | (scale > 4 * state.last_scale))
    ends = jnp.where(accepted, ends & (state.k > 0), strayed)
    advanced = replace(
        state,
        now=move.to,
        stride=optax.tree.sub(move.to.point, state.now.point),
        t=jnp.where(state.k == 0, 0, t),
        k=state.k + 1,
        offset=run.offset,
        last_scale=state.scale,
        memory=problem.restart._keep(accepted, memory, state.memory),
    )
    new = tree.select(accepted, advanced, replace(state, memory=advanced.memory))
    new = replace(
        new,
        t=jnp.where(ends, 0, new.t),
        k=jnp.where(ends, 0, new.k),
        scale=jnp.where(wanted & ~strayed, scale, state.scale),
    )
    return new, Outcome(move, run, accepted, ends)


def _adaptation(move: Move) -> Array:
    """Return the factor by which the metric changes after a move."""
    excess = jnp.where(move.finite, move.curvature / move.residual**2, jnp.inf)
    # Capped: curvature met far away, as on an exponential, overstates what a short step needs.
    growth = jnp.clip(excess * math.sqrt(_GROW), _GROW, _GROW**16)
    flat = (move.curvature == 0) & (move.residual > 1024 * move.rounding)
    # A step that passes only by its rounding is no reason to try a longer one.
    relief = jnp.where(
        flat, 0.5, jnp.where(excess > 1, 1 / _SHRINK, jnp.asarray(_SHRINK, excess.dtype))
    )
    return jnp.where(move.descends, relief, growth)
