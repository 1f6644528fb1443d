"""Whether a Newton step stands, and whether the iteration has come to rest. All are scalars."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxfista._base.tolerances import guarantee, longest_newton_step
from jaxfista._jax import tree
from jaxfista._jax.node import Node, replace
from jaxfista._jax.scalars import one_kernel
from jaxfista._optimality.face import Bracket, Notes, longest_stretch, negligible_stray
from jaxfista._optimality.first_order import ROUNDINGS, VALUE_ROUNDINGS, Sizes
from jaxfista.smooth._curvature import CONCAVE

_FUTILE = 4  # steps that gain nothing show that the dtype can do no better
_AT_A_KINK = 1 / 8  # A short step to a kink counts as this much of one: the next face may gain.
_WIDER = 16  # the factor by which the leeway changes
_OVERHEAD = 8  # products take as long as the rest of a step
_AGREES = 0.25  # Two slopes that are nothing but rounding seldom come this close.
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
    cautious: Array  # The values of h have shown no gain along the flat directions.
    concave: Array

    @classmethod
    def first(cls, dtype: DTypeLike) -> Self:
        """Return them before the first step."""
        one, zero, no = jnp.ones((), dtype), jnp.int32(0), jnp.bool_(False)
        return cls(zero, one, one, 0 * one, 0 * one, zero, no, no, no, no)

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
    pull: Array  # the slope of Ψ along it
    pull_terms: Array  # the sum of the sizes of that slope's terms
    change: Array  # of f, from its slopes
    rise: Array  # the same, from the values of h
    slope: Array  # of f along it, where it ends
    changed: Array  # entries


class _Step(Node):
    """The same, in the units of `Sizes`."""

    length: Array
    moved: Array
    strayed: Array
    promised: Array  # the fall of f that the slope at the start promises
    change: Array
    rise: Array
    slope: Array
    is_short: Array
    is_blocked: Array  # by a kink
    visible: Array  # the least change that the values of h can show

    @classmethod
    def of(cls, step: Measured, sizes: Sizes) -> Self:
        length, alpha = jnp.sqrt(step.square), step.bracket.alpha
        return cls(
            length,
            alpha * length,
            jnp.sqrt(step.bracket.strayed),
            alpha * step.notes.descent,
            *(a / sizes.unit / sizes.unit for a in (step.change, step.rise, step.slope)),
            step.square + step.hidden <= longest_newton_step(length) ** 2,
            step.bracket.trials > 1,
            VALUE_ROUNDINGS * tree.epsilon(length) * sizes.value + step.slack**2,
        )


def _descends(step: _Step, sizes: Sizes, slack: Array) -> Array:
    """Say whether f fell enough, or else rose by no more than rounding explains."""
    # Rounding in the prox acts at the slope of the residual, and at a curvature of up to n.
    slack = jnp.fmin(step.strayed, slack) + tree.epsilon(slack)
    rounding = slack * (jnp.maximum(sizes.miss, 1) * guarantee(slack) + sizes.count * slack)
    rounding += jnp.where(step.rise <= step.visible, sizes.noise * step.moved, 0)
    return step.change <= rounding - _ARMIJO * step.promised


def _is_real(step: _Step, measured: Measured) -> Array:
    """Say whether a faint slope along a flat direction proved to be more than rounding.

    The values of h may show the fall. The slope may be the penalty's, which is far more exact. Or
    the step reaches a kink or its own end, and the gradient there, which is rounded anew, is as the
    model says. A short way to a kink changes only the face.
    """
    alpha, descent = measured.bracket.alpha, measured.notes.descent
    terms = measured.pull_terms + step.length / longest_stretch(alpha)
    pulled = abs(descent + measured.pull) < _AGREES * descent
    pulled &= descent > ROUNDINGS * tree.epsilon(alpha) * terms
    agrees = abs(step.slope + (1 - alpha) * step.promised) < _AGREES * step.promised
    at_kink = step.is_blocked & (agrees | (step.moved <= longest_newton_step(alpha)))
    return (step.rise < -step.visible) | pulled | at_kink | (agrees & (alpha == 1))


@one_kernel
def judged(old: Progress, sizes: Sizes, measured: Measured) -> tuple[Array, Progress]:
    """Say whether a step stands. After a rest, it is a probe for negative curvature."""
    step, notes, probing = _Step.of(measured, sizes), measured.notes, old.rests > 0
    eps, is_real = tree.epsilon(step.length), _is_real(step, measured)
    refuted = notes.met_flat & ~(old.cautious | probing | step.is_short | is_real)
    gives_up = refuted & ~(step.promised / 4 > step.visible)
    curves_down = notes.curvature < -CONCAVE
    wanted = jnp.where(probing, curves_down & (step.rise < -step.visible), ~refuted)
    accepted = wanted & _descends(step, sizes, measured.slack)

    overreached = ~accepted & (old.leeway > 1) & (step.strayed > measured.slack)
    harmless = accepted & step.is_blocked & (step.change < -step.promised / 2)
    leeway = jnp.where(overreached, 1, old.leeway * jnp.where(harmless, _WIDER, 1))
    radius = jnp.where(accepted, 2 * old.radius, step.moved / 4)
    radius = jnp.where(overreached, old.radius, jnp.where(gives_up, 1, jnp.minimum(radius, 1)))

    is_quiet, is_stuck = ~(notes.descent > sizes.noise * step.length), ~(accepted | (radius > eps))
    gains = accepted & ~step.is_short & ((step.rise < -step.visible) | ~is_quiet | step.is_blocked)
    futile = jnp.where(
        accepted & step.is_blocked,
        _AT_A_KINK * step.is_short.astype(radius.dtype),
        (accepted | step.is_short).astype(radius.dtype),
    )
    futile = jnp.where(is_stuck, _FUTILE, jnp.where(gains | probing, 0, old.futile + futile))

    hidden = ROUNDINGS * eps + negligible_stray(radius) + measured.square
    stays = accepted & ~step.is_blocked & (step.strayed <= hidden)
    # If no point is lower and the slope is mere rounding, the dtype can do no better.
    rests = (step.is_short & (stays | (futile >= _FUTILE))) | (is_stuck & is_quiet)
    pursues = accepted | (curves_down & (radius > longest_newton_step(radius)))
    rests = jnp.where(probing, ~pursues, rests)
    return accepted, Progress(
        products=old.products + notes.products + _OVERHEAD,
        radius=jnp.where(rests, 1, radius),
        leeway=jnp.minimum(leeway, 1 / eps),
        travelled=old.travelled + jnp.where(accepted, step.moved, 0),
        futile=futile,
        rests=jnp.where(rests, old.rests + 1, jnp.where(accepted, 0, old.rests)),
        moved=old.moved | (accepted & ((measured.changed > 0) | (step.moved > guarantee(radius)))),
        escapes=old.escapes,
        cautious=(old.cautious | (gives_up & ~overreached)) & ~(accepted & step.is_blocked),
        concave=old.concave | (curves_down & accepted),
    )


def after_fading(old: Progress, new: Progress, fades: Array, steadily: Array) -> Progress:
    """Go on if an entry grew out of its curvature, as beside a pole or on an exponential's tail."""
    new = tree.select(fades, replace(new, rests=0, futile=old.futile), new)
    return replace(new, escapes=steadily)
