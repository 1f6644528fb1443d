"""Factorisations of a batch, taken one at a time where LAPACK could otherwise hang.

Before 0.12, jaxlib may share a batched call among the threads of a CPU and wait for them. Two
such calls that run at once can each wait for ever for the threads that the other holds.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jaxlib
from jax.custom_batching import custom_vmap

from jaxfista._jax.batching import over_members, widened
from jaxfista._jax.tree import fill

CAN_HANG = jaxlib.version.__version_info__ < (0, 12)


def serial(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Return `fn` such that under `vmap` only its derivative makes a batched call."""
    if not CAN_HANG:
        return fn
    differentiable = jax.custom_jvp(_in_turn(fn))
    differentiable.defjvp(functools.partial(jax.jvp, fn))
    return differentiable


def _in_turn(fn: Callable[..., Any]) -> Callable[..., Any]:
    ruled = custom_vmap(lambda *arrays: fn(*arrays))

    @ruled.def_vmap
    def rule(size: Any, batched: Any, *arrays: Any) -> Any:
        def one_by_one(*arrays: Any) -> Any:
            return jax.lax.map(lambda own: ruled(*own), widened(arrays, tuple(batched), size))

        together = over_members(fn, batched)
        if not batched[0]:  # Right-hand sides that share a matrix are one call, and no batch.
            result = _in_turn(together)(*arrays)
        else:
            result = jax.lax.platform_dependent(*arrays, cpu=one_by_one, default=together)
        return result, fill(result, True)

    return lambda *arrays: ruled(*arrays)
