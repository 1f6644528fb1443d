"""Whether x and its multipliers solve the problem, or show that nothing does."""

import functools

import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._base.tolerances import REACH, composed_guarantee
from jaxfista._composed.saddle import Metrics, adjoint, images
from jaxfista._jax import tree, vector
from jaxfista._jax.node import Node, replace
from jaxfista._jax.scalars import one_kernel
from jaxfista._jax.tree import Tree, inverse, weighted
from jaxfista._optimality.first_order import Evidence
from jaxfista._optimality.report import share
from jaxfista._optimality.unbounded import Ray, falls_steadily, runs_off
from jaxfista._problem.problem import ProxProblem
from jaxfista.prox._base import Penalty
from jaxfista.prox._oracle import Prox

_FLOOR, _FLOOR_ROUNDINGS = 1e-11, 8  # Each test also allows the larger of these shares of x and ∇h.
_EXCUSED = 4  # times τ
_ROWS = 0.25  # of τ. Slack in the rows costs f in proportion, and an imbalance only its square.
_UNEXPLAINED = 30  # times the slope at the origin that a quadratic with this diagonal could have
# A step multiplies an entry beside a pole, and adds 1 to an exponent, which underflows before 100.
_AT_A_POLE, _ON_A_TAIL = 1.5, 1.01


class Residuals(Node):
    """How far stationarity and the rows are from holding."""

    miss: Array  # the larger residual over what it is allowed, so that at most 1 passes
    largest: Array  # the larger of the two themselves, in the units of √f
    rounding: Array  # in that


def certify(
    problem: ProxProblem, evidence: Evidence, metrics: Metrics, p: list[Tree], tol: Array | None
) -> Residuals:
    """Find a z at which new multipliers are exact, and measure Dx + c − z and their balance."""
    x, R, W = evidence.point.x, metrics.R, metrics.W
    rows, steps = images(problem, x), inverse(R)
    z = [
        b.penalty.tilted(*own) for b, *own in zip(problem.blocks, rows, p, inverse(W), strict=True)
    ]
    slack = optax.tree.sub(rows, z)
    p = optax.tree.add(p, weighted(W, slack))
    coupling = adjoint(problem, p, x)
    new = problem.forward_backward(x, evidence.gradient + coupling, steps)[0]
    step = new - x
    squares = tree.totals(
        tree.squares(step, R),
        tree.squares(x, R),
        tree.squares(evidence.gradient, steps),
        tree.squares(coupling, steps),
        tree.squares(p, inverse(W)),
        *(tree.squares(*pair) for v in (slack, z) for pair in zip(v, W, strict=True)),
    )
    mapping, smooth = weighted(R, step), problem.smooth
    clear = smooth.is_near_minimiser(x, mapping)
    if not smooth.traits.quadratic:
        clear &= _clear_of_poles(evidence, step, mapping, composed_guarantee(x))
    return _misses(squares, tol, jnp.asarray(clear))


def _clear_of_poles(evidence: Evidence, step: Array, error: Array, tau: float) -> Array:
    """Say whether the curvature that makes the gradient look small would outlast the step.

    It would not beside a pole, as of x·log x, nor on the tail of an exponential in one huge entry
    of the data. Either shows as a slope at the origin that the curvature here cannot explain. Such
    an entry must have come to rest beside its own size.
    """
    x, diagonal, at_origin = evidence.point.x, evidence.diagonal, evidence.at_origin
    extent, raw = tree.totals(tree.squares(x, diagonal), peaks=[diagonal * abs(x)])
    steep = ~(abs(at_origin) <= _UNEXPLAINED * vector.sqrt(diagonal) * jnp.sqrt(extent))
    growth = vector.where(vector.isfinite(at_origin), _ON_A_TAIL, _AT_A_POLE * jnp.ones_like(raw))
    escapes = steep & (abs(x + step) > growth * abs(x)) & (x != 0)
    return tree.every(lambda stays: stays, ~escapes | (abs(error) <= tau * raw))


@one_kernel
def _misses(squares: list[Array], tol: Array | None, clear: Array) -> Residuals:
    imbalance, size, gradient, coupling, multipliers, *norms = map(jnp.sqrt, squares)
    slacks, lengths = norms[: len(norms) // 2], norms[len(norms) // 2 :]
    eps, tau, slope = tree.epsilon(size), composed_guarantee(size), jnp.hypot(gradient, coupling)
    residual, least = (
        functools.reduce(jnp.maximum, slacks, imbalance),
        max(_FLOOR, _FLOOR_ROUNDINGS * eps),
    )
    # Multipliers round the balance. But they can grow without bound, so they excuse only so much of
    # it, and nothing in the rows.
    rounding, floor = eps * (size + slope), least * (size + gradient)
    if tol is None:
        excused = jnp.minimum(least * jnp.maximum(coupling, multipliers), _EXCUSED * tau * size)
        worst = share(imbalance, tau * jnp.minimum(slope, size) + floor + excused)
        for slack, length in zip(slacks, lengths, strict=True):
            allowed = _ROWS * tau * jnp.minimum(length, size) + floor
            worst = jnp.maximum(worst, share(slack, allowed))
    else:  # A step too short to move x shows no residual.
        worst = share(jnp.maximum(residual, eps / 2 * size), tol)
    return Residuals(jnp.where(clear, worst, jnp.maximum(worst, 1 / tau)), residual, rounding)


def _outside(problem: ProxProblem, x: Array) -> list[Tree]:
    """Return how far each block's rows lie outside its set."""
    pairs = zip(problem.blocks, images(problem, x), strict=True)
    return [optax.tree.sub(rows, block.penalty.project(rows)) for block, rows in pairs]


def proves_infeasible(problem: ProxProblem, metrics: Metrics, x: Array) -> Array:
    """Say whether the distance to the sets, a convex function, is too flat at x to reach zero."""
    if all(block.penalty.traits.unconstrained for block in problem.blocks):
        return jnp.bool_(False)
    outside, eps = _outside(problem, x), tree.epsilon(x)
    slope = adjoint(problem, weighted(metrics.W, outside), x)
    nearer = problem.penalty.project(x - weighted(inverse(metrics.R), slope))
    distance, size = tree.norm(outside, metrics.W), tree.norm(x, metrics.R)
    steepness = tree.norm(nearer - x, metrics.R) + eps * size
    return distance**2 > eps**-REACH * (size + distance) * steepness


def separates(
    problem: ProxProblem, metrics: Metrics, x: Array, change: list[Tree], reach: Array
) -> Array:
    """Say whether a change of the multipliers proves infeasibility, by Farkas's lemma.

    The proof covers every point up to `reach` times the size of x away.
    """
    if all(block.penalty.traits.unconstrained for block in problem.blocks):
        return jnp.bool_(False)
    rows, W, eps = images(problem, x), metrics.W, tree.epsilon(x)
    far = optax.tree.add(rows, weighted(inverse(W), change))
    z = [block.penalty.project(own) for block, own in zip(problem.blocks, far, strict=True)]
    normal = weighted(W, optax.tree.sub(far, z))
    gap, *squares = tree.totals(
        tree.products(normal, optax.tree.sub(rows, z)),
        tree.squares(normal, inverse(W)),
        tree.squares(adjoint(problem, normal, x), inverse(metrics.R)),
        tree.squares(x, metrics.R),
    )
    length, slope, size = map(jnp.sqrt, squares)
    return gap > reach * (size + gap / length) * (slope + eps / 4 * length)


class _Whole(Penalty):
    """The sum of all the penalties, infinite where x is clearly outside a block's set."""

    problem: ProxProblem
    metrics: Metrics

    def _prox(self, v: Tree, steps: Tree) -> Tree:
        return self.problem.penalty.project(v)

    def value(self, x: Array) -> Array:
        problem, metrics = self.problem, self.metrics
        distance = tree.norm(_outside(problem, x), metrics.W)
        inside = distance <= tree.epsilon(x) ** 0.5 * tree.norm(x, metrics.R)
        value = sum((block.value(x) for block in problem.blocks), problem.penalty.value(x))
        return jnp.where(inside, value, jnp.inf)


def proves_unbounded(
    problem: ProxProblem, metrics: Metrics, evidence: Evidence, previous: Array, residual: Array
) -> Array:
    """Say whether f keeps falling along the way from `previous`, and no set stops it."""
    if problem.smooth.traits.has_minimum:
        return jnp.bool_(False)
    whole = replace(problem, penalty=Prox(_Whole(problem, metrics)), metric=metrics.R, blocks=())
    falls = falls_steadily(whole, evidence, previous, residual, jnp.ones_like(residual))
    falls |= runs_off(whole, evidence, Ray.outward(whole, evidence))
    return falls & jnp.isfinite(whole.penalty.value(evidence.point.x))
