"""The matrix of a map that is known only by its products."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.sharding import varying_like
from jaxfista._linear import factor
from jaxfista._linear.conjugate import Product

_MOST_NUMBERS = 2**22  # in the products that are taken at once
_SHIFT_ROUNDINGS = 8  # that are added to the diagonal, so that the factorisation cannot fail


def columns_of(product: Product, like: Array, numbers: int) -> Array:
    """Return the transpose of any map's matrix. Each product needs room for so many `numbers`."""
    size = len(like)
    slices = -(-size * numbers // _MOST_NUMBERS)
    places = jnp.arange(slices * -(-size // slices), dtype=jnp.int32).reshape(slices, -1)
    column = jax.vmap(lambda j: product(jnp.where(tree.only(j, like), 1, jnp.zeros_like(like))))
    return jax.lax.collapse(jax.lax.map(column, varying_like(places, lambda: like)), 0, 2)[:size]


def factorised(product: Product, like: Array, numbers: int) -> Array:
    """Return the Cholesky factor."""
    H = columns_of(product, like, numbers)
    shift = _SHIFT_ROUNDINGS * tree.epsilon(H) * tree.peak(H)
    return factor.cholesky(H + shift * jnp.eye(len(H), dtype=H.dtype))
