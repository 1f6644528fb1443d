"""Keeping a failed member of a batch out of the gradient of whatever the batch shares."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax.closure import Closure

T = TypeVar("T")

_LARGEST_COPIED = 4096


def masked(ok: Array, tree: T) -> T:
    """Replace a member's numbers by ones unless it is `ok`, since even 0·NaN is NaN.

    Of a large matrix, which each member would get a copy of, only what is not finite is replaced.
    """

    def mask(leaf: Any) -> Any:
        if not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
            return leaf
        large = jnp.ndim(leaf) > 1 and jnp.size(leaf) > _LARGEST_COPIED
        return jnp.where(~jnp.isnan(leaf) if large else ok, leaf, 1)

    def keeping_type(leaf: Any) -> Any:
        # A traced function fixes which of its arguments differ across the devices of a shard_map.
        new = mask(leaf)
        return new if jax.typeof(new) == jax.typeof(leaf) else leaf

    def visit(node: Any) -> Any:
        return jax.tree.map(keeping_type, node) if isinstance(node, Closure) else mask(node)

    return jax.tree.map(visit, tree, is_leaf=lambda node: isinstance(node, Closure))


def zero_unless(ok: Array, tree: T) -> T:
    """Replace a member's numbers by zeros unless it is `ok`."""
    return jax.tree.map(lambda a: jnp.where(ok, a, 0), tree)
