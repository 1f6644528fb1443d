"""Loops that do not make a `vmap` batch pay for more than it must."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxfista._jax.closure import programs
from jaxfista._jax.node import Node
from jaxfista._jax.precision import full_precision
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import Tree, fill, flatten, select

S = TypeVar("S")
T = TypeVar("T")

_SYMBOLIC = 1024  # the size assumed of a batch whose size is not known while tracing


def while_loop(goes_on: Callable[[S], Array], body: Callable[[S], S], state: S) -> S:
    """Like `lax.while_loop`, and inside `shard_map` each part of the state may depend on any."""
    state = varying_like(state, lambda: state)
    return jax.lax.while_loop(goes_on, lambda old: varying_like(body(old), lambda: old), state)


class _Counted(Node):
    k: Array
    state: Any


def repeat(count: Any, body: Callable[[Array, S], S], state: S) -> S:
    """Like `while_loop`, with `body(k, state)` for each k below `count`."""
    first = varying_like(_Counted(jnp.int32(0), state), lambda: count)
    return while_loop(
        lambda old: old.k < count, lambda old: _Counted(old.k + 1, body(old.k, old.state)), first
    ).state


def when(condition: Array, change: Callable[[S], S], state: S) -> S:
    """Apply `change` if `condition` holds.

    Under `vmap`, `lax.cond` would always run it. Here it runs only if some member needs it.
    """
    return jax.lax.cond(
        highest(condition),
        lambda old: only_where(condition, change(old), old),
        lambda old: old,
        varying_like(state, lambda: (condition, state)),
    )


@custom_vmap
def only_where(condition: Array, new: Tree, old: Tree) -> Tree:
    """Return `new`, given that `condition` holds. Under `vmap` it may hold for only some."""
    return varying_like(new, lambda: old)


@only_where.def_vmap
def _only_where_in_batch(size: Any, batched: Tree, *args: Tree) -> tuple[Tree, Tree]:
    if not batched[0]:  # It then holds for all of them.
        new, old = (widened(*pair, size) for pair in zip(args[1:], batched[1:], strict=True))
        return only_where(args[0], new, old), fill(new, True)
    return over_members(select, batched)(*args), fill(args[1], True)


@custom_vmap
def for_each_member(state: Tree, cause: Tree) -> Tree:
    """Return `state`, and under `vmap` of it or of `cause`, a copy of all of it for each member.

    JAX traces a batched loop again whenever it finds that more of the state differs by member.
    """
    return state


@for_each_member.def_vmap
def _for_each_member_in_batch(size: Any, batched: Tree, state: Tree, cause: Tree) -> Tree:
    return for_each_member(widened(state, batched[0], size), cause), fill(state, True)


@custom_vmap
def highest(value: Array) -> Array:
    """Return `value`, or under `vmap`, the highest of any member. True is higher than False."""
    return value


@highest.def_vmap
def _highest_in_batch(size: int, batched: Any, value: Array) -> tuple[Array, bool]:
    return highest(jnp.max(value, initial=0)), False


def over_members(fn: Callable[..., Any], batched: Tree) -> Callable[..., Any]:
    """Vectorise `fn` over the leaves of its arguments that `batched` marks."""
    axes = [0 if flag else None for flag in jax.tree.leaves(batched)]

    def mapped(*args: Tree) -> Any:
        leaves, structure = flatten(args)
        return jax.vmap(lambda *own: fn(*structure.unflatten(own)), axes)(*leaves)

    return mapped


def widened(tree: T, batched: Tree, size: Any) -> T:
    """Give a batch axis to the leaves that have none."""
    return jax.tree.map(
        lambda a, flag: a if flag else jnp.broadcast_to(a, (size, *a.shape)), tree, batched
    )


def with_batch_rule(alone: Callable[..., T], together: Callable[..., T], *args: Tree) -> T:
    """Return `alone(*args)`, or under `vmap`, `together(size, batched, *args)` on the whole batch.

    `batched` marks the leaves that have a batch axis. Nothing may be differentiated or captured.
    """
    # A batching rule cannot see the name of its axis, which a user's collective needs.
    if any(program.unchecked_axes for program in programs(args)):
        return alone(*args)
    ruled = custom_vmap(lambda *args: alone(*args))

    @ruled.def_vmap
    @full_precision
    def rule(size: Any, batched: Tree, *args: Tree) -> tuple[T, Tree]:
        if isinstance(size, int) and not size:
            empty = [
                jax.ShapeDtypeStruct(a.shape[flag:], a.dtype)
                for a, flag in zip(*map(jax.tree.leaves, (args, batched)), strict=True)
            ]
            shapes = jax.eval_shape(alone, *flatten(args)[1].unflatten(empty))
            result = jax.tree.map(lambda a: jnp.zeros((0, *a.shape), a.dtype), shapes)
        else:
            result = together(size, batched, *args)
        return result, fill(result, True)

    return ruled(*args)


def known(size: Any) -> int:
    """Return the size of a batch, or a typical one if it is symbolic."""
    return size if isinstance(size, int) else _SYMBOLIC
