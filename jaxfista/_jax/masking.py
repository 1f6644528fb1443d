"""A failed solve has a NaN derivative if its result is used, and otherwise exactly none.

The cotangent of a member that is masked out is zero, but even 0·NaN is NaN, which would reach
whatever the batch shares. So its derivative is taken with the numbers of a member that did not
fail, and what the members share is never copied.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxfista._jax.closure import Closure
from jaxfista._jax.precision import full_precision
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import Tree, fill, flatten, moves, moving_part, ravel

T = TypeVar("T")
R = TypeVar("R")


def guarded(fn: Callable[[T], R], ok: Array, data: T) -> R:
    """Return `fn(data)`. Unless `ok`, its derivative by all the data is NaN, if it is used."""
    result: R = _guarded(fn, ok, data)
    return result


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guarded(fn: Callable[[Tree], Tree], ok: Array, data: Tree) -> Tree:
    # In a batch, a result must differ by member wherever its tangent does.
    return jax.tree.map(lambda a: jnp.where(ok, a, a) if _is_inexact(a) else a, fn(data))


@full_precision
def _guarded_jvp(fn: Callable[[Tree], Tree], primals: Any, tangents: Any) -> tuple[Tree, Tree]:
    ok, data = primals
    moving = [leaf for leaf in jax.tree.leaves(tangents[1]) if moves(leaf)]

    def spoilt(change: Array) -> Array:
        if not _is_inexact(change):
            return change
        totals = (jnp.sum(ravel(jnp.sum(leaf))[0]).astype(change.dtype) for leaf in moving)
        # A cotangent that is itself NaN comes from 0·NaN, where a masked result was squared.
        return jax.lax.custom_linear_solve(
            lambda v: varying_like(v, lambda: ok),
            jnp.where(ok, change, sum(totals, jnp.zeros((), change.dtype))),
            lambda _, v: jnp.where(ok, v, jnp.nan),
            lambda _, v: jnp.where(ok, v, jnp.where(abs(v) > 0, jnp.nan, jnp.zeros_like(v))),
        )

    return _guarded(fn, *primals), jax.tree.map(spoilt, masked_jvp(fn, ok, data, tangents[1]))


_guarded.defjvp(_guarded_jvp, symbolic_zeros=True)


def masked_jvp(fn: Callable[[T], R], ok: Array, data: T, tangent: T) -> R:
    """Return the change of `fn(data)`, or zero unless `ok`. The tangent may hold symbolic zeros."""
    at, start, changes = moving_part(lambda own: fn(masked(ok, own)), data, tangent)
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return zero_unless(ok, jax.jvp(at, (start,), (changes,))[1])
    # A traced function sums over the devices by itself, before its arguments could be masked.
    linear = jax.linearize(at, start)[1]
    return zero_unless(ok, _keeping_types(linear, masked(ok, linear))(changes))


def masked(ok: Array, tree: T) -> T:
    """Unless a member is `ok`, give its numbers no tangent, and the values of one that is."""
    leaves, structure = flatten(tree)
    places = [i for i, a in enumerate(leaves) if _is_inexact(a)]
    fixed = jax.lax.stop_gradient([jnp.asarray(leaves[i]) for i in places])
    for i, keep, other in zip(places, *_stand_ins(ok, fixed), strict=True):
        leaves[i] = jnp.where(keep, leaves[i], other)

    def keeping_type(old: Any, new: Any) -> Any:
        # A traced function fixes which of its arguments differ across the devices of a shard_map.
        return _keeping_types(old, new) if isinstance(old, Closure) else new

    new = structure.unflatten(leaves)
    return jax.tree.map(keeping_type, tree, new, is_leaf=lambda node: isinstance(node, Closure))


def _keeping_types(old: T, new: T) -> T:
    return jax.tree.map(lambda a, b: b if jax.typeof(a) == jax.typeof(b) else a, old, new)


def _is_inexact(leaf: Any) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)


@custom_vmap
def _stand_ins(ok: Array, leaves: list[Array]) -> tuple[list[Array], list[Array]]:
    """Return whether to keep each leaf, and what to put in its place."""
    # If all have failed, no NaN can pass the tangents' mask, unless other devices sum it up first.
    is_summed = bool(jax.sharding.get_abstract_mesh().manual_axes)
    return [ok for _ in leaves], [jnp.ones_like(leaf) if is_summed else leaf for leaf in leaves]


@_stand_ins.def_vmap
def _stand_ins_in_batch(size: Any, batched: Any, ok: Array, leaves: list[Array]) -> Any:
    own, ok = batched[1], jnp.broadcast_to(ok, (size,))

    def of_first(leaf: Array) -> Array:
        if isinstance(size, int) and not size:
            return jnp.ones(leaf.shape[1:], leaf.dtype)
        place = jax.lax.argmax(ok, 0, jnp.int32)[None]
        return jnp.asarray(leaf).at[place].get(mode="promise_in_bounds")[0]

    first = [of_first(leaf) if flag else leaf for leaf, flag in zip(leaves, own, strict=True)]
    keep, others = _stand_ins(jnp.any(ok), first)
    others = [jnp.where(*choice) for choice in zip(keep, first, others, strict=True)]
    keep = [ok if flag else shared for shared, flag in zip(keep, own, strict=True)]
    return (keep, others), (own, fill(own, False))


def zero_unless(ok: Array, tree: T) -> T:
    """Replace a member's numbers by zeros unless it is `ok`."""
    return jax.tree.map(lambda a: jnp.where(ok, a, 0) if _is_inexact(a) else a, tree)
