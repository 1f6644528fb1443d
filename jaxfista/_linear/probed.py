"""A positive definite map, formed from its products and solved. Each needs room for `numbers`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.sharding import varying_like
from jaxfista._linear import factor

Product = Callable[[Array], Array]

_MOST_NUMBERS = 2**22  # in the products that are taken at once
_SHIFT_ROUNDINGS = 8  # that are added to the diagonal, so that the factorisation cannot fail


def solve_densely(product: Product, rhs: Array, numbers: int) -> Array:
    """Solve by Cholesky's method."""
    return factor.solve_factored(_factorised(_columns(product, rhs, numbers), 0), rhs)


def solve_by_roots(product: Product, rows: Product, rhs: Array, numbers: int) -> Array:
    """Solve (H + AᵀA)x = rhs without forming AᵀA, given the products with H and with A."""
    both = _columns(lambda v: jnp.concatenate([product(v), rows(v)]), rhs, numbers)
    H, columns = jnp.split(both, [len(rhs)], axis=1)
    root = _factorised(H, _SHIFT_ROUNDINGS * tree.epsilon(rhs) * tree.peak(columns) ** 2)
    return factor.solve_factored(factor.qr(jnp.hstack([columns, root]).T, mode="r").T, rhs)


def _columns(product: Product, like: Array, numbers: int) -> Array:
    """Return the transpose of the map's matrix."""
    size = len(like)
    slices = -(-size * numbers // _MOST_NUMBERS)
    places = jnp.arange(slices * -(-size // slices), dtype=jnp.int32).reshape(slices, -1)
    column = jax.vmap(lambda j: product(jnp.where(tree.only(j, like), 1, jnp.zeros_like(like))))
    return jax.lax.collapse(jax.lax.map(column, varying_like(places, lambda: like)), 0, 2)[:size]


def _factorised(H: Array, least: Array | float) -> Array:
    shift = _SHIFT_ROUNDINGS * tree.epsilon(H) * (tree.peak(H) + least)
    return factor.cholesky(H + shift * jnp.eye(len(H), dtype=H.dtype))
