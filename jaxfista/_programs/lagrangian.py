"""A program as the multiplier Newton method sees it.

The changes from round to round either vanish, or become a certificate of infeasibility or of
unboundedness.
"""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxfista._base.status import RUNNING, Status, first_of
from jaxfista._jax.node import Node, replace, static
from jaxfista._jax.scalars import one_kernel
from jaxfista._jax.tree import epsilon, peak, select, totals
from jaxfista._methods.multipliers import (
    FIRST_RHO,
    GROWTH,
    Descent,
    Lagrangian,
    Offset,
)
from jaxfista._programs.certificates import is_ray, margin, proves_infeasible
from jaxfista._programs.matrices import Scaling
from jaxfista._programs.program import PrimalDual, Program

_FIRST_SIGMA = 0.01  # With a cost of about 1, a flat direction may then move x a hundredfold.
_WIDEST = 0.01  # over ε: ρ over the least curvature, at which a factorisation is still of use
_RESIDUAL_ROUNDINGS = 2  # in a residual: one of x or y, and one of its product with A


class _Anchor(Node):
    point: PrimalDual  # in the method's units
    runs_away: Array  # The last round went along a ray.


class ProgramLagrangian(Lagrangian[PrimalDual]):
    """The multipliers are piecewise linear in the rows, and the cost's gradient is linear.

    A round solves for the changes of both x and y, so that it feels a slack that is too small to
    change a large multiplier. The slope therefore includes Aᵀy_k.
    """

    given: Program
    scaling: Callable[[Program], Scaling | None] = static()  # the units in which it is about 1
    length: Array  # a typical size of x in those
    margin: Array  # the violation that a certificate may ignore, relative to that
    rows_lag: Array  # At the last point, the rows missed by more than stationarity did.
    program: Any = None  # in the method's units, once the task is centred
    local: Any = None  # the same for the changes from the centre

    @property
    def modulus(self) -> float:  # type: ignore[override]
        return float(self.given.matrices.whitened)

    def enter(self, point: PrimalDual) -> _Anchor:
        if (scaling := self.scaling(self.given)) is not None:
            point = replace(point, scaling=scaling).converted(scaling.enter)
        return _Anchor(point, jnp.bool_(False))

    def weights(self, opens: Array, solved: Array) -> tuple[Array, Array]:
        growth = jnp.where(solved, GROWTH, jnp.ones_like(self.rho))
        if self.modulus:
            rho = jnp.minimum(self.rho * growth, _WIDEST / epsilon(growth))
            return jnp.where(opens, FIRST_RHO, rho), 0 * rho
        rows_lag = self.centre.runs_away | self.rows_lag
        return _balanced(self.rho * growth, self.sigma / growth, rows_lag, opens)

    def centred(self) -> Self:
        program, point = self.given, self.centre.point
        program = program if point.scaling is None else program.scaled(point.scaling)
        matrices, bounds = program.matrices, program.bounds
        slope, rows = matrices.curvature(point.x) + program.q, matrices.rows(point.x)
        imbalance, slack = slope + matrices.adjoint(point.y), bounds.slack(rows, point.y)
        # No step can mend the last bits of a large entry, and trying to would disturb small ones.
        imbalance = jnp.where(_is_rounding(imbalance, slope), 0, imbalance)
        rows = jnp.where(_is_rounding(slack, rows), rows - slack, rows)
        local = Program(matrices, imbalance, bounds.shifted(rows))
        return replace(self, program=program, local=local)

    def origin(self) -> tuple[Offset, Array]:
        point = self.centre.point
        return Offset(jnp.zeros_like(point.x), jnp.zeros_like(point.y)), jnp.zeros_like(point.y)

    def slope(self, dx: Array) -> Array:
        return self.local.q + self.local.matrices.curvature(dx)

    def rows(self, dx: Array) -> Array:
        return self.local.matrices.rows(dx)

    def adjoint(self, y: Array) -> Array:
        return self.local.matrices.adjoint(y)

    def multipliers(self, rows: Array) -> Array:
        y = self._y(rows)
        pull = jnp.where(y > 0, *self._pulls(rows))
        return jnp.where(self._active(rows), pull, y - self.centre.point.y)

    def solve(self, last: Descent) -> tuple[Array, Any]:
        weights, matrices = jnp.where(self._active(last.at.rows), self.rho, 0), self.local.matrices
        return matrices.solve(matrices.factorised(weights, self.sigma), last.gradient), True

    def has_ended(self, last: Descent, new: Descent, length: Array, moved: Array) -> Array:
        # On one piece a step is exact, so a gradient that it does not halve is rounding.
        changed = self._active(new.at.rows) != self._active(last.at.rows)
        after, before, changes = totals(new.gradient**2, last.gradient**2, changed)
        return (changes == 0) & (after > before / 4)

    def leave(self, end: Descent) -> tuple[_Anchor, PrimalDual, Array]:
        program, last, length = self.program, self.centre.point, self.length
        new = replace(last, x=last.x + end.at.dx, y=self._y(end.at.rows))
        runs_away = jnp.bool_(False) if self.modulus else is_ray(program, end.at.dx)
        allowed = margin(new.x, self.margin * length)
        failures = {
            Status.INFEASIBLE: proves_infeasible(program, new.x, new.y - last.y, length, allowed),
            Status.UNBOUNDED: runs_away & (peak(program.violation(new.x)) <= allowed),
        }
        point = new if new.scaling is None else new.converted(new.scaling.leave)
        return _Anchor(new, runs_away), point, first_of(failures, RUNNING)

    def _pulls(self, rows: Array) -> tuple[Array, Array]:
        """Return what the upper and the lower bounds would add to y, after a change of the rows."""
        bounds = self.local.bounds
        return self.rho * (rows - bounds.upper), self.rho * (rows - bounds.lower)

    def _y(self, rows: Array) -> Array:
        above, below = (self.centre.point.y + pull for pull in self._pulls(rows))
        return self.local.bounds.capped(jnp.maximum(above, 0) + jnp.minimum(below, 0))

    def _active(self, rows: Array) -> Array:
        return self.program.bounds.active(self._y(rows))


def _is_rounding(residual: Array, term: Array) -> Array:
    return jnp.abs(residual) <= _RESIDUAL_ROUNDINGS * epsilon(term) * jnp.abs(term)


@one_kernel
def _balanced(rho: Array, sigma: Array, rows_lag: Array, opens: Array) -> tuple[Array, Array]:
    """Keep ρ/σ within what can be factorised.

    A larger ρ speeds up the rows, and a smaller σ stationarity. Where there is no room for both,
    the one that lags has it. Along a ray, a small σ would let rounding in x hide the rows.
    """
    eps = epsilon(rho)
    rho = jnp.minimum(rho, _WIDEST / eps)
    excess = jnp.maximum(rho / sigma / (_WIDEST / eps), 1)
    too_slack = rho < excess**2 * eps**0.25  # The rows would no longer be felt.
    rho, sigma = select(rows_lag | too_slack, (rho, sigma * excess), (rho / excess, sigma))
    return jnp.where(opens, FIRST_RHO, rho), jnp.where(opens, _FIRST_SIGMA, sigma)
