"""`mpc.solve`: plan from one state."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfista._input import as_real, as_scalar, cast
from jaxfista._jax import closure, tree
from jaxfista._jax.batching import undifferentiated
from jaxfista._jax.sharding import automatically_sharded
from jaxfista._solution import Result
from jaxfista._solve import MAX_ITER, as_limit, solve_dual
from jaxfista._status import Status, announce, first_of, has_point, has_status
from jaxfista._verdict.optimality import least_guarantee
from jaxfista.mpc._problem import Problem, per_step

_LONGEST_CHAIN = 4


class Solution(Result):
    """The result of [`mpc.solve`][jaxfista.mpc.solve], a pytree.

    Attributes:
        status: A [`Status`][jaxfista.Status], as an integer.
        inputs: $u_0 \\dots u_{N-1}$, of shape (horizon, m). They are within their bounds exactly,
            or NaN if the status leaves no point.
        states: $x_0 \\dots x_N$, of shape (horizon + 1, n): those that the inputs produce.
        iterations: The FISTA iterations taken.
    """

    inputs: Array
    states: Array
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
            By default zero.
        u_ref: The reference $v$: a vector, or rows for $u_0 \dots u_{N-1}$. By default zero.
        u_prev: $u_{-1}$, from which `rate_weight` measures the first change. By default zero.
        warm: The solution of the previous time step. It is shifted by one step and used as the
            start, and affects only the speed.
        tol: As for [`solve`][jaxfista.solve], on the dual problem.
        max_iter: The most FISTA iterations to take.

    Examples:
        >>> problem = jf.mpc.linear([[1.0]], [[1.0]], 1.0, 1.0, 2, u_bounds=(-1.0, 1.0))
        >>> jf.mpc.solve(problem, [2.0]).inputs.round(3).tolist()
        [[-1.0], [-0.5]]
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` must come from mpc.linear, not be a {type(problem).__name__}.")
    horizon, n, m = len(problem._lower), len(problem._Q), len(problem._R)
    x_ref = as_real(0.0 if x_ref is None else x_ref, "x_ref")
    x_ref = per_step(
        x_ref[1:] if np.shape(x_ref) == (horizon + 1, n) else x_ref, "x_ref", horizon, n
    )
    u_ref = per_step(0.0 if u_ref is None else u_ref, "u_ref", horizon, m)
    given = (
        _vector(x0, "x0", n),
        _vector(np.zeros(m, np.float32) if u_prev is None else u_prev, "u_prev", m),
        x_ref,
        u_ref,
    )
    if warm is not None and not (
        isinstance(warm, Solution) and warm._prices.shape == problem._lower.shape
    ):
        raise ValueError("`warm` must be the result of mpc.solve on a problem of the same shape.")
    prices, tol = (
        None if warm is None else warm._prices,
        None if tol is None else as_scalar(tol, "tol"),
    )
    solution: Solution = automatically_sharded(
        _solve, problem, given, prices, tol, as_limit(max_iter)
    )
    announce(
        solution.status, lambda: [("`tol` must be non-negative, or None.", tol is None or tol >= 0)]
    )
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
    problem: Problem, given: Any, prices: Array | None, tol: Any, max_iter: Array
) -> Solution:
    given, m, n = cast(given, problem._Q.dtype), len(problem._R), len(problem._Q)
    finite = tree.every(jnp.isfinite, given)
    # Zeros stand in, so that this member's NaN cannot reach a gradient that a batch shares.
    x0, u_prev, x_ref, u_ref = jax.tree.map(lambda a: jnp.where(finite, a, 0), given)
    s0 = jnp.concatenate([x0, u_prev])[: len(problem._terminal)]
    regulator, tracking = problem._response.regulator, _tracking(problem, x_ref, u_ref)
    rows = unpriced = regulator.respond(s0, tracking)
    status, iterations, found = jnp.int32(Status.CONVERGED), jnp.int32(0), jnp.zeros_like(rows)
    if problem._response.bounded:
        status, iterations, found = _priced(problem, s0, unpriced, prices, tol, max_iter)
        plan, solved = regulator.respond(s0, tracking + found), has_status(status, Status.CONVERGED)
        # A bound that has a price holds with equality.
        lower = jnp.where(solved & (found > 0), problem._upper, problem._lower)
        upper = jnp.where(solved & (found < 0), problem._lower, problem._upper)
        rows = regulator.follow(s0, plan, lower[:, :m], upper[:, :m])
        evidence = problem, rows, plan, _sizes(problem, s0, unpriced), lower, upper, tol
        holds = undifferentiated(_is_optimal, *evidence)
        status = jnp.where(solved & ~holds, Status.STALLED.value, status)

    finite &= tree.every(jnp.isfinite, rows)
    status = first_of({Status.INVALID_INPUT: ~problem._valid, Status.NON_FINITE: ~finite}, status)
    states = jnp.concatenate([x0[None], rows[:, m : m + n]])
    inputs, states = tree.nan_unless(has_point(status), (rows[:, :m], states))
    return Solution(status, inputs, states, iterations, found)


def _is_optimal(
    problem: Problem, rows: Array, plan: Array, sizes: Array, lower: Array, upper: Array, tol: Any
) -> Array:
    """Say whether the plant keeps to the priced plan and to the bounds, each on its own scale."""
    tau, nearest = least_guarantee(rows), jnp.clip(rows, lower, upper)
    peaks = jnp.max(jnp.abs(rows), axis=0, keepdims=True)
    rounding = _rounding(problem, jnp.maximum(jnp.abs(rows), sizes))
    drift = tau / (512 * tree.epsilon(rows)) * rounding  # which builds up along the horizon
    if tol is not None:  # The user's ε bounds the errors in the dual's metric.
        compliance = problem._response.regulator.compliance()
        rounding += 4 * cast(tol, rows.dtype) * jnp.sqrt(compliance.size * compliance)
    feasible = jnp.abs(rows - nearest) <= tau * jnp.maximum(jnp.abs(nearest), peaks / 16) + rounding
    return jnp.all(feasible & (jnp.abs(rows - plan) <= 4 * tau * peaks + rounding + drift))


def _sizes(problem: Problem, s0: Array, rows: Array) -> Array:
    return jnp.maximum(jnp.abs(rows), jnp.pad(jnp.abs(s0), (len(problem._R), 0))[None])


def _rounding(problem: Problem, sizes: Array) -> Array:
    """Return the rounding of each input and state, in a plan whose entries have these sizes."""
    regulator = problem._response.regulator
    inputs, states = jnp.split(jnp.max(sizes, axis=0), [len(problem._R)])
    inputs += jnp.max(jnp.abs(regulator.gains), axis=0) @ states
    states += jnp.abs(regulator.A) @ states + jnp.abs(regulator.B) @ inputs
    # A state that is zero by symmetry holds only the rounding that a chain of others hands it.
    links = jnp.abs(regulator.A - jnp.diag(jnp.diag(regulator.A)))
    for _ in range(min(len(links) - 1, _LONGEST_CHAIN)):
        states = jnp.maximum(states, jnp.max(links * states[None, :], axis=1))
    return 4 * tree.epsilon(sizes) * jnp.concatenate([inputs, states])[None]


def _tracking(problem: Problem, x_ref: Array, u_ref: Array) -> Array:
    """Return the linear part of the cost, as prices on the rows (u_k, s_{k+1})."""
    horizon, n, m, size = (
        len(problem._lower),
        len(problem._Q),
        len(problem._R),
        len(problem._terminal),
    )
    x_ref, u_ref = jnp.broadcast_to(x_ref, (horizon, n)), jnp.broadcast_to(u_ref, (horizon, m))
    on_states = jnp.pad(x_ref @ problem._Q, ((0, 0), (0, size - n)))
    on_last = problem._terminal @ jnp.concatenate([x_ref[-1], u_ref[-1]])[:size]
    return -jnp.hstack([u_ref @ problem._R, on_states.at[-1].set(on_last)])


def _priced(
    problem: Problem, s0: Array, unpriced: Array, warm: Array | None, tol: Any, max_iter: Array
) -> tuple[Array, Array, Array]:
    """Solve the dual. Return the status, the iterations and the price of every row."""
    response = problem._response
    lower, upper, free = map(response.pick, (problem._lower, problem._upper, unpriced))
    # A state that no input can reach in time may sit a rounding error past its bound, where the
    # previous step of a closed loop left it.
    sizes = _sizes(problem, s0, unpriced)
    margin = least_guarantee(free) / 2 * jnp.abs(unpriced) + _rounding(problem, sizes)
    margin = response.pick(jax.lax.stop_gradient(margin))
    harmless = (response.diagonal == 0) & (free >= lower - margin) & (free <= upper + margin)
    lower, upper = jnp.where(harmless, -jnp.inf, lower), jnp.where(harmless, jnp.inf, upper)
    start = jnp.zeros_like(free)
    if warm is not None:
        start = response.pick(
            jnp.pad(cast(jax.lax.stop_gradient(warm), free.dtype), ((0, 1), (0, 0)), "edge")[1:]
        )
    dual = solve_dual(response.dual(unpriced), lower, upper, start, tol, max_iter)
    status = jnp.where(
        has_status(dual.status, Status.UNBOUNDED), Status.INFEASIBLE.value, dual.status
    )
    return status, dual.iterations, response.place(jnp.where(has_point(status), dual.x, 0))
