"""The damped Hessian and the line search that make a proximal Newton step.

The method is that of Lee, Sun and Saunders (2014). Where the quadratic misleads, as when the
curvature vanishes, damping turns the step into a plain one in a diagonal metric.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.batching import when, while_loop
from jaxfista._jax.node import Node
from jaxfista._linear import by_row
from jaxfista._linear.factor import cholesky
from jaxfista._methods.scaling import DAMPING
from jaxfista.smooth._curvature import hessian_matrix
from jaxfista.smooth._oracle import Oracle, Point
from jaxfista.smooth._quadratic import Hessian
from jaxfista.smooth._rows import RowSum, regression

FIRST_DAMPING = 0.01  # enough to keep the first step finite where the loss is flat
_RELIEF = 10  # A full step divides it by this.
_FAINTEST = 1e-30  # The usual curvature of one huge entry can outweigh all that is real.
_DAMPINGS = 1e-4, 1e4  # A short one sets it in this range.
_ARMIJO = 0.75  # the share of the step's curvature that the loss's remainder may take
_SHORTEST, _CUTS = 1e-30, (2, 16)  # the step at which to give up; how much each trial may cut it


def damped_hessian(smooth: Oracle, point: Point, metric: Array, damping: Array) -> Hessian:
    """Return the Hessian by the flattened x, plus `damping` times one that is nowhere flat."""
    if (term := regression(smooth, point.x)) is not None and not term.couples_rows:
        return _of_rows(term, point, damping)
    P = tree.finite_part(hessian_matrix(smooth, point))
    P, units = (P + P.T) / 2, jnp.diag(jnp.broadcast_to(metric, point.x.shape).ravel())
    if not smooth.traits.convex:

        def is_indefinite(shift: Array) -> Array:
            return ~jnp.isfinite(cholesky(P + shift * units)[-1, -1]) & (shift < 1 / _FAINTEST)

        # Twice what is needed, or the step along the most negative curvature could be endless.
        least = jnp.maximum(damping / 2, 8 * tree.epsilon(P)) + jnp.zeros_like(P[0, 0])
        shift = while_loop(is_indefinite, lambda shift: _RELIEF * shift, least)
        damping = jnp.where(shift > least, 2 * shift, damping)
    return Hessian(P + damping * units)


def _of_rows(term: RowSum, point: Point, damping: Array) -> Hessian:
    """Return that of a loss on a matrix, from the curvature of each row."""
    z, change = term.image(point), term.loss_hessian(point)
    usual = by_row(term.loss._weights(), z) * term.usual_curvature(point)
    floor = damping * (term.curvatures(point) + DAMPING * usual)
    if z.ndim == 1:
        return Hessian(term.matrix.gram(jnp.abs(change(jnp.ones_like(z))) + floor))

    def column(output: Array) -> Array:
        unit = jnp.zeros_like(z) + output[None, :]
        rows = change(unit)
        return jax.lax.map(term.matrix.gram, jnp.where(unit > 0, jnp.abs(rows) + floor, rows).T)

    hessian = jax.lax.map(column, jnp.eye(z.shape[1], dtype=z.dtype))
    return Hessian(hessian.transpose(2, 0, 3, 1).reshape(point.x.size, -1))


def next_damping(damping: Array, length: Array) -> Array:
    """Return the damping after a step of which this share was taken."""
    relaxed = jnp.maximum(damping / _RELIEF, _FAINTEST)
    return jnp.where(length == 1, relaxed, jnp.clip(4 * damping / length, *_DAMPINGS))


class _Trial(Node):
    point: Point
    length: Array
    excess: Array  # the remainder over what is allowed


def line_search(term: Oracle, start: Point, end: Point, curvature: Array) -> tuple[Point, Array]:
    """Return a point towards `end` at which f has fallen, and the share of the way to it.

    At the quadratic's minimiser, Ψ and the linear part have fallen by at least the step's
    `curvature`. So it is enough that the loss's remainder stays below that, which needs no product.
    If rounding has made that negative, the quadratic has no minimiser, and there is no step.
    """
    stride = optax.tree.sub(end, start)

    def shorten(last: _Trial) -> _Trial:
        length = last.length / jnp.fmin(jnp.maximum(last.excess, _CUTS[0]), _CUTS[1])
        point = when(length < 1, lambda _: term.beyond(start, stride, length), last.point)
        (remainder,) = tree.totals(term.divergence(point, start))
        excess = jnp.where(remainder <= 0, 0, remainder / (_ARMIJO * length * curvature))
        return _Trial(point, length, excess)

    two = jnp.full_like(curvature, 2)
    first = _Trial(end, jnp.where(curvature < 0, 0, two), two)  # so that the first trial is 1
    last = while_loop(lambda t: ~(t.excess <= 1) & (t.length > _SHORTEST), shorten, first)
    found = last.length > _SHORTEST
    return tree.select(found, last.point, start), jnp.where(found, last.length, 0)
