"""Penalties made of others: a different one on each part of x, or one that wraps another."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._base.input import Checks, cast
from jaxfista._jax import tree
from jaxfista._jax.node import replace
from jaxfista._jax.tree import Tree
from jaxfista._linear.structured import Part
from jaxfista.prox._base import ContinuationStage, Penalty
from jaxfista.prox._block import Affine, Block
from jaxfista.prox._piecewise import Piecewise


def _is_penalty(node: Any) -> bool:
    return isinstance(node, Penalty)


def _is_term(node: Any) -> bool:
    return node is None or _is_penalty(node)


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


class ByPart(Penalty):
    """A pytree of penalties that is a prefix of x."""

    parts: Tree

    def _map(self, method: Callable[..., Any], *trees: Tree) -> Tree:
        return jax.tree.map(method, self.parts, *trees, is_leaf=_is_penalty)

    def prox(self, v: Tree, step: Tree) -> Tree:
        return self._prox(v, jax.tree.broadcast(step, v))

    def _prox(self, v: Tree, steps: Tree) -> Tree:
        return self._map(lambda part, *own: part._prox(*own), v, steps)

    def value(self, x: Tree) -> Array:
        return jnp.asarray(optax.tree.sum(self._map(lambda part, own: part.value(own), x)))

    @property
    def _constrains(self) -> bool:  # type: ignore[override]
        return any(part._constrains for part in jax.tree.leaves(self.parts, _is_penalty))

    def _split(self, x: Tree) -> tuple[Penalty, list[Block]]:
        terms, structure = tree.flatten(self.parts, _is_penalty)
        try:
            parts = structure.flatten_up_to(x)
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

    def _times(self, factor: Array) -> Self:
        return replace(self, parts=self._map(lambda part: part._times(factor)))

    def _at_scale(self, scale: Array) -> Self:
        return replace(self, parts=self._map(lambda part: part._at_scale(scale)))

    def _at_stage(self, stage: ContinuationStage) -> Self:
        def relaxed(part: Penalty, slope: Tree, diagonal: Tree) -> Penalty:
            return part._at_stage(replace(stage, slope=slope, diagonal=diagonal))

        return replace(self, parts=self._map(relaxed, stage.slope, stage.diagonal))

    def _traced(self, x: Tree) -> Self:
        return replace(self, parts=self._map(lambda part, own: part._traced(own), x))

    def _bound(self, x: Tree) -> Penalty:
        return replace(self, parts=self._map(lambda part, own: part._bound(own), x))

    def _checks(self, x: Tree) -> Checks:
        checks: Checks = []
        self._map(lambda part, own: checks.extend(part._checks(own)), x)
        return checks

    def _pooled(self, diagonal: Tree) -> Tree:
        return self._map(lambda part, own: part._pooled(own), diagonal)

    def _memo(self, x: Tree, subgradient: Tree) -> Any:
        return self._map(lambda part, *own: part._memo(*own), x, subgradient)

    def _memo_anew(self, x: Tree, memo: Any) -> Any:
        return self._map(lambda part, *own: part._memo_anew(*own), x, memo)

    def _change(self, x: Tree, memo: Any, before: Tree, memo_before: Any) -> Tree:
        return self._map(lambda part, *own: part._change(*own), x, memo, before, memo_before)


class Wrapped(Penalty):
    """Another penalty as it is, for a subclass to change in part."""

    penalty: Penalty

    def _prox(self, v: Tree, steps: Tree) -> Tree:
        return self.penalty._prox(v, steps)

    def value(self, x: Tree) -> Array:
        return self.penalty.value(x)

    def _times(self, factor: Array) -> Self:
        return replace(self, penalty=self.penalty._times(factor))

    def _traced(self, x: Tree) -> Self:
        return replace(self, penalty=self.penalty._traced(x))

    def _bound(self, x: Tree) -> Penalty:
        return replace(self, penalty=self.penalty._bound(x))

    def _checks(self, x: Tree) -> Checks:
        return self.penalty._checks(x)

    def _pooled(self, diagonal: Tree) -> Tree:
        return self.penalty._pooled(diagonal)

    @property
    def _constrains(self) -> bool:  # type: ignore[override]
        return self.penalty._constrains

    @property
    def _empties_rows(self) -> bool:
        return self.penalty._empties_rows

    def _rows(self, indices: Array, x: Array) -> Penalty:
        return replace(self, penalty=self.penalty._rows(indices, x))


class OnPath(Wrapped):
    """A penalty at one scale of a path."""

    scale: Array

    def _bound(self, x: Tree) -> Penalty:
        return self.penalty._bound(x)._at_scale(
            tree.finite_part(cast(self.scale, tree.real_dtype(x)))
        )

    def _checks(self, x: Tree) -> Checks:
        usable = (self.scale >= 0) & (self.scale < jnp.inf)
        return [*self.penalty._checks(x), ("`scales` must be non-negative and finite.", usable)]


def with_free_row(penalty: Penalty, x: Array) -> Penalty:
    """Return the penalty on the array x and one more row, which is left free."""
    return penalty.with_free_row(x) if isinstance(penalty, Piecewise) else _AllButLast(penalty)


class _AllButLast(Wrapped):
    def _prox(self, v: Tree, steps: Tree) -> Tree:
        steps = jnp.broadcast_to(steps, v.shape)
        return v.at[:-1].set(self.penalty._prox(v[:-1], steps[:-1]))

    def value(self, x: Tree) -> Array:
        return self.penalty.value(x[:-1])

    def _pooled(self, diagonal: Tree) -> Tree:
        return diagonal.at[:-1].set(self.penalty._pooled(diagonal[:-1]))

    def _memo(self, x: Tree, subgradient: Tree) -> Any:
        return self.penalty._memo(x[:-1], subgradient[:-1])

    def _change(self, x: Tree, memo: Any, before: Tree, memo_before: Any) -> Tree:
        return self.penalty._change(x[:-1], memo, before[:-1], memo_before)

    def _at_stage(self, stage: ContinuationStage) -> Penalty:
        stage = replace(stage, slope=stage.slope[:-1], diagonal=stage.diagonal[:-1])
        return _AllButLast(self.penalty._at_stage(stage))

    def _rows(self, indices: Array, x: Array) -> Penalty:
        return _AllButLast(self.penalty._rows(indices[:-1], x[:-1]))
