"""The Hessian of a smooth term: its products and its diagonal, for any term."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._jax import jaxprs, tree
from jaxfista._jax.batching import while_loop
from jaxfista._jax.closure import is_transparent, programs
from jaxfista._jax.node import Node
from jaxfista._jax.tree import Tree
from jaxfista._linear.factor import is_semidefinite
from jaxfista.smooth._base import Point, Smooth, gradient

Product = Callable[[Tree], Tree]

_LARGEST_EXACT = 64  # entries of x, up to which every column of the Hessian is measured
_SWEEPS, _PROBES = 5, 4  # Five halvings bring 10³² within a factor of ten.
_LARGEST_TOGETHER = 2**14  # entries of x, up to which a sweep's probes are one matrix product
# Estimates within this factor of the largest are taken as equal: they are too noisy to tell apart.
_RESOLUTION = 100


def hessian(smooth: Smooth, x: Tree) -> Product:
    """Return the product with the Hessian of h at x."""
    return jax.linearize(lambda x: gradient(smooth, x), x)[1]


def is_twice_differentiable(smooth: Smooth, x: Tree) -> bool:
    """Say whether JAX can differentiate the gradient, as it can that of every term of our own."""
    return not programs(smooth) or jaxprs.has_jvp(lambda x: gradient(smooth, x), x)


def diagonal(smooth: Smooth, point: Point) -> tuple[Tree, Array]:
    """Return the Hessian's diagonal, and whether measuring it met clearly negative curvature."""
    entries, concave, x = smooth._diagonal(point), jnp.bool_(False), point.x
    if entries is None:
        size, automatic = optax.tree.size(x), is_twice_differentiable(smooth, x)
        product = hessian(smooth, x) if automatic else _differences(smooth, point)
        # A callback need not work under `vmap`.
        together = size <= _LARGEST_TOGETHER and is_transparent(smooth)
        # The diagonal of an indefinite Hessian bounds nothing, but the norms of its rows do.
        exact = size <= _LARGEST_EXACT and smooth._traits.taken_as_convex
        entries, concave = _exact(product, x) if exact else _estimate(product, x, together)
        concave &= automatic
    entries = jax.tree.map(lambda d: jnp.where(jnp.isfinite(d), jnp.abs(d), 0), entries)
    return entries, concave & (not smooth._traits.convex)


def _differences(smooth: Smooth, point: Point) -> Product:
    """Return the Hessian's product by a finite difference, which is enough for a metric."""
    reach = tree.peak(point.x)
    reach = tree.epsilon(reach) ** (1 / 3) * jnp.where(reach > 0, reach, 1)

    def product(v: Tree) -> Tree:
        length = reach / tree.peak(v)
        change = optax.tree.sub(
            gradient(smooth, tree.along(point.x, length, v)), smooth._gradient(point)
        )
        return jax.tree.map(lambda a: tree.times(1 / length, a), change)

    return product


def _exact(product: Product, x: Tree) -> tuple[Tree, Array]:
    """Form a small Hessian, a column at a time."""
    flat, unravel = tree.ravel(x)
    units = jnp.eye(flat.size, dtype=flat.dtype) + jnp.zeros_like(flat)[None, :]
    matrix = jax.lax.map(lambda unit: tree.ravel(product(unravel(unit)))[0], units)
    sizes, fixed = jnp.abs(jnp.diag(matrix)), jax.lax.stop_gradient(matrix)
    # Where curvature vanishes, automatic differentiation leaves the rounding of what cancelled.
    fixed += jnp.diag(64 * tree.epsilon(x) * jnp.max(jnp.abs(fixed)) * jnp.ones_like(sizes))
    concave = jnp.all(jnp.isfinite(fixed)) & ~is_semidefinite(fixed, slack=0.01)
    return jax.tree.map(lambda d: jnp.maximum(d.real, d.imag), unravel(sizes)), concave


class _Sweeps(Node):
    """The state of `_estimate` after some sweeps."""

    count: Array
    roots: Array  # of D
    even: Array
    concave: Array


def _estimate(product: Product, x: Tree, together: bool) -> tuple[Tree, Array]:
    """Equilibrate the Hessian from its products alone. Not differentiable.

    Each sweep measures the row norms of D^(−½) H D^(−½) with a few probes and folds them into D,
    which halves the orders of magnitude that separate D from the diagonal of H. It ends once the
    norms differ by no more than chance, which on a well-scaled problem is after one sweep.
    """
    flat, unravel = tree.ravel(jax.lax.stop_gradient(x))
    chance = min(1 / 16, 0.3 * flat.size ** (-1 / _PROBES))

    def sweep(last: _Sweeps) -> _Sweeps:
        roots = jnp.where((last.roots > 0) & (last.roots < jnp.inf), last.roots, 1)

        def probe(k: Array) -> tuple[Array, Array]:
            v = jnp.where(tree.probe(flat, _PROBES * last.count + k) < 0, -1, jnp.ones_like(flat))
            image = jax.lax.stop_gradient(tree.ravel(product(unravel(v / roots)))[0]) / roots
            along, square = tree.totals(v * image, image**2)
            return jnp.abs(image), along < -jnp.sqrt(flat.size * square) / 10

        probes = jnp.arange(_PROBES, dtype=jnp.int32)
        sizes, concave = jax.vmap(probe)(probes) if together else jax.lax.map(probe, probes)
        norms = jnp.max(sizes, axis=0)
        squares, nearest = tree.totals(norms**2, peaks=[jnp.where(norms > 0, 1 / norms, 0)])
        even = ~(chance * nearest * jnp.sqrt(squares / flat.size) > 1)
        return _Sweeps(
            last.count + 1, roots * jnp.sqrt(norms), even, last.concave | jnp.any(concave)
        )

    first = _Sweeps(jnp.int32(0), jnp.ones_like(flat), jnp.bool_(False), jnp.bool_(False))
    last = while_loop(lambda state: ~state.even & (state.count < _SWEEPS), sweep, first)
    entries = jnp.where(jnp.isfinite(last.roots), last.roots**2, 0)
    entries = unravel(jnp.minimum(_RESOLUTION * entries, tree.peak(entries)))
    return jax.tree.map(lambda d: jnp.maximum(d.real, d.imag), entries), last.concave
