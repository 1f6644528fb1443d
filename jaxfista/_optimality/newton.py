"""Newton's method from a point that is nearly stationary. The length of its step is the verdict.

Each step goes as far as the next kink or bound, which changes the face. So on a quadratic it traces
the homotopy from x to the minimiser. It ends at a step that is short and stays on its face.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxfista._base.tolerances import faintest_curvature, guarantee, longest_newton_step
from jaxfista._jax import tree, vector
from jaxfista._jax.batching import highest, only_where, when, while_loop
from jaxfista._jax.node import Node, replace
from jaxfista._jax.scalars import one_kernel
from jaxfista._optimality.face import Notes, Rounding, newton_step
from jaxfista._optimality.first_order import Evidence, FirstOrder, endless, reciprocal
from jaxfista._optimality.unbounded import Ray, may_run_off
from jaxfista._problem.problem import ProxProblem
from jaxfista.smooth._curvature import CONCAVE, Product, diagonal, linearised
from jaxfista.smooth._oracle import Point

# From a point, and the entries that are free to move, to the product with the Hessian there.
Curvature: TypeAlias = Callable[[Point, Array], Product]

_ROUNDINGS = 4  # in a gradient, or in the result of a simple prox
_SLACK = 64  # roundings, which a prox that sorts or factorises may have
_FUTILE = 4  # steps that gain nothing show that the dtype can do no better
_GROWTH = 1e-3  # of an entry, beyond which its curvature is measured again
_FADED = 0.75  # of that curvature: if less is left, a short step said nothing of the distance
_STEADY = 0.9  # of the last step: an entry that moves this far again is not converging
_OVERHEAD = 8  # products take as long as the rest of a step
_PROBES = 2  # for negative curvature, with opposite signs so as to enter each bound
_PUSH = 1000  # times the residual at which conjugate gradients end, so that they search that far
_BISECTIONS = 40  # of the logarithm of a step's length, which is enough for float64


class Progress(Node):
    """The scalars of the iteration."""

    products: Array
    radius: Array  # of the trust region
    travelled: Array
    futile: Array
    escapes: Array
    rests: Array  # how often it has come to rest: once, and then after each probe
    cautious: Array  # The values of h have shown no gain along the flat directions.
    concave: Array
    goes_on: Array


class Newton(Node):
    """The state between two steps."""

    evidence: Evidence
    subgradient: Array
    step: Array
    progress: Progress

    @classmethod
    def at(cls, evidence: Evidence) -> "Newton":
        """Return the state before the first."""
        zeros, one = (
            vector.zeros_like(evidence.gradient),
            jnp.ones((), tree.real_dtype(evidence.gradient)),
        )
        zero, yes = jnp.int32(0), jnp.bool_(True)
        progress = Progress(zero, one, 0 * one, zero, zero, zero, ~yes, ~yes, yes)
        return cls(evidence, zeros, zeros, progress)


def rests_needed(problem: ProxProblem) -> int:
    """Return how often the iteration must come to rest."""
    return 1 if problem.convex else 1 + _PROBES


class _Trial(Node):
    """The point at the share α of a step."""

    x: Array
    v: Array
    alpha: Array
    strayed: Array  # the squared distance of x from the face's tangent
    low: Array
    high: Array
    count: Array
    goes_on: Array


class _Measured(Node):
    """What became of a step. Lengths are relative to x, and changes of f to its square."""

    notes: Notes
    rounding: Rounding
    length: Array  # of the whole step
    blur: Array  # of the step that rounding in the prox could hide
    alpha: Array
    is_blocked: Array
    strayed: Array
    change: Array  # of f, from its slopes
    fall: Array  # the same, from the values of h
    value: Array  # of h
    imbalance: Array  # a bound on the first-order residual
    count: Array


def advance(
    problem: ProxProblem, curvature: Curvature, first: FirstOrder, most: Array, last: Newton
) -> tuple[Newton, Ray | None]:
    """Take a step, with at `most` so many products. Return also a ray along which it may run off."""
    smooth, norm, evidence, old = problem.smooth, first.norm, last.evidence, last.progress
    point, x, eps = evidence.point, evidence.point.x, tree.epsilon(norm.unit)
    s = vector.where(old.products == 0, first.subgradient, last.subgradient)

    def scaled(a: Array) -> Array:
        return vector.times(1 / norm.unit, vector.times(1 / norm.unit, a))

    # A subgradient is a difference over the step's length. So it is exact to its own rounding, and
    # not only to that of x, if the step is as long as x.
    convex = problem.convex or problem.penalty.piecewise is not None
    longer = jnp.clip(1 / first.slope, 1, eps ** (-1 / 3)) if convex else 1.0
    R, D, steps = first.metric / longer, scaled(norm.metric), longer * endless(first.metric)
    v = tree.along(x, 1, tree.weighted(steps, s))
    if not problem.convex:
        # A probe lets in the entries that only just rest on a bound, and pushes them further.
        sign = jnp.where(old.rests == 1, 1, jnp.where(old.rests == 0, 0, -1)) / x.size**0.5
        scatter = vector.times(sign, tree.probe(x, 0))
        v += tree.weighted(vector.sqrt(eps * reciprocal(D)), scatter)
    z, J = linearised(problem.penalty, lambda v: problem.penalty(v, steps), v)
    residual = scaled(evidence.gradient + tree.weighted(R, v - z))
    if not problem.convex:
        push = -_PUSH * faintest_curvature(x) * longest_newton_step(x) * vector.sqrt(D)
        residual = vector.where(old.rests > 0, tree.weighted(push, scatter), residual)

    value = abs(scaled(smooth.value(point)))
    rounding = Rounding(
        _ROUNDINGS * eps * (1 + first.slope + jnp.minimum(jnp.sqrt(value), _ROUNDINGS**2)),
        _ROUNDINGS * eps * (1 / longer + first.slope),
        old.cautious,
    )
    H = curvature(point, (x != 0) | (J(tree.probe(x, 1)) != 0))
    found = newton_step(
        J, lambda d: scaled(H(d)), (scaled(R), D), residual, scaled(s), rounding, most
    )
    # Off the face, v changes so that the subgradient balances the gradient.
    off = found.residual - J(found.residual)
    dv, start = found.u - tree.weighted(reciprocal(scaled(R)), off), z + J(x - z)
    hidden = eps / 2 * R * abs(x)
    length, blur = map(jnp.sqrt, tree.totals(norm.primal(found.step), norm.dual(hidden)))
    reach = jnp.fmin(old.radius / length, 1)
    # Straying from the face costs its square, times at most the number of entries.
    room = found.notes.descent / (_ROUNDINGS * jnp.maximum(first.count, 1))

    def shorten(trial: _Trial) -> _Trial:
        alpha = jnp.where(trial.count == 0, reach, jnp.sqrt(trial.low * trial.high))
        new = problem.penalty(moved := tree.along(v + (x - z), alpha, dv), steps)
        (strayed,) = tree.totals(norm.primal(new - tree.along(start, alpha, found.step)))
        scalars = _bisected(replace(trial, x=None, v=None), alpha, strayed, room)
        return only_where(trial.goes_on, replace(scalars, x=new, v=moved), trial)

    trial = _Trial(x, v, reach, reach, eps * reach, reach, jnp.int32(0), most > 0)
    trial = while_loop(lambda trial: highest(trial.goes_on), shorten, trial)

    to, step, new_s = smooth.at(trial.x), trial.x - x, tree.weighted(R, trial.v - trial.x)
    grows, charged = abs(trial.x) > (1 + _GROWTH) * abs(x), tree.products(s + new_s, step) / 2
    linear, remainder, charged, growing = tree.totals(
        tree.products(evidence.gradient, step) + charged,
        smooth.divergence(to, point),
        charged,
        grows,
    )
    changes = scaled(linear + remainder), scaled(smooth.value(point) - smooth.value(to) - charged)
    search = trial.alpha, trial.count > 1, trial.strayed
    measured = _Measured(
        found.notes,
        rounding,
        length,
        blur,
        *search,
        *changes,
        value,
        jnp.maximum(first.miss, 1) * guarantee(x),
        first.count,
    )
    accepted, progress = _judged(old, measured)

    new, ray = replace(evidence, point=to, gradient=smooth.gradient(to)), None
    if not smooth.traits.quadratic:
        needed = accepted & ((growing > 0) | (progress.rests == 0))
        entries = when(needed, lambda _: diagonal(smooth, to)[0], evidence.diagonal)
        new, fades = replace(new, diagonal=entries), grows & (entries < _FADED * evidence.diagonal)
        steady = fades & (abs(step) >= _STEADY * abs(last.step)) & (last.step != 0)
        progress = _after_fading(old, progress, *tree.totals(0 * blur, fades, steady)[1:])
    if may_run_off(problem):
        # Either whole entries run off steadily, or the step is long for want of curvature.
        steadily, flat = progress.escapes > 0, found.notes.met_flat & ~old.cautious
        direction = vector.where(flat & (length > longest_newton_step(x)), found.step, 0)
        direction = vector.where(
            steadily, vector.where(abs(step) > _GROWTH * abs(x), step, 0), direction
        )
        ray = Ray(direction, ~steadily)
    kept = tree.select(accepted, (new, new_s, step), (evidence, s, last.step))
    goes_on = progress.goes_on & (progress.rests < rests_needed(problem))
    return Newton(*kept, replace(progress, goes_on=goes_on)), ray


@one_kernel
def _bisected(trial: _Trial, alpha: Array, strayed: Array, room: Array) -> _Trial:
    """Look for the whole step, or else for one that ends just beyond the first kink."""
    excess, count = strayed / (alpha * room + (_SLACK * tree.epsilon(room)) ** 2), trial.count + 1
    fits = excess <= 1
    low, high = jnp.where(fits, alpha, trial.low), jnp.where(fits, trial.high, alpha)
    ends = (fits & ((count == 1) | (excess > 1 / 4))) | (count == _BISECTIONS) | jnp.isnan(strayed)
    return replace(
        trial, alpha=alpha, strayed=strayed, low=low, high=high, count=count, goes_on=~ends
    )


@one_kernel
def _judged(old: Progress, step: _Measured) -> tuple[Array, Progress]:
    """Say whether a step stands, and whether the iteration has come to rest."""
    notes, eps, probing = step.notes, tree.epsilon(step.length), old.rests > 0
    moved, tau = step.alpha * step.length, longest_newton_step(step.length)
    slack = jnp.fmin(jnp.sqrt(step.strayed), _SLACK * eps)
    noise = (
        step.rounding.slope * moved
        + slack * (step.imbalance + step.count * slack)
        + (_ROUNDINGS * eps) ** 2
    )
    accepted = step.change <= noise - step.alpha * notes.descent / 16
    # What slopes cannot show, the values must. A short way to a kink changes only the face.
    is_short, visible = (
        jnp.hypot(step.length, step.blur) <= tau,
        _ROUNDINGS**2 * eps * step.value + (_SLACK * eps) ** 2,
    )
    doubtful = notes.met_flat & ~old.cautious & ~is_short & ~probing
    refuted = doubtful & ~(step.fall > visible) & ~(step.is_blocked & (moved <= tau))
    curves_down = notes.curvature < -CONCAVE
    accepted &= jnp.where(probing, curves_down & (step.change < -noise), ~refuted)

    is_whole = accepted & ~step.is_blocked
    stays = is_whole & (step.strayed <= (_ROUNDINGS * eps + step.length**2) ** 2)
    is_quiet = ~(notes.descent > step.rounding.slope * step.length)
    is_noise = is_quiet & (step.fall <= visible)
    futile = (is_whole & (is_short | is_noise)) | (~accepted & is_short)
    futile = old.futile + (futile & ~probing).astype(jnp.int32)
    radius = jnp.where(accepted, jnp.minimum(2 * old.radius, 1), moved / 4)
    distrusts = refuted & (step.alpha * notes.descent / 4 <= visible)
    radius = jnp.where(distrusts, 1, radius)

    # If no point is lower, however near, and the slope is mere rounding, the dtype can do no better.
    is_stuck = ~(accepted | (radius > eps))
    rests = (is_short & (stays | (futile >= _FUTILE))) | (is_stuck & is_quiet)
    futile = jnp.where(is_stuck, _FUTILE, futile)
    rests = jnp.where(probing, ~accepted & ~(curves_down & (radius > tau)), rests)
    progress = Progress(
        products=old.products + notes.products + _OVERHEAD,
        radius=jnp.where(rests, 1, radius),
        travelled=old.travelled + jnp.where(accepted, moved, 0),
        futile=jnp.where(probing & accepted, 0, futile),
        escapes=old.escapes,
        rests=jnp.where(rests, old.rests + 1, jnp.where(accepted, 0, old.rests)),
        cautious=(old.cautious | distrusts) & ~(accepted & step.is_blocked),
        concave=old.concave | (curves_down & accepted),
        goes_on=rests | probing | (futile < _FUTILE),
    )
    return accepted, progress


@one_kernel
def _after_fading(old: Progress, new: Progress, fading: Array, steady: Array) -> Progress:
    """Go on if an entry grew out of its curvature, as beside a pole or on an exponential's tail."""
    escapes = jnp.where(steady > 0, old.escapes + 1, 0)
    again = replace(new, rests=0, futile=old.futile, goes_on=True)
    return replace(tree.select(fading > 0, again, new), escapes=escapes)


def is_at_rounding(progress: Progress) -> Array:
    """Say whether further steps would only follow the rounding of the gradient."""
    return progress.futile >= _FUTILE
