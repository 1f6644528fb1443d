"""Whether a measured step stands, whether its run ends, and how the metric's scale adapts."""

import math
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.node import Node, replace, static
from jaxfista._methods.momentum import AT_REST, inertia, later, next_t
from jaxfista._methods.step import Move

# An adaptive metric shrinks by this much with each step, so that it follows a falling curvature.
_SHRINK = 0.985
_YOUNG = 8  # Beyond this t a stretch shrinks it less, since more momentum has more to lose.
# It grows by at least this much when a step meets more curvature than it allowed for, and by at
# most the other: curvature met far away, as on an exponential, overstates what a short step needs.
_GROW, _MOST_GROWTH = 1.25, 35.0
# A step out of h's domain measures nothing. Its growth starts from this, and compounds.
_BLIND_GROWTH = 3
_STRAYED = 4  # Momentum that meets this many times the last curvature has left the region.
_CLEAR = 1024  # times its rounding, for a step with no curvature to show that h is flat


class StepControl(Node):
    """The scalars of restarted FISTA between two stretches."""

    t: Array  # at most 1 until the run has momentum
    k: Array  # the number of the coming measured step within its run
    offset: Array  # f(x) − f(x₀)
    scale: Array
    last_scale: Array  # that of the last accepted step
    steps: Array  # in the coming stretch
    stretch: int = static()  # the most of those
    first_k: int = static()  # 0 if a run opens with the paper's step z⁺, and 1 if it starts from z
    adaptive: bool = static()
    convex: bool = static()

    @classmethod
    def at_rest(
        cls, scale: Array, stretch: int, first_k: int, adaptive: bool, convex: bool
    ) -> Self:
        """Return those before the first step."""
        zero, k, one = jnp.zeros_like(scale), jnp.int32(first_k), jnp.int32(1)
        t = zero + _first_t(stretch)
        return cls(t, k, zero, scale, scale, one, stretch, first_k, adaptive, convex)

    @property
    def next_t(self) -> Array:
        """The t of the coming stretch's first step."""
        if self.stretch == 1:
            return next_t(self.t, self.scale / self.last_scale)
        return later(self.t, 1)

    @property
    def inertia(self) -> Array:
        """The β of that step."""
        return inertia(self.t, self.next_t)

    def advanced(self, move: Move) -> Self:
        """Return them after an accepted stretch."""
        return replace(
            self,
            t=jnp.where(self.k == 0, 0, later(self.next_t, self.steps - 1)),
            k=self.k + 1,
            offset=jnp.where(self.k == 0, 0, self.offset + move.change),
            last_scale=self.scale,
            steps=jnp.minimum(2 * self.steps, self.stretch),
        )

    def restarted(self, ends: Array) -> Self:
        """Drop the momentum if the run `ends`."""
        rest = replace(self, t=_first_t(self.stretch), k=self.first_k, offset=0)
        return tree.select(ends, rest, self)


def _first_t(stretch: int) -> float:
    """Return the t from which either rule leads to t = 1."""
    return 0.0 if stretch == 1 else AT_REST


class Step(Node):
    """What became of a stretch."""

    accepted: Array
    ends_run: Array
    iterations: Array  # that it adds, which leaves out the first step of a run

    @classmethod
    def of(cls, control: StepControl, accepted: Array, ends_run: Array) -> Self:
        """Count the stretch that `control` called for."""
        opened = (control.k == control.first_k).astype(jnp.int32)
        return cls(accepted, ends_run, jnp.where(accepted, control.steps - opened, 0))


def accept_or_reject(
    control: StepControl, move: Move, exits: Array, relief: Array | None = None
) -> tuple[StepControl, Step]:
    """Decide whether a stretch stands, and set up the next.

    `relief` replaces the usual factor on the scale after a step that met no excess of curvature.
    """
    advanced, single = control.advanced(move), control.steps == 1
    has_momentum, accepted, scale = ~single | (control.t > 1), move.finite, control.scale
    rises = jnp.bool_(False)
    if control.adaptive:
        # Momentum may not lift f above the start of its run. If f is not convex it may not lift f
        # at all, since it could carry x over a hill.
        lifts = advanced.offset > 0 if control.convex else (advanced.offset > 0) | (move.change > 0)
        rises = has_momentum & move.descends & lifts
        # Nothing has tested the bare steps, so a fall of f excuses a metric that was too small.
        accepted = ~rises & (move.descends | (~single & move.finite & (move.change < 0)))
        relief = _relief(move, control) if relief is None else relief
        scale *= jnp.where(move.descends, relief, growth(move, control))
    # Momentum can also carry y out of h's domain, or to quite another curvature. Then single steps
    # or a new run are the remedy, and not a larger metric.
    strayed = rises | (has_momentum & (~move.finite | (scale > _STRAYED * control.last_scale)))
    ends = jnp.where(accepted, exits & (control.k > 0), strayed & single)

    again = replace(control, steps=jnp.where(strayed, 1, control.steps))
    new = tree.select(accepted, advanced, again).restarted(ends)
    new = replace(new, scale=jnp.where(strayed, control.scale, scale))
    return new, Step.of(control, accepted, ends)


def growth(move: Move, control: StepControl) -> Array:
    """Return the factor on the scale after a step that met more curvature than it allowed for."""
    blind = _BLIND_GROWTH * control.scale / control.last_scale
    wanted = jnp.where(move.finite, move.curvature * math.sqrt(_GROW), blind)
    return jnp.clip(wanted, _GROW, _MOST_GROWTH)


def _relief(move: Move, control: StepControl) -> Array:
    flat = (move.divergence == 0) & (move.residual > _CLEAR * move.rounding)
    steps = control.steps.astype(move.scale.dtype)
    shrunk = 1 - (1 - _SHRINK) * jnp.maximum(steps * jnp.minimum(_YOUNG / control.t, 1), 1)
    # A step that passes only by its rounding is no reason to try a longer one.
    return jnp.where(flat, 0.5, jnp.where(move.curvature > 1, 1 / shrunk, shrunk))
