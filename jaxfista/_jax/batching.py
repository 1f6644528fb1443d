"""Loops that do not make a `vmap` batch pay for more than it must."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxfista._jax.closure import programs
from jaxfista._jax.kernels import with_few_kernels
from jaxfista._jax.node import Node
from jaxfista._jax.precision import full_precision
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import Tree, flatten

S = TypeVar("S")
T = TypeVar("T")

# Once only this share of a batch is left, it goes on alone; smaller batches are not worth it.
_STRAGGLERS, _SMALLEST_SPLIT = 8, 128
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


def packed_loop(goes_on: Callable[[S], Array], body: Callable[[S], S], state: S) -> S:
    """Like `while_loop`, but the scalars travel together: each array costs a kernel a pass."""
    pack, unpack = _packing(state, 0)
    last = while_loop(lambda s: goes_on(unpack(s)), lambda s: pack(body(unpack(s))), pack(state))
    return jax.lax.stop_gradient(unpack(last))


def _packing(like: S, ndim: int) -> tuple[Callable[[S], Any], Callable[[Any], S]]:
    """Return the map that stacks the leaves with `ndim` axes, by dtype, and its inverse."""
    leaves, structure = flatten(like)
    dtypes = [jnp.result_type(leaf) for leaf in leaves]
    groups: dict[Any, list[int]] = {}
    for i, (leaf, dtype) in enumerate(zip(leaves, dtypes, strict=True)):
        if jnp.ndim(leaf) == ndim:
            groups.setdefault(jnp.dtype("int32") if dtype.kind == "b" else dtype, []).append(i)
    others = [i for i, leaf in enumerate(leaves) if jnp.ndim(leaf) != ndim]

    def pack(state: S) -> Any:
        own = structure.flatten_up_to(state)
        stacks = [
            jax.lax.concatenate(
                [
                    jax.lax.expand_dims(jax.lax.convert_element_type(own[i], dtype), [0])
                    for i in group
                ],
                0,
            )
            for dtype, group in groups.items()
        ]
        return stacks, [own[i] for i in others]

    def unpack(packed: Any) -> S:
        own = dict(zip(others, packed[1], strict=True))
        for stack, group in zip(packed[0], groups.values(), strict=True):
            for row, i in enumerate(group):
                own[i] = jax.lax.convert_element_type(
                    jax.lax.index_in_dim(stack, row, keepdims=False), dtypes[i]
                )
        return structure.unflatten([own[i] for i in range(len(leaves))])

    return pack, unpack


def when(condition: Array, change: Callable[[S], S], state: S) -> S:
    """Apply `change` if `condition` holds.

    Under `vmap`, `lax.cond` would always run it. Here it runs only if some member needs it.
    """
    needed = anywhere(condition)
    state = varying_like(state, lambda: (condition, state))

    def changed(state: S) -> S:
        return jax.tree.map(lambda new, old: jnp.where(condition, new, old), change(state), state)

    return jax.lax.cond(needed, changed, lambda state: state, state)


@custom_vmap
def anywhere(condition: Array) -> Array:
    """Say whether `condition` holds, or under `vmap`, whether it does for any member."""
    return condition


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return anywhere(jnp.any(condition)), False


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
        return result, jax.tree.map(lambda _: True, result)

    return ruled(*args)


def undifferentiated(fn: Callable[..., T], *args: Tree) -> T:
    """Return `fn(*args)` with no derivative, and in few kernels. `fn` may capture nothing."""

    def together(size: Any, batched: Tree, *args: Tree) -> T:
        return with_few_kernels(over_members(fn, batched), [(size,)], *args)

    alone = functools.partial(with_few_kernels, fn, [])
    return with_batch_rule(alone, together, *jax.lax.stop_gradient(args))


def known(size: Any) -> int:
    """Return the size of a batch, or a typical one if it is symbolic."""
    return size if isinstance(size, int) else _SYMBOLIC


def batch_sizes(size: Any) -> list[Any]:
    """Return the size of a batch, and that of its stragglers if they go on alone."""
    return (
        [size, size // _STRAGGLERS] if isinstance(size, int) and size >= _SMALLEST_SPLIT else [size]
    )


def run_until(
    running: Callable[[S], Array],
    advance: Callable[[Tree, S], S],
    data: Tree,
    state: S,
    *,
    split: bool,
    brief: bool,
    watch: Callable[[Tree, S], None] | None = None,
) -> S:
    """Apply `advance(data, state)` while `running(state)`.

    `vmap` would select between the whole old and new state at every pass. Here finished members
    keep stepping instead, so `advance` must itself leave them as they are. With `split`, the last
    few unfinished members are gathered and go on as a smaller batch. A `brief` loop takes too few
    passes to repay gathering its scalars.
    """

    def alone(data: Tree, state: S) -> S:
        def one_pass(state: S) -> S:
            if watch is not None:
                watch(data, state)
            return advance(data, state)

        loop = functools.partial(packed_loop, running, one_pass)
        return loop(state) if brief else with_few_kernels(loop, [()], state)

    def together(size: Any, batched: Tree, data: Tree, state: S) -> S:
        state = widened(state, batched[1], size)
        flags = batched[0], jax.tree.map(lambda _: True, state)
        body = over_members(advance, flags)

        def loop(data: Tree, state: S, few: int) -> S:
            pack, unpack = _packing(state, 1)

            def one_pass(packed: Any) -> Any:
                if watch is not None:
                    watch(data, unpack(packed))
                return pack(body(data, unpack(packed)))

            return unpack(
                while_loop(
                    lambda packed: jnp.sum(running(unpack(packed))) > few, one_pass, pack(state)
                )
            )

        few = batch_sizes(size)[1:] if split else []
        state = loop(data, state, sum(few))
        if few:
            chosen = jax.lax.top_k(running(state).astype(jnp.float32), few[0])[1]
            own = jax.tree.map(lambda a, flag: a[chosen] if flag else a, (data, state), flags)
            state = jax.tree.map(
                lambda whole, part: whole.at[chosen].set(part), state, loop(own[0], own[1], 0)
            )
        return state

    return with_batch_rule(alone, together, data, state)
