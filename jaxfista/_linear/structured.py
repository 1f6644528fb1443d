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


class LeadingRows(LinearMap):
    """All of an array but its last row."""

    def apply(self, x: Array) -> Array:
        return x[:-1]

    def adjoint(self, z: Array, like: Array) -> Array:
        return jnp.concatenate([z, jnp.zeros_like(like[-1:])])


class Differences(LinearMap):
    """Forward differences, zero at the far edge: a list with an array like x for each axis."""

    axes: tuple[int, ...] = static()

    def apply(self, x: Array) -> Any:
        return [jnp.where(_inside(x, axis), _shifted(x, axis, 1) - x, 0) for axis in self.axes]

    def adjoint(self, z: Any, like: Array) -> Array:
        inner = [jnp.where(_inside(like, axis), a, 0) for a, axis in zip(z, self.axes, strict=True)]
        parts = [_shifted(a, axis, -1) - a for a, axis in zip(inner, self.axes, strict=True)]
        return sum(parts[1:], parts[0])


def _inside(x: Array, axis: int) -> Array:
    return jax.lax.broadcasted_iota(jnp.int32, x.shape, axis) < x.shape[axis] - 1


def _shifted(x: Array, axis: int, by: int) -> Array:
    """Return x[i + by] along the axis, with zeros beyond its ends."""
    padding = [(-by, by, 0) if own == axis else (0, 0, 0) for own in range(x.ndim)]
    return jax.lax.pad(x, jnp.zeros((), x.dtype), padding)
