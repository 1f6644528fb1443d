"""The fixed point of a problem with an exact prox, whose solution has no multipliers."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxfista._derivatives.fixed_point import FixedPoint, Pair
from jaxfista._derivatives.options import Implicit, refuse_impossible
from jaxfista._derivatives.prox_system import ProxSystem, prox_step
from jaxfista._jax import tree, vector
from jaxfista._jax.node import replace
from jaxfista._methods.base import Setting
from jaxfista._optimality.face import longest_stretch
from jaxfista._optimality.verdict import Face
from jaxfista._problem.problem import ProxProblem
from jaxfista.smooth._curvature import diagonal


class ProxStep(FixedPoint[ProxProblem]):
    """One prox step."""

    options: Implicit
    setting: Setting
    converged: Array
    face: Face | None
    tilt: Array | None = None
    # For a prox that couples entries: the factor on its steps, and the diagonal of the Hessian.
    stretch: Any = 1.0
    diagonal: Array | None = None

    def refined(self, problem: ProxProblem, z: Pair) -> tuple[Self, Pair]:
        """The verdict has settled the face: it rests only at a Newton step that stays on it.

        A fresh gradient would magnify the rounding of x, and could lead to another face. So h is
        tilted by that little, to the gradient that the verdict has balanced.

        Coupled entries share a metric, which can far exceed their own curvature. As in the verdict,
        long steps keep the rounding of the prox from hiding that.
        """
        refuse_impossible(problem, x := z[0])
        rule = self
        if self.face is not None:
            x = vector.where(self.converged, self.face.x, x)
            miss = self.face.gradient - problem.smooth.gradient_at(x)
            rule, z = replace(rule, tilt=vector.where(self.converged, miss, 0)), (x, None)
        if problem.penalty.piecewise is None:
            entries = diagonal(problem.smooth, problem.smooth.at(x))[0]
            rule = replace(rule, stretch=_stretch(problem, x, rule.tilt), diagonal=entries)
        return rule, z

    def step(self, problem: ProxProblem, z: Pair) -> Pair:
        return prox_step(self._stretched(problem), z[0], self.tilt)[0], None

    def respond(self, problem: ProxProblem, z: Pair, c: Pair) -> Pair:
        problem, scales = self._stretched(problem), None
        if self.diagonal is not None:
            ratio = problem.metric / self.diagonal
            ratio = vector.where(vector.isfinite(ratio) & (ratio > 0), ratio, 1 / self.stretch)
            scales = vector.sqrt(ratio)
        system = ProxSystem(problem, z[0], self.tilt, scales)
        return system.respond(self.options, self.setting, c[0], self.stretch), None

    def _stretched(self, problem: ProxProblem) -> ProxProblem:
        return replace(problem, metric=problem.metric / self.stretch)


def _stretch(problem: ProxProblem, x: Array, tilt: Array | None) -> Array | float:
    """Return the verdict's longest in float32, and more if the prox then barely moves its argument.

    A derivative loses digits as the square of the stretch, so float64 takes no longer steps.
    """
    if not problem.convex:  # A longer step may jump to another valley.
        return 1.0
    most = longest_stretch(jnp.float32(1))
    new, v = prox_step(replace(problem, metric=problem.metric / most), x, tilt)
    moved, size = tree.totals(*(tree.squares(a, problem.metric) for a in (v - new, x)))
    return most * jnp.where(moved > 0, jnp.clip(jnp.sqrt(size / moved) / most, 1, most), 1)
