"""The diagonal of the Hessian of any smooth term."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax import tree, vector
from jaxfista._jax.batching import while_loop
from jaxfista._jax.closure import is_transparent
from jaxfista._jax.node import Node
from jaxfista._linear.factor import is_semidefinite
from jaxfista.smooth._oracle import Oracle, Point

Product = Callable[[Array], Array]

_LARGEST_EXACT = 64  # entries of x, up to which every column of the Hessian is measured
_SWEEPS, _PROBES = 5, 4  # Five halvings bring 10³² within a factor of ten.
_LARGEST_TOGETHER = 2**14  # entries of x, up to which a sweep's probes are one matrix product
# Estimates within this factor of the largest are taken as equal: they are too noisy to tell apart.
_RESOLUTION = 100


def diagonal(smooth: Oracle, point: Point) -> tuple[Array, Array]:
    """Return the Hessian's diagonal, and whether measuring it met clearly negative curvature."""
    entries, concave, x = smooth.diagonal(point), jnp.bool_(False), point.x
    if entries is None:
        automatic = smooth.has_hessian(x)
        product = smooth.hessian(x) if automatic else _differences(smooth, point)
        # A callback need not work under `vmap`.
        together = x.size <= _LARGEST_TOGETHER and is_transparent(smooth)
        # The diagonal of an indefinite Hessian bounds nothing, but the norms of its rows do.
        exact = x.size <= _LARGEST_EXACT and smooth.traits.taken_as_convex
        entries, concave = _exact(product, x) if exact else _estimate(product, x, together)
        entries, concave = _larger_part(entries), concave & automatic
    entries = vector.where(vector.isfinite(entries), abs(entries), 0)
    return entries, concave & (not smooth.traits.convex)


@vector.entrywise
def _larger_part(entries: Array) -> Array:
    """The real and the imaginary part of an entry share one step."""
    return jnp.maximum(entries.real, entries.imag)


def _differences(smooth: Oracle, point: Point) -> Product:
    """Return the Hessian's product by a finite difference, which is enough for a metric."""
    reach = tree.peak(point.x)
    reach = tree.epsilon(reach) ** (1 / 3) * jnp.where(reach > 0, reach, 1)

    def product(v: Array) -> Array:
        length = reach / tree.peak(v)
        change = smooth.gradient_at(tree.along(point.x, length, v)) - smooth.gradient(point)
        return vector.times(1 / length, change)

    return product


def _exact(product: Product, x: Array) -> tuple[Array, Array]:
    """Form a small Hessian."""
    matrix = tree.matrix_of(product, x)
    sizes, fixed = jnp.abs(jnp.diag(matrix)), jax.lax.stop_gradient(matrix)
    # Where curvature vanishes, automatic differentiation leaves the rounding of what cancelled.
    fixed += jnp.diag(64 * tree.epsilon(x) * jnp.max(jnp.abs(fixed)) * jnp.ones_like(sizes))
    concave = jnp.all(jnp.isfinite(fixed)) & ~is_semidefinite(fixed, slack=0.01)
    return tree.ravel(x)[1](sizes), concave


class _Sweeps(Node):
    """The state of `_estimate` after some sweeps."""

    count: Array
    roots: Array  # of D
    even: Array
    concave: Array


def _estimate(product: Product, x: Array, together: bool) -> tuple[Array, Array]:
    """Equilibrate the Hessian from its products alone. Not differentiable.

    Each sweep measures the row norms of D^(−½) H D^(−½) with a few probes and folds them into D,
    which halves the orders of magnitude that separate D from the diagonal of H. It ends once the
    norms differ by no more than chance, which on a well-scaled problem is after one sweep.
    """
    ones = vector.ones_like(vector.as_real(jax.lax.stop_gradient(x)))
    chance = min(1 / 16, 0.3 * ones.size ** (-1 / _PROBES))

    def sweep(last: _Sweeps) -> _Sweeps:
        roots = vector.where((last.roots > 0) & (last.roots < jnp.inf), last.roots, 1)

        def probe(k: Array) -> tuple[Array, Array]:
            v = vector.where(tree.probe(ones, _PROBES * last.count + k) < 0, -1, ones)
            image = jax.lax.stop_gradient(product(vector.from_real(v / roots, x)))
            image = vector.as_real(image) / roots
            along, square = tree.totals(v * image, image**2)
            return abs(image), along < -jnp.sqrt(ones.size * square) / 10

        probes = jnp.arange(_PROBES, dtype=jnp.int32)
        sizes, concave = jax.vmap(probe)(probes) if together else jax.lax.map(probe, probes)
        norms = vector.entrywise(jnp.max)(sizes, 0)
        squares, nearest = tree.totals(norms**2, peaks=[vector.where(norms > 0, 1 / norms, 0)])
        even = ~(chance * nearest * jnp.sqrt(squares / ones.size) > 1)
        roots *= vector.sqrt(norms)
        return _Sweeps(last.count + 1, roots, even, last.concave | jnp.any(concave))

    first = _Sweeps(jnp.int32(0), ones, jnp.bool_(False), jnp.bool_(False))
    last = while_loop(lambda state: ~state.even & (state.count < _SWEEPS), sweep, first)
    entries = vector.where(vector.isfinite(last.roots), last.roots**2, 0)
    entries = vector.minimum(_RESOLUTION * entries, tree.peak(entries))
    return vector.from_real(entries, x), last.concave
