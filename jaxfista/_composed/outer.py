"""The rounds of a solve with multipliers: each gives the tries some steps, and then the verdict."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._composed import nested, newton
from jaxfista._composed.saddle import Metrics, Saddle
from jaxfista._composed.verdict import judge, proves_infeasible, proves_unbounded
from jaxfista._fista.scaling import choose_metric
from jaxfista._jax import progress, tree
from jaxfista._jax.batching import undifferentiated, while_loop
from jaxfista._jax.node import Node, replace
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.slices import where_needed
from jaxfista._jax.tree import Tree
from jaxfista._models.model import Plan
from jaxfista._problem import Limits, Problem
from jaxfista._solution import Solution, Trace
from jaxfista._status import RUNNING, Status, first_of, has_point, has_status
from jaxfista._verdict.optimality import Evidence
from jaxfista.prox._base import project
from jaxfista.smooth._base import Point, at_origin
from jaxfista.smooth._curvature import diagonal

_FIRST_ROUND = 64
# By dtype: the share of the allowed residual that a solve aims for while that is cheap, and up to
# how many steps times entries of x it is.
_FURTHER = {"float64": (1e-5, 2**23), "float32": (0.02, 2**19)}
_MOST_NEWTON = 3


def with_multipliers(
    problem: Problem, x0: Tree, limits: Limits, valid: Array, plan: Plan, trace: int | None
) -> tuple[Solution, Saddle, Array]:
    """Return a solution, its multipliers, and whether it was stiff. Nothing is differentiated."""
    return undifferentiated(functools.partial(_minimise, plan, trace), problem, x0, limits, valid)


class _Curvature(Node):
    diagonal: Tree
    metrics: Metrics
    concave: Array

    @classmethod
    def at(cls, problem: Problem, point: Point) -> Self:
        entries, concave = diagonal(problem.smooth, point)
        x, gradient = point.x, problem.smooth._gradient(point)
        # With no curvature to tell the units, the penalties' size does.
        size = jnp.abs(problem.value(point) - problem.smooth._value(point))
        size = size / tree.dot(x, x) + jnp.sqrt(tree.dot(gradient, gradient) / tree.dot(x, x))
        floor = jnp.where(tree.largest(entries) > 0, 0, size)
        R = choose_metric(problem, point, gradient, jax.tree.map(lambda d: d + floor, entries))
        return cls(entries, Metrics.of(problem, R, point.x), concave)


class _Round(Node):
    """What one round hands to the next."""

    search: nested.Search
    metrics: Metrics
    status: Array
    residual: Array
    previous: Tree  # x a round ago, if f may be unbounded
    least: Array  # the last residual that was clearly the least
    least_at: Array
    aim: Array  # of the search
    tries: Array  # of Newton's method
    stiff: Array  # It was needed, and could run.


def _minimise(
    plan: Plan, trace: int | None, problem: Problem, x0: Tree, limits: Limits, valid: Array
) -> tuple[Solution, Saddle, Array]:
    smooth, search = problem.smooth, nested.begin(problem, project(problem.penalty, x0), trace)
    faults = {Status.INVALID_INPUT: ~valid, Status.NON_FINITE: ~tree.every(jnp.isfinite, x0)}
    slope, one = smooth._gradient(at_origin(smooth, x0)), jnp.ones_like(search.t)
    measure = functools.partial(_Curvature.at, problem)
    fixed = measure(search.point) if smooth._is_quadratic and smooth._has_minimum else None
    blank = jax.tree.map(jnp.ones_like, (fixed or jax.eval_shape(measure, search.point)).metrics)
    first = _Round(
        search=search,
        metrics=blank,
        status=first_of(faults, RUNNING),
        residual=one,
        previous=None if smooth._has_minimum else x0,
        least=jnp.inf * one,
        least_at=jnp.int32(0),
        aim=0 * one,
        tries=jnp.int32(0),
        stiff=jnp.bool_(False),
    )
    last = while_loop(
        lambda last: last.status == RUNNING,
        lambda last: _round(
            plan, problem, limits, slope, fixed or measure(last.search.point), last
        ),
        varying_like(first, lambda: problem),
    )
    search = last.search
    concave = search.concave | smooth._fails_convexity(search.point.x)
    concave &= has_status(last.status, Status.CONVERGED, Status.STALLED)
    solution = Solution(
        first_of({Status.NOT_CONVEX: concave}, last.status),
        search.point.x,
        problem.value(search.point),
        last.residual,
        search.iterations,
        search.restarts,
        search.trace and _filled(search.trace, search.iterations),
    )
    # A failed member's metrics must not bring NaN into the derivatives of a batch.
    metrics = tree.select(has_point(solution.status), last.metrics, blank)
    return solution, Saddle(search.dual.p, metrics), last.stiff


def _round(
    plan: Plan, problem: Problem, limits: Limits, slope: Tree, curvature: _Curvature, last: _Round
) -> _Round:
    smooth, metrics, tol = problem.smooth, curvature.metrics, limits.tol
    search = replace(last.search, concave=last.search.concave | curvature.concave)
    point, done, size = search.point, search.iterations, tree.ravel(search.point.x)[0].size
    evidence = Evidence(point, smooth._gradient(point), curvature.diagonal, slope)
    misses = judge(problem, evidence, Saddle(search.dual.p, metrics), tol)
    miss, spent = misses.worst, done >= limits.max_iter
    if plan.progress:
        progress.show(jnp.int32(0), done, misses.residual, limits.max_iter)

    fell = misses.residual < 0.9 * last.least
    least, least_at = tree.select(fell, (misses.residual, done), (last.least, last.least_at))
    stalled = (misses.residual <= 64 * misses.rounding) & (done - _FIRST_ROUND >= 2 * least_at)
    stalled |= ~jnp.isfinite(search.scale)
    share, cheap = _FURTHER[miss.dtype.name]
    finest = jnp.full_like(miss, share if tol is None else 1)
    goal = jnp.where((done >= cheap // size) | (last.tries > 0), 1, finest)
    no_further = stalled | spent | (misses.residual <= 4 * misses.rounding)
    finite = tree.every(jnp.isfinite, (smooth._value(point), metrics, misses.residual))
    endings = {
        Status.NON_FINITE: (done == 0) & ~finite,
        Status.UNBOUNDED: (done > 0)
        & proves_unbounded(problem, metrics, evidence, last.previous, misses.residual),
        Status.CONVERGED: miss <= jnp.where(no_further, 1, goal),
        Status.INFEASIBLE: proves_infeasible(problem, metrics, point.x),
        Status.MAX_ITER: spent,
        Status.STALLED: stalled,
    }
    status, slow = first_of(endings, RUNNING), jnp.bool_(False)

    if not plan.spread and newton.applies(problem, point.x):
        slow = done >= newton.patience(size) * 4**last.tries
        slow &= (status == RUNNING) & (last.tries < _MOST_NEWTON)
        data = problem, evidence, metrics, tol, finest / 4, limits.max_iter - done
        best = newton.Candidate(point.x, search.dual.p, miss, jnp.bool_(False), jnp.int32(0))
        best = varying_like(best, lambda: data)
        best = where_needed(slow, _by_newton, data, best, few=4, numbers=4 * size**2)
        search = tree.select(best.miss < miss, search.moved(smooth._at(best.x), best.p), search)
        search = replace(search, iterations=done + best.steps)
        status = jnp.where(best.infeasible, Status.INFEASIBLE.value, status)

    # The search's residual is not the verdict's, so it aims lower each time that it falls short.
    reached = jnp.where(search.residual <= last.aim, search.residual, misses.residual)
    aim, left = 0.8 * goal / miss * reached, limits.max_iter - search.iterations
    length = jnp.where(slow, 1, jnp.clip(done // 2, _FIRST_ROUND, 2**27))
    until = search.iterations + jnp.where(status == RUNNING, jnp.minimum(length, left), 0)
    return _Round(
        search=nested.run(problem, metrics, search, aim, until),
        metrics=metrics,
        status=status,
        residual=misses.residual,
        previous=None if smooth._has_minimum else point.x,
        least=least,
        least_at=least_at,
        aim=aim,
        tries=last.tries + slow.astype(jnp.int32),
        stiff=last.stiff | (search.iterations > done + 1),
    )


def _by_newton(data: Any, best: newton.Candidate) -> newton.Candidate:
    return newton.converge(best, *data)


def _filled(trace: Trace, iterations: Array) -> Trace:
    """Give each inner step the entries of the step of x that it belongs to."""
    places = jnp.arange(len(trace.value), dtype=jnp.int32)
    marks = jnp.where(jnp.isnan(trace.value), len(places), places)
    source = jnp.minimum(jax.lax.cummin(marks, reverse=True), jnp.max(marks % len(places)))
    series = tree.nan_unless(places < iterations, (trace.residual[source], trace.value[source]))
    return Trace(*series, trace.restarts)
