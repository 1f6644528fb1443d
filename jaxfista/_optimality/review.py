"""The verdict for a penalty with an exact prox, and the metric and goal of the coming round."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._base.status import RUNNING, Status, first_of
from jaxfista._jax import tree
from jaxfista._jax.batching import when
from jaxfista._jax.node import Node, replace
from jaxfista._jax.scalars import one_kernel
from jaxfista._jax.tree import Tree
from jaxfista._methods.base import Attempt
from jaxfista._methods.loop import Goal, Halt, Observed, ProxTask
from jaxfista._methods.scaling import choose_metric, is_stale
from jaxfista._optimality.aim import Aim, Spread
from jaxfista._optimality.base import Report, Verdict
from jaxfista._optimality.residual import Evidence, measure, solved_at_origin
from jaxfista._optimality.stall import Milestone
from jaxfista._optimality.unbounded import is_unbounded
from jaxfista._problem.problem import Limits, ProxProblem
from jaxfista.smooth._base import Point, at_origin
from jaxfista.smooth._curvature import diagonal

_MOST_RETRIES = 200  # far more than lowering an aim to the rounding takes
_NOISE = 16  # A residual within this factor of its rounding may be nothing else.
_STEEPEST = 16  # times the diagonal's product with x: a generous bound on the Hessian's
_UNEVEN = 100  # An x whose `mean_ratio` is this much below that aimed for needs a lower aim.


class _History(Node):
    """The scalars that one review hands to the next."""

    aim: Aim
    goal: Goal
    milestone: Milestone

    def floor(self, notes: Observed) -> Array:
        """Return the least residual that a goal can ask for."""
        return self.aim.mean_ratio * notes.rounding + self.goal.noise / jnp.sqrt(notes.scale)

    def noise(self, notes: Observed) -> Array:
        """Return the residual below which it may be nothing but rounding."""
        return _NOISE * (self.floor(notes) + notes.rounding)


class ProxReview(Node):
    """What was found at a point, and what the coming round is to do."""

    report: Report
    history: _History
    point: Point
    gradient: Tree
    metric: Tree  # None while it cannot change, so that a batch need not hold a copy each
    fitting: Tree  # the metric that the curvature here calls for, or None likewise
    renewed: Array | None
    landmark: Tree  # x at the milestone
    concave: Array


class _Findings(Node):
    """The scalars that a review has measured. Norms are squared."""

    optimality: Any  # These two are known only if a method has stopped, or is making no headway.
    spread: Spread | None
    distance: Array  # from the milestone
    start: Array  # the two yardsticks
    slope: Array
    faults: Array  # whether h or its gradient is not finite
    unbounded: Array
    origin_solves: Array
    renewed: Array


class ProxVerdict(Verdict):
    """The user's problem, and what is measured of it once."""

    problem: ProxProblem
    tol: Array | None
    x0: Tree
    origin: Point
    slope: Tree  # ∇h(0)
    origin_solves: Array
    curvature: tuple[Tree, Array] | None  # what `diagonal` returns, if that is the same everywhere
    natural: Tree  # the metric that it calls for

    @classmethod
    def of(cls, problem: ProxProblem, x0: Tree, limits: Limits) -> Self:
        """Measure the problem at the origin."""
        smooth, tol = problem.smooth, limits.tol
        origin, curvature = at_origin(smooth, x0), None
        slope, natural = smooth._gradient(origin), jax.tree.map(lambda a: jnp.ones_like(a.real), x0)
        if smooth._traits.quadratic:
            curvature = diagonal(smooth, origin)
            natural = choose_metric(problem, origin, slope, curvature[0])
        solves = solved_at_origin(problem, slope, natural) & (tol is None)
        problem = replace(problem, metric=natural) if problem.adaptive else problem
        return cls(limits.max_iter, problem, tol, x0, origin, slope, solves, curvature, natural)

    def blank(self) -> ProxReview:
        """Return what stands before the first review, of which only the shapes matter."""
        one, zero, no = jnp.ones((), tree.real_dtype(self.x0)), jnp.int32(0), jnp.bool_(False)
        goal, metric = Goal(one, one, one, self.max_iter), None if self.curvature else self.natural
        history = _History(Aim(one, one, zero), goal, Milestone(jnp.inf * one, zero))
        renewed = no if self._follows_curvature else None
        point = replace(optax.tree.zeros_like(self.origin), x=self.x0)
        report = Report(one, no, zero)
        return ProxReview(report, history, point, self.x0, metric, metric, renewed, self.x0, no)

    def task(self, review: ProxReview) -> ProxTask:
        goal = replace(review.history.goal, max_iter=self.max_iter)
        return ProxTask(
            self._posed(review.metric), review.point, review.gradient, goal, review.renewed
        )

    def review(self, last: ProxReview, attempt: Attempt) -> ProxReview:
        problem, smooth, notes = self._posed(last.metric), self.problem.smooth, attempt.notes
        point = smooth._at(attempt.point)
        curvature, concave = self.curvature or diagonal(smooth, point)
        evidence = Evidence(point, smooth._gradient(point), curvature, self.slope)
        fitting, metric, renewed = self._metrics(last, evidence, notes)
        distance, size, start, slope, near, faults = tree.totals(
            tree.squares(optax.tree.sub(point.x, last.landmark), problem.metric),
            tree.squares(point.x, problem.metric),
            *self._yardsticks(self._posed(metric).metric, evidence),
            jax.tree.map(lambda a: ~jnp.isfinite(a), (smooth._value(point), evidence.gradient)),
        )

        slope, solves = (
            slope if smooth._traits.quadratic else jnp.fmin(slope, near),
            self.origin_solves,
        )
        if not (
            smooth._traits.convex and problem.convex
        ):  # The origin may be a saddle that the search has left.
            solves &= ~(problem.value(self.origin) > problem.value(point))
        optimality, spread = self._examined(problem, evidence, size, last.history, notes)
        unbounded = _falls_for_ever(problem, evidence, last, notes)
        found = _Findings(
            optimality, spread, distance, start, slope, faults, unbounded, solves, renewed
        )
        limits = Limits(self.tol, self.max_iter)
        report, history, at_zero, passed = _decided(last.history, notes, found, limits)
        return ProxReview(
            report,
            history,
            tree.select(at_zero, self.origin, point),
            evidence.gradient,
            metric,
            fitting,
            renewed if self._follows_curvature else None,
            tree.select(passed, point.x, last.landmark),
            last.concave | concave,
        )

    def _examined(
        self,
        problem: ProxProblem,
        evidence: Evidence,
        size: Array,
        history: _History,
        notes: Observed,
    ) -> tuple[Any, Spread | None]:
        """Measure optimality, which is costly, only if a method has stopped or makes no headway."""

        @jax.jit
        def examine(_: Any) -> tuple[Any, Spread | None]:
            spread = Spread.of(evidence.point.x, problem.metric, size) if self.tol is None else None
            return measure(problem, evidence, notes.scale, self.tol), spread

        stopped = ~notes.halted(Halt.NONE) & ~notes.halted(Halt.MODEL_SPENT)
        level = (notes.passes > 0) & ~history.milestone.is_passed(notes)
        return when(
            stopped | level, examine, jax.tree.map(jnp.zeros_like, examine.eval_shape(None))
        )

    @property
    def _follows_curvature(self) -> bool:
        return self.problem.adaptive and self.curvature is None

    def _posed(self, metric: Tree) -> ProxProblem:
        return replace(self.problem, metric=metric) if self._follows_curvature else self.problem

    def _metrics(
        self, last: ProxReview, evidence: Evidence, notes: Observed
    ) -> tuple[Tree, Tree, Array]:
        """Return the metric that fits the curvature, that for the methods, and if that is new."""
        if self.curvature is not None:
            return None, None, jnp.bool_(False)
        fresh = choose_metric(self.problem, evidence.point, evidence.gradient, evidence.diagonal)
        fresh = jax.tree.map(lambda r, old: jnp.broadcast_to(r, old.shape), fresh, last.metric)
        if not self.problem.adaptive:
            return fresh, fresh, jnp.bool_(False)
        stale = (notes.passes == 0) | is_stale(last.metric, notes.scale, fresh)
        return fresh, tree.select(stale, fresh, last.metric), stale

    def _yardsticks(self, metric: Tree, evidence: Evidence) -> tuple[Tree, Tree, Tree]:
        """Return the summands of the squared sizes that a goal may measure against, beside x."""
        # If the answer is the origin, x gives no size, and the start stands in.
        start = jax.tree.map(lambda a: jnp.where(self.origin_solves, a, 0), self.x0)
        start = tree.squares(start, metric)
        smooth, steps = self.problem.smooth, tree.inverse(metric)
        if smooth._traits.quadratic:
            return start, tree.squares(self.slope, steps), ()
        # Any other h may be far steeper at the origin than the curvature here would make it.
        reach = tree.weighted(evidence.diagonal, optax.tree.scale(_STEEPEST, evidence.point.x))
        near = [tree.squares(v, steps) for v in (evidence.gradient, reach)]
        return start, tree.squares(self.slope, steps) if smooth._traits.convex else (), near


def _falls_for_ever(
    problem: ProxProblem, evidence: Evidence, last: ProxReview, notes: Observed
) -> Array:
    if problem.smooth._traits.has_minimum:
        return jnp.bool_(False)
    clear = ~notes.halted(Halt.SETTLED) & (notes.residual > last.history.noise(notes))
    residual = jnp.where(clear, notes.residual * jnp.sqrt(notes.scale), 0)
    ray = evidence, last.point.x, residual, notes.scale
    return when(notes.passes > 0, lambda _: is_unbounded(problem, *ray), jnp.bool_(False))


@one_kernel
def _decided(
    history: _History, notes: Observed, found: _Findings, limits: Limits
) -> tuple[Report, _History, Array, Array]:
    """Return the report, the next history, whether 0 replaces x, and whether x is a milestone.

    A method that has stopped short is sent back if a lower aim or a new metric could help it.
    """
    aim, settled, renewed = history.aim, notes.halted(Halt.SETTLED), found.renewed
    start, slope = (jnp.nan_to_num(jnp.sqrt(a), posinf=0) for a in (found.start, found.slope))
    history = tree.select(renewed, history, replace(history, goal=aim.goal(limits, start, slope)))
    stalled = history.milestone.has_stalled(notes, jnp.sqrt(found.distance), history.noise(notes))
    miss, shortfall = found.optimality.misses(limits.tol, notes.residual)
    stalled |= notes.halted(Halt.LEVEL) & (shortfall <= 1) & (miss <= 1)
    fails = ~(miss <= 1) | ~(settled | stalled | notes.halted(Halt.MAX_ITER))
    at_zero = (settled | stalled) & fails & found.origin_solves

    short = settled & (fails | (shortfall > 1))
    above_floor = (notes.residual > 2 * history.floor(notes)) | jnp.isinf(shortfall)
    mean_ratio = aim.mean_ratio if found.spread is None else found.spread.mean_ratio
    uneven = settled & (mean_ratio < aim.mean_ratio / _UNEVEN)
    retry = (short & (above_floor | renewed)) | uneven | (stalled & fails & renewed)
    retry &= (aim.retries < _MOST_RETRIES) & ~at_zero
    failures = {
        Status.NON_FINITE: (notes.passes == 0) & (found.faults > 0),
        Status.UNBOUNDED: found.unbounded & fails,
    }
    miss = jnp.where(at_zero, 0, jnp.where(fails, jnp.inf, miss))
    report = Report(miss, (settled | stalled) & ~retry, first_of(failures, RUNNING))

    aim = tree.select(short & ~renewed, aim.lowered(shortfall), aim)
    aim = Aim(
        aim.strictness,
        jnp.where(uneven, mean_ratio, aim.mean_ratio),
        aim.retries + retry.astype("i4"),
    )
    passed = history.milestone.is_passed(notes) | renewed
    here = Milestone(jnp.where(renewed, jnp.inf, notes.least), notes.passes)
    milestone = tree.select(passed, here, history.milestone)
    return report, _History(aim, aim.goal(limits, start, slope), milestone), at_zero, passed
