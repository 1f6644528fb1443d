"""Evidence that f has no minimiser."""

import jax.numpy as jnp
from jax import Array

from jaxfista._jax import tree
from jaxfista._optimality.verdict import Evidence
from jaxfista._problem.problem import ProxProblem


def is_unbounded(
    problem: ProxProblem, evidence: Evidence, previous: Array, residual: Array, scale: Array
) -> Array:
    """Say whether f keeps falling along a ray from x that stays in X.

    Either the ray continues the way from `previous`, descends about as steeply as the `residual`
    allows, and meets no curvature that the dtype can resolve. Or the gradient has all but vanished,
    and yet f is lower far beyond x, which is how a logistic loss behaves on separable data. A
    residual of zero stands for one that is lost in rounding.
    """
    smooth, penalty, metric, x = problem.smooth, problem.penalty, problem.metric, evidence.point.x
    eps, faded, gradient = tree.epsilon(x), _has_faded(problem, evidence), evidence.gradient
    direction = tree.select(faded, x, x - previous)
    far = penalty.project(tree.along(x, 1 / eps, direction))
    ray, charged = eps * (far - x), penalty.increase(far, x)
    if smooth.traits.quadratic:
        # Along a flat ray the slope is the same from the origin, where no large x has rounded it.
        gradient = tree.select(residual > 0, gradient, evidence.at_origin)
        curved = smooth.divergence(smooth.at(ray), smooth.at_origin(x))
    else:
        curved = smooth.value(smooth.at(far)) - smooth.value(evidence.point)
    square, asked, linear, charged, curved, first = tree.totals(
        tree.squares(ray, metric),
        tree.squares(direction, metric),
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
        change = eps * (curved + charged)
        falls = jnp.where(faded, change < 0, falls & (residual > 0) & (change <= slope / 2))
    return falls & (square > asked / 4)


def _has_faded(problem: ProxProblem, evidence: Evidence) -> Array:
    """Say whether the gradient is next to nothing beside that at the origin, in the units of x."""
    if problem.smooth.traits.quadratic:
        return jnp.bool_(False)
    eps, sizes = tree.epsilon(evidence.point.x), abs(evidence.point.x)
    now, at_first = tree.totals(abs(evidence.gradient) * sizes, abs(evidence.at_origin) * sizes)
    # An arbitrary function may instead be nearing a flat floor, which it would then reach first.
    faint = eps**0.5 if problem.smooth.traits.convex else eps**2
    return (now > 0) & (now < faint * at_first)
