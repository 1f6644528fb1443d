"""Full precision for every product: the default of a GPU or TPU stalls a solve near 1e-3.

A CPU has full precision by default, and there jax 0.12.2 takes up to 15 times as long over a
matrix-vector product that asks for it. So `full_precision` covers all that the solver traces, and
within it `platform_precision` marks the products whose speed matters.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax.extend import core
from jax.lax import Precision

from jaxfista._jax import jaxprs

P = ParamSpec("P")
T = TypeVar("T")


def full_precision(fn: Callable[P, T]) -> Callable[P, T]:
    """Trace `fn` at the highest precision.

    JAX calls a derivative or batching rule after the function that it belongs to has returned, so
    each rule needs this for itself.
    """

    @functools.wraps(fn)
    def precise(*args: P.args, **options: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return fn(*args, **options)

    return precise


def platform_precision(fn: Callable[P, T]) -> Callable[P, T]:
    """Give the products in `fn` the default precision on a CPU, and the highest elsewhere.

    The choice is made when the program is lowered, so it is right in an export too. It does not
    reach into a custom derivative rule, so put it around the derivative, and not inside.
    """

    @functools.wraps(fn)
    def chosen(*args: P.args, **options: P.kwargs) -> T:
        closed, shapes = jax.make_jaxpr(lambda: fn(*args, **options), return_shape=True)()
        if any(map(_has_precision, jaxprs.equations(closed))):
            results = jax.lax.platform_dependent(
                cpu=core.jaxpr_as_fun(at_precision(closed, Precision.DEFAULT)),
                default=core.jaxpr_as_fun(at_precision(closed, Precision.HIGHEST)),
            )
        else:
            results = core.jaxpr_as_fun(closed)()
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return chosen


def at_precision(jaxpr: Any, precision: Precision) -> Any:
    """Return the jaxpr with this precision for each product, whenever that was traced."""
    both = precision, precision

    def change(eqn: core.JaxprEqn) -> core.JaxprEqn:
        if _has_precision(eqn) and eqn.params["precision"] != both:
            return eqn.replace(params=eqn.params | {"precision": both})
        return eqn

    return jaxprs.rewritten(jaxpr, change)


def _has_precision(eqn: core.JaxprEqn) -> bool:
    """Say whether this is a product or a convolution that names no algorithm of its own."""
    return "precision" in eqn.params and isinstance(eqn.params["precision"], tuple | None)
