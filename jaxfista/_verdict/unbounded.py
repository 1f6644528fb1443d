"""Evidence that f has no minimiser."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.tree import Tree
from jaxfista._problem import Problem
from jaxfista._verdict.optimality import Evidence
from jaxfista.prox._base import project
from jaxfista.smooth._base import at_origin


def is_unbounded(
    problem: Problem, evidence: Evidence, previous: Tree, residual: Array, scale: Array
) -> Array:
    """Say whether f keeps falling along a ray from x that stays in X.

    Either the ray continues the way from `previous`, descends about as steeply as the `residual`
    allows, and meets no curvature that the dtype can resolve. Or the gradient has all but vanished,
    and yet f is lower far beyond x, which is how a logistic loss behaves on separable data. A
    residual of zero stands for one that is lost in rounding.
    """
    smooth, penalty, x = problem.smooth, problem.penalty, evidence.point.x
    eps, faded = tree.epsilon(x), _has_faded(problem, evidence)
    direction = tree.select(faded, x, optax.tree.sub(x, previous))
    far = project(penalty, tree.along(x, 1 / eps, direction))
    ray = jax.tree.map(lambda a, b: eps * (a - b), far, x)
    length, gradient, steepness = tree.norm(ray, problem.metric), evidence.gradient, residual / 4
    if smooth._is_quadratic:
        # Along a flat ray the slope is the same from the origin, where no large x has rounded it.
        gradient = tree.select(residual > 0, gradient, evidence.at_origin)
        lost = 8 * eps**0.5 * tree.dual_norm(evidence.at_origin, problem.metric)
        steepness = jnp.where(residual > 0, steepness, lost)
    linear = tree.dot(gradient, ray)
    charged = eps * jnp.asarray(penalty.value(far) - penalty.value(x), linear.dtype)
    falls = -(linear + charged) > steepness * length
    if smooth._is_quadratic:
        bend = 2 * tree.totals(smooth._divergence(smooth._at(ray), at_origin(smooth, x)))[0]
        falls &= bend <= 2 * eps * jnp.maximum(scale, 1) * length**2
    else:
        change = eps * (smooth._value(smooth._at(far)) - smooth._value(evidence.point)) + charged
        falls &= (residual > 0) & (change <= (linear + charged) / 2)
        falls = jnp.where(faded, change < 0, falls)
    return falls & (length > tree.norm(direction, problem.metric) / 2)


def _has_faded(problem: Problem, evidence: Evidence) -> Array:
    """Say whether the gradient is next to nothing beside that at the origin, in the units of x."""
    if problem.smooth._is_quadratic:
        return jnp.bool_(False)
    x, eps = evidence.point.x, tree.epsilon(evidence.point.x)
    now, at_first = (
        tree.total(lambda g, a: jnp.abs(g) * jnp.abs(a), g, x)
        for g in (evidence.gradient, evidence.at_origin)
    )
    # An arbitrary function may instead be nearing a flat floor, which it would then reach first.
    faint = eps**0.5 if problem.smooth._is_convex else eps**2
    return (now > 0) & (now < faint * at_first)
