"""Loops that do not make a `vmap` batch pay for more than it must."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import Tree, flatten

S = TypeVar("S")

# Once only this share of a batch is left, it goes on alone; smaller batches are not worth it.
_STRAGGLERS, _SMALLEST_SPLIT = 8, 32


def while_loop(goes_on: Callable[[S], Array], body: Callable[[S], S], state: S) -> S:
    """Like `lax.while_loop`, and inside `shard_map` each part of the state may depend on any."""
    return jax.lax.while_loop(goes_on, body, varying_like(state, lambda: state))


def when(condition: Array, change: Callable[[S], S], state: S) -> S:
    """Apply `change` if `condition` holds.

    Under `vmap`, `lax.cond` would always run it. A loop runs it only if some member needs it.
    """

    def once(carry: tuple[Array, S]) -> tuple[Array, S]:
        # Without the barrier, the compiler may hoist the work out of the loop and always do it.
        flag, state = jax.lax.optimization_barrier(carry)
        return jnp.zeros_like(flag), change(state)

    return while_loop(lambda carry: carry[0], once, (condition, state))[1]


def over_members(fn: Callable[..., Any], batched: Tree) -> Callable[..., Any]:
    """Vectorise `fn` over the leaves of its arguments that `batched` marks."""
    axes = [0 if flag else None for flag in jax.tree.leaves(batched)]

    def mapped(*args: Tree) -> Any:
        leaves, structure = flatten(args)
        return jax.vmap(lambda *own: fn(*structure.unflatten(own)), axes)(*leaves)

    return mapped


def all_batched(tree: S) -> tuple[S, Tree]:
    """Return what a `custom_vmap` rule does when every output has a batch axis."""
    return tree, jax.tree.map(lambda _: True, tree)


def run_until(
    running: Callable[[S], Array],
    advance: Callable[[Tree, S], S],
    data: Tree,
    state: S,
    steps: Array,
    *,
    split: bool,
    watch: Callable[[Array, Tree, S], None] | None = None,
) -> S:
    """Apply `advance(data, state)` while `running(state)`, at most `steps` times.

    `vmap` would select between the whole old and new state at every pass. Here finished members
    keep stepping instead, so `advance` must itself hold on to their results. With `split`, the
    last few unfinished members are gathered and go on as a smaller batch.
    """

    def loop(
        body: Any, data: Tree, state: S, taken: Array, steps: Array, few: int
    ) -> tuple[Array, S]:
        def goes_on(carry: tuple[Array, S]) -> Array:
            return (carry[0] < steps) & (jnp.sum(running(carry[1])) > few)

        def one_pass(carry: tuple[Array, S]) -> tuple[Array, S]:
            if watch is not None:
                watch(carry[0], data, carry[1])
            return carry[0] + 1, body(data, carry[1])

        return while_loop(goes_on, one_pass, (taken, state))

    @custom_vmap
    def run(data: Tree, state: S, steps: Array) -> S:
        return loop(advance, data, state, jnp.int32(0), steps, 0)[1]

    @run.def_vmap
    def run_batch(size: int, batched: Tree, data: Tree, state: S, steps: Array) -> tuple[S, Tree]:
        def widen(leaf: Array, flag: bool) -> Array:
            return leaf if flag else jnp.broadcast_to(leaf, (size, *leaf.shape))

        state, everything = all_batched(jax.tree.map(widen, state, batched[1]))
        body, steps = over_members(advance, (batched[0], everything)), jnp.max(steps)
        few = size // _STRAGGLERS if split and size >= _SMALLEST_SPLIT else 0
        taken, state = loop(body, data, state, jnp.int32(0), steps, few)
        if few:
            chosen = jnp.argsort(~running(state))[:few]
            own_data, own_state = jax.tree.map(
                lambda a, flag: a[chosen] if flag else a, (data, state), (batched[0], everything)
            )
            _, rest = loop(body, own_data, own_state, taken, steps, 0)
            state = jax.tree.map(lambda whole, part: whole.at[chosen].set(part), state, rest)
        return state, everything

    return run(data, state, steps)
