"""Products with a function of a large dense matrix, taken a block of its rows at a time.

A CPU would first write the function of the whole matrix to fresh memory, which takes as long as ten
products. An accelerator fuses the two, and takes the matrix whole.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax.sharding import spans_devices
from jaxfista._jax.slices import by_platform

_NUMBERS, _FEWEST_BLOCKS = 2**17, 8


def summed(fn: Callable[[Array, Array], Array], A: Array, weights: Array, least: int = 8) -> Array:
    """Return `fn(A, weights)`, a weighted sum over the rows. A block has at `least` so many."""

    def in_blocks(size: int) -> Array:
        def part(start: Array) -> Array:
            # The last block reaches back into the one before it.
            again = jnp.arange(size, dtype=start.dtype) < start + size - len(A)
            own = _block(weights, start, size)
            own = jnp.where(jnp.expand_dims(again, range(1, own.ndim)), 0, own)
            return fn(_block(A, start, size), own)

        return jnp.sum(jax.lax.map(part, jnp.arange(0, len(A), size, jnp.int32)), axis=0)

    return _where_it_pays(in_blocks, lambda: fn(A, weights), (A, weights), least)


def _block(rows: Array, start: Array, size: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(rows, start, size, allow_negative_indices=False)


def _where_it_pays(
    in_blocks: Callable[[int], Array],
    whole: Callable[[], Array],
    arrays: tuple[Array, ...],
    least: int,
) -> Array:
    height = len(arrays[0])
    if not isinstance(arrays[0].size, int) or spans_devices(arrays):
        return whole()
    size = max(least, _NUMBERS * height // arrays[0].size)
    if height < _FEWEST_BLOCKS * size:
        return whole()
    return by_platform(lambda: in_blocks(size), whole)
