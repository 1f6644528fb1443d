"""A fixed number of steps, differentiated as written."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._base.input import as_count
from jaxfista._base.solution import Solution, Trace, WarmStart
from jaxfista._base.status import RUNNING, Status, first_of
from jaxfista._driver.supervisor import conclude
from jaxfista._jax.node import Node, assign, replace, static
from jaxfista._jax.tree import nan_unless
from jaxfista._methods.step import descend
from jaxfista._methods.stepping import Stepping, first_state, next_state
from jaxfista._optimality.first_order import Evidence, miss_of_tol
from jaxfista._optimality.report import Report
from jaxfista._optimality.verdict import miss_in_place
from jaxfista._problem.problem import Limits, ProxProblem


class Unrolled(Node):
    """Take exactly `steps` prox steps and differentiate through them, as in learned FISTA.

    The derivative is that of the steps, with respect to `x0` and `metric` too. Checkpoints keep
    the memory of a reverse pass to about 2√steps states. Opening and rejected steps count like any
    other, `max_iter` is unused, and falling short of `tol` gives `MAX_ITER` without a warning.
    """

    steps: int = static()

    def __init__(self, steps: int) -> None:
        assign(self, steps=as_count(steps, "steps"))


def unroll(
    problem: ProxProblem, x0: Array, limits: Limits, valid: Array, steps: int, trace: bool
) -> Solution:
    """Run the steps, and judge where they end."""
    state = first_state(problem, x0, valid)
    problem = replace(problem, metric=state.metric)

    def one(state: Stepping, _: None) -> tuple[Stepping, Trace | None]:
        new = next_state(problem, state)
        if not trace:
            return new, None
        return new, jax.lax.stop_gradient(
            Trace(
                new.residual,
                nan_unless(new.usable, problem.value(new.point)),
                new.restarts > state.restarts,
            )
        )

    def several(state: Stepping, count: int) -> tuple[Stepping, Trace | None]:
        return jax.lax.scan(jax.checkpoint(one, prevent_cse=False), state, length=count)

    length = math.isqrt(steps)
    block = jax.checkpoint(lambda state, _: several(state, length), prevent_cse=False)
    state, series = jax.lax.scan(block, state, length=steps // length)
    series = jax.tree.map(jnp.ravel, series)
    if steps % length:
        state, rest = several(state, steps % length)
        series = jax.tree.map(jnp.append, series, rest)

    status, residual = _judge(*jax.lax.stop_gradient((problem, state, limits, valid)))
    x, scale = state.point.x, jax.lax.stop_gradient(state.iterate.control.last_scale)
    work = jnp.int32(steps), state.restarts, series
    return Solution(status, x, problem.value_at(x), residual, *work, WarmStart.of(scale))


def _judge(
    problem: ProxProblem, state: Stepping, limits: Limits, valid: Array
) -> tuple[Array, Array]:
    now, scale, tol = state.iterate.now, state.iterate.control.last_scale, limits.tol
    residual = descend(problem, now.point, now, scale)[1].residual
    evidence = Evidence.at(problem.smooth, now.point)
    if tol is None:
        miss = miss_in_place(problem, evidence, scale)
    else:
        miss = jnp.where(residual <= tol, miss_of_tol(problem, evidence, scale, tol), jnp.inf)
    faults = first_of({Status.INVALID_INPUT: ~valid, Status.NON_FINITE: ~state.usable}, RUNNING)
    return conclude(Report(miss, miss, faults), final=True, spent=True), residual
