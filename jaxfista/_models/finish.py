"""The Newton finish: the exact minimiser of a quadratic on the current support, or one near it."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._fista.loop import Search
from jaxfista._jax import tree
from jaxfista._jax.batching import when, while_loop
from jaxfista._jax.node import Node, replace
from jaxfista._jax.slices import member_by_member
from jaxfista._jax.tree import Tree, only
from jaxfista._linear.inverse import Inverse
from jaxfista._models.model import Model, Plan, Task
from jaxfista._problem import Problem
from jaxfista.prox._piecewise import Piece, Piecewise
from jaxfista.smooth._quadratic import Quadratic

_LARGEST = 1024
_FULL_STEPS = 3  # The first solves the regularised system; the others refine it.
_MOST_FREED = 64  # If more entries are missing, FISTA finds them faster.


class NewtonFinish(Model):
    """Applies to a small piecewise quadratic, and alternates the finish with the lean loop."""

    @classmethod
    def applies(cls, problem: Problem, x: Tree, plan: Plan) -> bool:
        piecewise = isinstance(problem.smooth, Quadratic) and isinstance(problem.penalty, Piecewise)
        return piecewise and not plan.spread and x.ndim == 1 and x.size <= _LARGEST

    def is_exact(self, task: Task) -> bool:
        return True

    def advance(self, task: Task, search: Search) -> Search:
        problem, until, size = task.problem, search.until, search.x.size

        def finished(search: Search) -> Search:
            x, better = member_by_member(
                _finish_if, size**2, search.running, problem, search.best.x
            )
            moved = search.moved(problem, problem.smooth._at(x), search.iterate.scale)
            return tree.select(better, moved, search)

        def one_stretch(search: Search) -> Search:
            # Each member needs a finish of its own, so a large batch first gives FISTA longer.
            search = when(search.passes >= self.plan.batch, finished, search)
            # A finish takes about as long as the least of these stretches.
            length = jnp.maximum(search.passes // 4, max(12, size // 4))
            length = jnp.maximum(length, self.plan.batch - search.passes)
            search = replace(search, until=jnp.minimum(search.passes + length, until))
            search = Model.advance(self, replace(task, point=search.iterate.now.point), search)
            return replace(search, until=until)

        return while_loop(lambda search: search.running, one_stretch, search.at(task.point))


def _finish_if(wanted: Array, problem: Problem, x: Array) -> tuple[Array, Array]:
    return when(wanted, lambda pair: _finish(problem, pair[0]), (x, jnp.bool_(False)))


class _Face(Node):
    """A point, and the entries that are free to move within their pieces of the penalty."""

    x: Array
    gradient: Array  # of the quadratic, with the penalty's curvature
    piece: Piece
    inverse: Inverse
    full_steps: Array  # since an entry was last freed
    freed: Array


def _finish(problem: Problem, x: Array) -> tuple[Array, Array]:
    """Return a point no worse than x, and whether it is better.

    A Newton step that would carry an entry through a kink or a bound stops there and fixes that
    entry. After a full step, the fixed entry with the steepest descent is freed.
    """
    smooth, penalty = problem.smooth, problem.penalty
    assert isinstance(smooth, Quadratic) and isinstance(penalty, Piecewise)
    ridge = jnp.zeros_like(x) + (0 if penalty.curvature is None else penalty.curvature)
    units, zero = jax.lax.rsqrt(problem.metric + ridge), jnp.int32(0)
    hessian = (smooth.P + jnp.diag(ridge)) * jnp.outer(units, units)

    def advance(face: _Face) -> _Face:
        inverse, (slope, low, high) = face.inverse.settled(), face.piece
        step = -units * inverse.times(units * (face.gradient + slope))
        wall = jnp.where(step > 0, high, low)
        room = jnp.where(step == 0, jnp.inf, (wall - face.x) / step)
        nearest = jax.lax.argmin(room, 0, jnp.int32)
        blocked, step = room[nearest] < 1, step * jnp.minimum(room[nearest], 1)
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

    gradient = smooth._gradient(smooth._at(x))
    piece = penalty.piece(x, gradient)
    inverse = Inverse.of(hessian, (piece.low < x) & (x < piece.high))
    first = _Face(x, gradient + ridge * x, piece, inverse, zero, zero)
    new = while_loop(lambda face: face.full_steps < _FULL_STEPS, advance, first).x
    change = (new - x) * (gradient + tree.matmul(smooth.P, new - x) / 2)
    better = jnp.sum(sum(penalty._change(new, None, x, None), change)) < 0
    return jnp.where(better, new, x), better


def _unbalanced(x: Array, gradient: Array, piece: Piece) -> Array:
    """Return the slope of f that each entry could descend, beyond what rounding explains."""
    slope = gradient + piece.slope
    movable = jnp.where(slope < 0, x < piece.high, x > piece.low)
    return jnp.where(movable, jnp.abs(slope) - 64 * tree.epsilon(x) * jnp.abs(gradient), 0)
