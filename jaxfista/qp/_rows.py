"""A program with general rows: its dual in whitened variables, and its verdict."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._base.tolerances import guarantee, least_guarantee
from jaxfista._driver import routes
from jaxfista._jax.node import replace
from jaxfista._jax.tree import diagonal, epsilon, matmul, norm, peak, select
from jaxfista._linear import compensated
from jaxfista._linear.factor import cholesky, solve_lower
from jaxfista._methods.base import Setting
from jaxfista._multipliers import kkt
from jaxfista._multipliers.lagrangian import Coordinates
from jaxfista._multipliers.matrices import DenseSolver, Explicit, Matrices
from jaxfista._multipliers.program import Metrics, PrimalDual
from jaxfista._programs.derivative import differentiable, with_digits
from jaxfista._programs.dual import Dual, DualFista, ascend
from jaxfista._programs.program import Program, ProgramState, Scaling
from jaxfista._programs.search import ProgramFormulation
from jaxfista.qp._units import arrays, equilibrated, inverse, natural, scaling_for

_DUAL_AIM = 1e-3  # of the tolerance: the dual's residual is in other units than the verdict's
_DEFINITE = 0.5  # A pivot below ε to this power would leave the whitened rows too few digits.


def solve_rows(
    setting: Setting, program: Program, first: ProgramState, tol: Array, max_iter: Array
) -> ProgramState:
    """Go on if the status is RUNNING. The point comes with units that suit the program."""
    (P, A), start, one = arrays(program), first.point, jnp.ones((), program.q.dtype)
    variables = len(P) if setting.batch == 1 else None
    methods = routes.for_program(_WhitenedDual(), variables)
    rows = _Rows(max_iter, program, tol, tol <= guarantee(tol), None)
    start = replace(start, scaling=Scaling(jnp.ones_like(start.x), jnp.ones_like(start.y), one))
    return rows.run(methods, setting, replace(first, point=start), 4 * (P.size + A.size))


def as_function(data: tuple[Program, PrimalDual, Array, Array]) -> tuple[Array, Array]:
    """Return a solution as a function of its program, given whether it is `ok` and `refines`."""
    program, point, ok, refines = data
    fixed, (x, y), scaling = jax.lax.stop_gradient((program, (point.x, point.y), point.scaling))
    coarse, rest = compensated.product(arrays(fixed)[1], x)
    exact = fixed.bounds.shifted(coarse).shifted(rest)
    bounds = with_digits(program.bounds.shifted(program.image(x)), exact)
    metrics = scaling.metrics
    length = jnp.maximum(norm(x, metrics.R), jax.lax.rsqrt(scaling.cost))
    coordinates = Coordinates(metrics, _solver(fixed, scaling), length)
    displaced = Program(program.matrices, program.gradient(x), bounds)
    return differentiable(displaced, coordinates, (x, y), ok, refines)


def _solver(program: Program, scaling: Scaling) -> DenseSolver:
    matrices = scaling.of(program.matrices)
    return DenseSolver(matrices.P, matrices.A, by_roots=program.q.dtype == jnp.float32)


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
        rests = tried & ((ascent.residual <= aim) | ~task.judged)
        return PrimalDual(x, y, scaling_for(program, columns)), ascent.iterations, rests


class _Rows(ProgramFormulation):
    """Its `margin` is the user's tolerance."""

    def enter(self, point: PrimalDual) -> PrimalDual:
        return replace(point, scaling=scaling_for(self.program, equilibrated(self.program)))

    def units(self, point: PrimalDual) -> tuple[Metrics, Array]:
        return point.scaling.metrics, jax.lax.rsqrt(point.scaling.cost)

    def solver(self, point: PrimalDual) -> Matrices:
        return _solver(self.program, point.scaling)

    def certify(self, point: PrimalDual, rough: Array) -> tuple[kkt.Misses, Array]:
        program, tol, (x, y), scaling = self.program, self.margin, (point.x, point.y), point.scaling
        sizes, rows = jax.tree.map(jnp.abs, program), program.image(x)
        slack, typical = program.bounds.slack(rows, y), jnp.minimum(1 / scaling.rows, 1)
        terms = sizes.image(jnp.abs(x))
        allowed = kkt.row_allowance(jnp.abs(rows - slack), typical, terms, True, tol)

        units = scaling.cost * scaling.columns
        balance = kkt.Balance(
            x / scaling.columns,
            units * (sizes.q + jnp.abs(program.matrices.curvature(x))),
            units * sizes.stationarity(jnp.abs(x), jnp.abs(y)),
            units * diagonal(arrays(program)[0]) * scaling.columns,
            jnp.ones_like(tol),
        ).allowance(tol, tol * least_guarantee(x) / guarantee(x))
        imbalance = kkt.Errors(units * program.stationarity(x, y), balance)
        return kkt.certify(kkt.Errors(slack, allowed), imbalance), jnp.bool_(False)
