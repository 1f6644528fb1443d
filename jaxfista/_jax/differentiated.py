"""Work that only a derivative needs, and that any other program compiles away."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax.precision import full_precision
from jaxfista._jax.tree import Tree, jvp, moves


def is_differentiated(tree: Tree) -> Array:
    """Say whether a derivative by any leaf is being taken. To the compiler this is a constant."""
    return _marker(tree) > 0


@jax.custom_jvp
def _marker(tree: Tree) -> Array:
    return jnp.float32(0)


_marker.defjvp(lambda _, change: (jnp.float32(moves(change)), jnp.float32(0)), symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def changing_as(fn: Callable[[Tree], Tree], data: Tree, value: Tree) -> Tree:
    """Return `value`, which is `fn(data)`. Only a derivative traces that."""
    return value


@full_precision
def _changing_as_jvp(fn: Callable[[Tree], Tree], primals: Any, tangents: Any) -> tuple[Tree, Tree]:
    return changing_as(fn, *primals), jvp(fn, primals[0], tangents[0])


changing_as.defjvp(_changing_as_jvp, symbolic_zeros=True)
