"""Work that only a derivative needs, and that any other program compiles away."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax.tree import Tree, moves


def is_differentiated(tree: Tree) -> Array:
    """Say whether a derivative by any leaf is being taken. To the compiler this is a constant."""
    return _marker(tree) > 0


@jax.custom_jvp
def _marker(tree: Tree) -> Array:
    return jnp.float32(0)


_marker.defjvp(lambda _, change: (jnp.float32(moves(change)), jnp.float32(0)), symbolic_zeros=True)
