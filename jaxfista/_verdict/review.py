"""The review between two rounds: whether the solve is over, and with what status."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._fista.loop import Goal, Halt, Search
from jaxfista._fista.scaling import choose_metric, is_stale
from jaxfista._jax import tree
from jaxfista._jax.batching import when
from jaxfista._jax.node import Node, replace
from jaxfista._jax.tree import Tree
from jaxfista._problem import Limits, Problem
from jaxfista._status import RUNNING, Status, first_of, has_status
from jaxfista._verdict.aim import Aim, evenness
from jaxfista._verdict.optimality import Evidence, Verdict, judge, solved_at_origin
from jaxfista._verdict.stall import Milestone, has_stalled
from jaxfista._verdict.unbounded import is_unbounded
from jaxfista.smooth._base import Point, at_origin
from jaxfista.smooth._curvature import diagonal

_MOST_APPEALS = 200


class Review(Node):
    """What one review hands to the next."""

    status: Array
    value: Array  # of h, where the search stands
    metric: Tree  # None while it cannot change, so that a batch need not hold a copy each
    aim: Aim
    milestone: Milestone
    previous: Tree  # x a round ago, if f may be unbounded
    concave: Array


class Reviewer(Node):
    """The user's problem, and what is measured of it once."""

    problem: Problem
    limits: Limits
    x0: Tree
    faulty: Array  # a status that is known before the first step, or RUNNING
    origin: Point
    slope: Tree  # ∇h(0)
    origin_solves: Array
    curvature: tuple[Tree, Array] | None  # what `diagonal` returns, if that is the same everywhere
    natural: Tree  # the metric that it calls for

    @classmethod
    def of(cls, problem: Problem, x0: Tree, limits: Limits, faulty: Array) -> Self:
        """Measure the problem at the origin."""
        smooth = problem.smooth
        origin, curvature = at_origin(smooth, x0), None
        slope, natural = smooth._gradient(origin), jax.tree.map(lambda a: jnp.ones_like(a.real), x0)
        if smooth._is_quadratic:
            curvature = diagonal(smooth, origin)
            natural = choose_metric(problem, origin, slope, curvature[0])
        solves = solved_at_origin(problem, slope, natural) & (limits.tol is None)
        problem = replace(problem, metric=natural) if problem.adaptive else problem
        return cls(problem, limits, x0, faulty, origin, slope, solves, curvature, natural)

    @property
    def refreshes(self) -> bool:
        """Whether the lean loop's metric follows a curvature that changes."""
        return self.problem.adaptive and self.curvature is None

    def first(self, search: Search) -> Review:
        """Return the state before the first review."""
        one = jnp.ones_like(search.least)
        return Review(
            status=jnp.int32(RUNNING),
            value=one,
            metric=self.natural if self.curvature is None else None,
            aim=Aim(one, one, jnp.int32(0)),
            milestone=Milestone.of(search),
            previous=None if self.problem.smooth._has_minimum else self.x0,
            concave=jnp.bool_(False),
        )

    def posed(self, review: Review) -> Problem:
        """Return the problem with the metric of the coming round."""
        return replace(self.problem, metric=review.metric) if self.refreshes else self.problem

    def goal(self, review: Review) -> Goal:
        """Return the goal of the coming round."""
        smooth, metric = self.problem.smooth, self.posed(review).metric
        # If the answer is the origin, x gives no size to measure against.
        start = jnp.where(self.origin_solves, tree.norm(self.x0, metric), 0)
        slope = jnp.zeros_like(start)
        # An arbitrary function may be far steeper at the origin than anywhere that matters.
        if smooth._is_quadratic or smooth._is_convex:
            slope = jnp.nan_to_num(tree.dual_norm(self.slope, metric), posinf=0)
        return review.aim.goal(self.limits, start, slope)

    def review(self, last: Review, search: Search) -> tuple[Review, Evidence, Array]:
        """Return the new state, the point to go on from, and whether the metric has changed."""
        problem, smooth, tol = self.posed(last), self.problem.smooth, self.limits.tol
        first, scale = search.passes == 0, search.iterate.last_scale
        floor = last.aim.evenness * search.rounding + self.goal(last).noise / jnp.sqrt(scale)
        noise = 16 * (floor + search.rounding)
        settled, spent = search.halted(Halt.SETTLED), search.halted(Halt.MAX_ITER)
        stalled = search.halted(Halt.STUCK) | (
            search.halted(Halt.NONE, Halt.MODEL_SPENT)
            & has_stalled(search, last.milestone, problem.metric, noise)
        )

        point = smooth._at(tree.select(stalled | spent, search.best.x, search.x))
        curvature, concave = self.curvature or diagonal(smooth, point)
        evidence = Evidence(point, smooth._gradient(point), curvature, self.slope)
        value, metric = smooth._value(point), jax.tree.map(lambda r: scale * r, problem.metric)
        verdict = Verdict(settled | stalled, jnp.zeros_like(scale))
        verdict = when(verdict.holds, lambda _: judge(problem, evidence, tol, metric), verdict)
        holds = verdict.holds & (tol is None or search.best.residual <= tol)
        to_origin = (settled | stalled) & self.origin_solves & ~holds
        if not smooth._is_convex:  # The origin may be a saddle that the search has left.
            to_origin &= problem.value(self.origin) <= problem.value(point)

        # A search that falls short goes on if the metric is new, or its rounding not yet reached.
        fresh, stale = self._metric(last, evidence, search)
        even = evenness(point.x, metric) if tol is None else last.aim.evenness
        uneven = settled & (even < last.aim.evenness / 100)
        short = settled & (~holds | (verdict.shortfall > 1))
        room = (search.best.residual > 2 * floor) | stale | jnp.isinf(verdict.shortfall)
        appeal = (short & room) | uneven | (stalled & ~holds & stale)
        appeal &= last.aim.appeals < _MOST_APPEALS
        spent |= appeal & (search.iterations >= self.limits.max_iter)
        ends = ((settled | stalled) & ~appeal) | spent
        lowering = jnp.where(short & ~stale, jnp.clip(4 * verdict.shortfall, 4, 1e3), 1)
        aim = Aim(
            jnp.fmax(last.aim.strictness / lowering, tree.epsilon(scale) ** 2),
            jnp.where(uneven, even, last.aim.evenness),
            last.aim.appeals + appeal.astype(jnp.int32),
        )

        unbounded = jnp.bool_(False)
        if not smooth._has_minimum:
            clear = ~settled & (search.best.residual > noise)
            residual = jnp.where(clear, search.best.residual * jnp.sqrt(scale), 0)
            unbounded = when(
                ~first & ~holds,
                lambda _: is_unbounded(problem, evidence, last.previous, residual, scale),
                unbounded,
            )
        endings = {
            Status.NON_FINITE: first & ~tree.every(jnp.isfinite, (value, evidence.gradient)),
            Status.UNBOUNDED: unbounded,
            Status.CONVERGED: (ends & holds) | to_origin,
            Status.MAX_ITER: spent,
            Status.STALLED: ends,
        }
        passed = last.milestone.is_passed(search) | stale
        milestone = Milestone.of(replace(search, least=jnp.where(stale, jnp.inf, search.least)))
        new = Review(
            status=jnp.where(self.faulty == RUNNING, first_of(endings, RUNNING), self.faulty),
            value=jnp.where(to_origin, smooth._value(self.origin), value),
            metric=fresh,
            aim=aim,
            milestone=tree.select(passed, milestone, last.milestone),
            previous=None if smooth._has_minimum else point.x,
            concave=last.concave | concave,
        )
        point = replace(point, x=tree.select(to_origin, self.origin.x, point.x))
        return new, replace(evidence, point=point), stale

    def _metric(self, last: Review, evidence: Evidence, search: Search) -> tuple[Tree, Array]:
        """Return the metric that fits the curvature, and whether the lean loop must take it."""
        if self.curvature is not None:
            return None, jnp.bool_(False)
        fresh = choose_metric(self.problem, evidence.point, evidence.gradient, evidence.diagonal)
        if not self.problem.adaptive:
            return fresh, jnp.bool_(False)
        stale = (search.passes == 0) | is_stale(last.metric, search.iterate.last_scale, fresh)
        return tree.select(stale, fresh, last.metric), stale

    def diagnosis(self, review: Review, search: Search) -> Array:
        """Return the final status, with the cause of a failure if that is known."""
        status = review.status
        concave = search.concave | review.concave | self.problem.smooth._fails_convexity(search.x)
        causes = {
            Status.METRIC_TOO_SMALL: search.overshot
            & has_status(status, Status.STALLED, Status.MAX_ITER),
            Status.NOT_CONVEX: concave & has_status(status, Status.CONVERGED, Status.STALLED),
        }
        return first_of(causes, status)
