"""A step of Newton's method from a point that is nearly stationary. Its length is the verdict.

A step goes only as far as the next kink or bound, which changes the face. So on a quadratic the
steps trace a homotopy from x to the minimiser. They rest at a short one that stays on its face.
"""

import jax.numpy as jnp
from jax import Array

from jaxfista._base.tolerances import guarantee, longest_newton_step, negligible_slope
from jaxfista._jax import tree, vector
from jaxfista._jax.batching import when
from jaxfista._jax.node import Node, replace
from jaxfista._linear.compensated import residual
from jaxfista._linear.conjugate import Product
from jaxfista._optimality.face import (
    Allowance,
    Landing,
    Length,
    Linearised,
    NewtonStep,
    longest_stretch,
    negligible_stray,
    newton_step,
    path_search,
)
from jaxfista._optimality.first_order import ROUNDINGS, Evidence, FirstOrder, endless, reciprocal
from jaxfista._optimality.trust import Change, Measured, Progress, after_fading, judged
from jaxfista._optimality.unbounded import Ray
from jaxfista._problem.problem import ProxProblem
from jaxfista.smooth._curvature import diagonal, hessian_product, linearised
from jaxfista.smooth._oracle import Oracle
from jaxfista.smooth._quadratic import QuadraticForm

_INEXACT = 64  # roundings, by which a prox that sorts or factorises may be off
_GROWTH = 1e-3  # of an entry, beyond which its curvature is measured again
_FADED = 0.75  # of that curvature: if less is left, a short step said nothing of the distance
_STEADY = 0.9  # of the last step: an entry that moves this far again is not converging
_PUSH = 200  # times the slope at which conjugate gradients end, so that a probe searches that far


class Shortcut(Node):
    """A faster product with the Hessian, which need be right only on the active face."""

    def product(
        self, problem: ProxProblem, x: Array, free: Array, is_first: Array
    ) -> tuple[Array, Product]:
        """Say whether it serves a step that may move the `free` entries, and return it."""
        raise NotImplementedError


class Newton(Node):
    """The state between two steps."""

    evidence: Evidence
    subgradient: Array
    step: Array | None  # None for a quadratic, whose curvature cannot fade
    progress: Progress


def advance(
    problem: ProxProblem, shortcut: Shortcut | None, first: FirstOrder, most: Array, last: Newton
) -> tuple[Newton, Ray | None]:
    """Take a step with at `most` so many products. Return also a ray along which it may run off."""
    last = replace(last, evidence=_more_exact(problem.smooth, last.evidence))
    smooth, sizes, evidence, old = problem.smooth, first.sizes, last.evidence, last.progress
    x, R = evidence.point.x, _long_steps(problem, first, evidence.gradient)
    s = vector.where(old.products == 0, first.subgradient, last.subgradient)
    face, F = _face(problem, first, evidence, R, s, old)
    found = _solved(problem, shortcut, first, last, face, F, most)
    length = Length.of(face, found, x, first.scaled(s))

    reach = jnp.where(most > 0, jnp.fmin(old.radius / jnp.sqrt(length.square), 1), 0)
    # Straying from the face costs its square, times at most the number of entries.
    room = old.leeway * found.notes.descent / (ROUNDINGS * jnp.maximum(sizes.count, 1))
    end = _with_exact_zeros(problem, face, x, path_search(face, x, found, reach, room))

    point, before = smooth.at(end.x), replace(last, subgradient=s)
    reached = replace(evidence, point=point, gradient=smooth.gradient(point))
    new = Newton(reached, tree.weighted(R, end.v - end.x), None, old)
    new = new if last.step is None else replace(new, step=end.x - x)
    on_face = tree.along(s, end.bracket.alpha, tree.weighted(R, found.u - found.step))
    change = _change(problem, before, new, on_face)
    convex = jnp.bool_(problem.convex)
    measured = Measured(found.notes, length, end.bracket, face.slack, change, convex)
    accepted, progress = judged(old, sizes, measured)
    new = replace(tree.select(accepted, new, before), progress=progress)
    if new.step is None:
        return new, None

    new = _remeasured(smooth, last, new, accepted)
    # Either whole entries run off steadily, or the step is long for want of curvature.
    flat = found.notes.met_flat & ~old.cautious & (length.square > longest_newton_step(x) ** 2)
    flat |= new.progress.outgrown
    assert new.step is not None
    moving = vector.where(abs(new.step) > _GROWTH * abs(x), new.step, 0)
    direction = vector.where(new.progress.escapes, moving, vector.where(flat, found.step, 0))
    return new, Ray(direction, ~new.progress.escapes, new.progress.outgrown)


def _more_exact(smooth: Oracle, evidence: Evidence) -> Evidence:
    """The rounding of Px + q, unlike that of Aᵀ(Ax − b), is as large along flat directions."""
    if not isinstance(smooth, QuadraticForm):
        return evidence
    return replace(evidence, gradient=residual(smooth.H.P, evidence.point.x, -smooth.slope))


def _solved(
    problem: ProxProblem,
    shortcut: Shortcut | None,
    first: FirstOrder,
    last: Newton,
    face: Linearised,
    F: Array,
    most: Array,
) -> NewtonStep:
    point, old = last.evidence.point, last.progress
    exact, allowance = (
        hessian_product(problem.smooth, point),
        Allowance(most, first.sizes.noise, old.cautious),
    )

    def H(d: Array) -> Array:
        return first.scaled(exact(d))

    if shortcut is None:
        return newton_step(face, H, F, allowance)
    free = (point.x != 0) | (face.J(tree.probe(point.x, 1)) != 0)
    serves, quick = shortcut.product(problem, point.x, free, old.products == 0)
    found = newton_step(
        face, lambda d: first.scaled(when(~serves, exact, when(serves, quick, d))), F, allowance
    )
    return replace(found, residual=F + face.change(H, found.u, found.step))


def _change(problem: ProxProblem, old: Newton, new: Newton, on_face: Array) -> Change:
    """`on_face` is the subgradient that the step would reach if its face had no end."""
    smooth, start, end = problem.smooth, old.evidence.point, new.evidence.point
    step = end.x - start.x
    memos = (
        problem.penalty.memo(end.x, new.subgradient),
        problem.penalty.memo(start.x, old.subgradient),
    )
    charged = problem.penalty.change(end.x, memos[0], start.x, memos[1])
    divergence = smooth.divergence(end, start)
    sums = tree.totals(
        (tree.products(old.evidence.gradient, step), divergence, charged),
        (smooth.value(end) - smooth.value(start), charged),
        () if smooth.traits.convex else divergence,
        tree.products(new.evidence.gradient + on_face, step),
        (start.x != 0) & (abs(step) > guarantee(start.x) * abs(start.x)),
    )
    return Change(*sums)


def _long_steps(problem: ProxProblem, first: FirstOrder, gradient: Array) -> Array:
    """Return a metric in which a gradient step is about as long as x, if the prox cannot jump.

    A subgradient is a difference over the step's length. It is then exact to its own rounding, and
    not only to that of x.
    """
    if not problem.has_convex_penalty:
        return first.metric
    sizes, metric = first.sizes, first.metric
    fitting = abs(gradient) * vector.sqrt(metric) * (jnp.sqrt(sizes.count) / sizes.unit)
    least = metric / longest_stretch(gradient)
    return problem.penalty.pooled(vector.maximum(vector.minimum(fitting, metric), least))


def _face(
    problem: ProxProblem, first: FirstOrder, evidence: Evidence, R: Array, s: Array, old: Progress
) -> tuple[Linearised, Array]:
    """Return the face at x with this subgradient, and F there. After a rest, F is a probe."""
    rests = old.rests
    x, D, steps = evidence.point.x, first.scaled(first.own), endless(R)

    def prox(v: Array) -> Array:
        return problem.penalty(v, steps)

    v = x + tree.weighted(steps, s)
    if not problem.convex:
        # A probe lets in entries that only just rest on a bound, by either sign.
        sign = jnp.where(rests == 0, 0, jnp.where(rests == 1, 1, -1))
        scatter = vector.times(sign, tree.probe(x, 0)) / x.size**0.5
        v += tree.weighted(vector.sqrt(tree.epsilon(x) * reciprocal(D)), scatter)
    z, J = linearised(problem.penalty, prox, v)
    F = first.scaled(evidence.gradient + tree.weighted(R, v - z))
    if not problem.convex:
        push = -_PUSH * negligible_slope(x) * vector.sqrt(D)
        F = vector.where(rests > 0, tree.weighted(push, scatter), F)
    roundings = (
        _INEXACT * jnp.minimum(old.leeway, 1) if problem.penalty.piecewise is None else ROUNDINGS
    )
    slack = jnp.full_like(first.sizes.unit, roundings * tree.epsilon(x) + negligible_stray(x))
    return Linearised(prox, v, z, J, first.scaled(R), D, slack), F


def _with_exact_zeros(
    problem: ProxProblem, face: Linearised, before: Array, end: Landing
) -> Landing:
    """Leave at zero what has only just left it, or is only the rounding of a threshold."""
    if (penalty := problem.penalty.piecewise) is None:
        return end
    at_kink = (abs(end.x) < _GROWTH * abs(end.v)) & (penalty.right is not None)
    is_dust = (tree.squares(end.x, face.D) <= face.slack**2) & (at_kink | (before == 0))
    return replace(end, x=problem.penalty.project(vector.where(is_dust, 0, end.x)))


def _remeasured(smooth: Oracle, old: Newton, new: Newton, accepted: Array) -> Newton:
    """Measure the diagonal after a step, unless that is the last and no entry grew."""
    assert new.step is not None and old.step is not None
    point, before = new.evidence.point, old.evidence.diagonal
    grows = abs(point.x) > (1 + _GROWTH) * abs(old.evidence.point.x)
    needed = accepted & (tree.some(grows) | (new.progress.rests == 0))
    entries = when(needed, lambda _: diagonal(smooth, point)[0], before)
    fades = grows & (entries < _FADED * before)
    steady = fades & (abs(new.step) >= _STEADY * abs(old.step)) & (old.step != 0)
    progress = after_fading(old.progress, new.progress, tree.some(fades), tree.some(steady))
    return replace(new, evidence=replace(new.evidence, diagonal=entries), progress=progress)
