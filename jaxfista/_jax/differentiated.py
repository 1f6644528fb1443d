"""Work that only a derivative needs, and that any other program compiles away."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax.tree import Tree, jvp, moves

Function = Callable[..., Array]


def differentiated_as(careful: Function, quick: Function) -> Function:
    """Return `quick`, with the derivatives of `careful`, which has the same values."""
    fn = jax.custom_jvp(quick)

    def rule(primals: Tree, tangents: Tree) -> tuple[Array, Array]:
        return fn(*primals), jvp(lambda args: careful(*args), primals, tangents)

    fn.defjvp(rule, symbolic_zeros=True)
    return fn


def is_differentiated(tree: Tree) -> Array:
    """Say whether a derivative by any leaf is being taken. To the compiler this is a constant."""
    return _marker(tree) > 0


@jax.custom_jvp
def _marker(tree: Tree) -> Array:
    return jnp.float32(0)


_marker.defjvp(lambda _, change: (jnp.float32(moves(change)), jnp.float32(0)), symbolic_zeros=True)
