"""What a report means for the solve: a status, another round, or another try with a lower aim.

It sees only scalars, and is the same for every kind of problem.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxfista._base.status import RUNNING, Status, first_of, has_status
from jaxfista._jax import tree
from jaxfista._jax.node import Node
from jaxfista._methods.base import Halt, Milestone, would_go_on
from jaxfista._optimality.report import Report

# A level residual is a stall once the work has grown by this factor: at its rounding, or above.
_AT_FLOOR, _ABOVE_FLOOR = 2, 7
_MOST_RETRIES = 200  # far more than lowering an aim to the rounding takes
_OVERSHOOT, _MOST_LOWERING = 4, 1e3  # An aim is lowered by more than it missed, but not at a leap.


class Headway(Node):
    """How the last round went. The defaults call for neither a stall nor a retry."""

    halt: Array
    work: Array  # so far
    residual: Array  # the least of the round
    noisy: Array | bool = False  # That may be nothing but rounding.
    dithers: Array | bool = False  # x has moved less than so level a residual would take it.
    above_floor: Array | bool = False  # A lower aim could be reached.
    renewed: Array | bool = False  # The coming round has a new metric, or a better start.


class History(Node):
    """All that is remembered from one review to the next."""

    milestone: Milestone
    strictness: Array  # a factor on the first aim, because the verdict asked for more
    retries: Array  # how often a method was sent back after it had stopped

    @classmethod
    def first(cls, dtype: DTypeLike) -> Self:
        """Return the history before any review."""
        zero, one = jnp.int32(0), jnp.ones((), dtype)
        return cls(Milestone(jnp.inf * one, zero), one, zero)


def supervise(
    history: History, report: Report, headway: Headway, spent: Array
) -> tuple[History, Array]:
    """Return the next history and the status, given whether the iterations are `spent`."""
    passes, settled = report.miss <= 1, Halt.SETTLED.of(headway.halt)
    content = passes & (report.shortfall <= 1)
    stalled = _has_stalled(history.milestone, headway) | (Halt.LEVEL.of(headway.halt) & content)

    # A method that has stopped short is sent back if a lower aim or a new metric could help it.
    short = settled & ~content
    retry = (short & headway.above_floor) | ((short | (stalled & ~passes)) & headway.renewed)
    retry &= history.retries < _MOST_RETRIES

    lowering = jnp.clip(_OVERSHOOT * report.shortfall, _OVERSHOOT, _MOST_LOWERING)
    lowered = jnp.fmax(history.strictness / lowering, tree.epsilon(lowering) ** 2)
    # Residuals in two metrics cannot be compared.
    least = jnp.where(headway.renewed, jnp.inf, headway.residual)
    passed = history.milestone.is_passed(headway.residual) | headway.renewed
    history = History(
        history.milestone.after(passed, least, headway.work),
        jnp.where(short & jnp.logical_not(headway.renewed), lowered, history.strictness),
        history.retries + retry.astype(jnp.int32),
    )
    return history, conclude(report, (settled | stalled) & ~retry, spent)


def _has_stalled(milestone: Milestone, headway: Headway) -> Array:
    # A flat stretch also keeps the residual level, but x travels steadily along it.
    waited = milestone.has_waited(headway.work, _AT_FLOOR) & headway.noisy
    waited |= milestone.has_waited(headway.work, _ABOVE_FLOOR) & headway.dithers
    level = would_go_on(headway.halt) & ~milestone.is_passed(headway.residual)
    return Halt.STUCK.of(headway.halt) | (level & waited)


def conclude(report: Report, final: Array | bool, spent: Array | bool) -> Array:
    """Return the status of a point. It is `final` if more work would gain nothing."""
    endings = {
        Status.CONVERGED: (report.miss <= 1) & (final | spent),
        Status.MAX_ITER: spent,
        Status.STALLED: final,
    }
    return jnp.where(report.failure == RUNNING, first_of(endings, RUNNING), report.failure)


def qualified(
    status: Array,
    *,
    concave: Array | bool = False,
    overshot: Array | bool = False,
    disappoints: Array | bool = False,
) -> Array:
    """Return the last status in the light of what was seen on the way. None is ever improved.

    h may have been `concave`, or too curved for a given metric, which it `overshot`. A point that
    passed may still `disappoint` a promise of the caller's.
    """
    endings = {
        Status.METRIC_TOO_SMALL: has_status(status, Status.STALLED, Status.MAX_ITER) & overshot,
        Status.NOT_CONVEX: has_status(status, Status.CONVERGED, Status.STALLED) & concave,
        Status.STALLED: has_status(status, Status.CONVERGED) & disappoints,
    }
    return first_of(endings, status)
