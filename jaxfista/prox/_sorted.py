"""The sorted L1 norm of SLOPE."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfista._base.input import Checks, as_real, cast
from jaxfista._jax.batching import while_loop
from jaxfista._jax.node import Node, assign, replace
from jaxfista._jax.slices import by_platform
from jaxfista._jax.tree import Tree
from jaxfista.prox._base import Penalty, Weighted
from jaxfista.prox._checks import non_negative, one_array
from jaxfista.prox._entrywise import NonNegative

_LEAST_CAPACITY = 256


class SortedL1(Weighted):
    r"""$\Psi(x) = \sum_i w_i |x|_{(i)}$, where $|x|_{(1)} \ge |x|_{(2)} \ge \dots$ (SLOPE).

    Args:
        weight: A non-negative, non-increasing vector as long as x.

    Examples:
        >>> jf.prox.SortedL1([2.0, 1.0]).prox(jnp.array([3.5, -4.0]), 1.0).tolist()
        [2.25, -2.25]
    """

    weight: Array

    _exact_after = (NonNegative,)

    def __init__(self, weight: ArrayLike) -> None:
        assign(self, weight=as_real(weight, "weight"))

    def prox(self, v: Tree, step: Tree) -> Tree:
        v = jnp.asarray(v)
        thresholds, capacity = step * cast(self.weight, v.dtype), len(v) // 8
        if capacity < _LEAST_CAPACITY:
            return _shrink(v, thresholds)
        # Only an entry above the last threshold can survive, and those face the first thresholds.
        alive = ~(jnp.abs(v) <= thresholds[-1])

        def on_few() -> Array:
            (places,) = jnp.nonzero(alive, size=capacity, fill_value=len(v))
            few = _shrink(v.at[places].get(mode="fill", fill_value=0), thresholds[:capacity])
            return jnp.zeros_like(v).at[places].set(few, mode="drop")

        return jax.lax.cond(jnp.sum(alive) <= capacity, on_few, lambda: _shrink(v, thresholds))

    def value(self, x: Tree) -> Array:
        return jnp.sum(cast(self.weight, x.dtype) * _descending(jnp.abs(x)))

    def _checks(self, x: Tree) -> Checks:
        if np.shape(self.weight) != one_array(x, self, 1, real=True).shape:
            raise ValueError(f"`weight` has shape {np.shape(self.weight)}, but x has {x.shape}.")
        ordered = jnp.all(self.weight[1:] <= self.weight[:-1])
        message = "`weight` must be sorted from largest to smallest."
        return [*non_negative(self.weight, "weight"), (message, ordered)]

    _empties_rows = True

    def _rows(self, indices: Array, x: Array) -> Penalty:
        return replace(self, weight=self.weight[: len(indices)])


def block_means(values: Array, starts: Array) -> Array:
    """Replace each value by the mean of its block, where `starts` marks each block's first."""
    block = jnp.cumsum(starts.astype(jnp.int32)) - 1
    sums = jax.ops.segment_sum(values, block, len(values))
    return sums[block] / jax.ops.segment_sum(jnp.ones_like(values), block, len(values))[block]


@jax.custom_jvp
def _descending(sizes: Array) -> Array:
    """Sort non-negative numbers."""

    def as_integers(sizes: Array) -> Array:
        """On a CPU this is several times faster. A TPU cannot reinterpret a float64."""
        keys = jax.lax.bitcast_convert_type(sizes, np.dtype(f"int{8 * sizes.dtype.itemsize}"))
        return jax.lax.bitcast_convert_type(jnp.sort(keys, stable=False), sizes.dtype)

    return by_platform(as_integers, jnp.sort, sizes)[::-1]


_descending.defjvps(lambda change, _, sizes: change[jnp.argsort(sizes)[::-1]])


def _shrink(v: Array, thresholds: Array) -> Array:
    order = jnp.argsort(-jnp.abs(jax.lax.stop_gradient(v)))
    excess = jnp.abs(v)[order] - thresholds
    sizes = block_means(excess, _pool_violators(jax.lax.stop_gradient(excess)))
    sizes = jnp.zeros_like(v).at[order].set(jnp.where(sizes <= 0, 0, sizes))
    return jnp.where(v < 0, -sizes, sizes)


class _Pools(Node):
    starts: Array
    changed: Array


def _pool_violators(values: Array) -> Array:
    """Mark where the blocks of the nearest non-increasing sequence start, as far as it is positive.

    Each pass pools every pair of neighbours that is out of order. About ten passes are typical.
    """
    places = jnp.arange(len(values), dtype=jnp.int32)
    open_ = (places > 0) & (places <= jnp.max(jnp.where(values > 0, places, 0)))

    def pool(last: _Pools) -> _Pools:
        means = block_means(values, last.starts)
        rises = open_ & (jnp.roll(means, 1) < means)
        return _Pools(last.starts & ~rises, jnp.any(rises))

    first = _Pools(jnp.ones_like(open_), jnp.any(open_))
    return while_loop(lambda last: last.changed, pool, first).starts
