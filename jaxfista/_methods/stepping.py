"""FISTA one step at a time, for `jf.step` and for unrolled derivatives."""

import jax.numpy as jnp
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.node import Node
from jaxfista._jax.scalars import one_kernel
from jaxfista._jax.sharding import varying_like
from jaxfista._methods.control import accept_or_reject
from jaxfista._methods.scaling import choose_metric
from jaxfista._methods.stretch import Iterate, attempt_stretch, settle, start
from jaxfista._problem.problem import ProxProblem
from jaxfista.smooth._oracle import Point

_accept_or_reject = one_kernel(accept_or_reject)


class Stepping(Node):
    """The state between two steps."""

    iterate: Iterate
    metric: Array
    usable: Array  # The input is valid, and nothing that is not finite has spoilt x.
    residual: Array
    iterations: Array
    restarts: Array

    @property
    def point(self) -> Point:
        """The latest iterate."""
        return self.iterate.now.point


def first_state(problem: ProxProblem, x0: Array, valid: Array) -> Stepping:
    """Return the state at x0."""
    smooth, zero = problem.smooth, jnp.int32(0)
    point = smooth.at(problem.penalty.project(x0) if problem.adaptive else x0)
    iterate, gradient = start(problem, point), smooth.gradient(point)
    metric = choose_metric(problem, point, gradient) if problem.adaptive else problem.metric
    usable = valid & tree.every(jnp.isfinite, (x0, smooth.value(point), gradient))
    state = Stepping(iterate, metric, usable, jnp.full_like(iterate.control.t, jnp.inf), zero, zero)
    return varying_like(state, lambda: (problem, x0))


def next_state(problem: ProxProblem, state: Stepping) -> Stepping:
    """Return the state one step on."""
    new, move, exits = attempt_stretch(problem, state.iterate)
    control, step = _accept_or_reject(new.control, move, exits)
    return Stepping(
        settle(problem, state.iterate, new, control, step.accepted),
        state.metric,
        # With a fixed metric, nothing can rescue a plain step that is not finite.
        state.usable & (step.accepted | step.ends_run | problem.adaptive),
        jnp.where(step.accepted, move.residual, state.residual),
        state.iterations + step.iterations,
        state.restarts + step.ends_run.astype(jnp.int32),
    )
