"""The Hessian of a smooth term: its products and its diagonal, for any term."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._jax import jaxprs, tree
from jaxfista._jax.batching import while_loop
from jaxfista._jax.closure import programs
from jaxfista._jax.node import Node
from jaxfista._jax.tree import Tree
from jaxfista._linear.factor import is_semidefinite
from jaxfista.smooth._base import Point, Smooth, gradient

Product = Callable[[Tree], Tree]

_LARGEST_EXACT, _SWEEPS, _PROBES = 64, 5, 3
# Estimates within this factor of the largest are taken as equal: they are too noisy to tell apart.
_RESOLUTION = 100


def hessian(smooth: Smooth, x: Tree) -> Product:
    """Return the product with the Hessian of h at x."""
    return jax.linearize(lambda x: gradient(smooth, x), x)[1]


def is_twice_differentiable(smooth: Smooth, x: Tree) -> bool:
    """Say whether JAX can differentiate the gradient, which may come from a callback."""
    if all(program.key is not None for program in programs(smooth)):
        return True
    try:
        jaxpr = jax.make_jaxpr(lambda x: hessian(smooth, x)(x))(x)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return all(eqn.primitive.name != "custom_lin" for eqn in jaxprs.equations(jaxpr))


def diagonal(smooth: Smooth, point: Point) -> tuple[Tree, Array]:
    """Return the Hessian's diagonal, and whether measuring it met clearly negative curvature."""
    entries, concave, x = smooth._diagonal(point), jnp.bool_(False), point.x
    if entries is None:
        measure = _exact if optax.tree.size(x) <= _LARGEST_EXACT else _estimate
        if is_twice_differentiable(smooth, x):
            entries, concave = measure(hessian(smooth, x), x)
        else:
            entries, _ = measure(_differences(smooth, point), x)
    entries = jax.tree.map(lambda d: jnp.where(jnp.isfinite(d), jnp.abs(d), 0), entries)
    return entries, concave & (not smooth._is_convex)


def _differences(smooth: Smooth, point: Point) -> Product:
    """Return the Hessian's product by a finite difference, which is enough for a metric."""
    reach = tree.largest_modulus(point.x)
    reach = tree.epsilon(reach) ** (1 / 3) * jnp.where(reach > 0, reach, 1)

    def product(v: Tree) -> Tree:
        length = reach / tree.largest_modulus(v)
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


class _Sweep(Node):
    """The state of `_estimate` after some probes."""

    probes: Array
    roots: Array  # of D
    norms: Array  # the largest image of this sweep
    even: Array
    concave: Array


def _estimate(product: Product, x: Tree) -> tuple[Tree, Array]:
    """Equilibrate the Hessian from its products alone. Not differentiable.

    Each sweep measures the row norms of D^(−½) H D^(−½) with a few probes and folds them into D,
    which halves the orders of magnitude that separate D from the diagonal of H. It ends once the
    norms differ by no more than chance, which on a well-scaled problem is after one sweep.
    """
    flat, unravel = tree.ravel(jax.lax.stop_gradient(x))
    chance = min(1 / 16, 0.3 * flat.size ** (-1 / _PROBES))

    def measure(last: _Sweep) -> _Sweep:
        roots = jnp.where((last.roots > 0) & (last.roots < jnp.inf), last.roots, 1)
        v = jnp.where(tree.probe(flat, last.probes) < 0, -1, jnp.ones_like(flat))
        image = jax.lax.stop_gradient(tree.ravel(product(unravel(v / roots)))[0]) / roots
        norms = jnp.maximum(last.norms, jnp.abs(image))
        along, length, squares = tree.totals(v * image, image**2, norms**2)
        folds = (last.probes + 1) % _PROBES == 0
        even = ~jnp.any((norms > 0) & (norms < chance * jnp.sqrt(squares / flat.size)))
        return _Sweep(
            last.probes + 1,
            jnp.where(folds, roots * jnp.sqrt(norms), last.roots),
            jnp.where(folds, 0, norms),
            folds & even,
            last.concave | (along < -jnp.sqrt(flat.size * length) / 10),
        )

    no = jnp.bool_(False)
    first = _Sweep(jnp.int32(0), jnp.ones_like(flat), jnp.zeros_like(flat), no, no)
    last = while_loop(
        lambda state: ~state.even & (state.probes < _SWEEPS * _PROBES), measure, first
    )
    entries = jnp.where(jnp.isfinite(last.roots), last.roots**2, 0)
    entries = unravel(jnp.minimum(_RESOLUTION * entries, jnp.max(entries)))
    return jax.tree.map(lambda d: jnp.maximum(d.real, d.imag), entries), last.concave
