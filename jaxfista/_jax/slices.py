"""Work on a `vmap` batch in slices: small ones on a CPU, and as large as will fit elsewhere."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax.batching import over_members, repeat, when, widened, with_batch_rule
from jaxfista._jax.kernels import with_few_kernels
from jaxfista._jax.sharding import spans_devices
from jaxfista._jax.tree import Tree, fill, flatten

T = TypeVar("T")

_MOST_NUMBERS, _FEWEST_MEMBERS = 2**28, 16  # in one slice of a batch on an accelerator
SERIAL_PLATFORM = "cpu"


def _most_members(numbers: int) -> int:
    return max(_MOST_NUMBERS // numbers, _FEWEST_MEMBERS)


def member_by_member(fn: Callable[..., T], numbers: int, *args: Tree) -> T:
    """Return `fn(*args)`, which needs room for `numbers` and a varying count of passes.

    On a CPU, a batch takes its members in turn, so that each stays in the cache and waits for no
    other. That would leave an accelerator idle, so there it runs in slices as large as will fit.
    """

    def together(size: Any, batched: Tree, *args: Tree) -> T:
        (leaves, structure), flags = flatten(args), jax.tree.leaves(batched)

        def member(own: dict[int, Array]) -> T:
            return fn(*structure.unflatten([own.get(i, leaf) for i, leaf in enumerate(leaves)]))

        def in_slices(own: dict[int, Array]) -> T:
            most = _most_members(numbers)
            if not isinstance(size, int) or size <= most:
                return jax.vmap(member)(own)
            return jax.lax.map(member, own, batch_size=most)

        in_turn = {SERIAL_PLATFORM: lambda own: jax.lax.map(member, own)}
        own = {i: leaf for i, leaf in enumerate(leaves) if flags[i]}
        return jax.lax.platform_dependent(own, default=in_slices, **in_turn)

    return with_batch_rule(fn, together, *args)


def where_needed(
    need: Array, change: Callable[[Tree, T], T], data: Tree, state: T, *, few: int, numbers: int = 1
) -> T:
    """Return `change(data, state)` if `need` is positive, and else the state.

    Of a batch only the members in need are gathered, the neediest first. A CPU takes `few` at a
    time, so that they stay in the cache and wait for few others. Each needs room for `numbers`.
    """

    def alone(need: Array, data: Tree, state: T) -> T:
        return when(need > 0, functools.partial(change, data), state)

    def together(size: Any, batched: Tree, need: Array, data: Tree, state: T) -> T:
        need, state = widened((need, state), (batched[0], batched[2]), size)
        flags = batched[1], fill(state, True)

        def in_slices(count: int, need: Array, data: Tree, state: T) -> T:
            if not isinstance(size, int) or size <= count:
                return over_members(alone, (True, *flags))(need, data, state)

            order, wanted = jnp.argsort(-need).astype(jnp.int32), jnp.sum(need > 0, dtype=jnp.int32)

            def one_slice(k: Array, state: T) -> T:
                places = k * count + jnp.arange(count, dtype=jnp.int32)
                chosen = order[jnp.minimum(places, wanted - 1)]
                own = jax.tree.map(lambda a, flag: a[chosen] if flag else a, (data, state), flags)
                parts = with_few_kernels(over_members(change, flags), [(count,)], *own)
                return jax.tree.map(lambda whole, part: whole.at[chosen].set(part), state, parts)

            return repeat(jax.lax.div(wanted + (count - 1), jnp.int32(count)), one_slice, state)

        wide = functools.partial(in_slices, _most_members(numbers))
        if not isinstance(size, int) or size <= few:
            return wide(need, data, state)
        narrow = {SERIAL_PLATFORM: functools.partial(in_slices, few)}
        return jax.lax.platform_dependent(need, data, state, default=wide, **narrow)

    if need.dtype == bool:
        need = need.astype(jnp.float32)
    if spans_devices((data, state)):  # Gathering would move members between them.
        return alone(need, data, state)
    return with_batch_rule(alone, together, need, data, state)
