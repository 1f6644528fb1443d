"""What a round asks of a method for an exact prox, and what that method notes on its way."""

from typing import Self, TypeAlias

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxfista._base.tolerances import WARM_START_MARGIN
from jaxfista._jax.node import Node, replace
from jaxfista._methods.base import Attempt, Halt
from jaxfista._methods.step import Move
from jaxfista._problem.problem import ProxProblem
from jaxfista.smooth._oracle import Point


class Goal(Node):
    """A method settles at a residual that is below any of the first three."""

    relative: Array  # times the size of the step's terms
    absolute: Array
    noise: Array  # in the metric at scale 1
    max_iter: Array

    def is_met(self, move: Move, warm: Array) -> Array:
        """Say whether a step is short. That from a `warm` point, perhaps solved, has a margin."""
        margin = jnp.where(
            warm & (self.absolute == 0), WARM_START_MARGIN, jnp.ones_like(self.noise)
        )
        aim = jnp.maximum(margin * self.relative * move.size, self.noise / jnp.sqrt(move.scale))
        return move.residual + move.model_error <= jnp.maximum(aim, self.absolute)


class ProxTask(Node):
    """A round's work: the problem with its metric, evaluated at the best point so far."""

    problem: ProxProblem
    point: Point
    gradient: Array
    goal: Goal
    renewed: Array | None  # Whether the metric differs from the last round's, if it ever can.
    moved: Array  # The point is not that of the last attempt, but a better one.


class Observed(Node):
    """The notes of an attempt, whose point is the x of least f."""

    halt: Array
    passes: Array  # every step that was tried
    residual: Array  # of the step that gave the point
    least: Array  # residual of this round
    rounding: Array  # of the last step
    scale: Array  # of its metric
    concave: Array  # A step has met negative curvature.
    overshot: Array  # A step has met more curvature than the given metric allows.

    @classmethod
    def blank(cls, dtype: DTypeLike) -> Self:
        """Return the notes before the first step."""
        zero, one, no = jnp.int32(0), jnp.ones((), dtype), jnp.bool_(False)
        return cls(zero, zero, jnp.inf * one, jnp.inf * one, 0 * one, one, no, no)

    def reopened(self) -> Self:
        """Return the notes at the start of a round."""
        return replace(self, halt=jnp.int32(Halt.NONE), least=jnp.full_like(self.least, jnp.inf))


ProxAttempt: TypeAlias = Attempt[Array, Observed]
