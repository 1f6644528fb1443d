"""A residual with half as many digits again as the dtype has, by error-free splitting."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax.tree import epsilon

GAIN = 2.0**-10  # the most that is left of the rounding of a plain product


def residual(A: Array, x: Array, b: Array) -> Array:
    """Return Ax − b. Not differentiable."""
    coarse, rest = product(A, x)
    return (coarse - b) + rest


def product(A: Array, x: Array) -> tuple[Array, Array]:
    """Return two vectors whose sum is Ax. Not differentiable."""
    info, x = jnp.finfo(A.dtype), x[None]
    # Halves of the digits multiply exactly, and numbers on a coarse enough grid add exactly.
    A_high, x_high = (jax.lax.reduce_precision(v, info.nexp, info.nmant // 2) for v in (A, x))
    products = A_high * x_high
    total = jnp.sum(jnp.abs(products), axis=1, keepdims=True)
    grid = 4 * epsilon(A) * jax.lax.reduce_precision(jnp.where(total > 0, total, 1), info.nexp, 0)
    coarse = jnp.round(products / grid) * grid
    rest = (products - coarse) + (A_high * (x - x_high) + (A - A_high) * x)
    return jnp.sum(coarse, axis=1), jnp.sum(rest, axis=1)
