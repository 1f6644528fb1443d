"""How a solve ended, and how an eager caller hears of it."""

import enum
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfista._base.input import Checks, is_traced, refuse_invalid

RUNNING = -1  # a status that never reaches the user


class Status(enum.IntEnum):
    """How a solve ended. Results hold it as an integer array, one entry for each batch member.

    Attributes:
        CONVERGED: The stopping test holds. If the problem is not convex, that is local: x is
            stationary, and f is no higher than at the start.
        MAX_ITER: Out of iterations; x is the best point reached, or with multipliers, the last.
        STALLED: Rounding or a kink stopped progress; x is as for `MAX_ITER`.
        NON_FINITE: The data, x0, or h or its gradient there, is not finite; x is NaN.
        INVALID_INPUT: An argument has a value that makes no sense; x is NaN.
        UNBOUNDED: f has no minimiser; x is NaN.
        INFEASIBLE: No point meets the constraints; x is NaN.
        NOT_CONVEX: h curves downward somewhere, so the stationary point x need not be a minimiser.
        METRIC_TOO_SMALL: The given metric does not bound h and the solve failed; x is the best
            point reached.
    """

    CONVERGED = 0
    MAX_ITER = 1
    STALLED = 2
    NON_FINITE = 3
    INVALID_INPUT = 4
    UNBOUNDED = 5
    INFEASIBLE = 6
    NOT_CONVEX = 7
    METRIC_TOO_SMALL = 8

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: (
        "The stopping test holds. If the problem is not convex, that is local: x is stationary."
    ),
    Status.MAX_ITER: "Out of iterations. Raise `max_iter`, or loosen `tol`.",
    Status.STALLED: (
        "Progress stopped short of the tolerance. If the smooth term has a kink, as abs and max "
        "do, write that part as prox.Composed with prox.L1, prox.Hinge or prox.Pinball. If it is "
        "not convex, pass convex=False. Otherwise the cause is rounding: loosen `tol`, use "
        "float64, or start nearer."
    ),
    Status.NON_FINITE: (
        "Something is not finite. Look for NaN or infinity in the data and in `x0`, and start "
        "where the smooth term and its gradient are finite."
    ),
    Status.INVALID_INPUT: "An argument is invalid. Solve outside jit and vmap to hear which.",
    Status.UNBOUNDED: (
        "The objective keeps falling as x grows, as on separable data. Add a penalty or a "
        "constraint. For a log determinant, use smooth.LogDet."
    ),
    Status.INFEASIBLE: "No point meets the constraints. Relax the bounds.",
    Status.NOT_CONVEX: (
        "The smooth term is not convex, so the stationary point found need not be a minimiser. "
        "Pass convex=False to accept it."
    ),
    Status.METRIC_TOO_SMALL: "`metric` is too small for the smooth term. Enlarge it, or pass None.",
}


class ConvergenceWarning(UserWarning):
    """A solve outside `jax.jit` and `jax.vmap` did not converge."""


def has_status(status: Array, *options: Status) -> Array:
    """Say whether `status` is one of `options`."""
    found = status == options[0].value
    return found | has_status(status, *options[1:]) if options[1:] else found


def first_of(endings: Mapping[Any, Array | bool], otherwise: ArrayLike) -> Array:
    """Return the first code whose condition holds."""
    status = jnp.asarray(otherwise, jnp.int32)
    for code, holds in reversed([*endings.items()]):
        status = jnp.where(holds, jnp.int32(code), status)
    return status


def has_point(status: Array) -> Array:
    """Say whether the solve leaves an x worth returning."""
    return ~has_status(
        status, Status.NON_FINITE, Status.INVALID_INPUT, Status.UNBOUNDED, Status.INFEASIBLE
    )


def announce(status: Array, checks: Callable[[], Checks], expected: Status | None = None) -> None:
    """If the status is known by now, raise for invalid input and warn of any unexpected failure."""
    if is_traced(status):
        return
    codes = jax.device_get(status)
    codes = codes[(codes != Status.CONVERGED) & (codes != expected)]
    if not codes.size:
        return
    failure = Status(codes[0])
    if (codes == Status.INVALID_INPUT).any():
        refuse_invalid(checks())
        raise ValueError(
            "The squares of some column of `A` are beyond the range of the dtype. Rescale it, or "
            "use float64."
        )
    warnings.warn(f"{failure.name}: {failure.message}", ConvergenceWarning, stacklevel=3)
