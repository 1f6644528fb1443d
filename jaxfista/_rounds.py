"""The driver: rounds of the flat loop, with the rare and costly work between them.

Rounds grow geometrically, so that work stays a small share of the whole. Unless it changes the
point or the metric, the loop goes on exactly as if it had not been interrupted.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.custom_batching import sequential_vmap

from jaxfista import _newton
from jaxfista import _tree as tree
from jaxfista._batching import when, while_loop
from jaxfista._loop import RUNNING, SETTLED, Record, Search, begin, run
from jaxfista._node import Node, replace, static
from jaxfista._problem import Problem, objective
from jaxfista._scaling import choose_metric, survey
from jaxfista._status import Status, has_status
from jaxfista._step import forward_backward, start
from jaxfista._stopping import Limits, Test, aim_for, gradient_at_origin, make_test
from jaxfista._tree import Tree
from jaxfista._unbounded import fades_away, falls_forever
from jaxfista.prox._base import project

_MOST_RECHECKS = 8


class Plan(Node):
    """What is known, while tracing, of how the solve will run."""

    progress: bool = static()
    spread: bool = static()  # over several devices, where gathering would move data between them
    batch: int = static(default=1)
    shares_matrix: bool = static(default=False)


class Found(Node):
    """Where a stage of the solve starts, or where it ended."""

    x: Tree
    status: Array
    residual: Array
    metric: Tree  # the metric in use is scale·metric
    scale: Array
    record: Record


class _Mark(Node):
    """The last round in which the residual clearly fell."""

    x: Tree
    least: Array
    steps: Array


class _Rounds(Node):
    search: Search
    metric: Tree  # None while it cannot change, so that a batch need not hold a copy each
    mark: _Mark
    steps: Array
    rechecks: Array  # how many more times a settled search may be tried in a fresh metric


def minimise(
    problem: Problem, limits: Limits, plan: Plan, given: Found, enough: Array | None = None
) -> Found:
    """Run restarted FISTA on the whole of `problem`, from `given`, and judge the result."""
    smooth, x0 = problem.smooth, given.x
    iterate = start(problem, project(problem.penalty, x0) if problem.adaptive else x0, given.scale)
    point = iterate.now.point
    if problem.metric is None:
        problem = replace(problem, metric=choose_metric(smooth, problem.penalty, point))
    finite = tree.every(jnp.isfinite, (x0, point, smooth._value(point)))
    status = jnp.where(
        (given.status == RUNNING) & ~finite, jnp.int32(Status.NON_FINITE), given.status
    )

    # If the answer is the origin, x gives no scale to measure against, so its start stands in.
    at_origin, origin = gradient_at_origin(problem, x0), optax.tree.zeros_like(x0)
    from_origin, _ = forward_backward(
        problem, origin, at_origin, jax.tree.map(jnp.reciprocal, problem.metric)
    )
    origin_solves = tree.every(lambda a, g: (a == 0) & jnp.isfinite(g), from_origin, at_origin)
    floor = jnp.where(
        origin_solves & (limits.tol is None), aim_for(x0) * tree.norm(point.x, problem.metric), 0
    )
    enough = floor if enough is None else jnp.maximum(enough, floor)

    refreshes = problem.adaptive and not smooth._is_quadratic
    finishes = _newton.applies(problem, x0) and not plan.spread

    def current(state: _Rounds) -> tuple[Problem, Test]:
        now = replace(problem, metric=state.metric) if refreshes else problem
        return now, make_test(now, limits, at_origin, enough)

    def one_round(state: _Rounds) -> _Rounds:
        if refreshes:
            state = when(state.steps > 0, lambda state: _refreshed(current(state)[0], state), state)
        if finishes:
            # Members are finished in turn, so a large batch first gives FISTA longer.
            due = (state.steps >= plan.batch) & (state.search.status == RUNNING)
            state = when(due, lambda state: _finished(problem, state), state)
        length = (
            jnp.maximum(state.steps // 4, _newton.cost(x0))
            if finishes
            else jnp.maximum(state.steps, 64)
        )
        now, test = current(state)
        search = run(now, test, state.search, length, split=not plan.spread, progress=plan.progress)
        return _reviewed(now, test, at_origin, state, search, length)

    def goes_on(state: _Rounds) -> Array:
        return (state.search.status == RUNNING) | (
            (state.search.status == SETTLED) & (state.rechecks > 0)
        )

    search, zero = begin(iterate, given.record, status), jnp.int32(0)
    mark, rechecks = _Mark(point.x, search.least, zero), jnp.int32(_MOST_RECHECKS * refreshes)
    state = _Rounds(search, problem.metric if refreshes else None, mark, zero, rechecks)
    state = while_loop(goes_on, one_round, state)
    return _judged(current(state)[0], state.search, origin_solves)


def _resumed(problem: Problem, search: Search, x: Tree, scale: Array) -> Search:
    """Start a new run from x, which is at least as good as the best point."""
    return replace(
        search, iterate=start(problem, x, scale), excess=jnp.full_like(search.excess, -jnp.inf)
    )


def _refreshed(problem: Problem, state: _Rounds) -> _Rounds:
    """Measure the curvature again, and start afresh if the metric no longer fits it.

    A search that has settled is checked too: in a stale metric its steps may be misleadingly short.
    """
    best = state.search.best
    metric, concave = survey(problem.smooth, problem.penalty, problem.smooth._at(best.x))
    search = replace(
        state.search, concave=state.search.concave | (concave & (not problem.smooth._is_convex))
    )
    most = tree.largest(jax.tree.map(jnp.divide, problem.metric, metric))
    least = 1 / tree.largest(jax.tree.map(jnp.divide, metric, problem.metric))
    # The diagonal understates the largest eigenvalue by at most the dimension.
    stale = (most > 16 * least) | (best.scale * least > 64 * optax.tree.size(best.x))
    settled = search.status == SETTLED
    resumed = _resumed(problem, search, best.x, jnp.ones_like(best.scale))
    resumed = replace(resumed, status=jnp.int32(RUNNING), least=jnp.full_like(least, jnp.inf))
    fresh = _Rounds(
        resumed,
        metric,
        _Mark(best.x, resumed.least, state.steps),
        state.steps,
        state.rechecks - settled.astype(jnp.int32),
    )
    return tree.select(
        stale, fresh, replace(state, search=search, rechecks=jnp.where(settled, 0, state.rechecks))
    )


def _finished(problem: Problem, state: _Rounds) -> _Rounds:
    @sequential_vmap  # One member at a time, since each needs a matrix of its own.
    def attempt(problem: Problem, x: Array, wanted: Array) -> tuple[Array, Array]:
        return when(wanted, lambda pair: _newton.finish(problem, pair[0]), (x, jnp.bool_(False)))

    search = state.search
    x, better = attempt(problem, search.best.x, search.status == RUNNING)
    return replace(
        state,
        search=tree.select(better, _resumed(problem, search, x, search.iterate.scale), search),
    )


def _reviewed(
    problem: Problem, test: Test, at_origin: Tree, state: _Rounds, search: Search, length: Array
) -> _Rounds:
    """Look back over a round for a stall, or for signs that there is no minimiser."""
    best, mark, steps = search.best, state.mark, jnp.minimum(state.steps + length, 2**27)
    root, status = jnp.sqrt(best.scale), search.status
    fell = search.least < 0.9 * mark.least
    floor = 16 * (best.rounding + test.noise / root)
    # A flat stretch also keeps the residual level, but x travels steadily along it.
    distance = tree.norm(optax.tree.sub(best.x, mark.x), problem.metric) * root
    dithers = distance <= search.least * (steps - mark.steps).astype(root.dtype) / 2
    stalled = ~fell & jnp.where(
        search.least <= floor, 2 * steps >= 3 * mark.steps, dithers & (steps >= 8 * mark.steps)
    )
    status = jnp.where((status == RUNNING) & stalled, SETTLED, status)

    if not problem.smooth._has_minimum:
        travel = optax.tree.sub(best.x, state.search.best.x)
        unbounded = (
            (best.residual > floor)
            & (status != SETTLED)
            & falls_forever(problem, best.x, travel, best.residual, best.scale)
        )
        if not problem.smooth._is_quadratic:
            unbounded |= fades_away(problem, best.x, at_origin)
        status = jnp.where(unbounded & (state.search.status < 0), Status.UNBOUNDED.value, status)
    mark = tree.select(fell, _Mark(best.x, search.least, steps), mark)
    return replace(state, search=replace(search, status=status), mark=mark, steps=steps)


def _judged(problem: Problem, search: Search, origin_solves: Array) -> Found:
    """Turn the way in which the search ended into a status."""
    best, status = search.best, search.status
    settled, origin = status == SETTLED, optax.tree.zeros_like(best.x)
    at_origin = settled & origin_solves
    if not problem.smooth._is_convex:  # The origin may be a saddle that the search has left.
        at_origin &= objective(problem, origin) <= objective(problem, best.x)
    holds = at_origin | best.holds
    status = jnp.where(
        settled, jnp.where(holds, Status.CONVERGED.value, Status.STALLED.value), status
    )

    overshot = search.overshot & has_status(status, Status.STALLED, Status.MAX_ITER)
    status = jnp.where(overshot, Status.METRIC_TOO_SMALL.value, status)
    concave = search.concave | problem.smooth._fails_convexity()
    status = jnp.where(
        concave & has_status(status, Status.CONVERGED, Status.STALLED),
        Status.NOT_CONVEX.value,
        status,
    )
    x, residual = tree.select(at_origin, origin, best.x), jnp.where(at_origin, 0, best.residual)
    return Found(x, status, residual, problem.metric, best.scale, search.record)
