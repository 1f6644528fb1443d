"""Whether a Newton step stands, and whether the iteration has come to rest. All are scalars."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxfista._base.tolerances import (
    faintest_curvature,
    guarantee,
    longest_newton_step,
    negligible_slope,
)
from jaxfista._jax import tree
from jaxfista._jax.node import Node, replace
from jaxfista._jax.scalars import one_kernel
from jaxfista._optimality.face import Bracket, Length, Notes, longest_stretch, negligible_stray
from jaxfista._optimality.first_order import ROUNDINGS, VALUE_ROUNDINGS, Sizes
from jaxfista.smooth._curvature import CONCAVE

_FUTILE = 4  # steps that gain nothing show that the dtype can do no better
_AT_A_KINK = 1 / 8  # A short step to a kink counts as this much of one: the next face may gain.
_WIDER = 16  # the factor by which the leeway changes
_OVERHEAD = 8  # products take as long as the rest of a step
_AGREES = 0.25  # Two slopes that are nothing but rounding seldom come this close.
_DOUBLES = 0.9  # of x. A step this long shows no minimiser within ten times as far.
_BLURRED = 16  # times the faintest curvature: more than a flat direction owes to rounding
_ARMIJO = 1 / 16  # of the fall that the slope promises


class Progress(Node):
    """The scalars of the iteration. Lengths are relative to that of x."""

    products: Array
    radius: Array  # of the trust region
    leeway: Array  # a factor on the room to stray from the face, which grows while that is harmless
    travelled: Array
    futile: Array  # steps since the last that gained anything
    rests: Array  # how often it has come to rest: once, and then after each probe
    moved: Array  # Some entry has changed by more than the first-order test would notice.
    escapes: Array  # Some entry runs off steadily.
    outgrown: Array  # The last step doubled x, and left a slope too faint for the next to follow.
    cautious: Array  # The values of h have shown no gain along the flat directions.
    concave: Array

    @classmethod
    def first(cls, dtype: DTypeLike) -> Self:
        """Return them before the first step."""
        one, zero, no = jnp.ones((), dtype), jnp.int32(0), jnp.bool_(False)
        return cls(zero, one, one, 0 * one, 0 * one, zero, no, no, no, no, no)

    @property
    def is_futile(self) -> Array:
        """Whether further steps would only follow the rounding of the gradient."""
        return (self.futile >= _FUTILE) & (self.rests == 0)


class Change(Node):
    """What a step did to f."""

    by_slopes: Array
    by_values: Array
    divergence: Array  # of h alone
    slope: Array  # along the step where it ends, short of any kink
    entries: Array  # that it changed by more than the first-order test would notice


class Measured(Node):
    """All that is known of a step."""

    notes: Notes
    length: Length
    bracket: Bracket
    slack: Array
    change: Change
    convex: Array  # The user has not said otherwise.


class _Step(Node):
    """The same, in the units of `Sizes`."""

    length: Array
    moved: Array
    strayed: Array
    promised: Array  # the fall of f that the slope at the start promises
    change: Array
    rise: Array  # the same, from the values of h
    slope: Array
    is_short: Array
    is_blocked: Array  # by a kink
    visible: Array  # the least change that the values of h can show

    @classmethod
    def of(cls, step: Measured, sizes: Sizes) -> Self:
        length, alpha, change = jnp.sqrt(step.length.square), step.bracket.alpha, step.change
        return cls(
            length=length,
            moved=alpha * length,
            strayed=jnp.sqrt(step.bracket.strayed),
            promised=alpha * step.notes.descent,
            change=change.by_slopes / sizes.unit / sizes.unit,
            rise=change.by_values / sizes.unit / sizes.unit,
            slope=change.slope / sizes.unit / sizes.unit,
            is_short=length**2 + step.length.hidden <= longest_newton_step(length) ** 2,
            is_blocked=step.bracket.trials > 1,
            visible=VALUE_ROUNDINGS * tree.epsilon(length) * sizes.value + step.slack**2,
        )

    @property
    def may_have_hopped(self) -> Array:
        """A long step with no gain may have passed a faint kink, and the next would return."""
        return ~self.is_short & (self.change > -_ARMIJO * self.promised)


def _descends(step: _Step, sizes: Sizes, slack: Array) -> Array:
    """Say whether f fell enough, or else rose by no more than rounding explains."""
    # Rounding in the prox acts at the slope of the residual, and at a curvature of up to n.
    slack = jnp.fmin(step.strayed, slack) + tree.epsilon(slack)
    residual = jnp.clip(sizes.miss * guarantee(slack), guarantee(slack), 1)
    rounding = slack * (residual + sizes.count * slack)
    rounding += jnp.where(step.rise <= step.visible, sizes.noise * step.moved, 0)
    return step.change <= rounding - _ARMIJO * step.promised


def _is_real(step: _Step, measured: Measured) -> Array:
    """Say whether a faint slope along a flat direction proved to be more than rounding.

    The values of h may show the fall. The slope may be the penalty's, which is far more exact. Or
    the step reaches a kink or its own end, and the gradient there, which is rounded anew, is as the
    model says. A short way to a kink changes only the face.
    """
    alpha, descent = measured.bracket.alpha, measured.notes.descent
    terms = measured.length.pull_terms + step.length / longest_stretch(alpha)
    pulled = abs(descent + measured.length.pull) < _AGREES * descent
    pulled &= descent > ROUNDINGS * tree.epsilon(alpha) * terms
    agrees = abs(step.slope + (1 - alpha) * step.promised) < _AGREES * step.promised
    at_kink = step.is_blocked & (agrees | (step.moved <= longest_newton_step(alpha)))
    return (step.rise < -step.visible) | pulled | at_kink | (agrees & (alpha == 1))


def _outgrows(step: _Step) -> Array:
    """Say whether f still falls beyond a step as long as x, but too faintly for another."""
    still_falls = (step.rise < -step.visible) & (-step.slope > _AGREES * step.promised)
    return still_falls & (step.moved > _DOUBLES) & (-step.slope < 4 * negligible_slope(step.slope))


def _next_region(old: Progress, step: _Step, accepted: Array, slack: Array) -> tuple[Array, Array]:
    """Return the radius and the leeway. A step that strayed and failed blames the leeway."""
    hopped = accepted & step.may_have_hopped
    overreached = ~accepted & (old.leeway > 1) & (step.strayed > slack)
    harmless = accepted & step.is_blocked & (step.change < -step.promised / 2)
    wider = jnp.minimum(old.leeway * jnp.where(harmless, _WIDER, 1), 1 / tree.epsilon(slack))
    radius = jnp.where(accepted, jnp.minimum(2 * old.radius, 1), step.moved / 4)
    radius = jnp.where(hopped & ~step.is_blocked, step.moved / 2, radius)
    leeway = jnp.where(overreached, 1, jnp.where(hopped, 1 / _WIDER, wider))
    return jnp.where(overreached, old.radius, radius), leeway


def _futile(old: Progress, step: _Step, accepted: Array, is_quiet: Array) -> Array:
    """Count the steps since the last that was long and gained, by more than rounding."""
    gains = accepted & ~step.is_short & ((step.rise < -step.visible) | ~is_quiet | step.is_blocked)
    counts = (accepted | step.is_short).astype(old.futile.dtype)
    at_kink = accepted & (step.is_blocked | step.may_have_hopped)
    return jnp.where(gains, 0, old.futile + jnp.where(at_kink, _AT_A_KINK, counts))


@one_kernel
def judged(old: Progress, sizes: Sizes, measured: Measured) -> tuple[Array, Progress]:
    """Say whether a step stands. After a rest, it is a probe for negative curvature."""
    step, notes, probing = _Step.of(measured, sizes), measured.notes, old.rests > 0
    eps, curves_down = tree.epsilon(step.length), notes.curvature < -faintest_curvature(step.length)
    refuted = notes.met_flat & ~(old.cautious | probing | step.is_short | _is_real(step, measured))
    accepted = jnp.where(probing, curves_down & (step.rise < -step.visible), ~refuted)
    accepted &= _descends(step, sizes, measured.slack)

    radius, leeway = _next_region(old, step, accepted, measured.slack)
    # The flat directions are left alone once no shorter step along them could show a gain.
    gives_up = refuted & ~(step.promised / 4 > step.visible) & (leeway == old.leeway)
    is_stuck = ~(accepted | gives_up | (radius > eps))
    is_quiet = ~(notes.descent > sizes.noise * step.length)
    futile = jnp.where(is_stuck, _FUTILE, _futile(old, step, accepted, is_quiet))

    hidden = ROUNDINGS * eps + negligible_stray(radius) + step.length**2
    stays = accepted & ~step.is_blocked & (step.strayed <= hidden)
    # If no point is lower and the slope is mere rounding, the dtype can do no better. But if
    # rounding has also bent a convex h this far, the steps have not shown the way to look.
    is_blind = measured.convex & (notes.curvature < -_BLURRED * faintest_curvature(step.length))
    rests = (step.is_short & (stays | (futile >= _FUTILE))) | (is_stuck & is_quiet & ~is_blind)
    pursues = accepted | (curves_down & (radius > longest_newton_step(radius)))
    rests = jnp.where(probing, ~pursues, rests)
    moves = (measured.change.entries > 0) | (step.moved > guarantee(radius))
    # The face's own curvature is part of that in the notes, and its rounding may be negative.
    concave = (notes.curvature < -CONCAVE) & (measured.change.divergence < 0)
    return accepted, Progress(
        products=old.products + notes.products + _OVERHEAD,
        radius=jnp.where(rests | gives_up, 1, radius),
        leeway=leeway,
        travelled=old.travelled + jnp.where(accepted, step.moved, 0),
        futile=jnp.where(probing, 0, futile),
        rests=jnp.where(rests, old.rests + 1, jnp.where(accepted, 0, old.rests)),
        moved=old.moved | (accepted & moves),
        escapes=old.escapes,
        outgrown=accepted & _outgrows(step),
        cautious=(old.cautious | gives_up) & ~(accepted & (step.is_blocked | ~step.is_short)),
        concave=old.concave | (accepted & concave),
    )


def after_fading(old: Progress, new: Progress, fades: Array, steadily: Array) -> Progress:
    """Go on if an entry grew out of its curvature, as beside a pole or on an exponential's tail."""
    new = tree.select(fades, replace(new, rests=0, futile=old.futile), new)
    return replace(new, escapes=steadily)
