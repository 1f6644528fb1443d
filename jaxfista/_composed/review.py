"""The verdict for a penalty with no exact prox, and the metrics of the coming round."""

from typing import Self

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._base.status import Status, first_of
from jaxfista._base.tolerances import composed_aim
from jaxfista._composed.lagrangian import ComposedLagrangian
from jaxfista._composed.nested import FIRST_ROUND
from jaxfista._composed.saddle import Metrics
from jaxfista._composed.verdict import Misses, judge, proves_infeasible, proves_unbounded
from jaxfista._jax import progress, tree
from jaxfista._jax.node import Node, replace, static
from jaxfista._jax.scalars import one_kernel
from jaxfista._jax.tree import Tree
from jaxfista._methods.base import Attempt
from jaxfista._methods.loop import CLEAR_FALL
from jaxfista._methods.multipliers import MultiplierNotes
from jaxfista._methods.scaling import choose_metric
from jaxfista._optimality.base import Report, Verdict
from jaxfista._optimality.residual import Evidence
from jaxfista._problem.problem import Limits, ProxProblem
from jaxfista.prox._block import Block
from jaxfista.prox._piecewise import Piecewise
from jaxfista.smooth._base import Point, at_origin
from jaxfista.smooth._curvature import diagonal

# A residual within so many roundings cannot be improved, or within the other, may have stalled.
_EXACT, _NOISY = 4, 64


class _Curvature(Node):
    diagonal: Tree
    metrics: Metrics
    concave: Array

    @classmethod
    def at(cls, problem: ProxProblem, point: Point) -> Self:
        entries, concave = diagonal(problem.smooth, point)
        concave &= jnp.isfinite(
            problem.smooth._value(point)
        )  # Outside its domain, h may be anything.
        x, gradient = point.x, problem.smooth._gradient(point)
        # With no curvature to tell the units, the penalties' size does.
        size = jnp.abs(problem.value(point) - problem.smooth._value(point))
        square, slope = tree.totals(tree.products(x, x), tree.products(gradient, gradient))
        floor = jnp.where(tree.largest(entries) > 0, 0, size / square + jnp.sqrt(slope / square))
        R = choose_metric(problem, point, gradient, jax.tree.map(lambda d: d + floor, entries))
        return cls(entries, Metrics.of(problem, R, point.x), concave)


class _Record(Node):
    """The residual, and the last that was clearly the least."""

    residual: Array
    least: Array
    least_at: Array


class ComposedReview(Node):
    """What was found at a point."""

    report: Report
    record: _Record
    point: Point
    gradient: Tree
    curvature: _Curvature | None  # None if it is the same everywhere


class ComposedTask(Node):
    """A round's work."""

    problem: ProxProblem
    metrics: Metrics
    point: Point
    gradient: Tree
    miss: Array
    residual: Array
    finest: Array  # the miss to aim for while that is cheap
    cheap: Array  # the iterations that are
    max_iter: Array
    differentiated: Array

    def lagrangian(self, dense: bool, banded: bool) -> ComposedLagrangian:
        """Return it for the multiplier Newton method."""
        problem, R = self.problem, self.metrics.R
        free = replace(
            problem, penalty=Piecewise(), blocks=(*problem.blocks, Block(problem.penalty))
        )
        own = free, Metrics(R, [*self.metrics.W, R]), self.gradient, self.residual
        common = self.miss, self.finest / 4, self.max_iter, None, None, None
        return ComposedLagrangian(*common, *own, self.differentiated, dense, banded)


class ComposedVerdict(Verdict):
    """The user's problem, and what is measured of it once."""

    problem: ProxProblem
    tol: Array | None
    slope: Tree  # ∇h(0)
    curvature: _Curvature | None  # if it is the same everywhere
    differentiated: Array
    show: bool = static()

    @classmethod
    def of(
        cls, problem: ProxProblem, x0: Tree, limits: Limits, differentiated: Array, show: bool
    ) -> Self:
        """Measure the problem at the origin, and at x0 if that tells its curvature everywhere."""
        smooth = problem.smooth
        fixed = smooth._traits.quadratic and smooth._traits.has_minimum
        curvature = _Curvature.at(problem, smooth._at(x0)) if fixed else None
        slope = smooth._gradient(at_origin(smooth, x0))
        return cls(limits.max_iter, problem, limits.tol, slope, curvature, differentiated, show)

    def blank(self, x0: Tree) -> ComposedReview:
        """Return what stands before the first review, of which only the shapes matter."""
        one, zero = jnp.ones((), tree.real_dtype(x0)), jnp.int32(0)
        point = replace(optax.tree.zeros_like(at_origin(self.problem.smooth, x0)), x=x0)
        shapes = None if self.curvature else jax.eval_shape(_Curvature.at, self.problem, point)
        curvature = shapes and replace(
            jax.tree.map(jnp.ones_like, shapes), concave=jnp.bool_(False)
        )
        report, record = Report(one, jnp.bool_(False), zero), _Record(one, jnp.inf * one, zero)
        return ComposedReview(report, record, point, x0, curvature)

    def measured(self, review: ComposedReview) -> _Curvature:
        """Return the curvature at a review's point, and whether any so far was negative."""
        curvature = self.curvature or review.curvature
        assert curvature is not None
        return curvature

    def task(self, review: ComposedReview) -> ComposedTask:
        miss = review.report.miss
        at = self.measured(review).metrics, review.point, review.gradient
        finest, work = composed_aim(miss, self.differentiated)
        finest = finest if self.tol is None else jnp.ones_like(miss)
        cheap = jax.lax.div(work, jnp.int32(tree.ravel(review.point.x)[0].size))
        limits = finest, cheap, self.max_iter, self.differentiated
        return ComposedTask(self.problem, *at, miss, review.record.residual, *limits)

    def review(self, last: ComposedReview, attempt: Attempt) -> ComposedReview:
        problem, smooth, done = self.problem, self.problem.smooth, attempt.tally.iterations
        point = smooth._at(attempt.point.x)
        curvature = self.curvature or _Curvature.at(problem, point)
        evidence = Evidence(point, smooth._gradient(point), curvature.diagonal, self.slope)
        metrics = curvature.metrics
        misses = judge(problem, evidence, metrics, attempt.point.p, self.tol)
        if self.show:
            progress.show(jnp.int32(0), done, misses.residual, self.max_iter)
        report, record = _reported(
            last.record,
            misses,
            attempt.notes,
            done,
            tree.every(jnp.isfinite, (smooth._value(point), metrics)),
            proves_unbounded(problem, metrics, evidence, last.point.x, misses.residual),
            proves_infeasible(problem, metrics, point.x),
        )
        own = last.curvature and replace(
            curvature, concave=curvature.concave | last.curvature.concave
        )
        return ComposedReview(report, record, point, evidence.gradient, own)


@one_kernel
def _reported(
    last: _Record,
    misses: Misses,
    notes: MultiplierNotes,
    done: Array,
    finite: Array,
    *proofs: Array,
) -> tuple[Report, _Record]:
    miss, residual, (unbounded, infeasible) = misses.worst, misses.residual, proofs
    fell = residual < CLEAR_FALL * last.least
    least, least_at = tree.select(fell, (residual, done), (last.least, last.least_at))
    stalled = (residual <= _NOISY * misses.rounding) & (done - FIRST_ROUND >= 2 * least_at)
    exact = (residual <= _EXACT * misses.rounding) & (miss <= 1)
    failures = {
        Status.NON_FINITE: (done == 0) & ~(finite & jnp.isfinite(residual)),
        Status.UNBOUNDED: (done > 0) & unbounded,
        Status.INFEASIBLE: infeasible & ~(miss <= 1),
    }
    report = Report(miss, notes.is_met(miss) | exact | stalled, first_of(failures, notes.failure))
    return report, _Record(residual, least, least_at)
