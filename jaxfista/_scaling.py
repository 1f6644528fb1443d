"""The diagonal of the metric that the solver chooses. Its overall scale adapts step by step."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista import _tree as tree
from jaxfista._tree import Tree
from jaxfista.prox._base import Penalty
from jaxfista.smooth._base import Point, Smooth, hessian

_SWEEPS, _PROBES = 5, 3
# Estimates within this factor of the largest are taken as equal: they are too noisy to tell apart.
_RESOLUTION = 100


def choose_metric(smooth: Smooth, penalty: Penalty, point: Point) -> Tree:
    """Return the Hessian's diagonal at `point`, made positive and fit for the penalty's prox."""
    diagonal, guess = smooth._diagonal(point), jnp.ones((), tree.real_dtype(point.x))
    if diagonal is None:
        diagonal = _estimate(smooth, point.x)
        # With no curvature at all, aim for a first step about as long as x.
        guess = _largest_entry(smooth._gradient(point)) / jnp.maximum(_largest_entry(point.x), 1)
    diagonal = jax.tree.map(lambda d: jnp.where(jnp.isfinite(d), jnp.abs(d), 0), diagonal)
    top = tree.largest(diagonal)
    flat = jnp.where(top > 0, top, jnp.where(guess > 0, guess, 1))
    # Pooled first, so that one flat entry does not shorten the step of its whole block.
    return jax.tree.map(lambda d: jnp.where(d > 0, d, flat), penalty._pooled(diagonal))


def _largest_entry(v: Tree) -> Array:
    return tree.largest(jax.tree.map(jnp.abs, v))


def _estimate(smooth: Smooth, x: Tree) -> Tree:
    """Equilibrate the Hessian from its products alone.

    Each sweep measures the row norms of D^(−½) H D^(−½) with a few probes and folds them into D,
    which halves the orders of magnitude that separate D from the diagonal of H.
    """
    product = hessian(smooth, x)

    def sweep(i: Array, roots: Tree) -> Tree:
        def scaled(v: Tree) -> Tree:
            return jax.tree.map(lambda r, a: tree.times(1 / r, a), roots, v)

        seeds = i.astype(jnp.int32) * _PROBES + jnp.arange(_PROBES, dtype=jnp.int32)
        images = jax.vmap(lambda seed: scaled(product(scaled(tree.probe(x, seed)))))(seeds)
        return jax.tree.map(
            lambda r, a: r * tree.safe_sqrt(jnp.max(jnp.abs(a), axis=0)), roots, images
        )

    def guarded(i: Array, roots: Tree) -> Tree:
        usable = jax.tree.map(lambda r: jnp.where((r > 0) & (r < jnp.inf), r, 1), roots)
        return sweep(jnp.asarray(i), usable)

    roots = jax.lax.fori_loop(0, _SWEEPS, guarded, jax.tree.map(lambda a: jnp.ones_like(a.real), x))
    diagonal = jax.tree.map(lambda r: jnp.where(jnp.isfinite(r), r * r, 0), roots)
    top = tree.largest(diagonal)
    return jax.tree.map(lambda d: jnp.minimum(_RESOLUTION * d, top), diagonal)
