"""Whether a search is still getting anywhere."""

import jax.numpy as jnp
from jax import Array

from jaxfista._jax.node import Node
from jaxfista._methods.loop import CLEAR_FALL, Halt, Observed

# A level residual is a stall once the passes have grown by this factor: at its rounding, or above.
_AT_FLOOR, _ABOVE_FLOOR = 1.5, 8


class Milestone(Node):
    """The end of the last round in which the residual clearly fell."""

    residual: Array
    passes: Array

    def is_passed(self, notes: Observed) -> Array:
        """Say whether the residual has clearly fallen since."""
        return notes.least < CLEAR_FALL * self.residual

    def has_stalled(self, notes: Observed, distance: Array, floor: Array) -> Array:
        """Say whether progress has stopped, given how far x has gone and the rounding."""
        passes, before = notes.passes.astype(floor.dtype), self.passes.astype(floor.dtype)
        least = jnp.minimum(notes.least, self.residual)
        # A flat stretch also keeps the residual level, but x travels steadily along it.
        dithers = distance * jnp.sqrt(notes.scale) <= least * (passes - before) / 2
        waited = jnp.where(
            least <= floor,
            passes >= _AT_FLOOR * before,
            dithers & (passes >= _ABOVE_FLOOR * before),
        )
        level = ~self.is_passed(notes) & waited & (passes > before)
        return notes.halted(Halt.STUCK) | (notes.would_go_on() & level)
