"""The diagonal of the metric that the solver chooses. Its overall scale adapts step by step."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.tree import Tree
from jaxfista._problem.problem import ProxProblem
from jaxfista.smooth._base import Point
from jaxfista.smooth._curvature import diagonal

DAMPING = 0.1  # the share of a loss's mean curvature that every row is given
_MOST_DAMPING = 16  # times the curvature at which a step would be as long as its entry of x
# A new metric costs the momentum, so the old stays until it is this skewed, or too large.
_SKEW, _EXCESS = 16, 64
_JITTER = 0.25  # enough for one of them to lead, and too little to cost many steps


def choose_metric(
    problem: ProxProblem, point: Point, gradient: Tree, measured: Tree = None
) -> Tree:
    """Return the Hessian's diagonal at `point`, made positive and fit for the penalty's prox.

    `measured` is that diagonal, if it is at hand.
    """
    smooth, guess = problem.smooth, jnp.ones((), tree.real_dtype(point.x))
    entries = diagonal(smooth, point)[0] if measured is None else measured
    if not smooth._traits.quadratic:
        # Otherwise a column whose rows are all flat here would get an endless step.
        entries = jax.tree.map(_damped, entries, smooth._usual_diagonal(point), gradient, point.x)
    entries = jax.tree.map(lambda d: jnp.where(jnp.isfinite(d), jnp.abs(d), 0), entries)
    if not problem.convex:  # Equal steps would keep equal columns level, on a saddle of f.
        entries = jax.tree.map(lambda d, u: d * (1 + _JITTER * u), entries, tree.probe(entries, 0))
    if smooth._traits.has_minimum:
        (top,) = tree.totals(peaks=[entries])
    else:  # With no curvature at all, aim for a first step about as long as x.
        top, slope, size = tree.totals(peaks=[entries, *tree.moduli([gradient, point.x])])
        guess = slope / jnp.maximum(size, 1)
    flat = jnp.where(top > 0, top, jnp.where(guess > 0, guess, 1))
    # Pooled first, so that one flat entry does not shorten the step of its whole block.
    return jax.tree.map(lambda d: jnp.where(d > 0, d, flat), problem.penalty._pooled(entries))


def _damped(own: Array, usual: Array, slope: Array, x: Array) -> Array:
    """Add some of the usual curvature, but not so much that it hides a gradient."""
    enough = _MOST_DAMPING * (own + jnp.abs(slope) / jnp.abs(x))
    return own + jnp.where(enough > 0, jnp.minimum(DAMPING * usual, enough), DAMPING * usual)


def is_stale(metric: Tree, scale: Array, fresh: Tree) -> Array:
    """Say whether scale·metric no longer fits the curvature, which calls for `fresh`."""
    ratios = [jax.tree.map(jnp.divide, *pair) for pair in ((metric, fresh), (fresh, metric))]
    over, under = tree.totals(peaks=ratios)
    # The diagonal understates the largest eigenvalue by at most the dimension.
    return (over * under > _SKEW) | (scale > _EXCESS * optax.tree.size(metric) * under)
