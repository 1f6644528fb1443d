"""Run the driver on a checked problem. Nothing here is differentiated."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._base.solution import Solution, Trace, WarmStart
from jaxfista._base.status import RUNNING, Status, first_of
from jaxfista._base.tolerances import composed_guarantee
from jaxfista._composed.nested import NestedFista, aim_after
from jaxfista._composed.saddle import images
from jaxfista._composed.task import Scales
from jaxfista._driver import routes
from jaxfista._driver.composed import ComposedFormulation
from jaxfista._driver.continuation import Solved, in_stages
from jaxfista._driver.drive import Round, drive
from jaxfista._driver.exact import ProxFormulation
from jaxfista._driver.supervisor import History, qualified
from jaxfista._jax import tree, vector
from jaxfista._jax.node import replace
from jaxfista._jax.sharding import varying_like
from jaxfista._methods.base import Attempt, Setting, Tally
from jaxfista._methods.task import Observed, ProxAttempt
from jaxfista._multipliers.method import MultiplierNotes
from jaxfista._multipliers.program import PrimalDual
from jaxfista._optimality.first_order import without_jumps
from jaxfista._problem.problem import Limits, ProxProblem
from jaxfista.smooth._curvature import curves_down

_RISE_ROUNDINGS = 64  # by which f may seem to rise from a start that was already stationary


def with_exact_prox(
    setting: Setting,
    problem: ProxProblem,
    x0: Array,
    warm_start: WarmStart,
    limits: Limits,
    valid: Array,
    cold: Array,
) -> Solved:
    """Solve. A `cold` start is zero."""
    status, dtype = _first_status(x0, valid), tree.real_dtype(x0)
    x0 = problem.penalty.project(x0) if problem.adaptive else x0
    notes, tally = Observed.blank(dtype), Tally.blank(setting.trace, dtype)
    notes = replace(notes, scale=warm_start.scale) if problem.adaptive else notes

    def solve(problem: ProxProblem, x: Array, tally: Tally, max_iter: Array) -> Solved:
        start = Attempt(x, tally, notes)
        return _from(setting, problem, start, replace(limits, max_iter=max_iter), status)

    if problem.adaptive and not problem.penalty.traits.convex:
        solved = in_stages(solve, problem, x0, tally, limits, cold)
    else:
        solved = solve(problem, x0, tally, limits.max_iter)
    if problem.convex:
        return solved
    solution = solved.solution
    first = problem.value_at(problem.penalty.project(x0))
    rose = solution.value - first > _RISE_ROUNDINGS * tree.epsilon(x0) * jnp.abs(first)
    solution = replace(solution, status=qualified(solution.status, disappoints=rose))
    return solved._replace(solution=solution)


def _from(
    setting: Setting, problem: ProxProblem, start: ProxAttempt, limits: Limits, status: Array
) -> Solved:
    stretched = routes.in_stretches(problem, setting)
    formulation = ProxFormulation.of(stretched, start.point, limits, setting.shortcuts)
    methods = routes.for_exact_prox(formulation.problem, start.point, setting)
    shortcut = routes.for_verdict(formulation.problem, start.point, setting, methods[0])
    formulation, blank = replace(formulation, shortcut=shortcut), formulation.blank()
    last = drive(formulation, methods, setting, status, blank, start, reviews_first=True)

    review, notes = last.review, last.attempt.notes
    seen = notes.concave | review.concave, notes.overshot
    solution = _solution(problem, last, notes.residual, WarmStart.of(notes.scale), *seen)
    metric = formulation.natural if review.fitting is None else review.fitting
    metric = without_jumps(formulation.posed(review), metric, notes.scale)
    metric = metric if problem.convex else vector.broadcast_like(metric, start.point)
    return Solved(solution, metric, review.face)


def with_multipliers(
    setting: Setting,
    problem: ProxProblem,
    x0: Array,
    warm_start: WarmStart,
    limits: Limits,
    valid: Array,
) -> tuple[Solution, Scales, Array]:
    """Return a solution, the scales for its derivative, and whether their solver factorises."""
    dtype = tree.real_dtype(x0)
    problem, x0, limits = jax.lax.stop_gradient((problem, x0, limits))
    status, x0 = _first_status(x0, valid), problem.penalty.project(x0)
    methods, solver, judges = route = routes.for_composed(problem, x0, setting, warm_start.scale)
    judges &= limits.tol is None
    setting = replace(setting, compiles_fallback=setting.compiles_fallback or judges)
    formulation = ComposedFormulation.of(problem, solver, x0, limits, setting.progress)
    point = PrimalDual(x0, warm_start.multipliers)
    blank, tally, no = formulation.blank(point), Tally.blank(setting.trace, dtype), jnp.bool_(False)
    # A start that is about as good as it was when it was returned needs no more polish.
    enough = jnp.minimum(2 * warm_start.miss, 1)
    aim = jnp.maximum(aim_after(formulation.task(blank, History.first(dtype)), tally), enough)
    notes = MultiplierNotes(aim, no, jnp.bool_(judges) & limits.is_default(x0), no)
    start = varying_like(Attempt(point, tally, notes), lambda: problem)
    last = drive(formulation, methods, setting, status, blank, start, reviews_first=True)

    review, curvature = last.review, formulation.measured(last.review)
    scale, concave = warm_start.scale, curvature.concave
    if isinstance(methods[0], NestedFista):
        scale, concave = last.states[0].control.scale, concave | last.states[0].concave
    warm_start = WarmStart(scale, last.attempt.point.y, review.misses.worst)
    solution = _solution(problem, last, review.residual, warm_start, concave)
    solution = _no_worse(problem, x0, solution, curvature.metrics.R, review.length)
    trace = solution.trace and _filled(solution.trace, solution.iterations)
    solver, is_dense = routes.for_derivative(route, x0)
    factorises = last.attempt.notes.judged | is_dense
    return replace(solution, trace=trace), Scales(solver, curvature, review.length), factorises


def _no_worse(
    problem: ProxProblem, x0: Array, solution: Solution, R: Array, length: Array
) -> Solution:
    """Keep a start that is feasible and better. The methods' iterates need not descend.

    One that is clearly better, and far from their point, shows that neither is a minimiser.
    """
    rows, first, tau = images(problem, x0), problem.value_at(x0), composed_guarantee(x0)
    inside = [block.penalty.project(own) for block, own in zip(problem.blocks, rows, strict=True)]
    rose = ~(solution.value - first <= _RISE_ROUNDINGS * tree.epsilon(x0) * jnp.abs(first))
    stays = rose & tree.every(jnp.equal, inside, rows) & jnp.isfinite(first)
    apart, size = tree.totals(tree.squares(solution.x - x0, R), tree.squares(x0, R))
    refutes = stays & (apart > size + length**2) & (solution.value - first > tau * jnp.abs(first))
    x, value = tree.select(stays, (x0, first), (solution.x, solution.value))
    return replace(
        solution, x=x, value=value, status=qualified(solution.status, disappoints=refutes)
    )


def _first_status(x0: Array, valid: Array) -> Array:
    faults = {Status.INVALID_INPUT: ~valid, Status.NON_FINITE: ~tree.every(jnp.isfinite, x0)}
    return first_of(faults, RUNNING)


def _solution(
    problem: ProxProblem,
    last: Round,
    residual: Array,
    warm_start: WarmStart,
    concave: Array,
    overshot: Array | bool = False,
) -> Solution:
    """Report on the last round, given what was seen of h on the way."""
    point, tally, smooth = last.review.point, last.attempt.tally, problem.smooth
    concave = (concave & (not smooth.traits.convex)) | curves_down(smooth, point)
    status = qualified(last.status, concave=concave & problem.convex, overshot=overshot)
    # Otherwise XLA repeats those tests in every kernel that reads the status.
    status = jax.lax.optimization_barrier(status)
    work = tally.iterations, tally.restarts, tally.trace
    return Solution(status, point.x, problem.value(point), residual, *work, warm_start)


def _filled(trace: Trace, iterations: Array) -> Trace:
    """Give each inner step the entries of the step of x that it belongs to."""
    places = jnp.arange(len(trace.value), dtype=jnp.int32)
    marks = jnp.where(jnp.isnan(trace.value), len(places), places)
    source = jnp.minimum(jax.lax.cummin(marks, reverse=True), jnp.max(marks % len(places)))
    series = tree.nan_unless(places < iterations, (trace.residual[source], trace.value[source]))
    return Trace(*series, trace.restarts)
