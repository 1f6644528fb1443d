"""The rounds of a solve with multipliers: each gives the tries some steps, and then the verdict."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._composed import nested, newton
from jaxfista._composed.saddle import Metrics, Saddle
from jaxfista._composed.verdict import Misses, judge, proves_infeasible, proves_unbounded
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
from jaxfista._status import RUNNING, Status, first_of, has_status
from jaxfista._verdict.optimality import Evidence
from jaxfista.prox._base import project
from jaxfista.smooth._base import at_origin
from jaxfista.smooth._curvature import diagonal

_FIRST_ROUND = 64
_PATIENCE = 500, 4  # Newton's method follows so many steps, and so many for each entry of x.
_MOST_NEWTON = 3


class _Round(Node):
    search: nested.Search
    metrics: Metrics
    status: Array
    misses: Misses
    previous: Tree
    milestone: tuple[Array, Array]  # the last miss that was clearly the least, and when
    strictness: Array
    tries: Array  # of Newton's method


def with_multipliers(
    problem: Problem, x0: Tree, limits: Limits, valid: Array, plan: Plan, trace: int | None
) -> tuple[Solution, Saddle]:
    """Return a solution and its multipliers. Nothing is differentiated."""
    return undifferentiated(functools.partial(_minimise, plan, trace), problem, x0, limits, valid)


def _measured(problem: Problem, point: Any) -> tuple[Tree, Metrics, Array]:
    entries, concave = diagonal(problem.smooth, point)
    R = choose_metric(problem, point, problem.smooth._gradient(point), entries)
    return entries, Metrics.of(problem, R, point.x), concave


def _minimise(
    plan: Plan, trace: int | None, problem: Problem, x0: Tree, limits: Limits, valid: Array
) -> tuple[Solution, Saddle]:
    smooth, tol, size = problem.smooth, limits.tol, tree.ravel(x0)[0].size
    faults = {Status.INVALID_INPUT: ~valid, Status.NON_FINITE: ~tree.every(jnp.isfinite, x0)}
    search = nested.begin(problem, project(problem.penalty, x0), trace)
    slope, one = smooth._gradient(at_origin(smooth, x0)), jnp.ones_like(search.t)
    fixed = (
        _measured(problem, search.point) if smooth._is_quadratic and smooth._has_minimum else None
    )
    small = not plan.spread and newton.applies(problem, x0)
    # A small problem goes well beyond what the verdict asks, since that costs it little.
    goal = one * (1 if tol is not None or not small else 1e-4 if tree.epsilon(x0) < 1e-10 else 0.03)

    def one_round(last: _Round) -> _Round:
        search = last.search
        entries, metrics, concave = fixed or _measured(problem, search.point)
        evidence = Evidence(search.point, smooth._gradient(search.point), entries, slope)
        misses = judge(problem, evidence, Saddle(search.dual.p, metrics), tol)
        miss, done, x = misses.worst, search.iterations, search.point.x

        passed = miss < 0.9 * last.milestone[0]
        milestone = tree.select(passed, (miss, done), last.milestone)
        near_rounding = misses.residual <= 64 * misses.rounding
        stalled = near_rounding & (done >= 2 * milestone[1] + _FIRST_ROUND)
        stalled |= ~jnp.isfinite(search.scale)
        spent = done >= limits.max_iter
        finite = tree.every(jnp.isfinite, (smooth._value(search.point), evidence.gradient, metrics))
        endings = {
            Status.NON_FINITE: (done == 0) & ~(finite & jnp.isfinite(misses.residual)),
            Status.UNBOUNDED: (done > 0)
            & proves_unbounded(problem, metrics, evidence, last.previous, misses.residual),
            Status.CONVERGED: (miss <= goal)
            | (
                (miss <= 1)
                & (stalled | spent | (last.tries > 0) | (misses.residual <= 4 * misses.rounding))
            ),
            Status.INFEASIBLE: proves_infeasible(problem, metrics, x),
            Status.MAX_ITER: spent,
            Status.STALLED: stalled,
        }
        status = first_of(endings, RUNNING)
        search, tries = replace(search, concave=search.concave | concave), last.tries
        if plan.progress:
            progress.show(jnp.int32(0), done, misses.residual, limits.max_iter)

        wanted = (status == RUNNING) & (done >= (_PATIENCE[0] + _PATIENCE[1] * size) * 4**tries)
        wanted &= small and tries < _MOST_NEWTON
        if small:
            best = newton.Candidate(x, search.dual.p, miss, jnp.bool_(False), jnp.int32(0))
            data = problem, evidence, metrics, (tol, goal / 4), limits.max_iter - done
            best = varying_like(best, lambda: data)
            best = where_needed(wanted, _by_newton, data, best, few=4, numbers=4 * size**2)
            search = tree.select(best.miss < miss, search.moved(smooth._at(best.x), best.p), search)
            search = replace(search, iterations=done + best.steps)
            status = jnp.where(best.infeasible, Status.INFEASIBLE.value, status)

        # The search's own residual is not the verdict's, so it aims lower each time it falls short.
        strictness = last.strictness / jnp.where(
            (done > 0)
            & (
                search.residual <= last.misses.residual * goal / last.misses.worst * last.strictness
            ),
            1.5,
            one,
        )
        aim = strictness * goal * misses.residual / miss
        length = jnp.where(wanted, 1, jnp.clip(done // 2, _FIRST_ROUND, 2**27))
        length = jnp.minimum(length, limits.max_iter - search.iterations)
        until = search.iterations + jnp.where(status == RUNNING, length, 0)
        search = nested.run(problem, metrics, search, aim, until)
        return _Round(
            search,
            metrics,
            status,
            misses,
            x,
            milestone,
            strictness,
            tries + wanted.astype(jnp.int32),
        )

    blank = jax.eval_shape(lambda: _measured(problem, search.point)[1])
    first = _Round(
        search,
        jax.tree.map(jnp.ones_like, blank),
        first_of(faults, RUNNING),
        Misses(one, one, one, one),
        search.point.x,
        (jnp.inf * one, jnp.int32(0)),
        one,
        jnp.int32(0),
    )
    last = while_loop(
        lambda s: s.status == RUNNING, one_round, varying_like(first, lambda: problem)
    )
    search = last.search
    concave = search.concave | smooth._fails_convexity(search.point.x)
    concave &= has_status(last.status, Status.CONVERGED, Status.STALLED)
    solution = Solution(
        first_of({Status.NOT_CONVEX: concave}, last.status),
        search.point.x,
        problem.value(search.point),
        last.misses.residual,
        search.iterations,
        search.restarts,
        search.trace and _filled(search.trace, search.iterations),
    )
    return solution, Saddle(search.dual.p, last.metrics)


def _by_newton(data: Any, best: newton.Candidate) -> newton.Candidate:
    problem, evidence, metrics, goal, most = data
    return newton.converge(problem, evidence, metrics, best, goal, most)


def _filled(trace: Trace, iterations: Array) -> Trace:
    """Give each inner step the entries of the step of x that it belongs to."""
    places = jnp.arange(len(trace.value), dtype=jnp.int32)
    marks = jnp.where(jnp.isnan(trace.value), len(places), places)
    source = jnp.minimum(jax.lax.cummin(marks, reverse=True), jnp.max(marks % len(places)))
    series = tree.nan_unless(places < iterations, (trace.residual[source], trace.value[source]))
    return Trace(*series, trace.restarts)
