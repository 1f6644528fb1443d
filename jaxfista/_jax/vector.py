"""The solver's x as one array, and what stands in for that array on a mesh.

Concatenating sharded arrays would gather them. So there the leaves of x stay apart, as `Parts`.
That has the operators of an array, and the functions below and in `tree` accept it as one.
"""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.node import Node


class Parts(Node):
    """Several arrays that act as their concatenation."""

    arrays: tuple[Array, ...]

    __array_ufunc__ = None  # so that NumPy's scalars leave an operator to this class

    @property
    def size(self) -> int:
        """The number of entries."""
        return sum(array.size for array in self.arrays)


def entrywise(fn: Callable[..., Any]) -> Callable[..., Array]:
    """Let a function that acts on each entry alone take `Parts` for any of its arguments."""

    def lifted(*args: Any) -> Any:
        counts = [len(a.arrays) for a in args if isinstance(a, Parts)]
        if not counts:
            return fn(*args)
        columns = [a.arrays if isinstance(a, Parts) else counts[0] * [a] for a in args]
        return Parts(tuple(map(fn, *columns)))

    return lifted


def _reflected(binary: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda a, b: binary(b, a)


for _name in ("neg", "abs", "invert", "pow", "lt", "le", "gt", "ge", "eq", "ne"):
    setattr(Parts, f"__{_name}__", entrywise(getattr(operator, f"__{_name}__")))
for _name in ("add", "sub", "mul", "truediv", "and", "or"):
    setattr(Parts, f"__{_name}__", entrywise(_binary := getattr(operator, f"__{_name}__")))
    setattr(Parts, f"__r{_name}__", entrywise(_reflected(_binary)))

where, isfinite, real = entrywise(jnp.where), entrywise(jnp.isfinite), entrywise(jnp.real)
maximum, minimum, fmin = entrywise(jnp.maximum), entrywise(jnp.minimum), entrywise(jnp.fmin)
sqrt, log = entrywise(jnp.sqrt), entrywise(jnp.log)
zeros_like, ones_like = entrywise(jnp.zeros_like), entrywise(jnp.ones_like)
# A real factor times an array that may be complex.
times = entrywise(tree.times)


@entrywise
def broadcast_like(value: Array, like: Array) -> Array:
    """Give a scalar, or a metric that is constant along some axes, an entry for each of `like`."""
    return jnp.broadcast_to(value, like.shape)


@entrywise
def as_real(x: Array) -> Array:
    """Return a real array as it is, and a complex one with a first axis for its two parts."""
    return jnp.stack([x.real, x.imag]) if jnp.iscomplexobj(x) else x


@entrywise
def from_real(parts: Array, like: Array) -> Array:
    """Undo `as_real`."""
    return jax.lax.complex(*parts) if jnp.iscomplexobj(like) else parts
