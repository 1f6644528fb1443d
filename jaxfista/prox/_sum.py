"""Any sum of penalties: as much as has an exact prox, and a block for each other part."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxfista._input import Checks
from jaxfista._jax.node import replace
from jaxfista._jax.tree import Tree
from jaxfista.prox._base import Penalty, no_exact_prox
from jaxfista.prox._block import Block
from jaxfista.prox._piecewise import Piecewise


class Sum(Penalty):
    """A sum that has no exact prox."""

    terms: tuple[Penalty, ...]

    def prox(self, v: Tree, step: Tree) -> Tree:
        raise no_exact_prox("`prox`")

    def value(self, x: Tree) -> Array:
        return jnp.asarray(sum(term.value(x) for term in self.terms))

    @property
    def _summands(self) -> tuple[Penalty, ...]:
        return tuple(own for term in self.terms for own in term._summands)

    def _split(self, x: Tree) -> tuple[Penalty, list[Block]]:
        parts, blocks = zip(*(term._split(x) for term in self._summands), strict=True)
        groups: list[Penalty] = []
        for term in sorted((t for part in parts for t in summands(part)), key=lambda t: t._rank):
            sums = (group + term for group in groups)
            found = next(((i, s) for i, s in enumerate(sums) if not isinstance(s, Sum)), None)
            if found is None:
                groups.append(term)
            else:
                groups[found[0]] = found[1]
        exact = groups[0] if groups else Piecewise()
        exact = Uniform(exact) if any(isinstance(part, Uniform) for part in parts) else exact
        return exact, [*map(Block, groups[1:]), *(block for own in blocks for block in own)]


class Uniform(Penalty):
    """A penalty on entries that share their units, as pixels do, and so should share a step."""

    penalty: Penalty

    def _prox(self, v: Tree, steps: Tree) -> Tree:
        return self.penalty._prox(v, steps)

    def value(self, x: Tree) -> Array:
        return self.penalty.value(x)

    def _traced(self, x: Tree) -> Self:
        return replace(self, penalty=self.penalty._traced(x))

    def _bound(self, x: Tree) -> Penalty:
        return replace(self, penalty=self.penalty._bound(x))

    def _checks(self, x: Tree) -> Checks:
        return self.penalty._checks(x)


def summands(exact: Penalty) -> tuple[Penalty, ...]:
    """Return the terms of what `_split` has left exact, which may be none."""
    exact = exact.penalty if isinstance(exact, Uniform) else exact
    return () if isinstance(exact, Piecewise) else exact._summands
