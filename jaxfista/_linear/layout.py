"""How the leaves of the user's x are joined into the one array that the solver works on."""

import math
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax.node import static
from jaxfista._jax.tree import Tree, flatten
from jaxfista._jax.vector import Parts
from jaxfista._linear.maps import LinearMap


class Layout(LinearMap):
    """The map from that array to the user's tree. This one is for an x that needs no joining.

    Both directions also serve a gradient or a metric, whose leaves may be scalars.
    """

    def split(self, x: Array) -> Tree:
        """Return the user's tree."""
        return x

    def join(self, tree: Tree) -> Array:
        """Return the one array."""
        return tree

    def apply(self, x: Array) -> Tree:
        return self.split(x)

    def adjoint(self, z: Tree, like: Array) -> Array:
        return self.join(z)


def layout_of(x: Tree, apart: bool) -> Layout:
    """Return the layout for a tree like x. Its leaves are kept `apart` if they may be sharded."""
    leaves, structure = flatten(x)
    if isinstance(x, jax.Array):
        return Layout()
    if apart or len(leaves) == 1:
        return _Untouched(structure)
    return _Flat(structure, tuple(a.shape for a in leaves), tuple(map(jnp.iscomplexobj, leaves)))


class _Untouched(Layout):
    """Each leaf keeps its shape, and so its sharding."""

    structure: Any = static()

    def split(self, x: Array) -> Tree:
        return self.structure.unflatten(jax.tree.leaves(x))

    def join(self, tree: Tree) -> Array:
        first, *others = jax.tree.leaves(tree)
        return cast(Array, Parts((first, *others))) if others else first


class _Flat(Layout):
    """One vector. If any leaf is complex it is too, and the real leaves' imaginary parts stay 0."""

    structure: Any = static()
    shapes: tuple[tuple[int, ...], ...] = static()
    is_complex: tuple[bool, ...] = static()

    def split(self, x: Array) -> Tree:
        parts = jax.lax.split(x, [math.prod(shape) for shape in self.shapes])
        leaves = zip(parts, self.shapes, self.is_complex, strict=True)
        return self.structure.unflatten(
            (part if is_complex else part.real).reshape(shape) for part, shape, is_complex in leaves
        )

    def join(self, tree: Tree) -> Array:
        parts = [*map(jnp.broadcast_to, jax.tree.leaves(tree), self.shapes)]
        dtype = next(filter(jnp.iscomplexobj, parts), parts[0]).dtype
        return jnp.concatenate([part.astype(dtype).ravel() for part in parts])


class LastRow(Layout):
    """The coefficients of a matrix, with the intercept as one more row."""

    structure: Any = static()
    shape: tuple[int, ...] = static()  # of the coefficients

    def split(self, x: Array) -> Tree:
        return self.structure.unflatten([x[:-1], x[-1]])

    def join(self, tree: Tree) -> Array:
        coef, intercept = jax.tree.leaves(tree)
        # Unlike a concatenation, padding assembles no sharded array on one device.
        rows, rest = self.shape[0], [(0, 0)] * len(self.shape[1:])
        last = jnp.broadcast_to(intercept, (1, *self.shape[1:]))
        coef = jnp.broadcast_to(coef, self.shape)
        return jnp.pad(coef, [(0, 1), *rest]) + jnp.pad(last, [(rows, 0), *rest])


class Through(LinearMap):
    """A map on the user's tree, as one on the joined array."""

    A: LinearMap
    layout: Layout

    def apply(self, x: Array) -> Array:
        return self.A.apply(self.layout.split(x))

    def adjoint(self, z: Array, like: Array) -> Array:
        return self.layout.join(self.A.adjoint(z, self.layout.split(like)))

    def column_sums(self, rows: Array, like: Array) -> Array | None:
        sums = self.A.column_sums(rows, self.layout.split(like))
        return None if sums is None else self.layout.join(sums)
