"""The diagonal of the metric that the solver chooses. Its overall scale adapts step by step."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.tree import Tree
from jaxfista.prox._base import Penalty
from jaxfista.smooth._base import Point, Smooth, hessian
from jaxfista.smooth._quadratic import is_semidefinite

_LARGEST_EXACT, _SWEEPS, _PROBES = 64, 5, 3
# Estimates within this factor of the largest are taken as equal: they are too noisy to tell apart.
_RESOLUTION = 100


def choose_metric(smooth: Smooth, penalty: Penalty, point: Point) -> Tree:
    """Return the Hessian's diagonal at `point`, made positive and fit for the penalty's prox."""
    return survey(smooth, penalty, point)[0]


def survey(smooth: Smooth, penalty: Penalty, point: Point) -> tuple[Tree, Array]:
    """Return the metric, and whether measuring it met clearly negative curvature."""
    concave = jnp.bool_(False)
    diagonal, guess = smooth._diagonal(point), jnp.ones((), tree.real_dtype(point.x))
    if diagonal is None:
        measure = _exact if optax.tree.size(point.x) <= _LARGEST_EXACT else _estimate
        diagonal, concave = measure(hessian(smooth, point.x), point.x)
        # With no curvature at all, aim for a first step about as long as x.
        guess = _largest_entry(smooth._gradient(point)) / jnp.maximum(_largest_entry(point.x), 1)
    diagonal = jax.tree.map(lambda d: jnp.where(jnp.isfinite(d), jnp.abs(d), 0), diagonal)
    top = tree.largest(diagonal)
    flat = jnp.where(top > 0, top, jnp.where(guess > 0, guess, 1))
    # Pooled first, so that one flat entry does not shorten the step of its whole block.
    return jax.tree.map(lambda d: jnp.where(d > 0, d, flat), penalty._pooled(diagonal)), concave


def _largest_entry(v: Tree) -> Array:
    return tree.largest(jax.tree.map(jnp.abs, v))


def _exact(product: Callable[[Tree], Tree], x: Tree) -> tuple[Tree, Array]:
    """Form a small Hessian, a column at a time."""
    flat, unravel = tree.ravel(x)
    units = jnp.eye(flat.size, dtype=flat.dtype) + jnp.zeros_like(flat)[None, :]
    matrix = jax.lax.map(lambda unit: tree.ravel(product(unravel(unit)))[0], units)
    sizes, fixed = jnp.abs(jnp.diag(matrix)), jax.lax.stop_gradient(matrix)
    margin = jax.lax.stop_gradient(sizes / 100 + tree.epsilon(x) ** 0.5 * jnp.max(sizes))
    concave = jnp.all(jnp.isfinite(fixed)) & ~is_semidefinite(fixed + jnp.diag(margin))
    return jax.tree.map(lambda d: jnp.maximum(d.real, d.imag), unravel(sizes)), concave


def _estimate(product: Callable[[Tree], Tree], x: Tree) -> tuple[Tree, Array]:
    """Equilibrate the Hessian from its products alone.

    Each sweep measures the row norms of D^(−½) H D^(−½) with a few probes and folds them into D,
    which halves the orders of magnitude that separate D from the diagonal of H.
    """

    def sweep(roots: Tree, seeds: Array) -> tuple[Tree, Array]:
        roots = jax.tree.map(lambda r: jnp.where((r > 0) & (r < jnp.inf), r, 1), roots)

        def scaled(v: Tree) -> Tree:
            return jax.tree.map(lambda r, a: tree.times(1 / r, a), roots, v)

        def measure(seed: Array) -> tuple[Tree, Array]:
            v = tree.probe(x, seed)
            image = scaled(product(scaled(v)))
            return image, tree.dot(v, image) < -jnp.sqrt(
                tree.dot(v, v) * tree.dot(image, image)
            ) / 10

        images, concave = jax.vmap(measure)(seeds)
        norms = jax.tree.map(lambda a: jnp.max(jnp.abs(a), axis=0), images)
        return jax.tree.map(lambda r, a: r * tree.safe_sqrt(a), roots, norms), concave

    seeds = jnp.arange(_SWEEPS * _PROBES, dtype=jnp.uint32).reshape(_SWEEPS, _PROBES)
    roots, concave = jax.lax.scan(sweep, jax.tree.map(lambda a: jnp.ones_like(a.real), x), seeds)
    diagonal = jax.tree.map(lambda r: jnp.where(jnp.isfinite(r), r * r, 0), roots)
    top = tree.largest(diagonal)
    return jax.tree.map(lambda d: jnp.minimum(_RESOLUTION * d, top), diagonal), jnp.any(concave)
