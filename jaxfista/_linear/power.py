"""The norm of a positive semidefinite map, by the power method."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.batching import repeat
from jaxfista._jax.node import Node
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import Tree


class _Power(Node):
    v: Tree
    length: Array


def largest_eigenvalue(product: Callable[[Tree], Tree], start: Tree, steps: int) -> Array:
    """Return an estimate from below."""

    def step(_: Array, last: _Power) -> _Power:
        v = product(last.v)
        length = jnp.sqrt(*tree.totals(tree.products(v, v)))
        factor = 1 / jnp.where(length == 0, 1, length)
        return _Power(jax.tree.map(lambda leaf: tree.times(factor, leaf), v), length)

    first = _Power(start, jnp.ones((), tree.real_dtype(start)))
    return repeat(steps, step, varying_like(first, lambda: product(start))).length
