"""The lean loop: a step, the restart test and one residual. It says why it halted, and no more."""

import enum
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfista._fista.step import Iterate, Move, Outcome, start, step
from jaxfista._jax import progress, tree
from jaxfista._jax.batching import run_until
from jaxfista._jax.node import Node, replace
from jaxfista._jax.tree import Tree
from jaxfista._problem import Problem
from jaxfista._solution import Trace
from jaxfista._status import first_of
from jaxfista.smooth._base import Point

# A warm start arrives without the metric that it converged in, which shifts its residual a little.
_WARM_START_MARGIN = 16


class Halt(enum.IntEnum):
    """Why the loop stopped before its round was over."""

    NONE = 0
    SETTLED = 1  # The residual is as small as was asked.
    MODEL_SPENT = 2  # The model is no longer accurate enough for so small a residual.
    MAX_ITER = 3
    STUCK = 4  # No step is finite.


class Goal(Node):
    """The loop settles at a residual that is below any of the first three."""

    relative: Array  # times the size of the step's terms
    absolute: Array
    noise: Array  # in the metric at scale 1
    max_iter: Array

    def is_met(self, move: Move, scale: Array, first: Array) -> Array:
        """Say whether a step in the metric at this scale, perhaps the solve's `first`, is short."""
        warm = first & (self.absolute == 0)
        aim = jnp.where(warm, _WARM_START_MARGIN * self.relative, self.relative) * move.size
        aim = jnp.maximum(jnp.maximum(aim, self.absolute), self.noise / jnp.sqrt(scale))
        return move.residual + move.model_error <= aim


class Best(Node):
    """The point of least f so far, with the residual of the step that gave it."""

    x: Tree
    residual: Array
    excess: Array  # f(x_k) − f(best)


class Search(Node):
    """The state of the loop."""

    iterate: Iterate
    halt: Array
    passes: Array  # every step that was tried
    until: Array  # the number of passes at which this round is over
    iterations: Array
    restarts: Array
    trace: Trace | None
    best: Best
    least: Array  # the least residual so far
    rounding: Array  # of the last step
    concave: Array  # a step has met negative curvature
    overshot: Array  # a step has met more curvature than the given metric allows

    @property
    def x(self) -> Tree:
        """The latest iterate."""
        return self.iterate.now.point.x

    @property
    def running(self) -> Array:
        """Whether the round goes on."""
        return self.halted(Halt.NONE) & (self.passes < self.until)

    def halted(self, *reasons: Halt) -> Array:
        """Say whether the loop has stopped for one of these reasons."""
        return sum(
            (self.halt == reason.value for reason in reasons[1:]), self.halt == reasons[0].value
        )

    def at(self, point: Point) -> "Search":
        """Return the search with the same x, as another term caches it."""
        now = replace(self.iterate.now, point=point)
        return replace(self, iterate=replace(self.iterate, now=now))

    def moved(self, problem: Problem, point: Point, scale: Array) -> "Search":
        """Return the search about to open a new run, from a point as good as the best."""
        best = Best(point.x, self.best.residual, jnp.full_like(scale, -jnp.inf))
        return replace(self, iterate=start(problem, point, scale), best=best)


def begin(problem: Problem, point: Point, trace: int | None) -> Search:
    """Return the search before its first step, with room for a trace of that length."""
    iterate, zero, no = start(problem, point), jnp.int32(0), jnp.bool_(False)
    infinity, series = jnp.full_like(iterate.t, jnp.inf), blank_trace(trace, iterate.t)
    best = Best(point.x, infinity, -infinity)
    return Search(iterate, zero, zero, zero, zero, zero, series, best, infinity, iterate.t, no, no)


def run(
    problem: Problem, goal: Goal, search: Search, *, split: bool, brief: bool, show: bool
) -> Search:
    """Step until the round is over."""

    def watch(data: tuple[Problem, Goal], search: Search) -> None:
        progress.show(search.passes, search.iterations, search.best.residual, data[1].max_iter)

    return run_until(
        lambda search: search.running,
        lambda data, search: _advance(data[0], data[1], search),
        (problem, goal),
        search,
        split=split,
        brief=brief,
        watch=watch if show else None,
    )


def _advance(problem: Problem, goal: Goal, search: Search) -> Search:
    running, before = search.running, search.iterate
    iterate, outcome = step(problem, before, running)
    move, taken = outcome.move, outcome.accepted
    iterations = search.iterations + (taken & (before.k > 0)).astype(jnp.int32)

    settled = taken & goal.is_met(move, before.scale, search.passes == 0)
    failed = running & ~taken & ~outcome.ends_run
    halts = {
        Halt.SETTLED: settled,
        Halt.MAX_ITER: taken & (iterations >= goal.max_iter),
        # An adaptive metric has no shorter step left to try; a fixed one had only the one.
        Halt.STUCK: failed & ~jnp.isfinite(iterate.scale) if problem.adaptive else failed,
        Halt.MODEL_SPENT: taken & (move.residual < move.model_error),
    }
    halt = first_of(halts, search.halt)
    goes_on = (halt == Halt.NONE.value) | (halt == Halt.MODEL_SPENT.value)
    restarted = outcome.ends_run & goes_on

    excess = jnp.where(taken, search.best.excess + move.change, search.best.excess)
    improved = settled | (taken & (excess <= 0))
    best = Best(iterate.now.point.x, move.residual, jnp.zeros_like(excess))
    concave, overshot = search.concave, search.overshot
    if not problem.smooth._is_convex:
        margin = move.residual / 1000 + tree.epsilon(excess) ** 0.5 * move.size
        # With momentum, the gradient at y may be only extrapolated.
        exact = (before.t <= 1) | (problem.smooth._is_quadratic or not problem.adaptive)
        concave |= taken & exact & (move.curvature < -move.residual * margin)
    if not problem.adaptive:
        overshot |= failed | (taken & ~move.descends)
    return Search(
        iterate=iterate,
        halt=halt,
        passes=search.passes + running.astype(jnp.int32),
        until=search.until,
        iterations=iterations,
        restarts=search.restarts + restarted.astype(jnp.int32),
        trace=search.trace and _traced(search.trace, outcome, iterations, goes_on),
        best=tree.select(improved, best, replace(search.best, excess=excess)),
        least=jnp.where(taken, jnp.minimum(search.least, move.residual), search.least),
        rounding=jnp.where(taken, move.rounding, search.rounding),
        concave=concave,
        overshot=overshot,
    )


def _traced(trace: Trace, outcome: Outcome, iterations: Array, goes_on: Array) -> Trace:
    # An opening step is not an iteration, but if it ends the solve it has the last word.
    shown = outcome.accepted & ((outcome.run.k > 0) | ~goes_on)
    trace = recorded(
        trace, shown, iterations, residual=outcome.run.residual, value=outcome.run.value
    )
    return recorded(trace, outcome.ends_run & goes_on, iterations, restarts=True)


def blank_trace(length: int | None, like: Array) -> Trace | None:
    """Return a trace with no entries yet, if one is wanted."""
    if length is None:
        return None
    blank = jnp.full(length, jnp.nan, like.dtype)
    return Trace(blank, blank, jnp.zeros(length, bool))


def recorded(trace: Trace, wanted: Array, iterations: Array, **entries: Any) -> Trace:
    """Return the trace with these entries for the latest iteration, if they are `wanted`."""
    index = jnp.where(wanted & (iterations > 0), iterations - 1, len(trace.value))
    series = {name: getattr(trace, name).at[index] for name in entries}
    return replace(
        trace, **{name: series[name].set(entries[name], mode="drop") for name in entries}
    )
