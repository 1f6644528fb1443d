"""A program as the multiplier Newton method sees it, and the verdict that QPs and plans share.

The changes from round to round either vanish, or become a certificate of infeasibility or of
unboundedness.
"""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxfista._base.status import RUNNING, Status, first_of
from jaxfista._base.tolerances import NEWTON_AIM
from jaxfista._driver.drive import drive
from jaxfista._jax.node import Node, replace
from jaxfista._jax.scalars import one_kernel
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.slices import where_needed
from jaxfista._jax.tree import epsilon, peak, select, totals
from jaxfista._methods.base import Attempt, Method, Setting, Tally
from jaxfista._methods.multipliers import (
    FIRST_RHO,
    GROWTH,
    Descent,
    Lagrangian,
    MultiplierNotes,
    Offset,
)
from jaxfista._optimality.base import Report, Verdict
from jaxfista._programs.certificates import is_ray, margin, proves_infeasible
from jaxfista._programs.program import PrimalDual, Program, ProgramState

_FIRST_SIGMA = 0.01  # With a cost of about 1, a flat direction may then move x a hundredfold.
_WIDEST = 0.01  # over ε: ρ over the least curvature, at which a factorisation is still of use
_ROUNDINGS = 2  # in a residual: one of x or y, and one of its product with A


class ProgramReview(Node):
    """What was found at a point."""

    report: Report
    rows_lag: Array  # The rows miss by more than stationarity does.

    @classmethod
    def of(cls, of_rows: Array, of_balance: Array, notes: MultiplierNotes) -> "ProgramReview":
        """Return the review of a point with these two misses."""
        miss = jnp.maximum(of_rows, of_balance)
        failure = jnp.where(miss <= 1, RUNNING, notes.failure)
        return cls(Report(miss, notes.is_met(miss), failure), of_rows > of_balance)


class ProgramVerdict(Verdict):
    """A program with its test. With its last review, it is also the task of each round."""

    program: Program
    length: Array  # a typical size of x, in the units of the Newton method
    margin: Array  # the violation that a certificate may ignore, relative to that
    last: ProgramReview | None

    def units(self, point: PrimalDual) -> Any:
        """Return the scaling for the Newton method, or None if the program needs none."""
        return None

    def task(self, review: ProgramReview) -> "ProgramVerdict":
        return replace(self, last=review)

    def lagrangian(self) -> "ProgramLagrangian":
        """Return the task for the multiplier Newton method."""
        assert self.last is not None
        aim = jnp.full_like(self.length, NEWTON_AIM)
        return ProgramLagrangian(self.last.report.miss, aim, self.max_iter, None, None, None, self)

    def run(
        self, methods: tuple[Method, ...], setting: Setting, first: ProgramState, workspace: int
    ) -> ProgramState:
        """Drive the route and any fallback, for which each member needs `workspace` numbers."""

        def driven(
            data: tuple[ProgramVerdict, tuple[Method, ...]], last: ProgramState
        ) -> ProgramState:
            (verdict, own), unknown = data, jnp.full_like(data[0].length, jnp.inf)
            notes = MultiplierNotes(jnp.zeros_like(unknown), last.status)
            tally = Tally(last.iterations, jnp.int32(0), None)
            start = varying_like(Attempt(last.point, tally, notes), lambda: verdict)
            blank = ProgramReview.of(unknown, unknown, notes)
            end = drive(verdict, own, setting, last.status, blank, start)
            done = jnp.where(last.status == RUNNING, end.attempt.tally.iterations, last.iterations)
            return ProgramState(end.status, end.attempt.point, done)

        if setting.batch == 1:
            return driven((self, methods), first)
        # The fallback never hands back, so each member that needs it goes to the end by itself.
        last = driven((self, methods[:1]), first)
        return where_needed(
            last.status == RUNNING, driven, (self, methods[1:]), last, numbers=workspace, few=1
        )


class _Anchor(Node):
    point: PrimalDual  # in the method's units
    runs_away: Array  # The last round went along a ray.


class ProgramLagrangian(Lagrangian):
    """The multipliers are piecewise linear in the rows, and the cost's gradient is linear.

    A round solves for the changes of both x and y, so that it feels a slack that is too small to
    change a large multiplier. The slope therefore includes Aᵀy_k.
    """

    task: Any
    program: Any = None  # in the method's units, once the task is centred
    local: Any = None  # the same for the changes from the centre

    @property
    def modulus(self) -> float:  # type: ignore[override]
        return float(self.task.program.matrices.whitened)

    def enter(self, point: PrimalDual) -> _Anchor:
        if (scaling := self.task.units(point)) is not None:
            point = replace(point, scaling=scaling).converted(scaling.enter)
        return _Anchor(point, jnp.bool_(False))

    def weights(self, opens: Array, solved: Array) -> tuple[Array, Array]:
        growth = jnp.where(solved, GROWTH, jnp.ones_like(self.rho))
        if self.modulus:
            rho = jnp.minimum(self.rho * growth, _WIDEST / epsilon(growth))
            return jnp.where(opens, FIRST_RHO, rho), 0 * rho
        rows_lag = self.centre.runs_away | self.task.last.rows_lag
        return _balanced(self.rho * growth, self.sigma / growth, rows_lag, opens)

    def centred(self) -> Self:
        program, point = self.task.program, self.centre.point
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
        program, last, length = self.program, self.centre.point, self.task.length
        new = replace(last, x=last.x + end.at.dx, y=self._y(end.at.rows))
        runs_away = jnp.bool_(False) if self.modulus else is_ray(program, end.at.dx)
        allowed = margin(new.x, self.task.margin * length)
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
    return jnp.abs(residual) <= _ROUNDINGS * epsilon(term) * jnp.abs(term)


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
