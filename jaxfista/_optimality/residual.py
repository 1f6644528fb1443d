"""The verdict: whether x solves the problem. It trusts neither the route nor the last metric.

It takes one prox step from x in the curvature that h has there, and compares the gradient mapping
with the size of x and with the penalty's slope. Nothing in it depends on units or on the start.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._base.tolerances import guarantee, least_guarantee
from jaxfista._jax import tree
from jaxfista._jax.node import Node, replace
from jaxfista._jax.tree import Tree
from jaxfista._optimality.resolution import resolution
from jaxfista._problem.problem import ProxProblem
from jaxfista.prox._base import Set, project
from jaxfista.smooth._base import Point, Smooth, at_origin
from jaxfista.smooth._curvature import diagonal

# H ≤ n·diag(H) for any convex h, so a metric beyond this many times that is needlessly large.
_LARGEST_METRIC = 256
# A gradient that is zero by cancellation keeps this many roundings of those that are not.
_CANCELLATION = 64
# The share of the penalty's slope that may be left unbalanced, and the roundings that excuse more.
_UNBALANCED, _ROUNDINGS = 0.02, 4
_SHORTER = 1.1  # than the last step, so that rounding cannot decide a tie the other way
_UNEXPLAINED = 30  # times the slope at the origin that a quadratic with this diagonal could have
# A step multiplies an entry beside a pole, and adds 1 to an exponent, which underflows before 100.
_AT_A_POLE, _ON_A_TAIL = 1.5, 1.01


class Evidence(Node):
    """The user's smooth term, evaluated at x."""

    point: Point
    gradient: Tree
    diagonal: Tree  # of the Hessian
    at_origin: Tree  # ∇h(0), a yardstick that no start can stretch; only for the default test

    @classmethod
    def at(cls, smooth: Smooth, point: Point) -> Self:
        """Measure it all."""
        slope = smooth._gradient(at_origin(smooth, point.x))
        return cls(point, smooth._gradient(point), diagonal(smooth, point)[0], slope)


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
        allowed += _ROUNDINGS * tree.epsilon(size) * (size + origin)
        return jnp.where(pull > allowed, residual / allowed, 0)


class Relative(Node):
    """The measurements for the default test."""

    overall: _Norms  # in the metric that the penalty allows
    each: _Norms  # with each entry in its own curvature
    resolved: Array  # the square of the part of x that the data determines least
    rests: Array  # No entry moves where the metric cannot show it.
    balance: _Balance | None  # None if the penalty has no slope

    def misses(self, tol: None, last: Array) -> tuple[Array, Array]:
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
    """The measurements for a number `tol`, the paper's ε, as squares."""

    residual: Array
    hidden: Array  # by the rounding of x

    def misses(self, tol: Array, last: Array) -> tuple[Array, Array]:
        """Return the same two numbers. The residual of the `last` step must pass too."""
        # A step from x is measured, where the solver measured the step to it.
        miss = share(jnp.sqrt(jnp.maximum(self.residual / 4, self.hidden)), tol)
        return jnp.where(last <= tol, miss, jnp.inf), miss


def share(error: Array, allowed: Array) -> Array:
    """Return an error over what is allowed, where no error passes even if none is allowed."""
    return jnp.where(error == 0, 0, error / allowed)


def measure(problem: ProxProblem, evidence: Evidence, scale: Array, tol: Array | None) -> Any:
    """Measure x for the default test, or for a number `tol`. The last step had this `scale`."""
    x, gradient = evidence.point.x, evidence.gradient
    (extent,) = tree.totals(tree.squares(x, evidence.diagonal))

    def stiffness(d: Array, g: Array, a: Array) -> Array:
        # Where h is nearly flat, a step longer than x would understate the gradient mapping.
        least = jnp.fmin(jnp.abs(g) * (jnp.abs(g) / extent), jnp.abs(g) / jnp.abs(a))
        return d + jnp.where((a == 0) | (g == 0), 0, least)

    own = jax.tree.map(stiffness, evidence.diagonal, gradient, x)
    if tol is None:
        return _relative(problem, evidence, own, scale)
    most, metric = _LARGEST_METRIC * optax.tree.size(x), optax.tree.scale(scale, problem.metric)
    fair = jax.tree.map(lambda r, d: jnp.where(d > 0, jnp.minimum(r, most * d), r), metric, own)
    stepping = without_jumps(problem, problem.penalty._pooled(fair), scale)
    mapping, hidden, _ = _gradient_mapping(problem, x, gradient, stepping)
    return Absolute(*tree.totals(*(tree.squares(v, tree.inverse(fair)) for v in (mapping, hidden))))


def without_jumps(problem: ProxProblem, metric: Tree, scale: Array) -> Tree:
    """Return a metric in which a stationary point is fixed, if it was in that of the last step.

    For a convex f any will do. Otherwise a longer step may jump to another valley.
    """
    if problem.convex:
        return metric
    return jax.tree.map(
        lambda r, last: jnp.maximum(r, _SHORTER * scale * last), metric, problem.metric
    )


def _relative(problem: ProxProblem, evidence: Evidence, own: Tree, scale: Array) -> Relative:
    x, gradient = evidence.point.x, evidence.gradient
    pooled = problem.penalty._pooled(own)
    own = jax.tree.map(lambda d, r: jnp.where(d > 0, d, r), own, pooled)
    stepping = without_jumps(problem, pooled, scale)
    mapping, hidden, step = _gradient_mapping(problem, x, gradient, stepping)
    error = jax.tree.map(lambda a, b: jnp.maximum(jnp.abs(a), b), mapping, hidden)
    balanced = jax.tree.map(lambda g, a: jnp.where(a == 0, 0, g), gradient, x)

    def summands(metric: Tree) -> list[Tree]:
        duals = (
            tree.squares(v, _steps(metric)) for v in (error, balanced, gradient, evidence.at_origin)
        )
        return [tree.squares(x, metric), *duals]

    # An entry with neither curvature nor gradient takes an endless step, and must not move.
    idle = jax.tree.map(lambda r, d: jnp.where(r > 0, 0, d), pooled, step)
    both = summands(pooled) + ([] if problem.penalty.separable else summands(own))
    slopes = [tree.squares(v, _steps(pooled)) for v in _slopes(problem, evidence, stepping, step)]
    *sums, drift, size = tree.totals(*slopes, *both, peaks=tree.moduli([idle, x]))
    overall, each = _Norms(*sums[len(slopes) :][:5]), _Norms(*sums[-5:])
    if not (problem.convex or problem.smooth._traits.convex):  # The origin may be a saddle.
        overall = replace(overall, origin=jnp.full_like(size, jnp.inf))
    balance = _Balance(sums[0], sums[1], problem.smooth._value(evidence.point)) if slopes else None
    rests = drift <= guarantee(x) * size
    if not problem.smooth._traits.quadratic:
        rests &= clear_of_poles(evidence, step, error, guarantee(x))
        rests &= problem.smooth._is_near_minimiser(x, mapping)
    resolved = resolution(problem.smooth, evidence.point, step, own, each.size)
    return Relative(overall, each, resolved, rests, balance)


def _steps(metric: Tree) -> Tree:
    return jax.tree.map(lambda r: jnp.where(r > 0, 1 / r, 0), metric)


def _slopes(problem: ProxProblem, evidence: Evidence, metric: Tree, step: Tree) -> list[Tree]:
    """Return the two slopes of a balance. A constraint adds nothing to the penalty's."""
    if isinstance(problem.penalty, Set):
        return []
    x = evidence.point.x
    v, new = (
        optax.tree.sub(x, tree.weighted(_steps(metric), evidence.gradient)),
        optax.tree.add(x, step),
    )
    pull = tree.weighted(metric, optax.tree.sub(project(problem.penalty, v), new))

    def in_play(slope: Tree) -> Tree:
        return jax.tree.map(lambda g, a, b: jnp.where((a == 0) & (b == 0), 0, g), slope, x, new)

    return [in_play(pull), in_play(evidence.at_origin)]


def clear_of_poles(evidence: Evidence, step: Tree, error: Tree, tau: float) -> Array:
    """Say whether the curvature that makes the gradient look small would outlast the step.

    It would not beside a pole, as of x·log x, nor on the tail of an exponential in one huge entry
    of the data. Either shows as a slope at the origin that the curvature here cannot explain. Such
    an entry must have come to rest beside its own size.
    """
    x, diagonal = evidence.point.x, evidence.diagonal
    extent, raw = tree.totals(
        tree.squares(x, diagonal), peaks=[tree.moduli(tree.weighted(diagonal, x))]
    )

    def stays(a: Array, d: Array, curvature: Array, at_origin: Array, error: Array) -> Array:
        steep = ~(jnp.abs(at_origin) <= _UNEXPLAINED * jnp.sqrt(curvature) * jnp.sqrt(extent))
        growth = jnp.where(jnp.isfinite(at_origin), _ON_A_TAIL, _AT_A_POLE * jnp.ones_like(raw))
        escapes = steep & (jnp.abs(a + d) > growth * jnp.abs(a)) & (a != 0)
        return ~escapes | (jnp.abs(error) <= tau * raw)

    return tree.every(stays, x, step, diagonal, evidence.at_origin, error)


def _gradient_mapping(
    problem: ProxProblem, x: Tree, gradient: Tree, metric: Tree
) -> tuple[Tree, ...]:
    """Return g(x), how much of it the rounding of x could hide, and the step x⁺ − x."""
    info = jnp.finfo(tree.real_dtype(x))
    steps = jax.tree.map(lambda r: jnp.where(r > 0, 1 / r, float(info.max) ** 0.4), metric)
    step = optax.tree.sub(problem.forward_backward(x, gradient, steps)[0], x)
    hidden = jax.tree.map(lambda r, a: float(info.eps) / 2 * r * jnp.abs(a), metric, x)
    return tree.weighted(metric, step), hidden, step


def solved_at_origin(problem: ProxProblem, at_origin: Tree, metric: Tree) -> Array:
    """Say whether x = 0 is exactly a minimiser. Iterates that near it have no size to judge by."""
    origin, steps = optax.tree.zeros_like(at_origin), tree.inverse(metric)
    x, _ = problem.forward_backward(origin, at_origin, steps)
    return tree.every(lambda a, g: (a == 0) & jnp.isfinite(g), x, at_origin)
