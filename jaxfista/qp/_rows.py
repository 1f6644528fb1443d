"""A program with general rows: its dual in whitened variables, and its verdict."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._base.status import RUNNING
from jaxfista._base.tolerances import guarantee, least_guarantee
from jaxfista._driver import routes
from jaxfista._jax.node import replace
from jaxfista._jax.tree import diagonal, epsilon, matmul, peak, select, totals
from jaxfista._linear.factor import cholesky, solve_lower
from jaxfista._methods.base import Setting
from jaxfista._programs.dual import Dual, DualFista, ascend
from jaxfista._programs.matrices import Explicit, Scaling
from jaxfista._programs.program import PrimalDual, Program, ProgramState
from jaxfista._programs.search import ProgramFormulation, ProgramMisses
from jaxfista.qp._units import NEGLIGIBLE, arrays, equilibrated, inverse, natural, scaling_for

_DUAL_AIM = 1e-3  # of the tolerance: the dual's residual is in other units than the verdict's
_DEFINITE = 0.6  # A pivot below ε to this power would leave the whitened rows too few digits.
_ROW_ROUNDINGS, _BALANCE_ROUNDINGS = 16, 64  # times ε and the terms of a sum: what it may be off by
_SMALL_BOUND = 16  # A bound below its row's typical size is held to so many times the tolerance.
_LEAST_LENGTH = 0.25  # An x that is shorter than ε to this power counts as that long.


def solve_rows(
    setting: Setting, program: Program, first: ProgramState, tol: Array, max_iter: Array
) -> ProgramState:
    """Go on if the status is RUNNING. The point comes with units that suit the program."""
    (P, A), start, one = arrays(program), first.point, jnp.ones((), program.q.dtype)
    variables = len(P) if setting.batch == 1 else None
    methods = routes.for_program(_WhitenedDual(), variables)
    rows = _Rows(max_iter, program, one, tol, None)
    start = replace(start, scaling=Scaling(jnp.ones_like(start.x), jnp.ones_like(start.y), one))
    return rows.run(methods, setting, replace(first, point=start), 4 * (P.size + A.size))


class _WhitenedDual(DualFista[ProgramFormulation]):
    """It leaves the point as it is unless P is definite."""

    def ascend(
        self, task: ProgramFormulation, start: PrimalDual
    ) -> tuple[PrimalDual, Array, Array]:
        program, tol = task.program, task.margin
        (P, A), eps = arrays(program), epsilon(tol)
        # Until `free` nothing reads q or the bounds, so a batch that shares P and A does it once.
        columns = natural(P)
        factor = cholesky(P * jnp.outer(columns, columns))
        definite = jnp.all(diagonal(factor) ** 2 > eps**_DEFINITE)
        root = jnp.where(definite, solve_lower(factor, jnp.diag(columns)), 0)
        rows = matmul(A, root.T)
        units = inverse(jnp.linalg.norm(rows, axis=1))
        dual = Dual.of(Explicit(None, units[:, None] * rows), units)

        free = -matmul(program.q, root.T)
        z, bounds = dual.matrices.rows(free), program.bounds.scaled(units)
        size = jnp.linalg.norm(jnp.clip(z, bounds.lower, bounds.upper))
        aim = _DUAL_AIM * tol * size + 2 * eps * (size + jnp.linalg.norm(z))
        most = jnp.where(definite, task.max_iter, 0)
        ascent = ascend(dual, bounds.shifted(z), start.y / units, aim, most)
        x, y = matmul(free - dual.matrices.adjoint(ascent.y), root), units * ascent.y
        tried = definite & jnp.isfinite(peak(x))
        x, y = select(tried, (x, y), (start.x, start.y))
        return PrimalDual(x, y, scaling_for(program, columns)), ascent.iterations, tried


class _Rows(ProgramFormulation):
    """Its `margin` is the user's tolerance."""

    @staticmethod
    def scaling(program: Program) -> Scaling:
        return scaling_for(program, equilibrated(program))

    def certify(self, point: PrimalDual, rough: Array) -> ProgramMisses:
        """Compare the largest slack and the largest entry of Px + q + Aᵀy with what each may be."""
        program, tol = self.program, self.margin
        x, y, scaling = point.x, point.y, point.scaling
        eps, sizes = epsilon(x), jax.tree.map(jnp.abs, program)
        rows = program.matrices.rows(x)
        slack = program.bounds.slack(rows, y)
        # A typical size of the row stands in for a bound of zero.
        bound, unit = jnp.abs(rows - slack), jnp.minimum(1 / scaling.rows, 1)
        unit = jnp.where(
            bound > eps**NEGLIGIBLE * unit, jnp.minimum(unit, _SMALL_BOUND * bound), unit
        )
        rounding = _ROW_ROUNDINGS * eps * sizes.matrices.rows(jnp.abs(x))
        of_rows = peak(slack / (tol * jnp.maximum(bound, unit) + rounding))

        units = scaling.cost * scaling.columns
        terms = units * sizes.stationarity(jnp.abs(x), jnp.abs(y))
        net = units * (sizes.q + jnp.abs(program.matrices.curvature(x)))
        length, largest, net = totals(peaks=[jnp.abs(x / scaling.columns), terms, net])
        whole = tol * jnp.maximum(net, jnp.clip(length, eps**_LEAST_LENGTH, 1))
        # One entry with a steep cost must not hide the others.
        own = terms + units * diagonal(arrays(program)[0]) * scaling.columns * length
        own = tol * least_guarantee(x) / guarantee(x) * own
        own += _BALANCE_ROUNDINGS * eps * jnp.maximum(largest, 1)
        of_balance = peak(units * program.stationarity(x, y) / jnp.minimum(own, whole))
        return ProgramMisses(of_rows, of_balance, jnp.int32(RUNNING))
