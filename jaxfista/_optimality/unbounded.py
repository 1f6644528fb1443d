"""Evidence that f has no minimiser: it falls along a ray, either steadily or ever more slowly."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax import tree, vector
from jaxfista._jax.batching import when
from jaxfista._jax.node import Node
from jaxfista._optimality.first_order import VALUE_ROUNDINGS, Evidence
from jaxfista._problem.problem import ProxProblem

# A flat direction is known to about its rounding. So a penalty sees no entry of it below the first
# power of ε, and it is followed for the second power times the size of x.
NEGLIGIBLE, _REACH = 0.6, -0.4
# How much of x along a ray is taken back, to see f rise. A flat one is compared with that rise.
_BACK, _BACK_IF_FLAT = 0.999, 0.75


def falls_steadily(
    problem: ProxProblem, evidence: Evidence, previous: Array, residual: Array, scale: Array
) -> Array:
    """Say whether f keeps its slope along the way from `previous`, on a ray that stays in X.

    The ray must descend about as steeply as the `residual` allows, and meet no curvature that the
    dtype can resolve. A residual of zero stands for one that is lost in rounding.
    """
    smooth, penalty, metric, x = problem.smooth, problem.penalty, problem.metric, evidence.point.x
    eps, gradient, direction = tree.epsilon(x), evidence.gradient, x - previous
    far = penalty.project(tree.along(x, 1 / eps, direction))
    ray, charged = eps * (far - x), penalty.increase(far, x)
    if smooth.traits.quadratic:
        # Along a flat ray the slope is the same from the origin, where no large x has rounded it.
        gradient = tree.select(residual > 0, gradient, evidence.at_origin)
        curved = smooth.divergence(smooth.at(ray), smooth.at_origin(x))
    else:
        curved = smooth.value(smooth.at(far)) - smooth.value(evidence.point)
    square, asked, size, linear, charged, curved, first = tree.totals(
        tree.squares(ray, metric),
        tree.squares(direction, metric),
        tree.squares(x, metric),
        tree.products(gradient, ray),
        charged,
        curved,
        tree.squares(evidence.at_origin, 1 / metric),
    )
    slope, steepness = linear + eps * charged, residual / 4
    if smooth.traits.quadratic:
        steepness = jnp.where(residual > 0, steepness, 8 * jnp.sqrt(eps * first))
    falls = -slope > steepness * jnp.sqrt(square)
    if smooth.traits.quadratic:
        falls &= curved <= eps * jnp.maximum(scale, 1) * square
    else:
        falls &= (residual > 0) & (eps * (curved + charged) <= slope / 2)
    return falls & (square > asked / 4) & (asked > eps * size)  # Or `far` would not be.


def may_run_off(problem: ProxProblem) -> bool:
    """Say whether h may fall ever more slowly. If f is not convex, that may be a mere plateau."""
    traits = problem.smooth.traits
    return problem.convex and not (traits.quadratic or traits.has_minimum)


class Ray(Node):
    """A line through x along which the slope and the curvature of f have faded."""

    direction: Array  # zero if there is none
    is_flat: Array  # It is known only to its rounding. Otherwise whole entries run off.
    is_followed: Array  # Newton steps have gone along it for as far as the dtype can.

    @classmethod
    def outward(cls, problem: ProxProblem, evidence: Evidence) -> Self:
        """Return that through the origin if the gradient has faded, as on separable data."""
        x, gradient, traits = evidence.point.x, evidence.gradient, problem.smooth.traits
        now, at_first = tree.totals(abs(gradient) * abs(x), abs(evidence.at_origin) * abs(x))
        # An arbitrary function may be nearing a flat floor, which it would then reach first. Our
        # terms have none, and lose their curvature only by underflow.
        faint = tree.epsilon(x) ** (0.5 if traits.convex else 2)
        faded = (now > 0) & (now < faint * at_first) & (at_first < jnp.inf)
        direction = vector.where(((evidence.diagonal == 0) & traits.convex) | faded, x, 0)
        return cls(direction, jnp.bool_(False), jnp.bool_(False))

    def or_else(self, other: Self) -> Self:
        """Return this one if it has a direction."""
        return tree.select(tree.peak(self.direction) > 0, self, other)


def runs_off(problem: ProxProblem, evidence: Evidence, ray: Ray | None) -> Array:
    """Say whether f rises along the ray towards the origin, and not however far away from it."""
    if ray is None or not may_run_off(problem):
        return jnp.bool_(False)
    x, value = evidence.point.x, problem.smooth.value(evidence.point)
    penalty, eps = problem.penalty, tree.epsilon(x)
    metric = vector.where(ray.is_flat, evidence.diagonal, problem.metric)
    sizes = vector.sqrt(metric) * abs(ray.direction)
    (largest,) = tree.totals(peaks=[sizes])

    def test(_: Array) -> Array:
        d = vector.times(1 / largest, ray.direction)
        along, square, peak = tree.totals(
            tree.products(tree.weighted(metric, x), d), tree.squares(d, metric), peaks=[abs(d)]
        )
        d, peak = vector.times(along / square, d), abs(along / square) * peak
        reach = jnp.maximum(1 / eps, float(jnp.finfo(peak.dtype).max) ** 0.4 / peak)
        far = tree.along(x, jnp.where(ray.is_flat, eps**_REACH, reach), d)
        back = tree.along(x, -jnp.where(ray.is_flat, _BACK_IF_FLAT, _BACK), d)
        ends = jax.tree.map(lambda *both: jnp.stack(both), far, back)
        ahead, behind = jax.lax.map(lambda end: problem.smooth.value(problem.smooth.at(end)), ends)
        ahead, behind, rounding = (
            ahead - value,
            behind - value,
            VALUE_ROUNDINGS * eps * abs(value),
        )

        far = tree.along(
            x, reach, vector.where(ray.is_flat & (sizes < eps**NEGLIGIBLE * largest), 0, d)
        )
        inside = penalty.project(far)
        charged, outside, size = tree.totals(
            penalty.increase(inside, x), peaks=[abs(inside - far), abs(far - x)]
        )
        is_free = (charged <= 0) & (outside <= VALUE_ROUNDINGS * eps * size) & (size > 0)
        # A steady fall along a flat direction may still end at a minimiser.
        fades = ray.is_followed | ((ahead <= behind) & (ahead >= -(eps**_REACH) / 8 * behind))
        return is_free & ~(behind <= rounding) & jnp.where(ray.is_flat, fades, ahead <= rounding)

    return when(largest > 0, test, jnp.bool_(False))
