"""The first-order test: one prox step from x, in the curvature that h has there."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxfista._base.tolerances import guarantee, longest_newton_step
from jaxfista._jax import tree, vector
from jaxfista._jax.node import Node
from jaxfista._optimality.report import share
from jaxfista._problem.problem import ProxProblem
from jaxfista.smooth._curvature import diagonal
from jaxfista.smooth._oracle import Oracle, Point

# H ≤ n·diag(H) for any convex h, so a metric beyond this many times that is needlessly large.
_LARGEST_METRIC = 256
# A gradient that is zero by cancellation keeps this many roundings of those that are not.
_CANCELLATION = 64
_OF_THE_ORIGIN = 0.01  # The residual must be below this share of ∇h(0), however far x has run.
_SHORTER = 1.1  # than the last step, so that rounding cannot decide a tie the other way


class Evidence(Node):
    """The user's smooth term, evaluated at x."""

    point: Point
    gradient: Array
    diagonal: Array  # of the Hessian
    at_origin: Array  # ∇h(0), a yardstick that no start can stretch

    @classmethod
    def at(cls, smooth: Oracle, point: Point) -> Self:
        """Measure it all."""
        slope = smooth.gradient(smooth.at_origin(point.x))
        return cls(point, smooth.gradient(point), diagonal(smooth, point)[0], slope)


class Norm(Node):
    """The norm that scales each entry by its curvature, as a multiple of `unit`."""

    metric: Array  # zero for an entry that has neither curvature nor gradient
    unit: Array  # It keeps squares in range.

    @classmethod
    def at(cls, evidence: Evidence) -> Self:
        """Where h is nearly flat, the metric is raised so that no step is longer than x."""
        x, g, roots = abs(evidence.point.x), abs(evidence.gradient), vector.sqrt(evidence.diagonal)
        extent, work = tree.totals(peaks=[roots * x, vector.sqrt(g) * vector.sqrt(x)])
        least = vector.where((x == 0) | (g == 0), 0, vector.fmin((g / extent) ** 2, g / x))
        unit = jnp.maximum(extent, work)
        return cls(evidence.diagonal + least, jnp.where(unit > 0, unit, 1))

    def primal(self, d: Array) -> Array:
        """Return the summands of ‖d‖², for a change of x."""
        return abs(vector.times(vector.sqrt(self.metric) / self.unit, d)) ** 2

    def dual(self, g: Array) -> Array:
        """Return those for a gradient."""
        return abs(vector.times(vector.sqrt(reciprocal(self.metric)) / self.unit, g)) ** 2


def reciprocal(metric: Array) -> Array:
    """Return the step lengths of a metric, or zero where that is zero."""
    return vector.where(metric > 0, 1 / metric, 0)


class FirstOrder(Node):
    """What the prox step showed."""

    miss: Array  # the residual over what is allowed
    norm: Norm  # in whose unit x has a length of about 1
    metric: Array  # of the step
    subgradient: Array  # of the penalty, where the step ends
    slope: Array  # the length of ∇h on the support of x, over that of x
    count: Array  # of the entries of that support


def first_order(problem: ProxProblem, evidence: Evidence, scale: Array) -> FirstOrder:
    """Compare the gradient mapping with the size of x. Neither units nor the start enter.

    If f is not convex, the metric scale·`problem.metric` limits the step.
    """
    x, gradient, own = evidence.point.x, evidence.gradient, Norm.at(evidence)
    pooled = Norm(problem.penalty.pooled(own.metric), own.unit)
    own = Norm(vector.where(own.metric > 0, own.metric, pooled.metric), own.unit)
    metric = without_jumps(problem, pooled.metric, scale)
    new, v = problem.forward_backward(x, gradient, endless(metric))
    eps, tau = tree.epsilon(x), guarantee(x)
    *squares, count, drifting = tree.totals(
        pooled.dual(metric * vector.maximum(abs(new - x), eps / 2 * abs(x))),
        pooled.dual(vector.where(x == 0, 0, gradient)),
        pooled.dual(gradient),
        pooled.dual(evidence.at_origin),
        pooled.primal(x),
        own.primal(x),
        x != 0,
        (pooled.metric == 0) & ~(abs(new - x) <= tau * abs(x)),
    )
    residual, support, slope, origin, size, own_size = map(jnp.sqrt, squares)
    allowed, cancelled = tau * (size + support), _CANCELLATION * eps * slope
    if problem.convex or problem.smooth.traits.convex:  # Otherwise the origin may be a saddle.
        allowed = jnp.fmin(allowed, _OF_THE_ORIGIN * (origin + slope))
    length = own_size + cancelled / longest_newton_step(x)
    miss = jnp.where(
        (drifting == 0) & (length < jnp.inf), share(residual, allowed + cancelled), jnp.inf
    )
    norm = Norm(own.metric, own.unit * jnp.where(length > 0, length, 1))
    return FirstOrder(
        miss, norm, metric, tree.weighted(metric, v - new), share(support, size), count
    )


def miss_of_tol(problem: ProxProblem, evidence: Evidence, scale: Array, tol: Array) -> Array:
    """Return the residual in the metric scale·`problem.metric` over `tol`, the paper's ε."""
    x, own, given = evidence.point.x, Norm.at(evidence).metric, scale * problem.metric
    fair = vector.where(own > 0, vector.minimum(given, _LARGEST_METRIC * x.size * own), given)
    metric = without_jumps(problem, problem.penalty.pooled(fair), scale)
    step = problem.forward_backward(x, evidence.gradient, endless(metric))[0] - x
    # A step from x is measured, where the solver measured the step to it. Rounding may hide one.
    lengths = tree.totals(
        *(tree.squares(metric * abs(v) / 2, 1 / fair) for v in (step, tree.epsilon(x) * x))
    )
    return share(jnp.sqrt(jnp.maximum(*lengths)), tol)


def endless(metric: Array) -> Array:
    """Return the step lengths of a metric. Where that is zero, any slope moves the entry."""
    return vector.where(
        metric > 0, 1 / metric, float(jnp.finfo(tree.real_dtype(metric)).max) ** 0.4
    )


def without_jumps(problem: ProxProblem, metric: Array, scale: Array) -> Array:
    """Return a metric in which a stationary point is fixed, if it was in that of the last step.

    For a convex f any will do. Otherwise a longer step may jump to another valley.
    """
    return metric if problem.convex else vector.maximum(metric, _SHORTER * scale * problem.metric)


def solved_at_origin(problem: ProxProblem, at_origin: Array, metric: Array) -> Array:
    """Say whether x = 0 is exactly a minimiser. Iterates that near it have no size to judge by."""
    x, _ = problem.forward_backward(vector.zeros_like(at_origin), at_origin, 1 / metric)
    return tree.every(lambda a, g: (a == 0) & jnp.isfinite(g), x, at_origin)
