"""The Hessian of any smooth term: its products, its diagonal, and whether it curves down."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax import jaxprs, tree, vector
from jaxfista._jax.batching import while_loop
from jaxfista._jax.closure import is_transparent, programs
from jaxfista._jax.node import Node
from jaxfista._jax.sharding import spans_devices
from jaxfista._jax.tree import Tree
from jaxfista._linear.conjugate import Product
from jaxfista._linear.factor import is_semidefinite
from jaxfista.smooth._oracle import Oracle, Point
from jaxfista.smooth._quadratic import QuadraticForm
from jaxfista.smooth._rows import RowSum

CONCAVE = 1e-3  # of the diagonal: negative curvature beyond this is no accident of rounding
_LARGEST_FACTORISED = 512  # entries of x, beyond which that would cost more than the solve
_COLUMNS = 64  # of a Hessian are one matrix product. Each needs the memory of a gradient.
_LARGEST_EXACT = 64  # entries of x, up to which every column of the Hessian is measured
_SWEEPS, _PROBES = 5, 4  # Five halvings bring 10³² within a factor of ten.
_LARGEST_TOGETHER = 2**14  # entries of x, up to which a sweep's probes are one matrix product
# Estimates within this factor of the largest are taken as equal: they are too noisy to tell apart.
# FISTA's metric applies it twice.
_RESOLUTION = 10


def linearised(term: Tree, fn: Product, x: Array) -> tuple[Array, Product]:
    """Return fn(x) and the product with its Jacobian, by differences if JAX cannot give it."""
    if not programs(term) or jaxprs.has_jvp(fn, x):
        return jax.linearize(fn, x)
    here, reach = fn(x), tree.peak(x)
    reach = tree.epsilon(reach) ** 0.5 * jnp.where(reach > 0, reach, 1)

    def product(v: Array) -> Array:
        length = reach / jnp.where((peak := tree.peak(v)) > 0, peak, 1)
        return vector.times(1 / length, fn(tree.along(x, length, v)) - here)

    return here, product


def hessian_product(smooth: Oracle, point: Point) -> Product:
    """Return the product with the Hessian."""
    return linearised(smooth, smooth.gradient_at, point.x)[1]


def hessian_matrix(smooth: Oracle, point: Point) -> Array:
    """Form the Hessian, by the real and imaginary parts of all entries of x."""
    # A callback need not work under `vmap`, and a sharded matrix times the identity is all of it.
    together = _COLUMNS if is_transparent(smooth) and not spans_devices(smooth) else None
    return tree.matrix_of(hessian_product(smooth, point), point.x, together)


def diagonal(smooth: Oracle, point: Point) -> tuple[Array, Array]:
    """Return the Hessian's diagonal, and whether measuring it met clearly negative curvature."""
    entries, concave, x = smooth.diagonal(point), jnp.bool_(False), point.x
    if entries is None:
        if x.size <= _LARGEST_EXACT:
            matrix = hessian_matrix(smooth, point)
            entries, concave = tree.ravel(x)[1](_dominating(matrix)), _is_indefinite(matrix)
        else:
            together = x.size <= _LARGEST_TOGETHER and is_transparent(smooth)
            entries, concave = _estimate(hessian_product(smooth, point), x, together)
        entries, concave = _larger_part(entries), concave & smooth.has_hessian(x)
    entries = vector.where(vector.isfinite(entries), abs(entries), 0)
    return entries, concave & (not smooth.traits.convex)


def evened(smooth: Oracle, point: Point, entries: Array) -> Array:
    """Return such a diagonal as a metric for FISTA, which the noise of an estimate would slow."""
    if point.x.size <= _LARGEST_EXACT or smooth.diagonal(point) is not None:
        return entries
    return vector.minimum(_RESOLUTION * entries, tree.peak(entries))


def _dominating(matrix: Array) -> Array:
    """Return a diagonal D with Hᵢⱼ² ≤ DᵢDⱼ. If H is semidefinite, that is its own."""
    sizes = jnp.abs(matrix)
    return jnp.max(sizes * jnp.fmin(sizes / tree.diagonal(sizes)[None, :], 1), axis=1)


def curves_down(smooth: Oracle, point: Point) -> Array | bool:
    """Say the same of a term that knows its diagonal, so that nothing had to be measured."""
    size = point.x.size
    if smooth.traits.convex or (entries := smooth.diagonal(point)) is None:
        return False
    if isinstance(smooth, RowSum):
        rows = smooth.loss_hessian(point)(jnp.ones_like(point.cache))
        return jnp.any(rows < -(tree.epsilon(rows) ** 0.5) * jnp.max(jnp.abs(rows)))
    if isinstance(smooth, QuadraticForm) and size <= _LARGEST_FACTORISED:
        return ~is_semidefinite(smooth.H.P)
    if size <= _LARGEST_FACTORISED and smooth.has_hessian(point.x):
        return _is_indefinite(hessian_matrix(smooth, point))
    return ~tree.every(lambda d: ~(d < 0), entries)


def _is_indefinite(matrix: Array) -> Array:
    # Where curvature vanishes, automatic differentiation leaves the rounding of what cancelled.
    matrix = jax.lax.stop_gradient(matrix)
    matrix += (
        64
        * tree.epsilon(matrix)
        * jnp.max(jnp.abs(matrix))
        * jnp.eye(len(matrix), dtype=matrix.dtype)
    )
    return jnp.all(jnp.isfinite(matrix)) & ~is_semidefinite(matrix, slack=10 * CONCAVE)


@vector.entrywise
def _larger_part(entries: Array) -> Array:
    """The real and the imaginary part of an entry share one step."""
    return jnp.maximum(entries.real, entries.imag)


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
            # Bare signs would often cancel exactly between equal columns.
            scatter = tree.probe(ones, _PROBES * last.count + k)
            v = vector.where(scatter < 0, -1, ones) - scatter / 4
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
