"""`qp.solve`: check the input, solve the primal or the dual, and report on the user's problem."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfista._api.solve import MAX_ITER, as_limit, make_options, solve_gathered
from jaxfista._base.input import Checks, all_hold, as_real, as_scalar, cast, working_dtype
from jaxfista._base.solution import Summarised
from jaxfista._base.status import RUNNING, Status, announce, first_of, has_point, has_status
from jaxfista._base.tolerances import guarantee
from jaxfista._derivatives.masking import zero_unless
from jaxfista._driver.dispatch import in_setting, lazily
from jaxfista._driver.supervisor import qualified
from jaxfista._jax import closure, tree
from jaxfista._jax.node import Node, replace
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import peak
from jaxfista._linear.factor import is_semidefinite, is_symmetric
from jaxfista._methods.base import Setting
from jaxfista._problem.terms import gather
from jaxfista._programs.derivative import differentiable
from jaxfista._programs.matrices import Explicit
from jaxfista._programs.program import Bounds, PrimalDual, Program, ProgramState
from jaxfista.prox import Box
from jaxfista.prox._piecewise import box_checks
from jaxfista.qp._rows import solve_rows
from jaxfista.qp._units import arrays, for_derivatives
from jaxfista.restart import LCR
from jaxfista.smooth._quadratic import Gram

_LARGEST = 20_000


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

    P: Array
    q: Array
    A: Array | None
    lower: Array
    upper: Array


def solve(
    P: ArrayLike,
    q: ArrayLike,
    A: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    *,
    warm: Solution | None = None,
    tol: ArrayLike | None = None,
    max_iter: int = MAX_ITER,
) -> Solution:
    r"""Minimise $\tfrac12 x^\top P x + q^\top x$ with $\mathrm{lower} \le Ax \le \mathrm{upper}$.

    The result is differentiable with respect to all five arrays. Sparse matrices are made dense,
    and variables and rows together are limited to 20,000.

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
    data = _gather(P, q, A, lower, upper)
    start = None
    if warm is not None:
        shapes = data.q.shape, data.q.shape if data.A is None else data.A.shape[:1]
        if not isinstance(warm, Solution) or (warm.x.shape, warm.dual.shape) != shapes:
            raise ValueError(
                "`warm` must be the result of qp.solve on a problem of the same shape."
            )
        start = warm.x, warm.dual
    tol = None if tol is None else as_scalar(tol, "tol")
    solution: Solution = lazily(_solve, Setting(), data, start, tol, as_limit(max_iter))
    announce(solution.status, lambda: _bind(data, tol)[2])
    return solution


def _gather(P: Any, q: Any, A: Any, lower: Any, upper: Any) -> _Data:
    size = sum(matrix.shape[0] for matrix in (P, A) if getattr(matrix, "shape", ()))
    if size > _LARGEST:
        raise ValueError(f"`P` and `A` have {size:,} rows together, but the limit is {_LARGEST:,}.")
    P, q = as_real(_dense(P), "P"), as_real(q, "q")
    if np.ndim(q) != 1 or not len(q) or np.shape(P) != 2 * q.shape:
        raise ValueError(
            f"`P` must be n × n and `q` of length n, not {np.shape(P)} and {np.shape(q)}."
        )
    if A is not None:
        A = as_real(_dense(A), "A")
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

    return _Data(P, q, A, bound(lower, "lower", -np.inf), bound(upper, "upper", np.inf))


def _dense(matrix: Any) -> Any:
    return matrix.todense() if hasattr(matrix, "todense") else matrix


def _bind(data: _Data, tol: Any) -> tuple[_Data, Array, Checks]:
    dtype = working_dtype((data.P, data.q, data.A))
    data = cast(data, dtype)
    rows = data.q.shape if data.A is None else data.A.shape[:1]
    lower, upper = jnp.broadcast_to(data.lower, rows), jnp.broadcast_to(data.upper, rows)
    tol = cast(guarantee(data.q) if tol is None else tol, dtype)
    # Non-finite data has a status of its own.
    P = jnp.where(jnp.all(jnp.isfinite(data.P)), jax.lax.stop_gradient(data.P), 0)
    checks = [
        ("`P` must be symmetric: pass all of it, not one triangle.", is_symmetric(P)),
        ("`P` must be positive semidefinite.", is_semidefinite(P)),
        ("`tol` must be positive, or None.", tol > 0),
        *box_checks(lower, upper),
    ]
    return replace(data, P=(data.P + data.P.T) / 2, lower=lower, upper=upper), tol, checks


@closure.jit
def _solve(setting: Setting, data: _Data, start: Any, tol: Any, max_iter: Array) -> Solution:
    data, tol, checks = _bind(data, tol)
    zeros = jnp.zeros_like(data.q), jnp.zeros_like(data.lower)
    start = jax.lax.stop_gradient(cast(zeros if start is None else start, tol.dtype))
    start = varying_like(tree.select(tree.every(jnp.isfinite, start), start, zeros), lambda: data)
    finite = tree.every(jnp.isfinite, (data.P, data.q, data.A))
    status = first_of(
        {Status.INVALID_INPUT: ~all_hold(checks), Status.NON_FINITE: ~finite}, RUNNING
    )
    P, q, A = tree.finite_part((data.P, data.q, data.A))
    program = Program(Explicit(P, A), q, Bounds(data.lower, data.upper))
    route = _with_bounds if A is None or not len(A) else _with_rows
    first = ProgramState(status, PrimalDual(*start), jnp.int32(0))
    last = route(setting, program, first, jax.lax.stop_gradient(tol), max_iter)

    x, y = last.point.x, last.point.y
    value = tree.dot(x, program.matrices.curvature(x) / 2 + q)
    residuals = jax.lax.stop_gradient(
        (peak(program.violation(x)), peak(program.stationarity(x, y)))
    )
    results = tree.nan_unless(has_point(last.status), (x, y, value, *residuals))
    return Solution(last.status, *results, last.iterations)


def _with_bounds(
    setting: Setting, program: Program, first: ProgramState, tol: Array, max_iter: Array
) -> ProgramState:
    """Solve the primal, whose prox is a clip."""
    lower, upper, start = program.bounds.lower, program.bounds.upper, first.point
    box = Box(lower, upper) if len(lower) else None
    cost = Gram(P=arrays(program)[0], q=program.q)
    # A problem already known to fail gets no iterations.
    budget = jnp.where(first.status == RUNNING, max_iter, 0)
    inner = solve_gathered(
        setting, *gather(cost, box, start.x, LCR(), None), make_options(None, budget)
    )
    x, y = jnp.where(has_point(inner.status), inner.x, 0), start.y
    if box is not None:
        slope = program.stationarity(x, jnp.zeros_like(y))
        y = jnp.where(((x == upper) & (slope < 0)) | ((x == lower) & (slope > 0)), -slope, 0)
    terms = jax.tree.map(jnp.abs, program).stationarity(jnp.abs(x), jnp.abs(y))
    missed = peak(program.stationarity(x, y)) > tol * jnp.maximum(peak(terms), 1)
    ending = qualified(inner.status, disappoints=missed)
    status = jnp.where(first.status == RUNNING, ending, first.status)
    return ProgramState(status, PrimalDual(x, y), inner.iterations)


def _with_rows(
    setting: Setting, program: Program, first: ProgramState, tol: Array, max_iter: Array
) -> ProgramState:
    """Solve with no derivatives, and attach those of the optimality conditions."""
    A, lower, upper = arrays(program)[1], program.bounds.lower, program.bounds.upper
    # A row of zeros binds nothing, so long as its bounds allow zero to within the tolerance.
    empty = jnp.all(A == 0, axis=1)
    missed = jnp.any(empty & (jnp.maximum(lower, -upper) > tol)) & (first.status == RUNNING)
    first = replace(first, status=jnp.where(missed, Status.INFEASIBLE.value, first.status))
    program = replace(program, bounds=program.bounds.without(empty))
    last = in_setting(solve_rows, setting, program, first, tol, max_iter)

    ok, point = has_point(last.status), last.point
    scaling = jax.tree.map(lambda a: jnp.where(ok, a, 1), point.scaling)
    point = PrimalDual(*zero_unless(ok, (point.x, point.y)), for_derivatives(program, scaling))
    refines = has_status(last.status, Status.CONVERGED) & (tol <= guarantee(point.x))
    return replace(last, point=PrimalDual(*differentiable(program, point, refines)))
