"""The settings of JAX under which the solver runs. They last only as long as the call."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from jaxfista._jax.precision import full_precision
from jaxfista._jax.sharding import on_any_mesh

P = ParamSpec("P")
T = TypeVar("T")


def without_false_alarms(fn: Callable[P, T]) -> Callable[P, T]:
    """Keep JAX's debugging aids from stopping a healthy call.

    A result holds NaN for what is not known, such as the value of a penalty that has only a prox.
    Defaults, such as the start and the limit on iterations, are sent from the host.
    """

    @functools.wraps(fn)
    def call(*args: P.args, **options: P.kwargs) -> T:
        with jax.debug_nans(False), jax.transfer_guard_host_to_device("allow"):
            return fn(*args, **options)

    return call


def in_solver_context(fn: Callable[..., T]) -> Callable[..., T]:
    """Run a function of pytrees of arrays at full precision, on any mesh, with no false alarm."""
    return without_false_alarms(on_any_mesh(full_precision(fn)))
