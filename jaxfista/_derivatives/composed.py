"""The fixed point of a problem whose penalty has no exact prox."""

import jax.numpy as jnp
from jax import Array

from jaxfista._composed.program import ComposedProgram
from jaxfista._composed.task import Scales
from jaxfista._derivatives.fixed_point import Pair
from jaxfista._derivatives.options import refuse_impossible
from jaxfista._derivatives.saddle import SaddleStep
from jaxfista._jax import tree
from jaxfista._multipliers.lagrangian import Coordinates
from jaxfista._multipliers.method import STIFF
from jaxfista._multipliers.settle import Schedule
from jaxfista._problem.problem import ProxProblem
from jaxfista.prox._variation import by_pixel

# The first ρ, and the last that conjugate gradients can bear with no factorisation.
_FIRST_RHO, _MATRIX_FREE_RHO = 1e3, 1e5


class ComposedStep(SaddleStep[ProxProblem]):
    """The exact penalty has multipliers too, which come last."""

    scales: Scales
    factorises: Array  # Whether the linear solver of those can.

    def program(self, problem: ProxProblem) -> ComposedProgram:
        return ComposedProgram.of(by_pixel(problem))

    def chosen(self, problem: ProxProblem, x: Array) -> tuple[Coordinates, Schedule]:
        refuse_impossible(problem, x)
        eps, one = tree.epsilon(x), jnp.ones_like(self.scales.length)
        # A larger ρ would let the rounding of the rows decide their multipliers.
        direct = Schedule(_FIRST_RHO * one, min(1 / eps, STIFF) * one, eps * one)
        rough = Schedule(direct.first, _MATRIX_FREE_RHO * one, float(jnp.finfo("f4").eps) * one)
        schedule = tree.select(self.factorises, direct, rough)
        return self.scales.coordinates(by_pixel(problem), x), schedule

    def on_face(self, problem: ProxProblem, z: Pair) -> Pair:
        if problem.penalty.is_empty:
            return z
        steps = tree.inverse(self.found.coordinates.metrics.R)
        return problem.penalty.tilted(z[0], z[1][-1], steps), z[1]
