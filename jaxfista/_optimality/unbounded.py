"""Evidence that f has no minimiser."""

import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.tree import Tree
from jaxfista._optimality.residual import Evidence
from jaxfista._problem.problem import ProxProblem
from jaxfista.prox._base import project
from jaxfista.smooth._base import at_origin


def is_unbounded(
    problem: ProxProblem, evidence: Evidence, previous: Tree, residual: Array, scale: Array
) -> Array:
    """Say whether f keeps falling along a ray from x that stays in X.

    Either the ray continues the way from `previous`, descends about as steeply as the `residual`
    allows, and meets no curvature that the dtype can resolve. Or the gradient has all but vanished,
    and yet f is lower far beyond x, which is how a logistic loss behaves on separable data. A
    residual of zero stands for one that is lost in rounding.
    """
    smooth, penalty, metric, x = problem.smooth, problem.penalty, problem.metric, evidence.point.x
    eps, faded, gradient = tree.epsilon(x), _has_faded(problem, evidence), evidence.gradient
    direction = tree.select(faded, x, optax.tree.sub(x, previous))
    far = project(penalty, tree.along(x, 1 / eps, direction))
    ray, charged = optax.tree.scale(eps, optax.tree.sub(far, x)), penalty._increase(far, x)
    if smooth._traits.quadratic:
        # Along a flat ray the slope is the same from the origin, where no large x has rounded it.
        gradient = tree.select(residual > 0, gradient, evidence.at_origin)
        curved = smooth._divergence(smooth._at(ray), at_origin(smooth, x))
    else:
        curved = smooth._value(smooth._at(far)) - smooth._value(evidence.point)
    square, asked, linear, charged, curved, first = tree.totals(
        tree.squares(ray, metric),
        tree.squares(direction, metric),
        tree.products(gradient, ray),
        charged,
        curved,
        tree.squares(evidence.at_origin, tree.inverse(metric)),
    )
    slope, steepness = linear + eps * charged, residual / 4
    if smooth._traits.quadratic:
        steepness = jnp.where(residual > 0, steepness, 8 * jnp.sqrt(eps * first))
    falls = -slope > steepness * jnp.sqrt(square)
    if smooth._traits.quadratic:
        falls &= curved <= eps * jnp.maximum(scale, 1) * square
    else:
        change = eps * (curved + charged)
        falls = jnp.where(faded, change < 0, falls & (residual > 0) & (change <= slope / 2))
    return falls & (square > asked / 4)


def _has_faded(problem: ProxProblem, evidence: Evidence) -> Array:
    """Say whether the gradient is next to nothing beside that at the origin, in the units of x."""
    if problem.smooth._traits.quadratic:
        return jnp.bool_(False)
    eps, sizes = tree.epsilon(evidence.point.x), tree.moduli(evidence.point.x)
    slopes = tree.moduli([evidence.gradient, evidence.at_origin])
    now, at_first = tree.totals(*(tree.products(slope, sizes) for slope in slopes))
    # An arbitrary function may instead be nearing a flat floor, which it would then reach first.
    faint = eps**0.5 if problem.smooth._traits.convex else eps**2
    return (now > 0) & (now < faint * at_first)
