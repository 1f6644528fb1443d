"""`mpc.solve`: plan from one state."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfista._api.solve import MAX_ITER, Options, make_options
from jaxfista._base.input import as_real, cast
from jaxfista._base.labels import labels_of, require_aligned
from jaxfista._base.solution import Summarised
from jaxfista._base.status import RUNNING, Status, announce, first_of, has_point, has_status
from jaxfista._base.tolerances import longest_newton_step
from jaxfista._driver.dispatch import in_setting, lazily
from jaxfista._driver.supervisor import conclude
from jaxfista._jax import closure, tree
from jaxfista._jax.differentiated import changing_as, is_differentiated
from jaxfista._jax.masking import guarded, masked, zero_unless
from jaxfista._jax.sharding import varying_like
from jaxfista._methods.base import Setting
from jaxfista._optimality.report import Report
from jaxfista.mpc._linear import per_step
from jaxfista.mpc._plan import Plan, as_function, search
from jaxfista.mpc._plant import Trajectory
from jaxfista.mpc._problem import Problem
from jaxfista.mpc._riccati import each


class Solution(Summarised):
    """The result of [`mpc.solve`][jaxfista.mpc.solve], a pytree.

    Attributes:
        status: A [`Status`][jaxfista.Status], as an integer.
        inputs: $u_0 \\dots u_{N-1}$, of shape (horizon, m). They are within their bounds exactly,
            or NaN if the status leaves no point.
        states: $x_0 \\dots x_N$, of shape (horizon + 1, n): those that the inputs produce.
        value: The cost, as [`mpc.linear`][jaxfista.mpc.linear] defines it, with that of any soft
            bounds.
        iterations: The steps taken, of every kind.
    """

    inputs: Array
    states: Array
    value: Array
    iterations: Array
    _prices: Array


def solve(
    problem: Problem,
    x0: ArrayLike,
    *,
    x_ref: ArrayLike | None = None,
    u_ref: ArrayLike | None = None,
    u_prev: ArrayLike | None = None,
    warm: Solution | None = None,
    tol: ArrayLike | None = None,
    max_iter: int = MAX_ITER,
) -> Solution:
    r"""Plan from the state `x0`. The result is differentiable in everything but `warm`.

    Args:
        problem: What [`mpc.linear`][jaxfista.mpc.linear] returned. It sets the dtype.
        x0: The present state.
        x_ref: The reference $r$: a vector, or rows for $x_1 \dots x_N$, or for $x_0 \dots x_N$.
            By default zero. If $r_0$ is not given, `value` takes it to be $r_1$.
        u_ref: The reference $v$: a vector, or rows for $u_0 \dots u_{N-1}$. By default zero.
        u_prev: $u_{-1}$, from which `rate_weight` measures the first change. By default zero.
        warm: The solution of the previous time step. It is shifted by one step and used as the
            start, and affects only the speed.
        tol: As for [`solve`][jaxfista.solve], on the dual problem.
        max_iter: The most steps to take.

    Examples:
        >>> problem = jf.mpc.linear([[1.0]], [[1.0]], 1.0, 1.0, 2, u_bounds=(-1.0, 1.0))
        >>> jf.mpc.solve(problem, [2.0]).inputs.round(3).tolist()
        [[-1.0], [-0.5]]
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` must come from mpc.linear, not be a {type(problem).__name__}.")
    require_aligned(labels_of({"x0": x0, "x_ref": x_ref, "u_ref": u_ref, "u_prev": u_prev}))
    (horizon, n), m = problem._Q.shape[:2], problem._R.shape[1]
    x_ref = as_real(0.0 if x_ref is None else x_ref, "x_ref")
    if np.shape(x_ref) != (horizon + 1, n):
        x_ref = per_step(x_ref, "x_ref", horizon, n)
    u_ref = per_step(0.0 if u_ref is None else u_ref, "u_ref", horizon, m)
    given = (
        _vector(x0, "x0", n),
        _vector(np.zeros(m, np.float32) if u_prev is None else u_prev, "u_prev", m),
        x_ref,
        u_ref,
    )
    if warm is not None and not (
        isinstance(warm, Solution) and warm._prices.shape == problem._layout()[1]
    ):
        raise ValueError("`warm` must be the result of mpc.solve on a problem of the same shape.")
    prices = None if warm is None else warm._prices
    options = make_options(tol, max_iter)
    solution: Solution = lazily(_solve, Setting(), problem, given, prices, options)
    valid = options.limits.tol is None or options.limits.tol >= 0
    announce(solution.status, lambda: [("`tol` must be non-negative, or None.", valid)])
    return solution


def _vector(value: Any, name: str, size: int) -> Any:
    value = as_real(value, name)
    if np.shape(value) != (size,):
        raise ValueError(
            f"`{name}` must have shape {(size,)}, not {np.shape(value)}. Use jax.vmap for a batch."
        )
    return value


@closure.jit
def _solve(
    setting: Setting, problem: Problem, given: Any, prices: Array | None, options: Options
) -> Solution:
    given, tol, prices = cast((given, options.limits.tol, prices), problem._Q.dtype)
    causes, max_iter = (problem, given), options.limits.max_iter
    finite = tree.every(jnp.isfinite, given)
    x0, u_prev, x_ref, u_ref = zero_unless(problem._valid, tree.finite_part(given))
    problem = masked(problem._valid | ~is_differentiated((problem, given)), problem)
    s0 = jnp.concatenate([x0, u_prev])[: len(problem._terminal)]
    # With x0 as the origin, no rounding and no tolerance grows with an offset of the states.
    origin = jax.lax.stop_gradient(jnp.pad(x0, (0, len(s0) - len(x0))))
    problem, s0, base = problem._seen_from(origin), s0 - origin, origin[None, : len(x0)]
    horizon, x_ref = len(problem._Q), jnp.atleast_2d(x_ref) - base
    x_ref = jnp.concatenate([x_ref[:1], jnp.broadcast_to(x_ref[-horizon:], (horizon, len(x0)))])
    u_ref = jnp.broadcast_to(u_ref, problem._R.shape[:2])
    offsets = _offsets(problem, x_ref[1:], u_ref)
    path = problem._plant.follow(s0, offsets, None)
    valid = problem._valid & (tol is None or tol >= 0)
    faults = {
        Status.INVALID_INPUT: ~valid,
        Status.NON_FINITE: ~finite | ~tree.every(jnp.isfinite, path),
    }
    columns, shape = problem._layout()
    status, iterations, own = first_of(faults, RUNNING), jnp.int32(0), problem._lengths
    if problem._dual is None:  # With no bounds, the regulator's own path is exact.
        status = conclude(Report(jnp.float32(0), jnp.float32(0), status), final=True, spent=False)
    else:
        plan = Plan(problem, origin, s0, offsets, path)
        warm = None if prices is None else prices[:, columns]
        path, status, iterations, own = _bounded(plan, status, warm, tol, max_iter, setting)
    if tol is None:
        claims = has_status(status, Status.CONVERGED, Status.INFEASIBLE)
        is_blurred = problem._blur > longest_newton_step(x0)
        status = first_of({Status.STALLED: claims & is_blurred}, status)
    prices = jnp.zeros(shape, own.dtype).at[:, columns].set(own)
    states = jnp.concatenate([x0[None], base + path.states[:, : len(x0)]])
    steps = jnp.concatenate([s0[None], path.states]), path.inputs
    value = problem._cost(*steps, u_prev, (x_ref, u_ref))
    results = tree.nan_unless(has_point(status), (path.inputs, states, value))
    ok = options.differentiates(status)
    inputs, states, value = guarded(operator.itemgetter(0), ok, (results, causes))
    return Solution(status, inputs, states, value, iterations, prices)


def _offsets(problem: Problem, x_ref: Array, u_ref: Array) -> Array:
    """Return the regulator's offsets, for these references and the drift."""
    size = len(problem._terminal)
    on_states = jnp.pad(each(problem._Q[1:], x_ref[:-1]), ((0, 0), (0, size - x_ref.shape[1])))
    on_last = tree.matmul(problem._terminal, jnp.concatenate([x_ref[-1], u_ref[-1]])[:size])
    drag = each(problem._to_go, problem._plant.drift)  # the linear cost that stands in for it
    on_states = drag - jnp.concatenate([on_states, on_last[None]])
    return problem._plant.regulator.offsets(-each(problem._R, u_ref), on_states)


def _bounded(
    plan: Plan,
    status: Array,
    warm: Array | None,
    tol: Array | None,
    max_iter: Array,
    setting: Setting,
) -> tuple[Trajectory, Array, Array, Array]:
    """Return the best trajectory within the bounds, the status, the iterations and the prices."""
    start = jnp.zeros_like(plan.units)
    if warm is not None:
        start = jnp.concatenate([warm[1:], warm[-1:]]) / plan.units
    start = varying_like(start.ravel(), lambda: plan)
    last = in_setting(search, setting, plan, start, status, tol, max_iter)
    w, y = zero_unless(has_point(last.status), (last.point.x, last.point.y))
    converged, ok = has_status(last.status, Status.CONVERGED), has_point(last.status)
    held = plan.priced(y)
    w, held = changing_as(as_function, (plan, w, held, ok, converged & (tol is None)), (w, held))
    path = plan.follow(w, jnp.where(converged, jax.lax.stop_gradient(held), 0))
    return path, last.status, last.iterations, y.reshape(plan.units.shape) * plan.units
