"""One gradient a step for any function: that at y is extrapolated from those at the iterates.

This is exact for a quadratic, and right to first order otherwise. Where it is poor, the descent
test fails and a new run starts, whose first steps need no extrapolation.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.node import replace
from jaxfista._jax.tree import Tree
from jaxfista._models.model import Plan, Surrogate, Task
from jaxfista._problem import Problem
from jaxfista.smooth._base import Composite, Point, Smooth, Sum


class Secant(Surrogate):
    """Applies to a term that is known only through automatic differentiation, or a sum with one."""

    @classmethod
    def applies(cls, problem: Problem, x: Tree, plan: Plan) -> bool:
        return not isinstance(problem.smooth, Composite)

    def surrogate(self, task: Task) -> tuple[Smooth, Point]:
        return _extrapolated(task.problem.smooth), task.point


def _extrapolated(smooth: Smooth) -> Smooth:
    if isinstance(smooth, Sum):
        return replace(smooth, terms=tuple(map(_extrapolated, smooth.terms)))
    return smooth if isinstance(smooth, Composite) else _Extrapolated(smooth)


class _Extrapolated(Composite):
    """A term whose cache, its value and gradient, is treated as if it were linear in x."""

    term: Smooth

    def _at(self, x: Tree) -> Point:
        return self.term._at(x)

    def _value(self, point: Point) -> Array:
        return self.term._value(point)

    def _divergence(self, point: Point, base: Point) -> Tree:
        # The trapezoid rule. Outside the domain a gradient can be finite, so the value must tell.
        change = optax.tree.sub(point, base)
        halves = jax.tree.map(lambda a: a / 2, tree.products(self._gradient(change), change.x))
        return halves, jnp.where(jnp.isfinite(self._value(point)), 0, self._value(point))
