"""Keeping a failed member of a batch out of the gradient of whatever the batch shares.

Its cotangent is zero, but even 0·NaN is NaN. So its derivative is taken with the numbers of a
member that did not fail, and what the members share is never copied.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxfista._jax.closure import Closure
from jaxfista._jax.tree import fill, flatten

T = TypeVar("T")


def masked(ok: Array, tree: T) -> T:
    """Replace a member's numbers unless it is `ok`: by another's, or by ones if all have failed."""
    leaves, structure = flatten(tree)
    places = [i for i, a in enumerate(leaves) if jnp.issubdtype(jnp.result_type(a), jnp.inexact)]
    fixed = jax.lax.stop_gradient([jnp.asarray(leaves[i]) for i in places])
    for i, keep, other in zip(places, *_stand_ins(ok, fixed), strict=True):
        leaves[i] = jnp.where(keep, leaves[i], other)

    def keeping_type(old: Any, new: Any) -> Any:
        # A traced function fixes which of its arguments differ across the devices of a shard_map.
        if not isinstance(old, Closure):
            return new
        return jax.tree.map(lambda a, b: b if jax.typeof(a) == jax.typeof(b) else a, old, new)

    new = structure.unflatten(leaves)
    return jax.tree.map(keeping_type, tree, new, is_leaf=lambda node: isinstance(node, Closure))


@custom_vmap
def _stand_ins(ok: Array, leaves: list[Array]) -> tuple[list[Array], list[Array]]:
    """Return whether to keep each leaf, and what to put in its place."""
    return [ok for _ in leaves], [jnp.ones_like(leaf) for leaf in leaves]


@_stand_ins.def_vmap
def _stand_ins_in_batch(size: Any, batched: Any, ok: Array, leaves: list[Array]) -> Any:
    own, ok = batched[1], jnp.broadcast_to(ok, (size,))

    def of_first(leaf: Array) -> Array:
        if isinstance(size, int) and not size:
            return jnp.ones(leaf.shape[1:], leaf.dtype)
        return leaf.at[jax.lax.argmax(ok, 0, jnp.int32)[None]].get(mode="promise_in_bounds")[0]

    first = [of_first(leaf) if flag else leaf for leaf, flag in zip(leaves, own, strict=True)]
    keep, others = _stand_ins(jnp.any(ok), first)
    others = [jnp.where(*choice) for choice in zip(keep, first, others, strict=True)]
    keep = [ok if flag else shared for shared, flag in zip(keep, own, strict=True)]
    return (keep, others), (own, fill(own, False))


def zero_unless(ok: Array, tree: T) -> T:
    """Replace a member's numbers by zeros unless it is `ok`."""
    return jax.tree.map(lambda a: jnp.where(ok, a, 0), tree)
