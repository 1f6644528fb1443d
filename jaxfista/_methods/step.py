"""The measured prox step: what it shows of the metric, of f and of the residual."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfista._jax import tree, vector
from jaxfista._jax.node import Node
from jaxfista._jax.tree import Tree
from jaxfista._problem.problem import ProxProblem
from jaxfista.prox._oracle import Memo
from jaxfista.restart import Run
from jaxfista.smooth._curvature import CONCAVE
from jaxfista.smooth._oracle import Point


class Position(Node):
    """An iterate x, with what the smooth term and the penalty remember of it."""

    point: Point
    memo: Memo | None


class Move(Node):
    """What the prox step from y to y⁺ measured, in the metric R = scale·metric."""

    scale: Array
    length: Array  # ‖y − y⁺‖² at scale 1, as the next two are
    terms: Array  # the same of what makes up the step: y⁺, and ∇h(y) where an entry moved
    error: Array  # the same of the step's error, if h stands in for another term
    divergence: Array  # h(y⁺) − h(y) − ⟨∇h(y), y⁺ − y⟩
    rest: Array  # of `change`
    alignment: Array  # ⟨g(y), x − y⁺⟩ at scale 1

    @property
    def change(self) -> Array:
        """f(y⁺) − f(x), for the last measured iterate x."""
        return self.rest + self.divergence

    @property
    def residual(self) -> Array:
        """‖g(y)‖_* = ‖y − y⁺‖_R."""
        return jnp.sqrt(self.scale * self.length)

    @property
    def size(self) -> Array:
        """The size of the step's terms."""
        return jnp.sqrt(self.scale * self.terms)

    @property
    def model_error(self) -> Array:
        """The error in the residual."""
        return jnp.sqrt(self.error * jnp.maximum(self.scale, 1 / self.scale))

    @property
    def rounding(self) -> Array:
        """The residual that rounding alone can produce, or hide."""
        info = jnp.finfo(self.size.dtype)
        return float(info.eps) / 2 * self.size + 4 * float(info.tiny) ** 0.5

    @property
    def finite(self) -> Array:
        """Whether the step stayed where h and its gradient are finite."""
        return jnp.isfinite(self.residual + self.divergence + self.change + self.size)

    @property
    def curvature(self) -> Array:
        """The curvature of h along the step, as a share of the metric."""
        return jnp.where(self.finite, 2 * self.divergence / self.residual**2, jnp.inf)

    @property
    def descends(self) -> Array:
        """Whether the descent inequality holds, to within rounding."""
        allowed = self.residual + 4 * self.rounding + self.model_error
        return self.finite & (2 * self.divergence <= allowed**2)

    @property
    def is_concave(self) -> Array:
        """Whether the curvature is clearly negative."""
        margin = CONCAVE * self.residual + tree.epsilon(self.size) ** 0.5 * self.size
        return 2 * self.divergence < -self.residual * margin


def position(problem: ProxProblem, point: Point) -> Position:
    """Add the penalty's part to a point."""
    return Position(point, problem.penalty.memo(point.x, vector.zeros_like(point.x)))


def lengths(metric: Array, scale: ArrayLike, y: Array, slope: Array, x: Array) -> tuple[Tree, Tree]:
    """Return the summands of a move's `length` and `terms`, where x = y⁺ and `slope` is ∇h(y)."""
    moved = vector.where(x - y == 0, 0, vector.times(1 / scale, slope))
    terms = tree.squares(x, metric), tree.squares(moved, 1 / metric)
    return tree.squares(x - y, metric), terms


def descend(
    problem: ProxProblem, y: Point, last: Position, scale: ArrayLike = 1.0
) -> tuple[Position, Move]:
    """Take the prox step from y in the metric R = scale·`problem.metric`."""
    smooth, penalty, metric = problem.smooth, problem.penalty, problem.metric
    slope = smooth.gradient(y)
    x, v = problem.forward_backward(y.x, slope, tree.inverse(metric, scale))
    to = Position(smooth.at(x), penalty.memo(x, tree.weighted(scale * metric, v - x)))

    # f(x) − f(last) is split into a linear part and two divergences from y, so nothing cancels.
    stride, error = x - last.point.x, smooth.model_error(to.point)
    linear = tree.products(slope, stride), penalty.change(x, to.memo, last.point.x, last.memo)
    sums = tree.totals(
        *lengths(metric, scale, y.x, slope, x),
        () if error is None else tree.squares(error, metric),
        smooth.divergence(to.point, y),
        (linear, jax.tree.map(jnp.negative, smooth.divergence(last.point, y))),
        tree.products(tree.weighted(metric, x - y.x), stride),
    )
    return to, Move(jnp.asarray(scale, sums[0].dtype), *sums)


def describe(problem: ProxProblem, to: Position, move: Move, k: Array, offset: Array) -> Run:
    """Return what a scheme may know after step k, given f(x_{k−1}) − f(x₀)."""
    value = jax.lax.stop_gradient(problem.value(to.point))
    offset = jnp.where(k == 0, 0, offset + move.change)
    return Run(k, value, move.change, offset, move.scale * move.alignment, move.residual)
