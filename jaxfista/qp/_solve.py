"""`qp.solve`: check the input, solve the primal or the dual, and report on the user's problem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfista._api.solve import MAX_ITER, Options, make_options, solve_gathered
from jaxfista._base.input import Checks, all_hold, as_real, cast, working_dtype
from jaxfista._base.labels import labels_of, require_aligned
from jaxfista._base.solution import Summarised
from jaxfista._base.status import RUNNING, Status, announce, first_of, has_point, has_status
from jaxfista._base.tolerances import guarantee
from jaxfista._driver.dispatch import in_setting, lazily
from jaxfista._driver.supervisor import qualified
from jaxfista._jax import closure, tree
from jaxfista._jax.differentiated import changing_as
from jaxfista._jax.masking import guarded, zero_unless
from jaxfista._jax.node import Node, replace
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import peak
from jaxfista._linear import as_real_matrix, is_sparse
from jaxfista._linear.factor import is_semidefinite, is_symmetric
from jaxfista._methods.base import Setting
from jaxfista._multipliers.matrices import Explicit, Matrices
from jaxfista._multipliers.program import PrimalDual
from jaxfista._problem.problem import Limits
from jaxfista._problem.terms import gather
from jaxfista._programs.program import Bounds, Program, ProgramState
from jaxfista.prox import Box
from jaxfista.prox._piecewise import box_checks
from jaxfista.qp import _sparse
from jaxfista.qp._rows import as_function, solve_rows
from jaxfista.qp._units import arrays
from jaxfista.restart import LCR
from jaxfista.smooth._quadratic import Gram

# Variables and rows together: up to which dense matrices are the faster, and are possible.
_SMALL, _LARGEST = 256, 20_000


class Solution(Summarised):
    r"""The result of [`qp.solve`][jaxfista.qp.solve], a pytree.

    Attributes:
        status: A [`Status`][jaxfista.Status], as an integer.
        x: The minimiser, or the last point reached, or NaN, as the status says.
        dual: The multipliers $y$, with $Px + q + A^\top y = 0$: positive at an upper bound and
            negative at a lower one, as in OSQP.
        value: The objective at x.
        primal_residual: The largest violation of a bound.
        dual_residual: $\|Px + q + A^\top y\|_\infty$.
        iterations: The steps taken, of every kind.
    """

    x: Array
    dual: Array
    value: Array
    primal_residual: Array
    dual_residual: Array
    iterations: Array


class _Data(Node):
    """The arguments. A is None for bounds on x."""

    P: Any  # an array or `Sparse`, as A is
    q: Array
    A: Any
    lower: Array
    upper: Array
    order: Array | None = None  # of the variables in sparse matrices


def solve(
    P: Any,
    q: ArrayLike,
    A: Any = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    *,
    warm: Solution | None = None,
    tol: ArrayLike | None = None,
    max_iter: int = MAX_ITER,
) -> Solution:
    r"""Minimise $\tfrac12 x^\top P x + q^\top x$ with $\mathrm{lower} \le Ax \le \mathrm{upper}$.

    The result is differentiable with respect to all five arrays. If `P` or `A` is a sparse
    matrix, both stay sparse. If not, variables and rows together are limited to 20,000.

    Args:
        P: A symmetric positive semidefinite matrix, which may be singular.
        q: A vector.
        A: The rows. Without it the bounds are on x itself.
        lower: A scalar or one bound for each row, possibly infinite. None means no bound.
        upper: The same. Equal bounds make an equality.
        warm: The solution of a nearby problem, to start from.
        tol: The relative size of both residuals at convergence. By default 1e-9 in float64 and
            1e-4 in float32.
        max_iter: The most steps to take.

    Examples:
        >>> sol = jf.qp.solve(jnp.eye(2), jnp.zeros(2), jnp.ones((1, 2)), lower=2.0)
        >>> sol.x.round(3).tolist(), sol.dual.round(3).tolist()
        ([1.0, 1.0], [-1.0])
    """
    require_aligned(labels_of({"P": P, "q": q, "A": A, "lower": lower, "upper": upper}))
    data, band = _gather(P, q, A, lower, upper)
    start = None
    if warm is not None:
        shapes = data.q.shape, data.q.shape if data.A is None else data.A.shape[:1]
        if not isinstance(warm, Solution) or (warm.x.shape, warm.dual.shape) != shapes:
            raise ValueError(
                "`warm` must be the result of qp.solve on a problem of the same shape."
            )
        start = warm.x, warm.dual
    options = make_options(tol, max_iter)
    solution: Solution = lazily(_solve, Setting(band=band), data, start, options)
    announce(solution.status, lambda: _bind(data, options.limits.tol)[2])
    return solution


def _gather(P: Any, q: Any, A: Any, lower: Any, upper: Any) -> tuple[_Data, int | None]:
    """Return also the band of a sparse program."""
    size = sum(matrix.shape[0] for matrix in (P, A) if getattr(matrix, "shape", ()))
    stays_sparse = size > _SMALL and (is_sparse(P) or is_sparse(A))
    if size > _LARGEST and not stays_sparse:
        raise ValueError(
            f"`P` and `A` have {size:,} rows together, but the limit for dense ones is "
            f"{_LARGEST:,}. Pass sparse matrices."
        )
    if not stays_sparse:
        P, A = (matrix.todense() if is_sparse(matrix) else matrix for matrix in (P, A))
    P, q = as_real_matrix(P, "P"), as_real(q, "q")
    if np.ndim(q) != 1 or not len(q) or np.shape(P) != 2 * q.shape:
        raise ValueError(
            f"`P` must be n × n and `q` of length n, not {np.shape(P)} and {np.shape(q)}."
        )
    if A is not None:
        A = as_real_matrix(A, "A")
        if np.ndim(A) != 2 or A.shape[1] != len(q):
            raise ValueError(
                f"`A` must be a matrix with {len(q)} columns, not of shape {np.shape(A)}."
            )
    rows = q.shape if A is None else A.shape[:1]

    def bound(value: Any, name: str, default: float) -> Any:
        value = default if value is None else as_real(value, name)
        if np.shape(value) not in ((), rows):
            raise ValueError(
                f"`{name}` must be a scalar or of shape {rows}, not {np.shape(value)}."
            )
        return value

    data = _Data(P, q, A, bound(lower, "lower", -np.inf), bound(upper, "upper", np.inf))
    if not stays_sparse:
        return data, None
    P, A, order, band = _sparse.Ordered.of(P, A)
    return replace(data, P=P, A=A, order=order), None if A is None else band


def _bind(data: _Data, tol: Any) -> tuple[Program, Array, Checks, Array]:
    """Return the program, the tolerance, what must hold of them, and whether the data is finite."""
    dtype, order = working_dtype((data.P, data.q, data.A)), data.order
    q, lower, upper = cast((data.q, data.lower, data.upper), dtype)
    rows = q.shape if data.A is None else data.A.shape[:1]
    lower, upper = jnp.broadcast_to(lower, rows), jnp.broadcast_to(upper, rows)
    tol = cast(guarantee(q) if tol is None else tol, dtype)
    matrices: Matrices
    tests: list[Callable[[Any], Array]]
    if order is None:
        P, A = cast((data.P, data.A), dtype)
        matrices, tests = Explicit((P + P.T) / 2, A), [is_symmetric, is_semidefinite]
    else:
        P, A, q = data.P.cast(dtype), data.A and data.A.cast(dtype), q[order]
        matrices = _sparse.SparseMatrices(P, A)
        tests = [_sparse.is_symmetric, _sparse.is_semidefinite]
    # Non-finite data has a status of its own.
    symmetric, semidefinite = (test(tree.finite_part(jax.lax.stop_gradient(P))) for test in tests)
    finite = tree.every(jnp.isfinite, (P, q, A))
    checks = [
        ("`P` must be symmetric: pass all of it, not one triangle.", symmetric | ~finite),
        ("`P` must be positive semidefinite.", semidefinite | ~finite),
        ("`tol` must be positive, or None.", tol > 0),
        *box_checks(lower, upper),
    ]
    return Program(*tree.finite_part((matrices, q)), Bounds(lower, upper)), tol, checks, finite


@closure.jit
def _solve(setting: Setting, data: _Data, start: Any, options: Options) -> Solution:
    program, tol, checks, finite = _bind(data, options.limits.tol)
    zeros, order = (jnp.zeros_like(program.q), jnp.zeros_like(program.bounds.lower)), data.order
    start = jax.lax.stop_gradient(cast(zeros if start is None else start, tol.dtype))
    x, y = varying_like(tree.select(tree.every(jnp.isfinite, start), start, zeros), lambda: data)
    status = first_of(
        {Status.INVALID_INPUT: ~all_hold(checks), Status.NON_FINITE: ~finite}, RUNNING
    )
    route = _with_rows if order is None else _sparse.with_sparse_rows
    route = _with_bounds if data.A is None or not len(y) else route
    first = ProgramState(status, PrimalDual(x if order is None else x[order], y), jnp.int32(0))
    # A problem already known to fail gets no iterations.
    budget = jnp.where(status == RUNNING, options.limits.max_iter, 0)
    limits = Limits(None, budget, jax.lax.stop_gradient(tol))
    last = route(setting, program, first, replace(options, limits=limits))
    results = guarded(_results, options.differentiates(last.status), (program, last, order))
    x, y = last.point.x, last.point.y
    residuals = peak(program.violation(x)), peak(program.stationarity(x, y))
    residuals = tree.nan_unless(has_point(last.status), jax.lax.stop_gradient(residuals))
    return Solution(last.status, *results, *residuals, last.iterations)


def _results(data: tuple[Program, ProgramState, Array | None]) -> tuple[Array, Array, Array]:
    """Return x in the user's order, its multipliers, and the cost."""
    program, last, order = data
    x, y = last.point.x, last.point.y
    value = tree.dot(x, program.matrices.curvature(x) / 2 + program.q)
    x = x if order is None else jnp.zeros_like(x).at[order].set(x)
    return tree.nan_unless(has_point(last.status), (x, y, value))


def _with_bounds(
    setting: Setting, program: Program, first: ProgramState, options: Options
) -> ProgramState:
    """Solve the primal, whose prox is a clip."""
    lower, upper, start = program.bounds.lower, program.bounds.upper, first.point
    box = Box(lower, upper) if len(lower) else None
    matrices = program.matrices
    P = matrices.P if isinstance(matrices, _sparse.SparseMatrices) else arrays(program)[0]
    cost = Gram(P=P, q=program.q)
    inner = solve_gathered(setting, *gather(cost, box, start.x, LCR(), None), options)
    x, y = jnp.where(has_point(inner.status), inner.x, 0), start.y
    if box is not None:
        slope = program.stationarity(x, jnp.zeros_like(y))
        y = jnp.where(((x == upper) & (slope < 0)) | ((x == lower) & (slope > 0)), -slope, 0)
    terms = jax.tree.map(jnp.abs, program).stationarity(jnp.abs(x), jnp.abs(y))
    assert options.limits.relative is not None
    allowed = options.limits.relative * jnp.maximum(peak(terms), 1)
    missed = peak(program.stationarity(x, y)) > allowed
    ending = qualified(inner.status, disappoints=missed)
    status = jnp.where(first.status == RUNNING, ending, first.status)
    return ProgramState(status, PrimalDual(x, y), inner.iterations)


def _with_rows(
    setting: Setting, program: Program, first: ProgramState, options: Options
) -> ProgramState:
    """Solve with no derivatives, and attach those of the optimality conditions."""
    A, lower, upper = arrays(program)[1], program.bounds.lower, program.bounds.upper
    tol, max_iter = options.limits.relative, options.limits.max_iter
    assert tol is not None
    # A row of zeros binds nothing, so long as its bounds allow zero to within the tolerance.
    empty = jnp.all(A == 0, axis=1)
    missed = jnp.any(empty & (jnp.maximum(lower, -upper) > tol)) & (first.status == RUNNING)
    first = replace(first, status=jnp.where(missed, Status.INFEASIBLE.value, first.status))
    program = replace(program, bounds=program.bounds.without(empty))
    last = in_setting(solve_rows, setting, program, first, tol, max_iter)

    ok = has_point(last.status)
    scaling = jax.tree.map(lambda a: jnp.where(ok, a, 1), last.point.scaling)
    point = PrimalDual(*zero_unless(ok, (last.point.x, last.point.y)), scaling)
    refines = has_status(last.status, Status.CONVERGED) & options.limits.is_default(point.x)
    x, y = changing_as(as_function, (program, point, ok, refines), (point.x, point.y))
    return replace(last, point=PrimalDual(x, y))
