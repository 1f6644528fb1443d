"""Newton's method from a point that is nearly stationary. The length of its step is the verdict.

Each step goes as far as the next kink or bound, which changes the face. So on a quadratic it traces
the homotopy from x to the minimiser. It ends at a step that is short and stays on its face.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxfista._base.tolerances import longest_newton_step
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
_ESCAPED = 16  # such steps in a row
_OVERHEAD = 8  # products take as long as the rest of a step
_PROBES = 2  # for negative curvature, with opposite signs so as to enter each bound
_BISECTIONS = 40  # of the logarithm of a step's length, which is enough for float64


class Progress(Node):
    """The scalars of the iteration."""

    products: Array
    radius: Array  # of the trust region
    travelled: Array
    futile: Array
    escapes: Array
    rests: Array  # how often it has come to rest: once, and then after each probe
    trusts_values: Array
    concave: Array
    goes_on: Array


class Newton(Node):
    """The state between two steps."""

    evidence: Evidence
    subgradient: Array
    step: Array
    ray: Ray  # along which f may have no minimiser
    progress: Progress

    @classmethod
    def at(cls, evidence: Evidence, ray: Ray) -> "Newton":
        """Return the state before the first."""
        zeros, one = vector.zeros_like(evidence.gradient), jnp.ones_like(ray.value)
        zero, yes = jnp.int32(0), jnp.bool_(True)
        progress = Progress(zero, one, 0 * one, zero, zero, zero, yes, ~yes, yes)
        return cls(evidence, zeros, zeros, ray, progress)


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
    growing: Array  # entries


def advance(
    problem: ProxProblem, curvature: Curvature, first: FirstOrder, most: Array, last: Newton
) -> Newton:
    """Take a step, with at `most` so many products."""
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
    v, force = tree.along(x, 1, tree.weighted(steps, s)), None
    if not problem.convex:
        scatter = vector.times(jnp.where(old.rests == 1, 1, -1) / x.size**0.5, tree.probe(x, 0))
        force = vector.where(old.rests > 0, tree.weighted(vector.sqrt(D), -(eps**0.5) * scatter), 0)
        v -= tree.weighted(reciprocal(D), force)
    z, J = linearised(problem.penalty, lambda v: problem.penalty(v, steps), v)
    residual = scaled(evidence.gradient + tree.weighted(R, v - z))
    residual = residual if force is None else vector.where(old.rests > 0, force, residual)

    value = abs(scaled(smooth.value(point)))
    rounding = Rounding(
        _ROUNDINGS * eps * (1 + first.slope + jnp.minimum(jnp.sqrt(value), _ROUNDINGS**2)),
        _ROUNDINGS * eps * (1 / longer + first.slope),
        jnp.where(old.trusts_values, _ROUNDINGS**2 * eps * value + (_SLACK * eps) ** 2, jnp.inf),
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

    def shorten(trial: _Trial) -> _Trial:
        alpha = jnp.where(trial.count == 0, reach, jnp.sqrt(trial.low * trial.high))
        new = problem.penalty(moved := tree.along(v + (x - z), alpha, dv), steps)
        (strayed,) = tree.totals(norm.primal(new - tree.along(start, alpha, found.step)))
        scalars = _bisected(replace(trial, x=None, v=None), alpha, strayed, found.notes.gain)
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
    measured = _Measured(found.notes, rounding, length, blur, *search, *changes, growing)
    accepted, progress = _judged(old, measured)

    new, ray = replace(evidence, point=to, gradient=smooth.gradient(to)), last.ray
    if not smooth.traits.quadratic:
        needed = accepted & ((growing > 0) | (progress.rests == 0))
        entries = when(needed, lambda _: diagonal(smooth, to)[0], evidence.diagonal)
        new, fades = replace(new, diagonal=entries), grows & (entries < _FADED * evidence.diagonal)
        steady = fades & (abs(step) >= _STEADY * abs(last.step)) & (last.step != 0)
        progress = _after_fading(old, progress, *tree.totals(0 * blur, fades, steady)[1:])
    if may_run_off(problem):
        flat = Ray(x, smooth.value(point), J(found.direction), jnp.bool_(True))
        ray = tree.select(found.notes.is_flat & ~ray.is_flat, flat, ray)
        moving = vector.where(abs(step) > _GROWTH * abs(x), step, 0)
        ray = tree.select(progress.escapes > 1, replace(flat, direction=moving, is_flat=False), ray)
    kept = tree.select(accepted, (new, new_s, step), (evidence, s, last.step))
    goes_on = progress.goes_on & (progress.rests < rests_needed(problem))
    return Newton(*kept, ray, replace(progress, goes_on=goes_on))


def _may_stray(alpha: Array, gain: Array) -> Array:
    """Return the squared distance from the face that costs clearly less than the step gains."""
    return alpha * gain / 4 + (_SLACK * tree.epsilon(gain)) ** 2


@one_kernel
def _bisected(trial: _Trial, alpha: Array, strayed: Array, gain: Array) -> _Trial:
    """Look for the whole step, or else for one that ends just beyond the first kink."""
    excess, count = strayed / _may_stray(alpha, gain), trial.count + 1
    fits = excess <= 1
    low, high = jnp.where(fits, alpha, trial.low), jnp.where(fits, trial.high, alpha)
    ends = (fits & ((count == 1) | (excess > 1 / 4))) | (count == _BISECTIONS) | jnp.isnan(gain)
    return replace(
        trial, alpha=alpha, strayed=strayed, low=low, high=high, count=count, goes_on=~ends
    )


@one_kernel
def _judged(old: Progress, step: _Measured) -> tuple[Array, Progress]:
    """Say whether a step stands, and whether the iteration has come to rest."""
    notes, eps, probing = step.notes, tree.epsilon(step.length), old.rests > 0
    moved, tau = step.alpha * step.length, longest_newton_step(step.length)
    noise = step.rounding.slope * moved + (_SLACK * eps) ** 2
    accepted = step.change <= noise - step.alpha**2 * notes.gain / 16
    accepted &= step.strayed <= _ROUNDINGS * _may_stray(step.alpha, notes.gain)
    # What slopes cannot show, the values must. A short way to a kink changes only the face.
    refuted = notes.is_doubtful & ~(step.fall > step.rounding.value)
    refuted &= ~(step.is_blocked & (moved <= tau))
    curves_down = notes.curvature < -CONCAVE
    accepted &= jnp.where(probing, curves_down & (step.change < -noise), ~refuted)

    is_short = jnp.hypot(step.length, step.blur) <= tau
    is_whole = accepted & ~step.is_blocked
    stays = is_whole & (step.strayed <= (_ROUNDINGS * eps + step.length**2) ** 2)
    is_noise = (2 * notes.gain <= step.rounding.slope * step.length) & ~notes.is_doubtful
    is_noise &= ~(abs(notes.curvature) <= eps) | notes.is_flat
    futile = (is_whole & (is_short | is_noise)) | (~accepted & is_short)
    futile = old.futile + (futile & ~probing).astype(jnp.int32)
    radius = jnp.where(
        accepted, jnp.minimum(2 * old.radius, 1), jnp.where(refuted, old.radius, moved / 4)
    )

    # A step that finds no lower point, however short, shows as much as a short step.
    rests = (is_short & (stays | (futile >= _FUTILE))) | ~(accepted | (radius > eps))
    rests = jnp.where(probing, ~accepted & ~(curves_down & (radius > eps**0.5)), rests)
    progress = Progress(
        products=old.products + notes.products + _OVERHEAD,
        radius=jnp.where(rests, 1, radius),
        travelled=old.travelled + jnp.where(accepted, moved, 0),
        futile=jnp.where(probing & accepted, 0, futile),
        escapes=old.escapes,
        rests=jnp.where(rests, old.rests + 1, jnp.where(accepted, 0, old.rests)),
        trusts_values=(old.trusts_values & ~refuted) | (accepted & step.is_blocked),
        concave=old.concave | (curves_down & accepted),
        goes_on=rests | probing | (futile < _FUTILE),
    )
    return accepted, progress


@one_kernel
def _after_fading(old: Progress, new: Progress, fading: Array, steady: Array) -> Progress:
    """Go on if an entry grew out of its curvature, as beside a pole or on an exponential's tail."""
    escapes = jnp.where(steady > 0, old.escapes + 1, 0)
    again = replace(new, rests=0, futile=old.futile, goes_on=escapes < _ESCAPED)
    return replace(tree.select(fading > 0, again, new), escapes=escapes)


def is_at_rounding(progress: Progress) -> Array:
    """Say whether further steps would only follow the rounding of the gradient."""
    return progress.futile >= _FUTILE
