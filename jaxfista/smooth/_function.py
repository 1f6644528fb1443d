"""A function with its data as arguments."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxfista._base.input import owned
from jaxfista._jax.closure import Closure
from jaxfista._jax.leaves import hide
from jaxfista._jax.node import assign
from jaxfista.smooth._base import Plain


class Function(Plain):
    r"""$h(x) = \mathrm{fn}(x, *\mathrm{args})$.

    A plain function works as a term too. This form also traces Python numbers, so that changing
    them does not recompile, and can be passed through `jax.jit` and `jax.vmap` as a pytree.

    Args:
        fn: A convex, differentiable function that returns a real scalar.
        *args: Pytrees of arrays and numbers. Anything else in them, such as a string or a function,
            is passed on as it is.

    Examples:
        >>> h = jf.smooth.Function(lambda x, t: 0.5 * (t * x - 8.0) ** 2, 2.0)
        >>> print(f"{jf.solve(h, x0=0.0).x:.3f}")
        4.000
    """

    def __init__(self, fn: Callable[..., Array], *args: Any) -> None:
        if not callable(fn):
            raise TypeError(f"`fn` must be a function, not {type(fn).__name__}.")
        assign(self, function=Closure(fn, hide(owned(args))))
