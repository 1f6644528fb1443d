"""A fixed number of steps, differentiated as written."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._base.input import as_count
from jaxfista._base.solution import Solution, Trace, WarmStart
from jaxfista._base.status import RUNNING, Status, first_of
from jaxfista._driver.drive import conclude
from jaxfista._jax.node import Node, assign, replace, static
from jaxfista._jax.tree import Tree
from jaxfista._methods.step import descend
from jaxfista._methods.stepping import State, first_state, next_state
from jaxfista._optimality.base import Report
from jaxfista._optimality.residual import Evidence, measure
from jaxfista._problem.problem import Limits, ProxProblem, objective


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
    problem: ProxProblem, x0: Tree, limits: Limits, valid: Array, steps: int, trace: bool
) -> Solution:
    """Run the steps, and judge where they end."""
    state = first_state(problem, x0, valid)
    problem = replace(problem, metric=state._metric)

    def one(state: State, _: None) -> tuple[State, Trace | None]:
        new = next_state(problem, state)
        if not trace:
            return new, None
        return new, jax.lax.stop_gradient(
            Trace(new.residual, objective(problem, new.x), new.restarts > state.restarts)
        )

    def several(state: State, count: int) -> tuple[State, Trace | None]:
        return jax.lax.scan(jax.checkpoint(one, prevent_cse=False), state, length=count)

    length = math.isqrt(steps)
    block = jax.checkpoint(lambda state, _: several(state, length), prevent_cse=False)
    state, series = jax.lax.scan(block, state, length=steps // length)
    series = jax.tree.map(jnp.ravel, series)
    if steps % length:
        state, rest = several(state, steps % length)
        series = jax.tree.map(jnp.append, series, rest)

    status, residual = _judge(*jax.lax.stop_gradient((problem, state, limits, valid)))
    x, warm_start = (
        state._iterate.now.point.x,
        WarmStart.of(jax.lax.stop_gradient(state._iterate.control.last_scale)),
    )
    return Solution(
        status,
        x,
        objective(problem, x),
        residual,
        jnp.int32(steps),
        state.restarts,
        series,
        warm_start,
    )


def _judge(problem: ProxProblem, state: State, limits: Limits, valid: Array) -> tuple[Array, Array]:
    now, scale = state._iterate.now, state._iterate.control.last_scale
    residual = descend(problem, now.point, now, scale)[1].residual
    evidence = Evidence.at(problem.smooth, now.point)
    miss, _ = measure(problem, evidence, scale, limits.tol).misses(limits.tol, residual)
    faults = first_of({Status.INVALID_INPUT: ~valid, Status.NON_FINITE: ~state._usable}, RUNNING)
    return conclude(Report(miss, jnp.bool_(True), faults), jnp.bool_(True)), residual
