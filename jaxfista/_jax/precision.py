"""Full precision for every product: the default of a GPU or TPU stalls a solve near 1e-3."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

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
