"""The fixed point of a problem with an exact prox, whose solution has no multipliers."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxfista._base.tolerances import longest_newton_step
from jaxfista._derivatives.fixed_point import FixedPoint, Pair
from jaxfista._derivatives.options import Implicit, refuse_impossible
from jaxfista._derivatives.prox_system import ProxSystem, prox_step
from jaxfista._jax import tree, vector
from jaxfista._jax.node import replace
from jaxfista._methods.base import Setting
from jaxfista._optimality.face import longest_stretch
from jaxfista._problem.problem import ProxProblem
from jaxfista.smooth._curvature import diagonal


class ProxStep(FixedPoint[ProxProblem]):
    """One prox step."""

    options: Implicit
    setting: Setting
    refines: Array  # The solve converged to the default tolerance.
    # For a prox that couples entries: the factor on its steps, and the diagonal of the Hessian.
    stretch: Any = 1.0
    diagonal: Array | None = None

    def refined(self, problem: ProxProblem, z: Pair) -> tuple[Self, Pair]:
        """The verdict has settled the face: it rests only at a Newton step that stays on it.

        Coupled entries share a metric, which can far exceed their own curvature. As in the verdict,
        long steps keep the rounding of the prox from hiding that. The curvature of their face
        depends on the gradient, which magnifies any error in x, so the Newton step is also taken.
        """
        refuse_impossible(problem, x := z[0])
        if problem.penalty.piecewise is not None:
            return self, z
        entries = diagonal(problem.smooth, problem.smooth.at(x))[0]
        rule = replace(self, stretch=_stretch(problem, x), diagonal=entries)
        miss = vector.where(self.refines, rule.step(problem, z)[0] - x, 0)
        step = rule._system(problem, x).roughly(self.options, miss)
        is_short = tree.norm(step, entries) <= longest_newton_step(x) * tree.norm(x, entries)
        return rule, (vector.where(is_short, x + step, x), None)

    def step(self, problem: ProxProblem, z: Pair) -> Pair:
        return prox_step(self._stretched(problem), z[0])[0], None

    def respond(self, problem: ProxProblem, z: Pair, c: Pair) -> Pair:
        return self._system(problem, z[0]).respond(self.options, self.setting, c[0]), None

    def _stretched(self, problem: ProxProblem) -> ProxProblem:
        return replace(problem, metric=problem.metric / self.stretch)

    def _system(self, problem: ProxProblem, x: Array) -> ProxSystem:
        problem = self._stretched(problem)
        if self.diagonal is None:
            return ProxSystem(problem, x, None)
        ratio = problem.metric / self.diagonal
        ratio = vector.where(vector.isfinite(ratio) & (ratio > 0), ratio, 1 / self.stretch)
        return ProxSystem(problem, x, vector.sqrt(ratio))


def _stretch(problem: ProxProblem, x: Array) -> Array | float:
    """Return the verdict's longest in float32, and more if the prox then barely moves its argument.

    A derivative loses digits as the square of the stretch, so float64 takes no longer steps.
    """
    if not problem.convex:  # A longer step may jump to another valley.
        return 1.0
    most = longest_stretch(jnp.float32(1))
    new, v = prox_step(replace(problem, metric=problem.metric / most), x)
    moved, size = tree.totals(*(tree.squares(a, problem.metric) for a in (v - new, x)))
    return most * jnp.where(moved > 0, jnp.clip(jnp.sqrt(size / moved) / most, 1, most), 1)
