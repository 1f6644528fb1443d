"""A penalty that has an exact prox, on an affine image of x. The solver gives it multipliers."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._base.input import Checks, cast
from jaxfista._jax import tree
from jaxfista._jax.node import Node, replace, static
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import Tree
from jaxfista._linear import LinearMap


class Affine(Node):
    """x ↦ Dx + offset."""

    D: LinearMap
    offset: Array | None = None
    term: int | None = static(default=None)  # the place of its `Composed` among the user's terms

    def __call__(self, x: Tree) -> Tree:
        z = self.D.apply(x)
        if self.offset is None:
            return z
        dtype = self.offset.dtype if jnp.iscomplexobj(self.offset) else z.dtype
        return z.astype(dtype) + self.offset.astype(dtype)


class Block(Node):
    """k(Dx + c), where D and c come from applying `maps` in turn."""

    penalty: Any  # a Penalty, which is itself defined in terms of blocks
    maps: tuple[Affine, ...] = ()

    def after(self, first: Affine) -> Self:
        """Return the block on first(x)."""
        return replace(self, maps=(first, *self.maps))

    def image(self, x: Tree) -> Tree:
        """Return Dx + c."""
        return self._stages(x)[-1]

    def linear(self, x: Tree) -> Tree:
        """Return Dx."""
        return self._linear().image(x)

    def adjoint(self, p: Tree, like: Tree) -> Tree:
        """Return Dᴴp."""
        for own, before in zip(self.maps[::-1], self._stages(like)[-2::-1], strict=True):
            p = own.D.adjoint(p, before)
        return p

    def duals(self, p: Tree, x: Tree) -> list[tuple[int, Tree]]:
        """Return what the multipliers p add to those of the user's terms, each with its place."""
        stages = self._stages(x)
        for i, own in enumerate(self.maps, 1):
            if own.term is not None:
                return [(own.term, replace(self, maps=self.maps[i:]).adjoint(p, stages[i]))]
        return self.penalty.duals(stages[-1], p)

    def value(self, x: Tree) -> Array:
        """Return k(Dx + c), where a set counts as zero."""
        return jnp.asarray(self.penalty.value(self.image(x)), tree.real_dtype(x))

    def traced(self, x: Tree) -> Self:
        """Return the block with nothing hidden in Python. Its maps already are."""
        return replace(self, penalty=self.penalty._traced(self.like_image(x)))

    def fitted(self, x: Tree) -> tuple[Self, Checks]:
        """Return the block at the precision of x, and what must hold of it."""
        *inputs, z = (block := self.cast(x))._stages(x)
        message = "`D` must be linear. Move a constant into `offset`."
        pairs = zip(block.maps, inputs, strict=True)
        checks = [(message, holds) for own, given in pairs for _, holds in own.D.checks(given)]
        return replace(block, penalty=self.penalty._fitted(z)), checks + self.penalty._checks(z)

    def like_image(self, x: Tree) -> Tree:
        """Return zeros of the type of Dx + c, without computing it."""
        shapes = jax.eval_shape(lambda x: self.cast(x).image(x), x)
        zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
        return varying_like(zeros, lambda: (x, self.maps))

    def cast(self, x: Tree) -> Self:
        dtype = tree.real_dtype(x)
        return replace(
            self,
            maps=tuple(
                replace(a, D=a.D.cast(dtype), offset=cast(a.offset, dtype)) for a in self.maps
            ),
        )

    def _linear(self) -> Self:
        maps = (Affine(a.D, jax.tree.map(jnp.zeros_like, a.offset)) for a in self.maps)
        return replace(self, maps=tuple(maps))

    def _stages(self, x: Tree) -> list[Tree]:
        stages = [x]
        for own in self.maps:
            stages.append(own(stages[-1]))
        return stages
