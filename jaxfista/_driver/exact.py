"""A problem with an exact prox: each review, and the metric and goal of the round that follows."""

import functools
from typing import Self

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._base.status import RUNNING, Status, first_of
from jaxfista._base.tolerances import first_aim
from jaxfista._driver.drive import Formulation
from jaxfista._driver.supervisor import Headway, History
from jaxfista._jax import tree, vector
from jaxfista._jax.batching import when
from jaxfista._jax.node import Node, replace, static
from jaxfista._jax.scalars import one_kernel
from jaxfista._jax.tree import Tree
from jaxfista._methods.base import Halt
from jaxfista._methods.scaling import choose_metric, is_stale
from jaxfista._methods.task import Goal, Observed, ProxAttempt, ProxTask
from jaxfista._optimality.first_order import ROUNDINGS, Evidence, miss_of_tol, solved_at_origin
from jaxfista._optimality.newton import Shortcut
from jaxfista._optimality.report import Report
from jaxfista._optimality.unbounded import Ray, falls_steadily, runs_off
from jaxfista._optimality.verdict import Effort, Face, Verdict, certify
from jaxfista._problem.problem import Limits, ProxProblem
from jaxfista.smooth._curvature import diagonal
from jaxfista.smooth._oracle import Oracle, Point
from jaxfista.smooth._rows import regression

_NOISE = 16  # A residual within this factor of what a goal can ask for may be rounding alone.
_SLOW = 1024  # steps, after which each review tries the verdict's Newton steps as a shortcut
_SHARE = 8  # steps of the methods for each product that the verdict may take on a large x
_PRODUCTS = 4  # times `max_iter`: how many all verdicts may take while they find better points
_STEEPEST = 16  # times the diagonal's product with x: a generous bound on the Hessian's


class _Yardsticks(Node):
    """What a goal may measure against, beside x. The sizes are squares."""

    limits: Limits
    start: Array  # It stands in for x if the answer is the origin.
    slopes: list[Array]  # bounds on the size of ∇h's terms

    def goal(self, history: History) -> Goal:
        info = jnp.finfo(self.start.dtype)
        noise = jnp.full_like(self.start, 4 * float(info.tiny) ** 0.5)
        rounding = jnp.full_like(noise, float(info.eps) / 2)
        tol, max_iter = self.limits.tol, self.limits.max_iter
        if tol is not None:
            return Goal(rounding, history.strictness * tol, noise, max_iter)
        sizes = self.start, functools.reduce(jnp.fmin, self.slopes)
        start, slope = (jnp.nan_to_num(jnp.sqrt(a), posinf=0) for a in sizes)
        relative = jnp.maximum(first_aim(noise) * history.strictness, rounding)
        noise += first_aim(noise) * start + rounding * slope
        return Goal(relative, jnp.zeros_like(noise), noise, max_iter)

    def floor(self, history: History, notes: Observed) -> Array:
        """Return the least residual that a goal can ask for."""
        return notes.rounding + self.goal(history).noise / jnp.sqrt(notes.scale)

    def noise(self, history: History, notes: Observed) -> Array:
        return _NOISE * (self.floor(history, notes) + notes.rounding)


_goal = one_kernel(_Yardsticks.goal)


class ProxReview(Node):
    """The point of the last review, and what the coming round is to use."""

    point: Point
    gradient: Array
    metric: Array | None  # None while it cannot change, so that a batch need not hold a copy each
    fitting: Array | None  # the metric that the curvature here calls for, or None likewise
    renewed: Array | None
    moved: Array
    yardsticks: _Yardsticks
    passes: Array
    products: Array  # that all verdicts have taken
    concave: Array
    face: Face | None


class _Findings(Node):
    """The scalars that a review has measured."""

    verdict: Verdict
    products: Array
    distance: Array  # squared, that x went in this round
    passes: Array  # before the round
    faults: Array  # how many numbers of h and its gradient are not finite
    falls: Array
    out_of_range: Array  # columns of the data
    origin_solves: Array
    renewed: Array


@one_kernel
def _summed_up(
    found: _Findings, notes: Observed, yardsticks: _Yardsticks, history: History
) -> tuple[Report, Headway, Array]:
    """Return also whether the origin, which is exactly a minimiser, takes the place of x."""
    verdict, limits = found.verdict, yardsticks.limits
    # The paper asks for `tol` of the step that gave x.
    passes = (verdict.miss <= 1) & (limits.tol is None or notes.residual <= limits.tol)
    stopped = _has_stopped(notes.halt)
    at_origin = found.origin_solves & stopped & ~Halt.MAX_ITER.of(notes.halt) & ~passes
    gains = verdict.gains & ~passes & ~at_origin
    unbounded = (notes.passes > 0) & (verdict.unbounded | found.falls) & ~(stopped & passes)
    is_spent = jax.lax.div(found.products, jnp.int32(_PRODUCTS)) >= limits.max_iter
    failures = {
        Status.NON_FINITE: (notes.passes == 0) & (found.faults > 0),
        Status.INVALID_INPUT: found.out_of_range > 0,
        Status.UNBOUNDED: unbounded,
        Status.MAX_ITER: gains & is_spent,
    }
    miss = jnp.where(at_origin, 0, jnp.where(passes, verdict.miss, jnp.inf))
    shortfall = jnp.where(at_origin, 0, verdict.miss)

    least = jnp.minimum(notes.least, history.milestone.residual)
    reach = least * (notes.passes - found.passes).astype(least.dtype) / 2
    headway = Headway(
        jnp.where(at_origin, Halt.SETTLED.value, notes.halt),
        notes.passes,
        notes.least,
        noisy=least <= yardsticks.noise(history, notes),
        dithers=jnp.sqrt(found.distance * notes.scale) <= reach,
        above_floor=notes.residual > 2 * yardsticks.floor(history, notes),
        renewed=found.renewed | gains,
    )
    return Report(miss, shortfall, first_of(failures, RUNNING)), headway, at_origin


@one_kernel
def _effort(notes: Observed, history: History, iterations: Array, hurries: Array) -> Effort:
    """Newton steps are costly, so they wait until a method has stopped or makes no headway."""
    level = (notes.passes > 0) & ~history.milestone.is_passed(notes.least)
    # The steps within a subproblem are iterations too, but cheaper ones.
    work = jnp.maximum(notes.passes, jax.lax.div(iterations, jnp.int32(_SHARE)))
    wanted = _has_stopped(notes.halt) | level
    rescues = (wanted | (hurries & (work >= _SLOW))) & ~Halt.MAX_ITER.of(notes.halt)
    return Effort(jax.lax.div(work, jnp.int32(_SHARE)), wanted, rescues, moves=True)


def _has_stopped(halt: Array) -> Array:
    return ~Halt.NONE.of(halt) & ~Halt.MODEL_SPENT.of(halt)


class ProxFormulation(Formulation[ProxReview, ProxTask, Array, Observed]):
    """The user's problem, and what is measured of it once."""

    problem: ProxProblem
    tol: Array | None
    x0: Array
    origin: Point
    slope: Array  # ∇h(0)
    origin_solves: Array
    curvature: tuple[Array, Array] | None  # what `diagonal` returns, if that is the same everywhere
    natural: Array  # the metric that it calls for
    hurries: bool = static()  # Whether a slow solve tries the verdict's Newton steps early.
    shortcut: Shortcut | None = None

    @classmethod
    def of(cls, problem: ProxProblem, x0: Array, limits: Limits, hurries: bool = True) -> Self:
        """Measure the problem at the origin."""
        smooth, tol = problem.smooth, limits.tol
        origin, curvature = smooth.at_origin(x0), None
        slope, natural = smooth.gradient(origin), vector.ones_like(vector.real(x0))
        if smooth.traits.quadratic:
            curvature = diagonal(smooth, origin)
            natural = choose_metric(problem, origin, slope, curvature[0])
        solves = solved_at_origin(problem, slope, natural) & (tol is None)
        problem = replace(problem, metric=natural) if problem.adaptive else problem
        return cls(
            limits.max_iter, problem, tol, x0, origin, slope, solves, curvature, natural, hurries
        )

    def blank(self) -> ProxReview:
        """Return what stands before the first review, of which only the shapes matter.

        The yardsticks of a quadratic never change, and are measured here.
        """
        one, no = jnp.ones((), tree.real_dtype(self.x0)), jnp.bool_(False)
        metric = None if self.curvature else self.natural
        renewed = no if self._follows_curvature else None
        point = replace(optax.tree.zeros_like(self.origin), x=self.x0)
        start, *slopes = (
            tree.totals(*self._lengths(self.problem.metric)) if self.curvature else 3 * [one]
        )
        yardsticks = _Yardsticks(Limits(self.tol, self.max_iter), start, slopes)
        zero, face = jnp.int32(0), Face.blank(self.x0, self.tol)
        seen = yardsticks, zero, zero, no, face
        return ProxReview(point, self.x0, metric, metric, renewed, no, *seen)

    def task(self, review: ProxReview, history: History) -> ProxTask:
        goal = replace(_goal(review.yardsticks, history), max_iter=self.max_iter)
        return ProxTask(
            self.posed(review), review.point, review.gradient, goal, review.renewed, review.moved
        )

    def posed(self, review: ProxReview) -> ProxProblem:
        """Return the problem in the metric of the round after a review."""
        return (
            replace(self.problem, metric=review.metric) if self._follows_curvature else self.problem
        )

    def review(
        self, last: ProxReview, attempt: ProxAttempt, history: History
    ) -> tuple[ProxReview, Report, Headway]:
        problem, smooth, notes = self.posed(last), self.problem.smooth, attempt.notes
        point = smooth.at(attempt.point)
        curvature, concave = self.curvature or diagonal(smooth, point)
        evidence = Evidence(point, smooth.gradient(point), curvature, self.slope)
        falls = _falls_for_ever(problem, evidence, last, history, notes)
        evidence, verdict, face = self._verdict(problem, evidence, history, attempt)
        point = evidence.point
        new = replace(last, point=point, gradient=evidence.gradient, moved=verdict.moved)
        new = replace(new, passes=notes.passes, products=last.products + verdict.products)
        new = replace(new, concave=last.concave | concave | verdict.concave)
        new = self._with_metric(new, evidence, notes)
        distance, faults, out_of_range, *sizes = tree.totals(
            tree.squares(point.x - last.point.x, problem.metric),
            [~vector.isfinite(a) for a in (smooth.value(point), evidence.gradient)],
            _out_of_range(smooth, evidence),
            *([] if self.curvature else self._yardsticks(self.posed(new).metric, evidence)),
        )
        if sizes:
            new = replace(new, yardsticks=replace(new.yardsticks, start=sizes[0], slopes=sizes[1:]))

        solves = self.origin_solves
        if not (smooth.traits.convex and problem.convex):  # It may be a saddle that x has left.
            solves &= ~(problem.value(self.origin) > problem.value(point))
        renewed = jnp.bool_(False) if new.renewed is None else new.renewed
        found = _Findings(
            verdict,
            new.products,
            distance,
            last.passes,
            faults,
            falls,
            out_of_range,
            solves,
            renewed,
        )
        yardsticks = tree.select(renewed, last.yardsticks, new.yardsticks)  # in the notes' metric
        report, headway, at_origin = _summed_up(found, notes, yardsticks, history)
        origin = self.origin, face and Face(self.origin.x, self.slope)
        point, face = tree.select(at_origin, origin, (point, face))
        return replace(new, point=point, face=face), report, headway

    def _verdict(
        self, problem: ProxProblem, evidence: Evidence, history: History, attempt: ProxAttempt
    ) -> tuple[Evidence, Verdict, Face | None]:
        notes, zero, no = attempt.notes, jnp.int32(0), jnp.bool_(False)
        if self.tol is not None:
            miss = miss_of_tol(problem, evidence, notes.scale, self.tol)
            unbounded = runs_off(problem, evidence, Ray.outward(problem, evidence))
            return evidence, Verdict(miss, no, no, zero, no, unbounded), None
        effort = _effort(notes, history, attempt.tally.iterations, jnp.bool_(self.hurries))
        effort = effort if problem.adaptive else replace(effort, rescues=no, moves=False)
        return certify(problem, evidence, notes.scale, effort, self.shortcut)

    @property
    def _follows_curvature(self) -> bool:
        return self.problem.adaptive and self.curvature is None

    def _with_metric(self, review: ProxReview, evidence: Evidence, notes: Observed) -> ProxReview:
        """Add the metric that fits the curvature, and renew that of the methods if it is stale."""
        if review.metric is None:
            return review
        fresh = choose_metric(self.problem, evidence.point, evidence.gradient, evidence.diagonal)
        fresh = vector.broadcast_like(fresh, review.metric)
        if not self.problem.adaptive:
            return replace(review, fitting=fresh)
        stale = (notes.passes == 0) | is_stale(review.metric, notes.scale, fresh)
        metric = tree.select(stale, fresh, review.metric)
        return replace(review, metric=metric, fitting=fresh, renewed=stale)

    def _lengths(self, metric: Array) -> tuple[Tree, Tree]:
        """Return the summands of the start's size and of ∇h(0)."""
        start = vector.where(self.origin_solves, self.x0, 0)
        return tree.squares(start, metric), tree.squares(self.slope, 1 / metric)

    def _yardsticks(self, metric: Array, evidence: Evidence) -> tuple[Tree, ...]:
        """Add those of what bounds ∇h near x. Unless h is quadratic, it may be far steeper at 0."""
        start, slope = self._lengths(metric)
        reach = tree.weighted(evidence.diagonal, _STEEPEST * evidence.point.x)
        near = [tree.squares(v, 1 / metric) for v in (evidence.gradient, reach)]
        return start, slope if self.problem.smooth.traits.convex else (), near


def _out_of_range(smooth: Oracle, evidence: Evidence) -> Tree:
    """Say which columns of a matrix have squares that underflow or overflow."""
    if (term := regression(smooth, evidence.point.x)) is None:
        return ()
    squares = evidence.diagonal
    if not term.traits.quadratic:
        squares = term.matrix.column_sums(term.loss._weights(), evidence.point.x)
    tiny = float(jnp.finfo(squares.dtype).tiny)  # Below it a CPU has zero, and a GPU a few digits.
    return ((squares < tiny) | (squares * tiny > 1 / ROUNDINGS)) & (abs(evidence.gradient) > 0)


def _falls_for_ever(
    problem: ProxProblem, evidence: Evidence, last: ProxReview, history: History, notes: Observed
) -> Array:
    if problem.smooth.traits.has_minimum:
        return jnp.bool_(False)

    noise = last.yardsticks.noise(history, notes)
    clear = ~Halt.SETTLED.of(notes.halt) & (notes.residual > noise)

    def test(_: Array) -> Array:
        residual = jnp.where(clear, notes.residual * jnp.sqrt(notes.scale), 0)
        return falls_steadily(problem, evidence, last.point.x, residual, notes.scale)

    wanted = (notes.passes > 0) & (clear | problem.smooth.traits.quadratic)
    return when(wanted, test, jnp.bool_(False))
