"""FISTA one step at a time, for `jf.step` and for unrolled derivatives."""

import jax.numpy as jnp
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.node import Node, replace, static
from jaxfista._jax.scalars import one_kernel
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import Tree
from jaxfista._methods import step as _step
from jaxfista._methods.scaling import choose_metric
from jaxfista._problem.problem import ProxProblem
from jaxfista.prox._base import project
from jaxfista.restart import Scheme

_accept_or_reject = one_kernel(_step.accept_or_reject)


class State(Node):
    r"""The state of [`init`][jaxfista.init] and [`step`][jaxfista.step], a pytree.

    Attributes:
        x: The latest iterate, or NaN if the input is invalid or not finite.
        value: $f(x)$, for the terms of the latest step.
        converged: Whether x passes the default stopping test for those terms.
        residual: $\|g\|_*$ of the latest step.
        iterations: The steps so far, counted as the paper counts them.
        restarts: The runs that have ended.
    """

    x: Tree
    value: Array
    converged: Array
    residual: Array
    iterations: Array
    restarts: Array
    _iterate: _step.Iterate
    _restart: Scheme
    _metric: Tree
    _usable: Array
    _adaptive: bool = static()


def first_state(problem: ProxProblem, x0: Tree, valid: Array) -> State:
    """Return the state at x0 of a problem that is already bound."""
    usable = valid & tree.every(jnp.isfinite, x0)
    point = problem.smooth._at(project(problem.penalty, x0) if problem.adaptive else x0)
    iterate = _step.start(problem, point)
    metric = problem.metric
    if problem.adaptive:
        metric = choose_metric(problem, point, problem.smooth._gradient(point))
    usable &= tree.every(
        jnp.isfinite, (problem.smooth._value(point), problem.smooth._gradient(point))
    )
    zero, infinity = jnp.int32(0), jnp.full_like(iterate.control.t, jnp.inf)
    x = tree.nan_unless(usable, point.x)
    value, no = tree.nan_unless(usable, problem.value(point)), jnp.bool_(False)
    state = State(
        x,
        value,
        no,
        infinity,
        zero,
        zero,
        iterate,
        problem.restart,
        metric,
        usable,
        problem.adaptive,
    )
    return varying_like(state, lambda: (problem, x0))


def next_state(problem: ProxProblem, state: State) -> State:
    """Return the state one step on."""
    new, move, exits = _step.attempt_stretch(problem, state._iterate)
    control, outcome = _accept_or_reject(new.control, move, exits)
    iterate = _step.settle(problem, state._iterate, new, control, outcome.accepted)
    # With a fixed metric, nothing can rescue a plain step that is not finite.
    usable = state._usable & (outcome.accepted | outcome.ends_run | problem.adaptive)
    return replace(
        state,
        x=tree.nan_unless(usable, iterate.now.point.x),
        residual=jnp.where(outcome.accepted, move.residual, state.residual),
        iterations=state.iterations + outcome.iterations,
        restarts=state.restarts + outcome.ends_run.astype(jnp.int32),
        _iterate=iterate,
        _usable=usable,
    )
