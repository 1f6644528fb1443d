"""The sorted L1 norm of SLOPE."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfista._input import Checks, as_real, cast
from jaxfista._jax.node import Node, assign
from jaxfista._jax.tree import Tree
from jaxfista.prox._base import Penalty, non_negative, one_array


class SortedL1(Penalty):
    r"""$\Psi(x) = \sum_i w_i |x|_{(i)}$, where $|x|_{(1)} \ge |x|_{(2)} \ge \dots$ (SLOPE).

    Args:
        weight: A non-negative, non-increasing vector as long as x.

    Examples:
        >>> jf.prox.SortedL1([2.0, 1.0]).prox(jnp.array([3.5, -4.0]), 1.0).tolist()
        [2.25, -2.25]
    """

    weight: Array

    _constrains = False
    _exact_after = frozenset({"NonNegative"})

    def __init__(self, weight: ArrayLike) -> None:
        assign(self, weight=as_real(weight, "weight"))

    def prox(self, v: Tree, step: Tree) -> Tree:
        order = jnp.argsort(-jnp.abs(jax.lax.stop_gradient(v)))
        excess = jnp.abs(v)[order] - step * cast(self.weight, v.dtype)
        sizes = block_means(excess, _pool_violators(jax.lax.stop_gradient(excess)))
        sizes = jnp.zeros_like(v).at[order].set(jnp.where(sizes <= 0, 0, sizes))
        return jnp.where(v < 0, -sizes, sizes)

    def value(self, x: Tree) -> Array:
        return jnp.sum(cast(self.weight, x.dtype) * jnp.sort(jnp.abs(x))[::-1])

    def _checks(self, x: Tree) -> Checks:
        if np.shape(self.weight) != one_array(x, self, 1, real=True).shape:
            raise ValueError(f"`weight` has shape {np.shape(self.weight)}, but x has {x.shape}.")
        ordered = jnp.all(self.weight[1:] <= self.weight[:-1])
        message = "`weight` must be sorted from largest to smallest."
        return [*non_negative(self.weight, "weight"), (message, ordered)]


def block_means(values: Array, starts: Array) -> Array:
    """Replace each value by the mean of its block, where `starts` marks each block's first."""
    block = jnp.cumsum(starts.astype(jnp.int32)) - 1
    sums = jax.ops.segment_sum(values, block, len(values))
    return sums[block] / jax.ops.segment_sum(jnp.ones_like(values), block, len(values))[block]


class _Stack(Node):
    """The blocks of the fit to values[:read]."""

    read: Array
    height: Array
    starts: Array
    means: Array


def _pool_violators(values: Array) -> Array:
    """Mark where the blocks of the nearest non-increasing sequence start, in linear time."""
    n = len(values)

    def must_merge(stack: _Stack) -> Array:
        return (stack.height > 1) & (stack.means[stack.height - 2] < stack.means[stack.height - 1])

    def advance(stack: _Stack) -> _Stack:
        merge, top = must_merge(stack), stack.height - 1
        first, middle = stack.starts[top - 1], stack.starts[top]
        share = (stack.read - middle).astype(values.dtype) / (stack.read - first).astype(
            values.dtype
        )
        pooled = stack.means[top - 1] + share * (stack.means[top] - stack.means[top - 1])
        slot = jnp.where(merge, top - 1, top + 1)
        return _Stack(
            read=jnp.where(merge, stack.read, stack.read + 1),
            height=slot + 1,
            starts=stack.starts.at[slot].set(jnp.where(merge, first, stack.read)),
            means=stack.means.at[slot].set(jnp.where(merge, pooled, values[stack.read])),
        )

    starts = jnp.zeros_like(values, jnp.int32)
    stack = jax.lax.while_loop(
        lambda stack: (stack.read < n) | must_merge(stack),
        advance,
        _Stack(starts[0], starts[0], starts, jnp.zeros_like(values)),
    )
    used = jnp.arange(n, dtype=jnp.int32) < stack.height
    return jnp.zeros_like(values, bool).at[jnp.where(used, stack.starts, 0)].set(True)
