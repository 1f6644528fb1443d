"""Whether a Newton step stands, and whether the iteration has come to rest. All are scalars."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxfista._base.tolerances import guarantee, longest_newton_step
from jaxfista._jax import tree
from jaxfista._jax.node import Node, replace
from jaxfista._jax.scalars import one_kernel
from jaxfista._optimality.face import Bracket, Notes
from jaxfista._optimality.first_order import ROUNDINGS, VALUE_ROUNDINGS, Sizes
from jaxfista.smooth._curvature import CONCAVE

_FUTILE = 4  # steps that gain nothing show that the dtype can do no better
_OVERHEAD = 8  # products take as long as the rest of a step
_AGREES = 0.25  # Two slopes that are nothing but rounding seldom come this close.
_ARMIJO = 1 / 16  # of the fall that the slope promises


class Progress(Node):
    """The scalars of the iteration. Lengths are relative to that of x."""

    products: Array
    radius: Array  # of the trust region
    travelled: Array
    futile: Array  # steps
    rests: Array  # how often it has come to rest: once, and then after each probe
    moved: Array  # Some entry has changed by more than the first-order test would notice.
    escapes: Array  # Some entry runs off steadily.
    cautious: Array  # The values of h have shown no gain along the flat directions.
    concave: Array

    @classmethod
    def first(cls, dtype: DTypeLike) -> Self:
        """Return them before the first step."""
        one, zero, no = jnp.ones((), dtype), jnp.int32(0), jnp.bool_(False)
        return cls(zero, one, 0 * one, zero, zero, no, no, no, no)

    @property
    def is_futile(self) -> Array:
        """Whether further steps would only follow the rounding of the gradient."""
        return (self.futile >= _FUTILE) & (self.rests == 0)


class Measured(Node):
    """What became of a step."""

    notes: Notes
    bracket: Bracket
    slack: Array
    square: Array  # of its whole length
    hidden: Array  # the same of the step that rounding in the prox could hide
    change: Array  # of f, from its slopes
    fall: Array  # of f, from the values of h
    slope: Array  # of f along it, where it ends
    changed: Array  # entries


@one_kernel
def judged(old: Progress, sizes: Sizes, step: Measured) -> tuple[Array, Progress]:
    """Say whether a step stands. After a rest, it is a probe for negative curvature."""
    notes, alpha, length = step.notes, step.bracket.alpha, jnp.sqrt(step.square)
    eps, tau, probing = tree.epsilon(length), longest_newton_step(length), old.rests > 0
    moved, strayed, is_blocked = (
        alpha * length,
        jnp.sqrt(step.bracket.strayed),
        step.bracket.trials > 1,
    )
    change, fall, slope = (
        a / sizes.unit / sizes.unit for a in (step.change, step.fall, step.slope)
    )
    is_short = step.square + step.hidden <= tau**2

    # Rounding in the prox may raise f, at the slope of the residual and a curvature of up to n.
    slack, residual = jnp.fmin(strayed, step.slack), jnp.maximum(sizes.miss, 1) * guarantee(length)
    noise = sizes.noise * moved + slack * (residual + sizes.count * slack) + (ROUNDINGS * eps) ** 2
    accepted = change <= noise - _ARMIJO * alpha * notes.descent
    # A faint slope is real if the values of h show the fall. Or if the step reaches a kink or its own
    # end, and the gradient there, which is rounded anew, is as the model says.
    visible, promised = VALUE_ROUNDINGS * eps * sizes.value + step.slack**2, alpha * notes.descent
    agrees = abs(slope + (1 - alpha) * promised) < _AGREES * promised
    is_real = (
        (fall > visible) | (is_blocked & (moved <= tau)) | (agrees & (is_blocked | (alpha == 1)))
    )
    refuted = notes.met_flat & ~(old.cautious | probing | is_short | is_real)
    gives_up = refuted & ~(promised / 4 > visible)
    curves_down = notes.curvature < -CONCAVE
    accepted &= jnp.where(probing, curves_down & (change < -noise), ~refuted)
    radius = jnp.where(accepted, jnp.minimum(2 * old.radius, 1), jnp.where(gives_up, 1, moved / 4))

    is_whole, is_stuck = accepted & ~is_blocked, ~(accepted | (radius > eps))
    is_quiet = ~(notes.descent > sizes.noise * length)
    futile = jnp.where(is_whole, is_short | (is_quiet & (fall <= visible)), is_short & ~accepted)
    futile = jnp.where(is_stuck, _FUTILE, old.futile + futile.astype(jnp.int32))
    stays = is_whole & (strayed <= ROUNDINGS * eps + step.square)
    # If no point is lower, however near, and the slope is mere rounding, the dtype can do no better.
    rests = (is_short & (stays | (futile >= _FUTILE))) | (is_stuck & is_quiet)
    rests = jnp.where(probing, ~accepted & ~(curves_down & (radius > tau)), rests)
    return accepted, Progress(
        products=old.products + notes.products + _OVERHEAD,
        radius=jnp.where(rests, 1, radius),
        travelled=old.travelled + jnp.where(accepted, moved, 0),
        futile=jnp.where(probing, 0, futile),
        rests=jnp.where(rests, old.rests + 1, jnp.where(accepted, 0, old.rests)),
        moved=old.moved | (accepted & ((step.changed > 0) | (moved > guarantee(length)))),
        escapes=old.escapes,
        cautious=(old.cautious | gives_up) & ~(accepted & is_blocked),
        concave=old.concave | (curves_down & accepted),
    )


def after_fading(old: Progress, new: Progress, fades: Array, steadily: Array) -> Progress:
    """Go on if an entry grew out of its curvature, as beside a pole or on an exponential's tail."""
    new = tree.select(fades, replace(new, rests=0, futile=old.futile), new)
    return replace(new, escapes=steadily)
