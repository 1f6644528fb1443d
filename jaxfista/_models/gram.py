"""Least squares through its Gram matrix: one small product an iteration instead of two."""

import jax.numpy as jnp
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.slices import member_by_member
from jaxfista._jax.tree import Tree
from jaxfista._linear import Dense, Matrix
from jaxfista._models.model import Plan, Surrogate, Task
from jaxfista._problem import Problem
from jaxfista.smooth._base import Point, Smooth
from jaxfista.smooth._data import regression
from jaxfista.smooth._quadratic import Gram

# Forming the matrix costs about as much as one iteration for every three columns. Up to the first
# width the Newton finish that it allows repays that even for a wide A. A batch pays only once.
CHEAP, ALONE, _SHARED = 128, 512, 4096


def gram_pays(A: Matrix, outputs: int, most: int) -> bool:
    """Say whether a Hessian for this many outputs, of at most this size, is worth forming."""
    height, size = A.shape[0], A.shape[1] * outputs
    most = min(2 * height * outputs - 1, most) if isinstance(A, Dense) else 0
    return size <= max(CHEAP, most)


class GramMatrix(Surrogate):
    """Applies to real least squares that is not too wide."""

    @classmethod
    def applies(cls, problem: Problem, x: Tree, plan: Plan) -> bool:
        term = regression(problem.smooth, x)
        if term is None or not term._is_quadratic or plan.spread:
            return False
        shared = plan.shares_matrix and term.sample_weight is None and plan.batch >= 8
        return gram_pays(term.A, 1, _SHARED if shared else ALONE)

    @classmethod
    def prepare(cls, problem: Problem, x: Tree) -> Array:
        term = regression(problem.smooth, x)
        A, weights = term.A, term._weights()
        if term.sample_weight is None and isinstance(A, Dense):
            return weights[0] * tree.matmul(A.array.T, A.array)
        # Otherwise each member with its own weights would get its own copy of A.
        return member_by_member(type(A).gram, A.cost, A, weights)

    def surrogate(self, task: Task) -> tuple[Smooth, Point]:
        x, value = task.point.x, task.problem.smooth._value(task.point)
        term = Expansion(P=self.prepared, q=task.gradient, bounded=True, anchor=x, value=value)
        return term, Point(x, jnp.zeros_like(x))


class Expansion(Gram):
    """The quadratic in x − anchor, so that each round corrects for the rounding in P."""

    anchor: Array
    value: Array

    def _at(self, x: Tree) -> Point:
        return Point(x, super()._at(x - self.anchor).cache)

    def _value(self, point: Point) -> Array:
        return self.value + super()._value(Point(point.x - self.anchor, point.cache))

    def _model_error(self, point: Point) -> Tree:
        offset = tree.epsilon(self.P) * (point.x - self.anchor)
        return self._diagonal(point) * offset**2
