"""A penalty with no exact prox: each review, and the metrics of the round that follows."""

from typing import Self

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._base.status import RUNNING, Status, first_of
from jaxfista._base.tolerances import composed_aim, composed_guarantee
from jaxfista._composed import certificates, verdict
from jaxfista._composed.metrics import Curvature, measure
from jaxfista._composed.solvers import LinearSolver
from jaxfista._composed.task import ComposedTask, Scales
from jaxfista._driver.drive import Formulation
from jaxfista._driver.supervisor import Headway, History
from jaxfista._jax import progress, tree, vector
from jaxfista._jax.batching import when
from jaxfista._jax.node import Node, replace, static
from jaxfista._jax.scalars import one_kernel
from jaxfista._jax.tree import Tree
from jaxfista._methods.base import NOISY, Attempt, Halt
from jaxfista._multipliers.kkt import LEAST_LENGTH, Misses
from jaxfista._multipliers.method import MultiplierNotes
from jaxfista._multipliers.program import PrimalDual
from jaxfista._optimality.first_order import Evidence
from jaxfista._optimality.report import Report
from jaxfista._problem.problem import Limits, ProxProblem
from jaxfista.smooth._oracle import Point

_EXACT = 4  # A residual within so many roundings cannot be improved.


class ComposedReview(Node):
    """What was found at a point."""

    misses: Misses
    residual: Array
    length: Array
    point: Point
    gradient: Array
    p: list[Tree] | None  # None if no certificate needs them
    curvature: Curvature | None  # None if it is the same everywhere


class ComposedFormulation(Formulation[ComposedReview, ComposedTask, PrimalDual, MultiplierNotes]):
    """The user's problem, and what is measured of it once."""

    problem: ProxProblem
    solver: LinearSolver | None
    limits: Limits
    slope: Array  # ∇h(0)
    curvature: Curvature | None  # if it is the same everywhere
    show: bool = static()

    @classmethod
    def of(
        cls,
        problem: ProxProblem,
        solver: LinearSolver | None,
        x0: Array,
        limits: Limits,
        show: bool,
    ) -> Self:
        """Measure the problem at the origin, and at x0 if that tells its curvature everywhere."""
        smooth = problem.smooth
        fixed = smooth.traits.quadratic and smooth.traits.has_minimum
        curvature = measure(problem, smooth.at(x0)) if fixed else None
        slope = smooth.gradient(smooth.at_origin(x0))
        return cls(limits.max_iter, problem, solver, limits, slope, curvature, show)

    def blank(self, start: PrimalDual) -> ComposedReview:
        """Return what stands before the first review, of which only the shapes matter."""
        x0, one = start.x, jnp.ones((), tree.real_dtype(start.x))
        point = replace(optax.tree.zeros_like(self.problem.smooth.at_origin(x0)), x=x0)
        shapes = None if self.curvature else jax.eval_shape(measure, self.problem, point)
        curvature = shapes and replace(
            jax.tree.map(jnp.ones_like, shapes), concave=jnp.bool_(False)
        )
        p = start.y if certificates.can_be_infeasible(self.problem) else None
        return ComposedReview(Misses(one, one), one, one, point, x0, p, curvature)

    def measured(self, review: ComposedReview) -> Curvature:
        """Return the curvature at a review's point, and whether any so far was negative."""
        curvature = self.curvature or review.curvature
        assert curvature is not None
        return curvature

    def _renewed(self, last: Curvature, point: Point, done: Array) -> Curvature:
        """Measure it again. A quadratic needs that only if it has none, and x sets the scale."""
        if not self.problem.smooth.traits.quadratic:
            return measure(self.problem, point)
        is_stale = (done == 0) | ~(tree.largest(last.diagonal) > 0)
        return when(is_stale, lambda _: measure(self.problem, point), last)

    def task(self, review: ComposedReview, history: History) -> ComposedTask:
        scales = Scales(self.solver, self.measured(review), review.length)
        (share, work), one = composed_aim(review.residual), jnp.ones_like(review.residual)
        finest = jnp.where(self.limits.is_default(one), share, one)
        cheap = jnp.int32(work // vector.as_real(review.point.x).size)
        found = review.point, review.gradient, review.misses, review.residual
        return ComposedTask(self.problem, scales, *found, finest, cheap, self.max_iter)

    def review(
        self, last: ComposedReview, attempt: Attempt[PrimalDual, MultiplierNotes], history: History
    ) -> tuple[ComposedReview, Report, Headway]:
        problem, smooth, done = self.problem, self.problem.smooth, attempt.tally.iterations
        (point, p), notes = (smooth.at(attempt.point.x), attempt.point.y), attempt.notes
        curvature = self.curvature or self._renewed(self.measured(last), point, done)
        evidence = Evidence(point, smooth.gradient(point), curvature.diagonal, self.slope)
        metrics, each = curvature.metrics, None
        residuals = verdict.Residuals.at(problem, evidence, metrics, p)
        norms = verdict.norms(problem, evidence, metrics, residuals, self.limits.tol)
        if self.limits.tol is None:
            tol = (
                composed_guarantee(point.x)
                if self.limits.relative is None
                else self.limits.relative
            )
            each = verdict.certify(problem, evidence, metrics, residuals, norms.data, tol)
        if self.show:
            progress.show(jnp.int32(0), done, norms.largest, self.max_iter)
        infeasible = jnp.bool_(False)
        if last.p is not None:
            change = optax.tree.sub(p, last.p)
            infeasible = certificates.is_infeasible(
                problem, curvature, point.x, change, norms.slack, notes.rests
            )
        faults = _Faults(
            tree.every(jnp.isfinite, (smooth.value(point), metrics)),
            certificates.proves_unbounded(problem, metrics, evidence, last.point, norms.largest),
            infeasible,
        )
        misses, length, report, headway = _summed_up(each, norms, notes, done, faults)
        own = last.curvature and replace(
            curvature, concave=curvature.concave | last.curvature.concave
        )
        found = point, evidence.gradient, last.p and p, own
        return ComposedReview(misses, norms.largest, length, *found), report, headway


class _Faults(Node):
    finite: Array
    unbounded: Array
    infeasible: Array


@one_kernel
def _summed_up(
    each: Misses | None, norms: verdict.Norms, notes: MultiplierNotes, done: Array, faults: _Faults
) -> tuple[Misses, Array, Report, Headway]:
    """The rows must also pass as a whole, and so must the balance if no Newton step judges x."""
    misses, residual = norms.misses, norms.largest
    if each is not None:
        counts = ~notes.judged | jnp.isinf(misses.of_balance)
        of_balance = jnp.maximum(each.of_balance, jnp.where(counts, misses.of_balance, 0))
        # On the edge of h's domain the norms are NaN, which is no reason to end a method's try.
        misses = Misses(jnp.fmax(each.of_rows, misses.of_rows), of_balance)
    miss = notes.miss(misses.worst)
    failures = {
        Status.NON_FINITE: (done == 0) & ~(faults.finite & jnp.isfinite(residual)),
        Status.UNBOUNDED: (done > 0) & faults.unbounded,
        Status.INFEASIBLE: faults.infeasible & ~(misses.of_rows <= 1),
    }
    exact = (residual <= _EXACT * norms.rounding) & (miss <= 1)
    halt = first_of({Halt.SETTLED: exact}, notes.halt(miss))
    noisy = (residual <= NOISY * norms.rounding) & ~notes.judged
    length = tree.epsilon(miss) ** LEAST_LENGTH * norms.data
    report = Report(miss, miss, first_of(failures, RUNNING))
    return misses, length, report, Headway(halt, done, residual, noisy=noisy)
