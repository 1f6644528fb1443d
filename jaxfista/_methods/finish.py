"""The Newton finish: the exact minimiser of a quadratic on the current support, or one near it."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.batching import while_loop
from jaxfista._jax.node import Node
from jaxfista._jax.tree import only
from jaxfista._linear.inverse import Inverse
from jaxfista._problem.problem import ProxProblem
from jaxfista.prox._piecewise import Piece
from jaxfista.smooth._quadratic import QuadraticForm

_FULL_STEPS = 3  # The first solves the regularised system; the others refine it.
_MOST_FREED = 64  # If more entries are missing, FISTA finds them faster.


class _Face(Node):
    """A point, and the entries that are free to move within their pieces of the penalty."""

    x: Array
    gradient: Array  # of the quadratic, with the penalty's curvature
    piece: Piece
    inverse: Inverse
    full_steps: Array  # since an entry was last freed
    freed: Array


def finish(problem: ProxProblem, x: Array) -> Array:
    """Return a better point, or else x.

    A Newton step that would carry an entry through a kink or a bound stops there and fixes that
    entry. After a full step, the fixed entry with the steepest descent is freed.
    """
    smooth, penalty = problem.smooth, problem.penalty.piecewise
    assert isinstance(smooth, QuadraticForm) and penalty is not None
    P = smooth.H.P
    ridge = jnp.zeros_like(x) + (0 if penalty.curvature is None else penalty.curvature)
    units, zero = jax.lax.rsqrt(problem.metric + ridge), jnp.int32(0)
    hessian = (P + jnp.diag(ridge)) * jnp.outer(units, units)

    def advance(face: _Face) -> _Face:
        inverse, (slope, low, high) = face.inverse.settled(), face.piece
        step = units * inverse.times(units * -(face.gradient + slope))
        wall = jnp.where(step > 0, high, low)
        ratios = jnp.where(step == 0, jnp.inf, (wall - face.x) / step)
        nearest = jax.lax.argmin(ratios, 0, jnp.int32)
        blocked, step = ratios[nearest] < 1, step * jnp.minimum(ratios[nearest], 1)
        x = jnp.where(blocked & only(nearest, step), wall, jnp.clip(face.x + step, low, high))
        gradient = face.gradient + tree.matmul(hessian, step / units) / units

        piece = tree.select(inverse.free, face.piece, penalty.piece(x, gradient))
        # To be freed, an entry must descend clearly more steeply than the free ones still do.
        excess = _unbalanced(x, gradient, piece) * jnp.where(inverse.free, 2 * units, units)
        strongest = jax.lax.argmax(excess, 0, jnp.int32)
        frees = ~blocked & ~inverse.free[strongest] & (excess[strongest] > 0)
        frees &= face.freed < _MOST_FREED
        return _Face(
            x,
            gradient,
            piece,
            inverse.toggled(hessian, jnp.where(blocked, nearest, strongest), blocked | frees),
            full_steps=jnp.where(frees, zero, face.full_steps + (~blocked).astype(jnp.int32)),
            freed=face.freed + frees.astype(jnp.int32),
        )

    gradient = smooth.gradient_at(x)
    piece = penalty.piece(x, gradient)
    inverse = Inverse.of(hessian, (piece.low < x) & (x < piece.high))
    first = _Face(x, gradient + ridge * x, piece, inverse, zero, zero)
    new = while_loop(lambda face: face.full_steps < _FULL_STEPS, advance, first).x
    change = (new - x) * (gradient + tree.matmul(P, new - x) / 2)
    better = jnp.sum(sum(penalty.change(new, x), change)) < 0
    return jnp.where(better, new, x)


def _unbalanced(x: Array, gradient: Array, piece: Piece) -> Array:
    """Return the slope of f that each entry could descend, beyond what rounding explains."""
    slope = gradient + piece.slope
    movable = jnp.where(slope < 0, x < piece.high, x > piece.low)
    return jnp.where(movable, jnp.abs(slope) - 64 * tree.epsilon(x) * jnp.abs(gradient), 0)
