"""Float64 least squares with float32 products, which read half the memory.

The term is expanded exactly around an anchor, and only the offset from it goes through the float32
matrix. The error is then proportional to that offset, and vanishes as the anchor is moved up.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.node import replace
from jaxfista._jax.tree import Tree
from jaxfista._linear import Dense, by_row
from jaxfista._problem import Problem
from jaxfista.smooth._base import Composite, Point
from jaxfista.smooth._losses import LeastSquares

_SMALLEST = 2**17  # A smaller matrix sits in the cache either way.
_ERROR = 16 * float(np.finfo(np.float32).eps)


def applies(problem: Problem, x: Tree) -> bool:
    """Say whether the problem is large, dense, real least squares in float64."""
    term = problem.smooth
    if not (problem.adaptive and isinstance(term, LeastSquares) and isinstance(term.A, Dense)):
        return False
    large = not term.intercept and term.A.array.size >= _SMALLEST
    return large and x.dtype == term.A.array.dtype == term.target.dtype == np.float64


def coarse_matrix(problem: Problem, x: Array) -> tuple[Dense, Array]:
    """Return the weighted matrix in float32, and the units that keep its columns in range."""
    term = problem.smooth
    assert isinstance(term, LeastSquares) and isinstance(term.A, Dense)
    units = jnp.sqrt(jnp.broadcast_to(problem.metric, x.shape).reshape(len(x), -1)[:, 0])
    scaled = term.A.array * jnp.outer(jnp.sqrt(term._weights()), 1 / units)
    return Dense(scaled.astype(jnp.float32)), by_row(units, x)


class Anchor(Composite):
    """h(x) = value + ⟨gradient, x − x̂⟩ + ½‖A(x − x̂)‖² for the anchor x̂. The cache is A(x − x̂)."""

    matrix: Dense
    units: Array
    x: Array
    value: Array
    gradient: Array
    size: Array  # Vectors are divided by this on their way into float32.

    _is_quadratic = True
    _is_convex = True
    _has_minimum = True

    def _at(self, x: Tree) -> Point:
        offset = ((x - self.x) * self.units / self.size).astype(jnp.float32)
        return Point(x, self.size * self.matrix.apply(offset).astype(x.dtype))

    def _value(self, point: Point) -> Array:
        linear = tree.dot(self.gradient, point.x - self.x)
        return self.value + linear + tree.dot(point.cache, point.cache) / 2

    def _gradient(self, point: Point) -> Tree:
        change = self.matrix.adjoint((point.cache / self.size).astype(jnp.float32), point.x)
        return self.gradient + self.size * self.units * change.astype(point.x.dtype)

    def _divergence(self, point: Point, base: Point) -> Tree:
        return (point.cache - base.cache) ** 2 / 2

    def _blur(self, point: Point) -> Tree:
        return (_ERROR * self.units * (point.x - self.x)) ** 2


def anchored(problem: Problem, matrix: Dense, units: Array, x: Array) -> Problem:
    """Return the problem expanded around x, which takes two products in float64."""
    point = problem.smooth._at(x)
    value, gradient = problem.smooth._value(point), problem.smooth._gradient(point)
    size = jnp.sqrt(value + tree.dot(units * x, units * x))
    return replace(
        problem, smooth=Anchor(matrix, units, x, value, gradient, jnp.where(size > 0, size, 1))
    )
