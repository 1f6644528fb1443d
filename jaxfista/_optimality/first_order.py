"""The first-order test: one prox step from x, in the curvature that h has there."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxfista._base.tolerances import guarantee, longest_newton_step
from jaxfista._jax import tree, vector
from jaxfista._jax.node import Node
from jaxfista._jax.scalars import one_kernel
from jaxfista._optimality.report import share
from jaxfista._problem.problem import ProxProblem
from jaxfista.smooth._curvature import diagonal
from jaxfista.smooth._oracle import Oracle, Point

ROUNDINGS, VALUE_ROUNDINGS = 4, 16  # by which a gradient may be off, and two values of h
# H ≤ n·diag(H) for any convex h, so a metric beyond this many times that is needlessly large.
_LARGEST_METRIC = 256
# A gradient that is zero by cancellation keeps this many roundings of those that are not.
_CANCELLATION = 64
_OF_THE_ORIGIN = 0.01  # The residual must be below this share of ∇h(0), however far x has run.
_BALANCED = 0.1  # of the penalty's slope: a larger residual may be just that, where h is flat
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


class Sizes(Node):
    """The scalars at x. Lengths and slopes are relative to that of x, and values to its square."""

    miss: Array  # the residual over what is allowed
    unit: Array  # the length of x
    count: Array  # of its non-zeros
    is_balanced: Array  # The residual is small beside the penalty's slope on them, if that shows.
    value: Array  # of h
    noise: Array  # the slope that rounding alone can give f


class FirstOrder(Node):
    """What the prox step showed."""

    sizes: Sizes
    own: Array  # each entry's curvature, or zero if it has neither that nor a gradient
    metric: Array  # of the step
    subgradient: Array  # of the penalty, where the step ends

    def scaled(self, a: Array) -> Array:
        """Return a gradient or a metric for the multiple of f in which x has length 1."""
        return vector.times(1 / self.sizes.unit, vector.times(1 / self.sizes.unit, a))


def first_order(problem: ProxProblem, evidence: Evidence, scale: Array) -> FirstOrder:
    """Compare the gradient mapping with the size of x. Neither units nor the start enter."""
    x, gradient, (own, unit) = evidence.point.x, evidence.gradient, _curvatures(evidence)
    pooled = problem.penalty.pooled(own)
    own, metric = vector.where(own > 0, own, pooled), without_jumps(problem, pooled, scale)
    new, v = problem.forward_backward(x, gradient, endless(metric))
    mapping = metric * vector.maximum(abs(new - x), tree.epsilon(x) / 2 * abs(x))
    subgradient = tree.weighted(metric, v - new)
    on_support = (vector.where(new == 0, 0, subgradient), vector.where(x == 0, 0, gradient))
    duals = mapping, *on_support, gradient, evidence.at_origin
    # An entry whose curvature is zero must be at rest, and one whose step underflows shows nothing.
    idle = (pooled == 0) & ((new != x) | ((x != 0) & (gradient != 0)))
    sums = tree.totals(
        *((abs(g) * vector.sqrt(reciprocal(pooled)) / unit) ** 2 for g in duals),
        *((abs(x) * vector.sqrt(norm) / unit) ** 2 for norm in (pooled, own)),
        x != 0,
        idle | (pooled * float(jnp.finfo(unit.dtype).tiny) > 1 / ROUNDINGS),
    )
    convex = jnp.bool_(problem.convex or problem.smooth.traits.convex)  # Or 0 may be a saddle.
    sizes = _sizes(sums, unit, problem.smooth.value(evidence.point), convex)
    return FirstOrder(sizes, own, metric, subgradient)


def _curvatures(evidence: Evidence) -> tuple[Array, Array]:
    """Return the diagonal, raised where a step would be longer than x, and a unit for the norms."""
    x, g, roots = abs(evidence.point.x), abs(evidence.gradient), vector.sqrt(evidence.diagonal)
    extent, work = tree.totals(peaks=[roots * x, vector.sqrt(g) * vector.sqrt(x)])
    least = vector.where((x == 0) | (g == 0), 0, vector.fmin((g / extent) ** 2, g / x))
    return evidence.diagonal + least, jnp.where(extent + work > 0, extent + work, 1)


@one_kernel
def _sizes(sums: list[Array], unit: Array, value: Array, convex: Array) -> Sizes:
    *squares, count, unjudged = sums
    residual, charged, support, slope, origin, size, length = map(jnp.sqrt, squares)
    eps, most = tree.epsilon(unit), jnp.where(convex, _OF_THE_ORIGIN * (origin + slope), jnp.inf)
    cancelled = _CANCELLATION * eps * slope
    miss = share(residual, jnp.fmin(guarantee(unit) * (size + support), most) + cancelled)
    is_balanced = (residual <= _BALANCED * charged + ROUNDINGS * eps * size) | (charged == 0)
    length += cancelled / longest_newton_step(unit)
    unit, pull = unit * jnp.where(length > 0, length, 1), share(support, size)
    value = abs(value) / unit / unit
    # The terms of ∇h are as large as the root of a sum of squares, unless that has a constant.
    noise = ROUNDINGS * eps * (1 + pull + jnp.minimum(jnp.sqrt(value), VALUE_ROUNDINGS))
    miss = jnp.where((unjudged == 0) & (length < jnp.inf), miss, jnp.inf)
    return Sizes(miss, unit, count, is_balanced, value, noise)


def reciprocal(metric: Array) -> Array:
    """Return the step lengths of a metric, or zero where that is zero."""
    return vector.where(metric > 0, 1 / metric, 0)


def miss_of_tol(problem: ProxProblem, evidence: Evidence, scale: Array, tol: Array) -> Array:
    """Return the residual in the metric scale·`problem.metric` over `tol`, the paper's ε."""
    x, own, given = evidence.point.x, _curvatures(evidence)[0], scale * problem.metric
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
