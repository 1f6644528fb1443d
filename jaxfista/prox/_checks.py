"""What penalties require of their own numbers, and of x."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._base.input import Checks
from jaxfista._jax import tree
from jaxfista._jax.tree import Tree


def non_negative(value: Tree, name: str, *, finite: bool = True) -> Checks:
    """Require a weight or a radius to be usable. NaN fails."""
    usable = tree.every(lambda w: (w >= 0) & jnp.isfinite(w) if finite else w >= 0, value)
    return [(f"`{name}` must be non-negative{' and finite' if finite else ', not NaN'}.", usable)]


def one_array(x: Tree, penalty: object, ndim: int | None = None, *, real: bool = False) -> Array:
    """Require the penalty's part of x to be one array."""
    fits = isinstance(x, jax.Array) or hasattr(x, "__array__")
    if not fits or ndim not in (None, jnp.ndim(x)) or (real and jnp.iscomplexobj(x)):
        kind = f"one {'real ' * real}array" + ("" if ndim is None else f" with ndim={ndim}")
        raise ValueError(
            f"`penalty` {type(penalty).__name__} acts on {kind}, but x is "
            f"{jax.tree.map(jax.typeof, x)}. Give a pytree of penalties to choose a part of x."
        )
    return jnp.asarray(x)


def fitted_axes(
    given: tuple[int, ...] | None, shape: tuple[int, ...], name: str
) -> tuple[int, ...]:
    """Return the axes in order and counted from the first. None stands for all."""
    given = tuple(range(len(shape))) if given is None else given
    axes = sorted({a % len(shape) for a in given if -len(shape) <= a < len(shape)})
    if not axes or len(axes) != len(given):
        raise ValueError(
            f"{name} must name different axes of x, and at least one, but they are {given} and x "
            f"has shape {shape}."
        )
    return tuple(axes)


def require_real(x: Tree, penalty: object) -> None:
    """Refuse a complex x."""
    if tree.is_complex(x):
        raise TypeError(f"`penalty` {type(penalty).__name__} needs a real x.")
