"""The driver: rounds of the flat loop, with the rare and costly work between them.

Rounds grow geometrically, so that work stays a small share of the whole. Unless it changes the
point or the metric, the loop goes on exactly as if it had not been interrupted.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._fista.loop import BLURRED, RUNNING, SETTLED, Record, begin, run
from jaxfista._fista.scaling import choose_metric
from jaxfista._fista.step import forward_backward, start
from jaxfista._fista.stopping import Limits, Test, aim_for, gradient_at_origin, make_test
from jaxfista._jax import tree
from jaxfista._jax.batching import when, while_loop
from jaxfista._jax.node import Node, replace, static
from jaxfista._jax.tree import Tree
from jaxfista._models import anchored as _anchored
from jaxfista._models import newton as _newton
from jaxfista._models.between import Mark, Rounds, finished, reanchored, refreshed
from jaxfista._problem import Problem
from jaxfista._status import Status
from jaxfista._verdict.review import judged, reviewed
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
    origin_solves &= limits.tol is None
    floor = jnp.where(origin_solves, aim_for(x0) * tree.norm(point.x, problem.metric), 0)
    enough = floor if enough is None else jnp.maximum(enough, floor)

    refreshes = problem.adaptive and not smooth._is_quadratic
    finishes = _newton.applies(problem, x0) and not plan.spread
    anchors = _anchored.applies(problem, x0) and plan.batch == 1
    coarse = _anchored.coarse_matrix(problem, x0) if anchors else None

    def current(state: Rounds) -> tuple[Problem, Test]:
        now = replace(problem, metric=state.metric) if refreshes else problem
        return now, make_test(now, limits, at_origin, enough)

    def one_round(state: Rounds) -> Rounds:
        if refreshes:
            state = when(state.steps > 0, lambda state: refreshed(current(state)[0], state), state)
        if finishes:
            # Members are finished in turn, so a large batch first gives FISTA longer.
            due = (state.steps >= plan.batch) & (state.search.status == RUNNING)
            state = when(due, lambda state: finished(problem, state), state)
        length = (
            jnp.maximum(state.steps // 4, _newton.cost(x0))
            if finishes
            else jnp.maximum(state.steps, 64)
        )
        now, test = current(state)
        if coarse is not None:
            now, state = reanchored(now, coarse, state)
        search = run(now, test, state.search, length, split=not plan.spread, progress=plan.progress)
        return reviewed(now, test, at_origin, state, search, length)

    def goes_on(state: Rounds) -> Array:
        status = state.search.status
        return (
            (status == RUNNING) | (status == BLURRED) | ((status == SETTLED) & (state.rechecks > 0))
        )

    search, zero = begin(iterate, given.record, status), jnp.int32(0)
    mark, rechecks = Mark(point.x, search.least, zero), jnp.int32(_MOST_RECHECKS * refreshes)
    state = Rounds(search, problem.metric if refreshes else None, mark, zero, rechecks)
    state = while_loop(goes_on, one_round, state)
    problem, search = current(state)[0], state.search
    x, status, residual = judged(problem, search, origin_solves)
    return Found(x, status, residual, problem.metric, search.best.scale, search.record)
