"""The group Lasso penalty."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfista._base.input import Checks, as_real, cast, is_traced
from jaxfista._jax import tree
from jaxfista._jax.node import assign, replace
from jaxfista._jax.tree import Tree
from jaxfista._linear import by_row
from jaxfista.prox._base import Penalty, Weighted
from jaxfista.prox._checks import non_negative, one_array
from jaxfista.prox._entrywise import L1, NonNegative


class GroupL2(Weighted):
    r"""$\Psi(x) = \sum_g w_g \|x_g\|_2$.

    Args:
        weight: A non-negative scalar, or a vector indexed by group number.
        groups: The group number of each entry of x, or of each row. Groups may be uneven and
            unsorted. By default each row of a matrix is a group, as in the multi-task Lasso.

    Examples:
        >>> jf.prox.GroupL2(2.5, [1, 0, 1]).prox(jnp.array([3.0, 2.0, 4.0]), 1.0).tolist()
        [1.5, 0.0, 2.0]
    """

    weight: Array
    groups: Array | None

    _exact_after = (L1, NonNegative)

    def __init__(self, weight: ArrayLike, groups: ArrayLike | None = None) -> None:
        weight = as_real(weight, "weight")
        if np.ndim(weight) > 1:
            raise ValueError(
                f"`weight` must be a scalar or a vector, not shape {np.shape(weight)}."
            )
        if groups is not None:
            checked = as_real(groups, "groups")  # which would round very large labels
            groups = checked if is_traced(checked) else np.asarray(groups)
            if not np.ndim(groups) or not jnp.issubdtype(groups.dtype, jnp.integer):
                raise TypeError("`groups` must hold one integer for each entry or row of x.")
            if not is_traced(groups):
                groups = _numbered(groups, weight)
        assign(self, weight=weight, groups=groups)

    def prox(self, v: Tree, step: Tree) -> Tree:
        norms = tree.safe_sqrt(self._sums(tree.product(v, v)))
        lengths, reach = self._spread(norms, v), step * self._spread(self._weights(v), v)
        dropped = (lengths <= reach) & (reach > 0)
        return jnp.where(dropped, 0, tree.times(1 - reach / jnp.where(lengths == 0, 1, lengths), v))

    def _prox(self, v: Tree, steps: Tree) -> Tree:
        return self.prox(v, steps)

    def value(self, x: Tree) -> Array:
        return jnp.sum(self._weights(x) * tree.safe_sqrt(self._sums(tree.product(x, x))))

    def _pooled(self, diagonal: Tree) -> Tree:
        if not jnp.ndim(diagonal):
            return diagonal
        rows = jnp.max(diagonal, axis=self._trailing(diagonal))
        pooled = jax.ops.segment_max(
            rows.ravel(), self._ids(diagonal).ravel(), self._count(diagonal)
        )
        return jnp.broadcast_to(self._spread(pooled, diagonal), diagonal.shape)

    def _checks(self, x: Tree) -> Checks:
        x = one_array(x, self)
        if self.groups is None and x.ndim < 2:
            raise ValueError("`groups` is needed unless x is a matrix whose rows are the groups.")
        ids = self._ids(x)
        if ids.shape != x.shape[: ids.ndim]:
            raise ValueError(f"`groups` has shape {ids.shape}, but x has shape {x.shape}.")
        if self.groups is None and np.shape(self.weight) not in ((), ids.shape):
            raise ValueError(
                f"`weight` must be a scalar or have one entry for each of {len(x)} rows."
            )
        inside = jnp.all((ids >= 0) & (ids < self._count(x)))
        message = "`groups` must be numbered from 0, below the number of weights or of entries."
        return [*non_negative(self.weight, "weight"), (message, inside)]

    @property
    def _empties_rows(self) -> bool:  # type: ignore[override]
        return self.groups is None or self.groups.ndim == 1

    def _rows(self, indices: Array, x: Array) -> Penalty:
        if self.groups is None:
            return replace(self, weight=self._weights(x)[indices])
        # Each group is numbered anew by its first row, so that no array outgrows the set.
        ids, places = self._ids(x)[indices], jnp.arange(len(indices), dtype=jnp.int32)
        first = jnp.full(self._count(x), len(indices), jnp.int32).at[ids].min(places)
        return replace(self, weight=self._weights(x)[ids], groups=first[ids])

    def _ids(self, x: Array) -> Array:
        return jnp.arange(len(x)) if self.groups is None else jnp.asarray(self.groups)

    def _count(self, x: Array) -> int:
        return np.size(self.weight) if np.ndim(self.weight) else self._ids(x).size

    def _weights(self, x: Array) -> Array:
        return jnp.broadcast_to(cast(self.weight, tree.real_dtype(x)), (self._count(x),))

    def _trailing(self, x: Array) -> tuple[int, ...]:
        return tuple(range(self._ids(x).ndim, x.ndim))

    def _sums(self, entries: Array) -> Array:
        rows = jnp.sum(entries, axis=self._trailing(entries))
        if self.groups is None:
            return rows
        return jax.ops.segment_sum(rows.ravel(), self.groups.ravel(), self._count(entries))

    def _spread(self, by_group: Array, x: Array) -> Array:
        return by_row(by_group if self.groups is None else by_group[self.groups], x)


def _numbered(groups: Any, weight: Any) -> Any:
    """Number the groups from 0 with no gaps, as a vector of weights needs them to be already."""
    labels, numbers = np.unique(groups, return_inverse=True)
    if np.ndim(weight) and not np.array_equal(labels, np.arange(len(weight))):
        raise ValueError(
            f"`weight` has {len(weight)} entries, so `groups` must use the numbers 0 to "
            f"{len(weight) - 1}. Give one weight for each group, not for each entry."
        )
    return numbers.reshape(groups.shape).astype(np.int32)
