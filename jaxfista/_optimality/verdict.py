"""Whether x solves a problem that has an exact prox.

It takes one prox step from x in the curvature that h has there, and compares the gradient mapping
with the size of x and with the penalty's slope. Nothing in it depends on units or on the start.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._base.tolerances import guarantee, least_guarantee
from jaxfista._jax import tree, vector
from jaxfista._jax.node import Node, replace
from jaxfista._optimality.report import share
from jaxfista._optimality.resolution import resolution
from jaxfista._problem.problem import ProxProblem
from jaxfista.smooth._curvature import diagonal
from jaxfista.smooth._oracle import Oracle, Point

# H ≤ n·diag(H) for any convex h, so a metric beyond this many times that is needlessly large.
_LARGEST_METRIC = 256
# A gradient that is zero by cancellation keeps this many roundings of those that are not.
_CANCELLATION = 64
# The share of the penalty's slope that may be left unbalanced, and the roundings that excuse more.
_UNBALANCED, _BALANCE_ROUNDINGS = 0.02, 4
_SHORTER = 1.1  # than the last step, so that rounding cannot decide a tie the other way
_UNEXPLAINED = 30  # times the slope at the origin that a quadratic with this diagonal could have
# A step multiplies an entry beside a pole, and adds 1 to an exponent, which underflows before 100.
_AT_A_POLE, _ON_A_TAIL = 1.5, 1.01


class Evidence(Node):
    """The user's smooth term, evaluated at x."""

    point: Point
    gradient: Array
    diagonal: Array  # of the Hessian
    at_origin: Array  # ∇h(0), a yardstick that no start can stretch; only for the default test

    @classmethod
    def at(cls, smooth: Oracle, point: Point) -> Self:
        """Measure it all."""
        slope = smooth.gradient(smooth.at_origin(point.x))
        return cls(point, smooth.gradient(point), diagonal(smooth, point)[0], slope)


class _Norms(Node):
    """Squared norms in one metric, or in its dual."""

    size: Array  # of x
    residual: Array
    support: Array  # of the gradient, where x is not zero
    slope: Array  # of all of it
    origin: Array  # of the gradient at the origin


class _Balance(Node):
    """What must balance on the entries that are not zero, or would not stay so."""

    pull: Array  # the squared slope of the penalty
    origin: Array  # and of h at the origin, which rounds the gradient in proportion
    value: Array  # of h

    def miss(self, residual: Array, size: Array) -> Array:
        """Say how many times too much of the penalty's slope is left, if that can matter to f.

        Where h is flat, only the penalty moves x, and it does so however weak it is.
        """
        pull, origin = jnp.sqrt(self.pull), jnp.nan_to_num(jnp.sqrt(self.origin), nan=jnp.inf)
        allowed = _UNBALANCED * (pull + share(jnp.abs(self.value), size))
        allowed += _BALANCE_ROUNDINGS * tree.epsilon(size) * (size + origin)
        return jnp.where(pull > allowed, residual / allowed, 0)


class Relative(Node):
    """The measurements for the default test."""

    overall: _Norms  # in the metric that the penalty allows
    each: _Norms  # with each entry in its own curvature
    resolved: Array  # the square of the part of x that the data determines least
    rests: Array  # No entry moves where the metric cannot show it.
    balance: _Balance | None  # None if the penalty has no slope

    def misses(self) -> tuple[Array, Array]:
        """Return how many times too large the residual is: for the guarantee, and for the aim."""
        overall, each, resolved = jax.tree.map(jnp.sqrt, (self.overall, self.each, self.resolved))
        tau, cancelled = guarantee(resolved), _CANCELLATION * tree.epsilon(resolved)
        size = jnp.fmin(overall.size, overall.origin + overall.slope) + overall.support
        whole = share(overall.residual, tau * size + cancelled * overall.slope)
        if self.balance is not None:
            whole = jnp.maximum(whole, self.balance.miss(overall.residual, overall.size))
        whole = jnp.where(self.rests, whole, jnp.inf)
        finest, aimed = (
            share(each.residual, level * (resolved + each.support) + cancelled * each.slope)
            for level in (least_guarantee(resolved), tau)
        )
        return jnp.maximum(whole, finest), jnp.maximum(whole, aimed)


class Absolute(Node):
    """The measurements for a number `tol`, the paper's ε. The first two are squares."""

    residual: Array
    hidden: Array  # by the rounding of x
    tol: Array

    def misses(self) -> tuple[Array, Array]:
        """Return the same two numbers."""
        # A step from x is measured, where the solver measured the step to it.
        miss = share(jnp.sqrt(jnp.maximum(self.residual / 4, self.hidden)), self.tol)
        return miss, miss


def certify(
    problem: ProxProblem, evidence: Evidence, scale: Array, tol: Array | None
) -> Relative | Absolute:
    """Measure x for the default test, or for a number `tol`.

    The metric scale·`problem.metric` gives `tol` its units, and limits the step if f is not convex.
    """
    x, gradient = evidence.point.x, evidence.gradient
    (extent,) = tree.totals(tree.squares(x, evidence.diagonal))
    # Where h is nearly flat, a step longer than x would understate the gradient mapping.
    least = vector.fmin(abs(gradient) * (abs(gradient) / extent), abs(gradient) / abs(x))
    own = evidence.diagonal + vector.where((x == 0) | (gradient == 0), 0, least)
    if tol is None:
        return _relative(problem, evidence, own, scale)
    given = scale * problem.metric
    fair = vector.where(own > 0, vector.minimum(given, _LARGEST_METRIC * x.size * own), given)
    stepping = without_jumps(problem, problem.penalty.pooled(fair), scale)
    mapping, hidden, _ = _gradient_mapping(problem, x, gradient, stepping)
    residual, hidden = tree.totals(*(tree.squares(v, 1 / fair) for v in (mapping, hidden)))
    return Absolute(residual, hidden, tol)


def without_jumps(problem: ProxProblem, metric: Array, scale: Array) -> Array:
    """Return a metric in which a stationary point is fixed, if it was in that of the last step.

    For a convex f any will do. Otherwise a longer step may jump to another valley.
    """
    return metric if problem.convex else vector.maximum(metric, _SHORTER * scale * problem.metric)


def _relative(problem: ProxProblem, evidence: Evidence, own: Array, scale: Array) -> Relative:
    smooth, x, gradient = problem.smooth, evidence.point.x, evidence.gradient
    pooled = problem.penalty.pooled(own)
    own, stepping = vector.where(own > 0, own, pooled), without_jumps(problem, pooled, scale)
    mapping, hidden, step = _gradient_mapping(problem, x, gradient, stepping)
    error = vector.maximum(abs(mapping), hidden)
    duals = error, vector.where(x == 0, 0, gradient), gradient, evidence.at_origin

    def summands(metric: Array) -> list[Array]:
        return [tree.squares(x, metric), *(tree.squares(v, _steps(metric)) for v in duals)]

    # An entry with neither curvature nor gradient takes an endless step, and must not move.
    idle = vector.where(pooled > 0, 0, step)
    both = summands(pooled) + ([] if problem.penalty.term.separable else summands(own))
    slopes = [tree.squares(v, _steps(pooled)) for v in _slopes(problem, evidence, stepping, step)]
    *sums, drift, size = tree.totals(*slopes, *both, peaks=[abs(idle), abs(x)])
    overall, each = _Norms(*sums[len(slopes) :][:5]), _Norms(*sums[-5:])
    if not (problem.convex or smooth.traits.convex):  # The origin may be a saddle.
        overall = replace(overall, origin=jnp.full_like(size, jnp.inf))
    balance = _Balance(sums[0], sums[1], smooth.value(evidence.point)) if slopes else None
    rests = drift <= guarantee(x) * size
    if not smooth.traits.quadratic:
        rests &= clear_of_poles(evidence, step, error, guarantee(x))
        rests &= smooth.is_near_minimiser(x, mapping)
    resolved = resolution(smooth, evidence.point, step, own, each.size)
    return Relative(overall, each, resolved, rests, balance)


def _steps(metric: Array) -> Array:
    return vector.where(metric > 0, 1 / metric, 0)


def _slopes(problem: ProxProblem, evidence: Evidence, metric: Array, step: Array) -> list[Array]:
    """Return the two slopes of a balance. A constraint adds nothing to the penalty's."""
    if problem.penalty.traits.is_set:
        return []
    x = evidence.point.x
    v, new = x - tree.weighted(_steps(metric), evidence.gradient), x + step
    pull = tree.weighted(metric, problem.penalty.project(v) - new)
    return [vector.where((x == 0) & (new == 0), 0, g) for g in (pull, evidence.at_origin)]


def clear_of_poles(evidence: Evidence, step: Array, error: Array, tau: float) -> Array:
    """Say whether the curvature that makes the gradient look small would outlast the step.

    It would not beside a pole, as of x·log x, nor on the tail of an exponential in one huge entry
    of the data. Either shows as a slope at the origin that the curvature here cannot explain. Such
    an entry must have come to rest beside its own size.
    """
    x, diagonal, at_origin = evidence.point.x, evidence.diagonal, evidence.at_origin
    extent, raw = tree.totals(tree.squares(x, diagonal), peaks=[diagonal * abs(x)])
    steep = ~(abs(at_origin) <= _UNEXPLAINED * vector.sqrt(diagonal) * jnp.sqrt(extent))
    growth = vector.where(vector.isfinite(at_origin), _ON_A_TAIL, _AT_A_POLE * jnp.ones_like(raw))
    escapes = steep & (abs(x + step) > growth * abs(x)) & (x != 0)
    return tree.every(lambda stays: stays, ~escapes | (abs(error) <= tau * raw))


def _gradient_mapping(
    problem: ProxProblem, x: Array, gradient: Array, metric: Array
) -> tuple[Array, Array, Array]:
    """Return g(x), how much of it the rounding of x could hide, and the step x⁺ − x."""
    info = jnp.finfo(tree.real_dtype(x))
    steps = vector.where(metric > 0, 1 / metric, float(info.max) ** 0.4)
    step = problem.forward_backward(x, gradient, steps)[0] - x
    return tree.weighted(metric, step), float(info.eps) / 2 * metric * abs(x), step


def solved_at_origin(problem: ProxProblem, at_origin: Array, metric: Array) -> Array:
    """Say whether x = 0 is exactly a minimiser. Iterates that near it have no size to judge by."""
    x, _ = problem.forward_backward(vector.zeros_like(at_origin), at_origin, 1 / metric)
    return tree.every(lambda a, g: (a == 0) & jnp.isfinite(g), x, at_origin)
