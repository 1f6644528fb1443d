"""Least squares through its Gram matrix: one small product an iteration instead of two."""

import jax.numpy as jnp
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.batching import member_by_member
from jaxfista._jax.tree import Tree
from jaxfista._linear import by_row
from jaxfista._models.model import Plan, Surrogate, Task
from jaxfista._problem import Problem
from jaxfista.smooth._base import Point, Smooth
from jaxfista.smooth._losses import dense_least_squares
from jaxfista.smooth._quadratic import Gram

# Forming the matrix costs about as much as one iteration for every three columns. Up to the first
# width the Newton finish that it allows repays that even for a wide A. A batch pays only once.
_ALWAYS, _ALONE, _SHARED = 128, 512, 4096


class GramMatrix(Surrogate):
    """Applies to dense, real least squares that is not too wide."""

    @classmethod
    def applies(cls, problem: Problem, x: Tree, plan: Plan) -> bool:
        term = dense_least_squares(problem.smooth, x)
        if term is None or plan.spread:
            return False
        height, width = term.A.shape
        shared = plan.shares_matrix and term.sample_weight is None and plan.batch >= 8
        return bool(width <= max(_ALWAYS, min(2 * height - 1, _SHARED if shared else _ALONE)))

    @classmethod
    def prepare(cls, problem: Problem, x: Tree) -> Array:
        term = dense_least_squares(problem.smooth, x)
        A, weights = term.A.array, term._weights()
        if term.sample_weight is None:
            return weights[0] * tree.matmul(A.T, A)
        # Otherwise each member with its own weights would get its own copy of A.
        return member_by_member(lambda A, s: tree.matmul(A.T * s[None, :], A), A.size, A, weights)

    def surrogate(self, task: Task) -> tuple[Smooth, Point]:
        x, value = task.point.x, task.problem.smooth._value(task.point)
        term = _Expansion(P=self.prepared, q=task.gradient, bounded=True, anchor=x, value=value)
        return term, Point(x, jnp.zeros_like(x))


class _Expansion(Gram):
    """The quadratic in x − anchor, so that each round corrects for the rounding in P."""

    anchor: Array
    value: Array

    def _at(self, x: Tree) -> Point:
        return Point(x, super()._at(x - self.anchor).cache)

    def _value(self, point: Point) -> Array:
        return self.value + super()._value(Point(point.x - self.anchor, point.cache))

    def _model_error(self, point: Point) -> Tree:
        offset = tree.epsilon(self.P) * (point.x - self.anchor)
        return by_row(jnp.diag(self.P), offset) * offset**2
