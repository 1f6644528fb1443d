"""The diagonal of the metric that the solver chooses. Its overall scale adapts step by step."""

import jax.numpy as jnp
from jax import Array

from jaxfista._jax import tree, vector
from jaxfista._problem.problem import ProxProblem
from jaxfista.smooth._curvature import diagonal, evened
from jaxfista.smooth._oracle import Point

DAMPING = 0.1  # the share of a loss's mean curvature that every row is given
_MOST_DAMPING = 16  # times the curvature at which a step would be as long as its entry of x
# A new metric costs the momentum, so the old stays until it is this skewed, or too large.
_SKEW, _EXCESS = 16, 64
_JITTER = 0.25  # enough for one of them to lead, and too little to cost many steps


def choose_metric(
    problem: ProxProblem, point: Point, gradient: Array, measured: Array | None = None
) -> Array:
    """Return the Hessian's diagonal at `point`, made positive and fit for the penalty's prox.

    `measured` is that diagonal, if it is at hand.
    """
    smooth, guess = problem.smooth, jnp.ones((), tree.real_dtype(point.x))
    entries = diagonal(smooth, point)[0] if measured is None else measured
    if smooth.traits.quadratic or not problem.blocks:  # Nested FISTA must follow a steep entry.
        entries = evened(smooth, point, entries)
    # A column whose rows are all flat here would get an endless step. So it is lent some curvature,
    # but not so much that this hides its gradient.
    enough = _MOST_DAMPING * (entries + abs(gradient) / abs(point.x))
    enough = vector.where(enough > 0, enough, jnp.inf)
    if not smooth.traits.quadratic:
        entries += vector.minimum(DAMPING * smooth.usual_diagonal(point), enough)
    entries = vector.where(vector.isfinite(entries), abs(entries), 0)
    if not problem.convex:  # Equal steps would keep equal columns level, on a saddle of f.
        entries *= 1 + _JITTER * tree.probe(entries, 0)
    if smooth.traits.has_minimum:
        (top,) = tree.totals(peaks=[entries])
    else:  # With no curvature at all, aim for a first step about as long as x.
        top, slope, size = tree.totals(peaks=[entries, abs(gradient), abs(point.x)])
        guess = slope / jnp.maximum(size, 1)
    flat = jnp.where(top > 0, top, jnp.where(guess > 0, guess, 1))
    if not (smooth.traits.quadratic or problem.blocks):
        flat = problem.penalty.pooled(vector.minimum(flat, enough))
    # Pooled first, so that one flat entry does not shorten the step of its whole block.
    pooled = problem.penalty.pooled(entries)
    return vector.where(pooled > 0, pooled, flat)


def is_stale(metric: Array, scale: Array, fresh: Array) -> Array:
    """Say whether scale·metric no longer fits the curvature, which calls for `fresh`."""
    over, under = tree.totals(peaks=[metric / fresh, fresh / metric])
    # The diagonal understates the largest eigenvalue by at most the dimension.
    return (over * under > _SKEW) | (scale > _EXCESS * metric.size * under)
