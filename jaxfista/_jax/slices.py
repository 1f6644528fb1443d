"""Work on a `vmap` batch in slices: small ones on a CPU, and as large as will fit elsewhere."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfista._jax.batching import over_members, repeat, when, widened, with_batch_rule
from jaxfista._jax.closure import compiled
from jaxfista._jax.sharding import spans_devices, varying_like
from jaxfista._jax.tree import Tree, fill, select

T = TypeVar("T")

SERIAL_PLATFORM = "cpu"
# The numbers in one slice: on a CPU they should stay in the cache, and elsewhere fit in memory.
_CACHED_NUMBERS, _MOST_NUMBERS = 2**14, 2**28
_MOST_ROWS = 1024  # that are mapped at once, since each may need much memory
_FEWEST_MEMBERS = 16  # Fewer would leave an accelerator idle.


def by_platform(serial: Callable[..., T], parallel: Callable[..., T], *args: Tree) -> T:
    """Call `serial` on a CPU, and elsewhere `parallel`, which does more work in fewer launches."""
    return jax.lax.platform_dependent(*args, default=parallel, **{SERIAL_PLATFORM: serial})


def mapped(fn: Callable[[Tree], T], rows: Tree) -> T:
    """Like `lax.map`. An accelerator takes many rows together."""
    in_turn = functools.partial(jax.lax.map, jax.jit(fn))
    return by_platform(in_turn, functools.partial(in_turn, batch_size=_MOST_ROWS), rows)


def repeat_at_most(most: int, count: Array, body: Callable[[Array, T], T], state: T) -> T:
    """Like `repeat`, for a `count` that is usually `most`, and never more.

    A GPU waits for the host at each trip of a loop, unless the compiler knows their number. So it
    takes `most` trips, and ignores the last few.
    """
    body = jax.jit(body, inline=True)  # It is traced once for both loops.

    def fixed(state: T) -> T:
        def trip(k: Array, old: T) -> T:
            return select(k < count, body(k, old), old)

        return jax.lax.fori_loop(np.int32(0), np.int32(most), trip, state)

    state = varying_like(state, lambda: (count, state))
    return by_platform(lambda state: repeat(count, body, state), fixed, state)


def where_needed(
    need: Any, change: Callable[[Tree, T], T], data: Tree, state: T, *, numbers: int, few: int = 0
) -> T:
    """Return `change(data, state)` if `need` is positive, and else the state.

    Of a batch only the members in need are gathered, the neediest first. Each needs room for
    `numbers`. A CPU takes `few` at a time, by default as many as its cache holds, so that they
    wait for few others.
    """
    few, change = few or max(_CACHED_NUMBERS // numbers, 1), compiled(change)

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
                chosen = order[k if count == 1 else jnp.minimum(places, wanted - 1)]
                own = jax.tree.map(lambda a, flag: a[chosen] if flag else a, (data, state), flags)
                parts = (change if count == 1 else over_members(change, flags))(*own)
                return jax.tree.map(lambda whole, part: whole.at[chosen].set(part), state, parts)

            return repeat(jax.lax.div(wanted + (count - 1), jnp.int32(count)), one_slice, state)

        wide = functools.partial(in_slices, max(_MOST_NUMBERS // numbers, _FEWEST_MEMBERS))
        if not isinstance(size, int) or size <= few:
            return wide(need, data, state)
        return by_platform(functools.partial(in_slices, few), wide, need, data, state)

    need = jnp.asarray(need).astype(jnp.float32)
    if spans_devices((data, state)):  # Gathering would move members between them.
        return alone(need, data, state)
    return with_batch_rule(alone, together, need, data, state)
