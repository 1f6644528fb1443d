"""Maps that need no numbers: a part of x, and the differences between its neighbours."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._jax.node import static
from jaxfista._jax.tree import Tree
from jaxfista._linear.maps import LinearMap


class Part(LinearMap):
    """The subtree of x at one leaf of a prefix."""

    prefix: Any = static()
    index: int = static()

    def apply(self, x: Tree) -> Tree:
        return self.prefix.flatten_up_to(x)[self.index]

    def adjoint(self, z: Tree, like: Tree) -> Tree:
        parts = self.prefix.flatten_up_to(optax.tree.zeros_like(like))
        return self.prefix.unflatten([*parts[: self.index], z, *parts[self.index + 1 :]])


class Differences(LinearMap):
    """Forward differences, zero at the far edge: a list with an array like x for each axis."""

    axes: tuple[int, ...] = static()

    def apply(self, x: Array) -> Any:
        return [_padded(jnp.diff(x, axis=axis), axis, 0, 1) for axis in self.axes]

    def adjoint(self, z: Any, like: Array) -> Array:
        parts = []
        for own, axis in zip(z, self.axes, strict=True):
            inner = jax.lax.slice_in_dim(own, 0, -1, axis=axis)
            parts.append(_padded(inner, axis, 1, 0) - _padded(inner, axis, 0, 1))
        return sum(parts[1:], parts[0])


def _padded(x: Array, axis: int, before: int, after: int) -> Array:
    return jnp.pad(x, [(before, after) if own == axis else (0, 0) for own in range(x.ndim)])
