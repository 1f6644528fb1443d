"""Evidence that f has no minimiser."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.tree import Tree
from jaxfista._problem import Problem, objective
from jaxfista.prox._base import project


def falls_forever(problem: Problem, x: Tree, travel: Tree, residual: Array, scale: Array) -> Array:
    """Say whether f falls without limit along the ray from x in the direction of `travel`.

    The ray must stay in X, descend about as steeply as the residual allows, and meet no curvature
    that the dtype can resolve.
    """
    smooth, penalty, eps = problem.smooth, problem.penalty, tree.epsilon(x)
    far = project(penalty, tree.along(x, 1 / eps, travel))
    ray = jax.tree.map(lambda a, b: eps * (a - b), far, x)
    point, length = smooth._at(x), tree.norm(ray, problem.metric)
    linear = tree.dot(smooth._gradient(point), ray)
    slope = linear + eps * jnp.asarray(penalty.value(far) - penalty.value(x), linear.dtype)
    if smooth._is_quadratic:
        bend = 2 * tree.totals(smooth._divergence(smooth._at(ray), smooth._at_origin(x)))[0]
        straight = bend <= 2 * eps * jnp.maximum(scale, 1) * length**2
    else:
        straight = (
            eps * (smooth._value(smooth._at(far)) - smooth._value(point)) - linear <= -slope / 2
        )
    stays = length > tree.norm(travel, problem.metric) / 2
    return stays & straight & (-slope > residual * jnp.sqrt(scale) * length / 4)


def fades_away(problem: Problem, x: Tree, at_origin: Tree) -> Array:
    """Say whether the gradient has all but vanished at x, and yet f is lower far beyond it.

    That is how a logistic loss on separable data approaches a bound that it never attains.
    """
    eps, point = tree.epsilon(x), problem.smooth._at(x)
    now, at_first = (
        tree.largest(jax.tree.map(jnp.abs, g)) for g in (problem.smooth._gradient(point), at_origin)
    )
    far = project(problem.penalty, tree.along(x, 1 / eps, x))
    # An arbitrary function may instead be nearing a flat floor, which it would then reach first.
    faint = eps**0.5 if problem.smooth._is_convex else eps**2
    grows = tree.dot(far, x) > 2 * tree.dot(x, x)
    return (
        (now > 0)
        & (now < faint * at_first)
        & grows
        & (objective(problem, far) < objective(problem, x))
    )
