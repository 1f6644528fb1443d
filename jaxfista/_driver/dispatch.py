"""Telling a solve how it is called: alone or in a batch, and eagerly or under `jit`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxfista._base.input import is_traced
from jaxfista._base.status import RUNNING
from jaxfista._jax.batching import (
    known,
    over_members,
    with_batch_rule,
)
from jaxfista._jax.node import replace
from jaxfista._jax.sharding import spans_devices
from jaxfista._jax.tree import Tree, nodes_of
from jaxfista._linear import Matrix
from jaxfista._methods.base import Setting

T = TypeVar("T")


def in_setting(solve: Callable[..., T], setting: Setting, *args: Tree) -> T:
    """Return `solve(setting, *args)` with no derivative, where the setting tells of any batch."""

    def together(size: Any, batched: Tree, *args: Tree) -> T:
        shares = not any(jax.tree.leaves(nodes_of(Matrix, batched)))
        batch = replace(setting, batch=known(size), shares_matrix=shares)
        return over_members(functools.partial(solve, batch), batched)(*args)

    args = jax.lax.stop_gradient(args)
    return with_batch_rule(functools.partial(solve, setting), together, *args)


def lazily(solve: Callable[..., T], setting: Setting, *args: Tree) -> T:
    """Return `solve(setting, *args)`. An eager call compiles the fallback only if it reaches it."""
    setting = replace(setting, spread=setting.spread or spans_devices(args))
    # Under `jit` even a constant is traced, whatever the arguments are.
    if not (setting.progress or any(map(is_traced, jax.tree.leaves((args, jax.device_put(0)))))):
        result: Any = solve(replace(setting, compiles_fallback=False), *args)
        if RUNNING not in jax.device_get(result.status):
            return result
    return solve(setting, *args)
