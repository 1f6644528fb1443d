"""A penalty with no exact prox: each review, and the metrics of the round that follows."""

from typing import Self

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._base.status import Status, first_of
from jaxfista._base.tolerances import composed_aim
from jaxfista._composed.saddle import Metrics, Pair
from jaxfista._composed.task import ComposedTask
from jaxfista._composed.verdict import Residuals, certify, proves_infeasible, proves_unbounded
from jaxfista._driver.drive import Formulation
from jaxfista._driver.supervisor import Headway, History
from jaxfista._jax import progress, tree, vector
from jaxfista._jax.node import Node, replace, static
from jaxfista._jax.scalars import one_kernel
from jaxfista._methods.base import NOISY, Attempt, Halt
from jaxfista._methods.multipliers import MultiplierNotes
from jaxfista._methods.scaling import choose_metric
from jaxfista._optimality.first_order import Evidence
from jaxfista._optimality.report import Report
from jaxfista._problem.problem import Limits, ProxProblem
from jaxfista.smooth._curvature import diagonal
from jaxfista.smooth._oracle import Point

_EXACT = 4  # A residual within so many roundings cannot be improved.


class _Curvature(Node):
    diagonal: Array
    metrics: Metrics
    concave: Array

    @classmethod
    def at(cls, problem: ProxProblem, point: Point) -> Self:
        entries, concave = diagonal(problem.smooth, point)
        x, value, gradient = point.x, problem.smooth.value(point), problem.smooth.gradient(point)
        concave &= jnp.isfinite(value)  # Outside its domain, h may be anything.
        # With no curvature to tell the units, the penalties' size does.
        size = jnp.abs(problem.value(point) - value)
        square, slope = tree.totals(tree.products(x, x), tree.products(gradient, gradient))
        floor = jnp.where(tree.largest(entries) > 0, 0, size / square + jnp.sqrt(slope / square))
        R = choose_metric(problem, point, gradient, entries + floor)
        return cls(entries, Metrics.of(problem, R, point.x), concave)


class ComposedReview(Node):
    """What was found at a point."""

    miss: Array
    residual: Array
    point: Point
    gradient: Array
    curvature: _Curvature | None  # None if it is the same everywhere


class ComposedFormulation(Formulation[ComposedReview, ComposedTask, Pair, MultiplierNotes]):
    """The user's problem, and what is measured of it once."""

    problem: ProxProblem
    tol: Array | None
    slope: Array  # ∇h(0)
    curvature: _Curvature | None  # if it is the same everywhere
    differentiated: Array
    show: bool = static()

    @classmethod
    def of(
        cls, problem: ProxProblem, x0: Array, limits: Limits, differentiated: Array, show: bool
    ) -> Self:
        """Measure the problem at the origin, and at x0 if that tells its curvature everywhere."""
        smooth = problem.smooth
        fixed = smooth.traits.quadratic and smooth.traits.has_minimum
        curvature = _Curvature.at(problem, smooth.at(x0)) if fixed else None
        slope = smooth.gradient(smooth.at_origin(x0))
        return cls(limits.max_iter, problem, limits.tol, slope, curvature, differentiated, show)

    def blank(self, x0: Array) -> ComposedReview:
        """Return what stands before the first review, of which only the shapes matter."""
        one = jnp.ones((), tree.real_dtype(x0))
        point = replace(optax.tree.zeros_like(self.problem.smooth.at_origin(x0)), x=x0)
        shapes = None if self.curvature else jax.eval_shape(_Curvature.at, self.problem, point)
        curvature = shapes and replace(
            jax.tree.map(jnp.ones_like, shapes), concave=jnp.bool_(False)
        )
        return ComposedReview(one, one, point, x0, curvature)

    def measured(self, review: ComposedReview) -> _Curvature:
        """Return the curvature at a review's point, and whether any so far was negative."""
        curvature = self.curvature or review.curvature
        assert curvature is not None
        return curvature

    def task(self, review: ComposedReview, history: History) -> ComposedTask:
        at = self.measured(review).metrics, review.point, review.gradient
        finest, work = composed_aim(review.miss, self.differentiated)
        finest = finest if self.tol is None else jnp.ones_like(review.miss)
        cheap = jax.lax.div(work, jnp.int32(vector.as_real(review.point.x).size))
        limits = finest, cheap, self.max_iter, self.differentiated
        return ComposedTask(self.problem, *at, review.miss, review.residual, *limits)

    def review(
        self, last: ComposedReview, attempt: Attempt[Pair, MultiplierNotes], history: History
    ) -> tuple[ComposedReview, Report, Headway]:
        problem, smooth, done = self.problem, self.problem.smooth, attempt.tally.iterations
        point = smooth.at(attempt.point.x)
        curvature = self.curvature or _Curvature.at(problem, point)
        evidence = Evidence(point, smooth.gradient(point), curvature.diagonal, self.slope)
        metrics = curvature.metrics
        residuals = certify(problem, evidence, metrics, attempt.point.p, self.tol)
        if self.show:
            progress.show(jnp.int32(0), done, residuals.largest, self.max_iter)
        report, headway = _summed_up(
            residuals,
            attempt.notes,
            done,
            tree.every(jnp.isfinite, (smooth.value(point), metrics)),
            proves_unbounded(problem, metrics, evidence, last.point.x, residuals.largest),
            proves_infeasible(problem, metrics, point.x),
        )
        own = last.curvature and replace(
            curvature, concave=curvature.concave | last.curvature.concave
        )
        review = ComposedReview(report.miss, headway.residual, point, evidence.gradient, own)
        return review, report, headway


@one_kernel
def _summed_up(
    residuals: Residuals,
    notes: MultiplierNotes,
    done: Array,
    finite: Array,
    unbounded: Array,
    infeasible: Array,
) -> tuple[Report, Headway]:
    miss, residual, rounding = residuals.miss, residuals.largest, residuals.rounding
    failures = {
        Status.NON_FINITE: (done == 0) & ~(finite & jnp.isfinite(residual)),
        Status.UNBOUNDED: (done > 0) & unbounded,
        Status.INFEASIBLE: infeasible & ~(miss <= 1),
    }
    exact = (residual <= _EXACT * rounding) & (miss <= 1)
    halt = first_of({Halt.SETTLED: exact}, notes.halt(miss))
    headway = Headway(halt, done, residual, noisy=residual <= NOISY * rounding)
    return Report(miss, miss, first_of(failures, notes.failure)), headway
