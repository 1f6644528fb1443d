"""Sets that limit the number of non-zero entries, or of singular values. They are not convex."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._base.input import Checks, as_count
from jaxfista._jax import tree
from jaxfista._jax.node import assign, replace
from jaxfista._jax.tree import Tree
from jaxfista.prox._base import ContinuationStage, Set
from jaxfista.prox._checks import one_array
from jaxfista.prox._entrywise import NonNegative
from jaxfista.prox._spectral import truncated


class _Limited(Set):
    count: Array
    _name = ""

    _traits = Set._traits._replace(convex=False)

    def _assign(self, count: Any) -> None:
        whole = isinstance(count, jax.Array) and not count.ndim
        whole = whole and jnp.issubdtype(count.dtype, jnp.integer)
        assign(self, count=count if whole else as_count(count, self._name, least=0))

    def _checks(self, x: Tree) -> Checks:
        return [(f"`{self._name}` must not be negative.", self.count >= 0)]

    def _first(self, size: int) -> Array:
        """Say which of so many places are kept."""
        return jnp.arange(size, dtype=jnp.int32) < jnp.asarray(self.count).astype(jnp.int32)

    def _at_stage(self, stage: ContinuationStage) -> Self:
        # The count grows, so that what enters is chosen by what the others leave unexplained.
        count = jnp.asarray(self.count).astype(stage.left.dtype)
        return replace(self, count=jnp.ceil(count * (1 - stage.left)).astype(jnp.int32))


class TopK(_Limited):
    """The set of x with at most `k` non-zeros, over all its entries. It is not convex.

    Examples:
        >>> jf.prox.TopK(1).prox(jnp.array([1.0, -2.0]), 1.0).tolist()
        [0.0, -2.0]
    """

    _name = "k"

    _exact_after = (NonNegative,)

    def __init__(self, k: int) -> None:
        self._assign(k)

    def prox(self, v: Tree, step: Tree) -> Tree:
        return self._prox(v, tree.fill(v, 1.0))

    def _prox(self, v: Tree, steps: Tree) -> Tree:
        sizes = jax.tree.map(
            lambda a, step: jnp.abs(a) * jax.lax.rsqrt(tree.times(step, jnp.ones_like(a.real))),
            v,
            steps,
        )
        flat, unravel = tree.ravel(jax.lax.stop_gradient(sizes))
        kept = (
            jnp.zeros_like(flat)
            .at[jnp.argsort(-flat)]
            .set(self._first(flat.size).astype(flat.dtype))
        )
        return jax.tree.map(
            lambda a, own: jnp.where((own > 0) | jnp.isnan(a), a, 0), v, unravel(kept)
        )

    def _pooled(self, diagonal: Tree) -> Tree:
        return diagonal


class LowRank(_Limited):
    """The set of matrices of at most this `rank`. It is not convex.

    Examples:
        >>> abs(jf.prox.LowRank(1).prox(jnp.diag(jnp.array([1.0, 2.0])), 1.0)).tolist()
        [[0.0, 0.0], [0.0, 2.0]]
    """

    _name = "rank"

    def __init__(self, rank: int) -> None:
        self._assign(rank)

    def prox(self, v: Tree, step: Tree) -> Tree:
        return truncated(jnp.asarray(v), self._first(min(one_array(v, self, 2).shape)))

    def _checks(self, x: Tree) -> Checks:
        one_array(x, self, 2)
        return super()._checks(x)
