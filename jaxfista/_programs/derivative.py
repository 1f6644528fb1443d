"""The fixed point of a QP or a plan, which is posed in the displacement from its solution.

The multipliers of nearly dependent rows magnify an error in a row by their squared condition. In
that displacement the bounds of the active rows are tiny, and can have more digits than x has.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._base.input import cast
from jaxfista._derivatives.fixed_point import Pair
from jaxfista._derivatives.options import Implicit
from jaxfista._derivatives.saddle import SaddleStep
from jaxfista._jax import tree
from jaxfista._linear.compensated import GAIN
from jaxfista._multipliers.lagrangian import Coordinates
from jaxfista._multipliers.settle import Schedule
from jaxfista._programs.program import Bounds, Program


def differentiable(
    displaced: Program, coordinates: Coordinates, z: Pair, ok: Array, refines: Array
) -> Pair:
    """Return x and y as functions of the program in the displacement from that x."""
    x, y = jax.lax.stop_gradient(z)
    rule = _ProgramStep(Implicit(), refines, coordinates)
    change, y = rule.attach(displaced, (0 * x, y), ok)[0]
    return x + change, y


def with_digits(rough: Bounds, exact: Bounds) -> Bounds:
    """Return bounds with the derivatives of the rough ones, and the values of the exact ones."""
    return jax.tree.map(
        lambda a, b: b + (a - jax.lax.stop_gradient(a)), tree.finite_part(rough), exact
    )


class _ProgramStep(SaddleStep[Program]):
    coordinates: Coordinates

    def program(self, problem: Program) -> Program:
        return problem

    def chosen(self, problem: Program, x: Array) -> tuple[Coordinates, Schedule]:
        """A ρ that starts any higher would magnify the slack of x beyond its multipliers."""
        eps = tree.epsilon(x)
        last = min(self.coordinates.matrices.stiffest(x), 1 / (GAIN * eps))
        return self.coordinates, Schedule(*cast((min(eps**-0.7, last), last, eps), x.dtype))

    def held(self, program: Program, z: Pair) -> Pair:
        (x, y), bounds, W = z, program.bounds, self.coordinates.metrics.W
        touching = GAIN * tree.epsilon(x) * self.coordinates.length * jnp.sqrt(W)
        above, below = (
            abs(program.image(x) - b) * W <= touching for b in (bounds.upper, bounds.lower)
        )
        least = jnp.where(above, 2 * touching, jnp.where(below, -2 * touching, 0))
        return x, jnp.where((abs(y) < abs(least)) & self.refines, least, y)
