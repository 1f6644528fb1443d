"""Run the driver on a checked problem. Nothing here is differentiated."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._base.solution import Solution, Trace, WarmStart
from jaxfista._base.status import RUNNING, Status, first_of, has_status
from jaxfista._composed.nested import aim_after
from jaxfista._composed.review import ComposedVerdict
from jaxfista._composed.saddle import Metrics, Pair
from jaxfista._driver import routes
from jaxfista._driver.continuation import in_stages
from jaxfista._driver.drive import Round, drive
from jaxfista._jax import tree
from jaxfista._jax.differentiated import is_differentiated
from jaxfista._jax.node import replace
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import Tree
from jaxfista._methods.base import Attempt, Setting, Tally
from jaxfista._methods.loop import Observed
from jaxfista._methods.multipliers import MultiplierNotes
from jaxfista._optimality.residual import without_jumps
from jaxfista._optimality.review import ProxVerdict
from jaxfista._problem.problem import Limits, ProxProblem, objective
from jaxfista.prox._base import is_convex, project

_ROUNDINGS = 64  # by which f may seem to rise from a start that was already stationary


def with_exact_prox(
    setting: Setting,
    problem: ProxProblem,
    x0: Tree,
    warm_start: WarmStart,
    limits: Limits,
    valid: Array,
    cold: Array,
) -> tuple[Solution, Tree]:
    """Return a solution, and a metric that fits the curvature there. A `cold` start is zero."""
    status, dtype = _first_status(x0, valid), tree.real_dtype(x0)
    x0 = project(problem.penalty, x0) if problem.adaptive else x0
    notes, tally = Observed.blank(dtype), Tally.blank(setting.trace, dtype)
    notes = replace(notes, scale=warm_start.scale) if problem.adaptive else notes

    def solve(
        problem: ProxProblem, x: Tree, tally: Tally, max_iter: Array
    ) -> tuple[Solution, Tree]:
        start = Attempt(x, tally, notes)
        return _from(setting, problem, start, replace(limits, max_iter=max_iter), status)

    if problem.adaptive and not is_convex(problem.penalty):
        solution, metric = in_stages(solve, problem, x0, tally, limits.max_iter, cold)
    else:
        solution, metric = solve(problem, x0, tally, limits.max_iter)
    if problem.convex:
        return solution, metric
    first = objective(problem, project(problem.penalty, x0))
    rose = solution.value - first > _ROUNDINGS * tree.epsilon(x0) * jnp.abs(first)
    status = first_of({Status.STALLED: solution.converged & rose}, solution.status)
    return replace(solution, status=status), metric


def _from(
    setting: Setting, problem: ProxProblem, start: Attempt, limits: Limits, status: Array
) -> tuple[Solution, Tree]:
    verdict = ProxVerdict.of(routes.in_stretches(problem, setting), start.point, limits)
    methods = routes.for_exact_prox(verdict.problem, start.point, setting)
    last = drive(verdict, methods, setting, status, verdict.blank(), start, reviews_first=True)

    review, notes = last.review, last.attempt.notes
    concave = notes.concave | review.concave
    solution = _solution(problem, last, notes.residual, concave, WarmStart.of(notes.scale))
    too_small = notes.overshot & has_status(last.status, Status.STALLED, Status.MAX_ITER)
    status = first_of({Status.METRIC_TOO_SMALL: too_small}, solution.status)
    metric = verdict.natural if review.fitting is None else review.fitting
    metric = without_jumps(verdict.task(review).problem, metric, notes.scale)
    if not problem.convex:
        metric = jax.tree.map(lambda r, a: jnp.broadcast_to(r, a.shape), metric, start.point)
    return replace(solution, status=status), metric


def with_multipliers(
    setting: Setting,
    problem: ProxProblem,
    x0: Tree,
    warm_start: WarmStart,
    limits: Limits,
    valid: Array,
) -> tuple[Solution, Metrics]:
    """Return a solution, and the metrics there."""
    differentiated = is_differentiated(problem)
    problem, x0, limits = jax.lax.stop_gradient((problem, x0, limits))
    status, x0 = _first_status(x0, valid), project(problem.penalty, x0)
    verdict = ComposedVerdict.of(problem, x0, limits, differentiated, setting.progress)
    methods, blank = routes.for_composed(problem, x0, setting, warm_start.scale), verdict.blank(x0)
    tally = Tally.blank(setting.trace, tree.real_dtype(x0))
    # A start that is about as good as it was when it was returned needs no more polish.
    enough = jnp.where(differentiated, 0, jnp.minimum(2 * warm_start.miss, 1))
    notes = MultiplierNotes(
        jnp.maximum(aim_after(verdict.task(blank), tally), enough), jnp.int32(RUNNING)
    )
    start = Attempt(Pair(x0, warm_start.multipliers), tally, notes)
    start = varying_like(start, lambda: problem)
    last = drive(verdict, methods, setting, status, blank, start, reviews_first=True)

    curvature, (nested, *newton) = verdict.measured(last.review), last.states
    concave = nested.control.concave | curvature.concave
    stiff = warm_start.stiff | (newton[0].progress.factorised if newton else False)
    warm_start = WarmStart(
        nested.control.scale, last.attempt.point.p, last.review.report.miss, stiff
    )
    solution = _solution(problem, last, last.review.record.residual, concave, warm_start)
    solution = replace(
        solution, trace=solution.trace and _filled(solution.trace, solution.iterations)
    )
    return solution, curvature.metrics


def _first_status(x0: Tree, valid: Array) -> Array:
    faults = {Status.INVALID_INPUT: ~valid, Status.NON_FINITE: ~tree.every(jnp.isfinite, x0)}
    return first_of(faults, RUNNING)


def _solution(
    problem: ProxProblem, last: Round, residual: Array, concave: Array, warm_start: WarmStart
) -> Solution:
    """Report on the last round, given whether h was seen to be `concave` on the way."""
    point, tally, smooth = last.review.point, last.attempt.tally, problem.smooth
    concave = (concave & (not smooth._traits.convex)) | smooth._fails_convexity(point.x)
    stationary = has_status(last.status, Status.CONVERGED, Status.STALLED)
    status = first_of({Status.NOT_CONVEX: concave & stationary & problem.convex}, last.status)
    value = problem.value(point)
    return Solution(
        status, point.x, value, residual, tally.iterations, tally.restarts, tally.trace, warm_start
    )


def _filled(trace: Trace, iterations: Array) -> Trace:
    """Give each inner step the entries of the step of x that it belongs to."""
    places = jnp.arange(len(trace.value), dtype=jnp.int32)
    marks = jnp.where(jnp.isnan(trace.value), len(places), places)
    source = jnp.minimum(jax.lax.cummin(marks, reverse=True), jnp.max(marks % len(places)))
    series = tree.nan_unless(places < iterations, (trace.residual[source], trace.value[source]))
    return Trace(*series, trace.restarts)
