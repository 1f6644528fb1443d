"""The FISTA step. It knows the mathematics, and nothing of tolerances or limits."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.node import Node, replace
from jaxfista._jax.tree import Tree
from jaxfista._problem import Problem
from jaxfista.restart import Run
from jaxfista.smooth._base import Point

# An adaptive metric shrinks by this much after each step, and grows by powers of the other when a
# step finds more curvature than it allowed for.
_SHRINK, _GROW = 0.97, 1.25


class Position(Node):
    """An iterate x, with what the smooth term and the penalty remember of it."""

    point: Point
    memo: Any


class Move(Node):
    """The prox step from y to y⁺, and what it measured."""

    to: Position
    residual: Array  # ‖g(y)‖_* = ‖y − y⁺‖_R
    curvature: Array  # 2(h(y⁺) − h(y) − ⟨∇h(y), y⁺ − y⟩); the metric is valid if ≤ residual²
    size: Array  # ‖y⁺‖_R
    slope: Array  # ‖∇h(y)‖_*
    force: Array  # the same over the entries that moved
    blur: Array  # the error in the residual from products at a lower precision
    change: Array  # f(y⁺) − f(x), for the last iterate x
    alignment: Array  # ⟨g(y), x − y⁺⟩

    @property
    def rounding(self) -> Array:
        """The residual that rounding alone can produce, or hide."""
        info = jnp.finfo(self.size.dtype)
        return float(info.eps) / 2 * (self.size + self.force) + 4 * float(info.tiny) ** 0.5

    @property
    def finite(self) -> Array:
        """Whether the step stayed where h and its gradient are finite."""
        return jnp.isfinite(self.residual + self.curvature + self.change + self.size)

    @property
    def descends(self) -> Array:
        """Whether the descent inequality holds, to within rounding."""
        return self.finite & (
            self.curvature <= (self.residual + 4 * self.rounding + self.blur) ** 2
        )


def position(problem: Problem, x: Tree) -> Position:
    """Evaluate both terms at x."""
    return Position(problem.smooth._at(x), problem.penalty._memo(x, optax.tree.zeros_like(x)))


def forward_backward(problem: Problem, y: Tree, gradient: Tree, steps: Tree) -> tuple[Tree, Tree]:
    """Return y⁺ = prox(v) and v = y − R⁻¹∇h(y), where `steps` is R⁻¹."""
    v = jax.tree.map(lambda a, s, g: a - tree.times(s, g), y, steps, gradient)
    return problem.penalty._prox(v, steps), v


def descend(problem: Problem, y: Point, last: Position, scale: Any = 1.0) -> Move:
    """Take the prox step from y in the metric R = scale·`problem.metric`."""
    smooth, penalty = problem.smooth, problem.penalty
    metric = jax.tree.map(lambda r: scale * r, problem.metric)
    steps = jax.tree.map(lambda r: (1 / scale) * (1 / r), problem.metric)
    gradient = smooth._gradient(y)
    x, v = forward_backward(problem, y.x, gradient, steps)
    subgradient = jax.tree.map(lambda r, a, b: tree.times(r, a - b), metric, v, x)
    to = Position(smooth._at(x), penalty._memo(x, subgradient))

    step, stride = optax.tree.sub(x, y.x), optax.tree.sub(x, last.point.x)
    moved = jax.tree.map(lambda g, d: jnp.where(d == 0, 0, g), gradient, step)
    # f(x) − f(last) is split into a linear part and two divergences from y, so nothing cancels.
    linear, ahead, behind, residual, size, slope, force, blur, alignment = tree.totals(
        (tree.products(gradient, stride), penalty._change(x, to.memo, last.point.x, last.memo)),
        smooth._divergence(to.point, y),
        smooth._divergence(last.point, y),
        tree.squares(step, metric),
        tree.squares(x, metric),
        tree.squares(gradient, steps),
        tree.squares(moved, steps),
        smooth._blur(to.point),
        tree.products(jax.tree.map(tree.times, metric, step), stride),
    )
    return Move(
        to=to,
        residual=jnp.sqrt(residual),
        curvature=2 * ahead,
        size=jnp.sqrt(size),
        slope=jnp.sqrt(slope),
        force=jnp.sqrt(force),
        blur=jnp.sqrt(blur * jnp.maximum(scale, 1 / scale)),
        change=linear + (ahead - behind),
        alignment=alignment,
    )


def next_t(t: Array, theta: Any = 1.0) -> Array:
    """Return t_k from t_{k−1}, where θ is the new scale of the metric over the old."""
    return (1 + jnp.sqrt(1 + 4 * theta * t * t)) / 2


def describe(problem: Problem, move: Move, k: Array, offset: Array) -> Run:
    """Return what a scheme may know after step k, given f(x_{k−1}) − f(x₀)."""
    point = move.to.point
    value = problem.smooth._value(point) + jnp.asarray(problem.penalty.value(point.x), offset.dtype)
    offset = jnp.where(k == 0, 0, offset + move.change)
    return Run(k, jax.lax.stop_gradient(value), move.change, offset, move.alignment, move.residual)


class Iterate(Node):
    """The state of restarted FISTA between two steps."""

    now: Position
    previous: Point
    t: Array  # 0 until the run has momentum
    k: Array  # the number of the coming step within its run; the opening step is 0
    offset: Array  # f(x) − f(x₀)
    scale: Array
    last_scale: Array  # that of the last accepted step
    memory: Any  # the scheme's


class Outcome(Node):
    """What happened in one call of `step`."""

    move: Move
    run: Run
    accepted: Array
    ends_run: Array


def start(problem: Problem, x: Tree, scale: Any = 1.0) -> Iterate:
    """Return the state before the opening step from x."""
    now, dtype = position(problem, x), tree.real_dtype(x)
    zero, scale = jnp.zeros((), dtype), jnp.asarray(scale, dtype)
    return Iterate(
        now, now.point, zero, jnp.int32(0), zero, scale, scale, problem.restart.init(dtype)
    )


def step(problem: Problem, state: Iterate) -> tuple[Iterate, Outcome]:
    """Try one step. If it is rejected, x stays and the next try is more careful."""
    t = next_t(state.t, state.scale / state.last_scale)
    beta = jnp.maximum(state.t - 1, 0) / t
    y = problem.smooth._beyond(state.now.point, state.previous, beta)
    move = descend(problem, y, state.now, state.scale)
    run = describe(problem, move, state.k, state.offset)
    ends, memory = problem.restart.update(state.memory, run)

    accepted = move.descends if problem.adaptive else move.finite
    # Momentum can carry y out of h's domain. Then a new run, not a shorter step, is the remedy.
    strayed = ~move.finite & (beta > 0)
    ends = jnp.where(accepted, ends & (state.k > 0), strayed)
    advanced = replace(
        state,
        now=move.to,
        previous=state.now.point,
        t=jnp.where(state.k == 0, 0, t),
        k=state.k + 1,
        offset=run.offset,
        last_scale=state.scale,
        memory=problem.restart._keep(accepted, memory, state.memory),
    )
    new = tree.select(accepted, advanced, replace(state, memory=advanced.memory))
    new = replace(new, t=jnp.where(ends, 0, new.t), k=jnp.where(ends, 0, new.k))
    if problem.adaptive:
        new = replace(new, scale=state.scale * jnp.where(strayed, 1, _adaptation(move)))
    return new, Outcome(move, run, accepted, ends)


def _adaptation(move: Move) -> Array:
    """Return the factor by which the metric changes after a move."""
    excess = jnp.where(move.finite, move.curvature / move.residual**2, jnp.inf)
    # Capped: curvature met far away, as on an exponential, overstates what a short step needs.
    growth = _GROW ** jnp.clip(jnp.ceil(jnp.log(jnp.maximum(excess, 1)) / math.log(_GROW)), 1, 16)
    flat = (move.curvature == 0) & (move.residual > 1024 * move.rounding)
    return jnp.where(move.descends, jnp.where(flat, 0.5, _SHRINK), growth)
