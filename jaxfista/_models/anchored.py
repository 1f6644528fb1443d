"""Float64 least squares with float32 products, which read half the memory.

The term is expanded exactly around an anchor, and only the offset from it goes through the float32
matrix. The error is then proportional to that offset, and vanishes as the anchor is moved up.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.tree import Tree
from jaxfista._linear import Dense, by_row
from jaxfista._linear.maps import FLOAT32_ERROR
from jaxfista._models.model import Plan, Surrogate, Task
from jaxfista._problem import Problem
from jaxfista.smooth._base import Composite, Point, Smooth
from jaxfista.smooth._data import regression

_SMALLEST = 2**17  # A smaller matrix sits in the cache either way.


class Anchored(Surrogate):
    """Applies to large, dense, real least squares in float64."""

    @classmethod
    def applies(cls, problem: Problem, x: Tree, plan: Plan) -> bool:
        term = regression(problem.smooth, x)
        if term is None or not (term._is_quadratic and isinstance(term.A, Dense)):
            return False
        return term.A.array.size >= _SMALLEST and plan.batch == 1 and x.dtype == np.float64

    @classmethod
    def prepare(cls, problem: Problem, x: Tree) -> tuple[Dense, Array]:
        """Return the weighted matrix in float32, and the units that keep its columns in range."""
        term = regression(problem.smooth, x)
        units = jnp.sqrt(jnp.broadcast_to(problem.metric, x.shape).reshape(len(x), -1)[:, 0])
        return term.A.in_float32(term._weights(), units), by_row(units, x)

    def surrogate(self, task: Task) -> tuple[Smooth, Point]:
        (matrix, units), x = self.prepared, task.point.x
        value = task.problem.smooth._value(task.point)
        size = jnp.sqrt(value + tree.dot(units * x, units * x))
        term = _Expansion(matrix, units, x, value, task.gradient, jnp.where(size > 0, size, 1))
        return term, Point(x, jnp.zeros_like(task.point.cache))


class _Expansion(Composite):
    """h(x) = value + ⟨gradient, x − x̂⟩ + ½‖A(x − x̂)‖² for the anchor x̂. The cache is A(x − x̂)."""

    matrix: Dense
    units: Array
    anchor: Array
    value: Array
    gradient: Array
    size: Array  # Vectors are divided by this on their way into float32.

    _is_quadratic = True
    _is_convex = True

    def _at(self, x: Tree) -> Point:
        offset = ((x - self.anchor) * self.units / self.size).astype(jnp.float32)
        return Point(x, self.size * self.matrix.apply(offset).astype(x.dtype))

    def _value(self, point: Point) -> Array:
        linear = tree.dot(self.gradient, point.x - self.anchor)
        return self.value + linear + tree.dot(point.cache, point.cache) / 2

    def _gradient(self, point: Point) -> Tree:
        change = self.matrix.adjoint((point.cache / self.size).astype(jnp.float32), point.x)
        return self.gradient + self.size * self.units * change.astype(point.x.dtype)

    def _divergence(self, point: Point, base: Point) -> Tree:
        return (point.cache - base.cache) ** 2 / 2

    def _model_error(self, point: Point) -> Tree:
        return (FLOAT32_ERROR * self.units * (point.x - self.anchor)) ** 2
