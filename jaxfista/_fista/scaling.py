"""The diagonal of the metric that the solver chooses. Its overall scale adapts step by step."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.tree import Tree
from jaxfista._problem import Problem
from jaxfista.smooth._base import Point
from jaxfista.smooth._curvature import diagonal

DAMPING = 0.1


def choose_metric(problem: Problem, point: Point, gradient: Tree, measured: Tree = None) -> Tree:
    """Return the Hessian's diagonal at `point`, made positive and fit for the penalty's prox.

    `measured` is that diagonal, if it is at hand.
    """
    smooth, guess = problem.smooth, jnp.ones((), tree.real_dtype(point.x))
    entries = diagonal(smooth, point)[0] if measured is None else measured
    if not smooth._is_quadratic:
        # Otherwise a column whose rows are all flat here would get an endless step.
        entries = tree.along(entries, DAMPING, smooth._usual_diagonal(point))
    if not smooth._has_minimum:
        # With no curvature at all, aim for a first step about as long as x.
        guess = tree.largest_modulus(gradient) / jnp.maximum(tree.largest_modulus(point.x), 1)
    entries = jax.tree.map(lambda d: jnp.where(jnp.isfinite(d), jnp.abs(d), 0), entries)
    top = tree.largest(entries)
    flat = jnp.where(top > 0, top, jnp.where(guess > 0, guess, 1))
    # Pooled first, so that one flat entry does not shorten the step of its whole block.
    return jax.tree.map(lambda d: jnp.where(d > 0, d, flat), problem.penalty._pooled(entries))


def is_stale(metric: Tree, scale: Array, fresh: Tree) -> Array:
    """Say whether scale·metric no longer fits the curvature, which calls for `fresh`."""
    most = tree.largest(jax.tree.map(jnp.divide, metric, fresh))
    least = 1 / tree.largest(jax.tree.map(jnp.divide, fresh, metric))
    # The diagonal understates the largest eigenvalue by at most the dimension.
    return (most > 16 * least) | (scale * least > 64 * optax.tree.size(metric))
