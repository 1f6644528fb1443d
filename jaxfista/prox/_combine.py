"""A different penalty on each part of x, and a penalty at one scale of a path."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._base.input import Checks, cast
from jaxfista._jax import tree
from jaxfista._jax.tree import Tree
from jaxfista._linear.structured import Part
from jaxfista.prox._base import Combination, Penalty, is_penalty
from jaxfista.prox._block import Affine, Block
from jaxfista.prox._piecewise import Piecewise


def _is_term(node: Any) -> bool:
    return node is None or is_penalty(node)


def as_penalty(penalty: Any) -> Penalty:
    """Accept a term, None, or a pytree of those."""
    if _is_term(penalty):
        return Piecewise() if penalty is None else penalty
    for leaf in jax.tree.leaves(penalty, is_leaf=_is_term):
        if not _is_term(leaf):
            raise TypeError(
                "`penalty` must be a term such as prox.L1(0.1), None, or a pytree of those, but it "
                f"holds {leaf!r:.60}. Wrap a function in prox.Custom or prox.Projection."
            )
    return ByPart(jax.tree.map(as_penalty, penalty, is_leaf=_is_term))


class ByPart(Combination):
    """A pytree of penalties that is a prefix of x."""

    parts: Tree

    def _shares(self, x: Tree) -> list[Tree]:
        return tree.flatten(self.parts, is_penalty)[1].flatten_up_to(x)

    def _map(self, method: Any, *trees: Tree) -> Tree:
        return jax.tree.map(method, self.parts, *trees, is_leaf=is_penalty)

    def _prox(self, v: Tree, steps: Tree) -> Tree:
        return self._map(lambda part, *own: part._prox(*own), v, steps)

    def value(self, x: Tree) -> Array:
        return jnp.asarray(optax.tree.sum(self._map(lambda part, own: part.value(own), x)))

    def _pooled(self, diagonal: Tree) -> Tree:
        return self._map(lambda part, own: part._pooled(own), diagonal)

    def _split(self, x: Tree) -> tuple[Penalty, list[Block]]:
        terms, structure = tree.flatten(self.parts, is_penalty)
        try:
            parts = self._shares(x)
        except ValueError:
            raise ValueError(
                f"`penalty` has structure {structure}, which is not a prefix of that of x, "
                f"{jax.tree.structure(x)}. Give each part a term, or None to leave it free."
            ) from None
        # A part with no numbers stands in for its term, and so takes no part in anything.
        splits: list[tuple[Tree, list[Block]]] = [
            term._split(part) if jax.tree.leaves(part) else (part, [])
            for term, part in zip(terms, parts, strict=True)
        ]
        blocks = [
            block.after(Affine(Part(structure, index)))
            for index, (_, own) in enumerate(splits)
            for block in own
        ]
        return ByPart(structure.unflatten([exact for exact, _ in splits])), blocks


class OnPath(Combination):
    """A penalty at one scale of a path. Fitting it to x applies the scale."""

    penalty: Penalty
    scale: Array

    def _fitted(self, x: Tree) -> Penalty:
        scale = tree.finite_part(cast(self.scale, tree.real_dtype(x)))
        return self.penalty._fitted(x)._at_scale(scale)

    def _checks(self, x: Tree) -> Checks:
        usable = (self.scale >= 0) & (self.scale < jnp.inf)
        return [*super()._checks(x), ("`scales` must be non-negative and finite.", usable)]
