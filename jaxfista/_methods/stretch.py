"""A stretch: some bare steps, which take no sums, and then a measured one.

Only that tests the metric and asks the scheme, which sees the measured points alone.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxfista._jax import tree
from jaxfista._jax.node import Node, replace
from jaxfista._jax.tree import Tree
from jaxfista._methods.control import StepControl
from jaxfista._methods.momentum import Momentum, extrapolated, fista_steps
from jaxfista._methods.step import Move, Position, descend, describe, position
from jaxfista._problem.problem import ProxProblem
from jaxfista.smooth._oracle import Oracle, Point


class Iterate(Node):
    """The state of restarted FISTA between two stretches."""

    now: Position
    before: Point  # x_{k−1}; with no cache in stretches, which evaluate y itself
    control: StepControl
    memory: Tree  # the scheme's


def start(
    problem: ProxProblem, point: Point, scale: ArrayLike = 1.0, memory: Tree = None
) -> Iterate:
    """Return the state at rest at a point, with what is still true of a scheme's `memory`."""
    dtype, scheme, stretched = tree.real_dtype(point.x), problem.restart, problem.stretch > 1
    kind = problem.stretch, int(stretched), problem.adaptive, problem.convex
    return Iterate(
        position(problem, point),
        Point(point.x, None) if stretched else point,
        StepControl.at_rest(jnp.asarray(scale, dtype), *kind),
        scheme.init(dtype) if memory is None else scheme._resumed(memory, dtype),
    )


def cached_anew(problem: ProxProblem, state: Iterate) -> Iterate:
    """Return the state with the caches of other terms."""
    x, memo = state.now.point.x, state.now.memo
    now = Position(problem.smooth.at(x), memo and problem.penalty.memo(x, memo.subgradient))
    before = state.before if problem.stretch > 1 else problem.smooth.at(state.before.x)
    return replace(state, now=now, before=before)


def ahead(smooth: Oracle, now: Point, before: Point, control: StepControl) -> Point:
    """Return y for a single step. A linear cache is extrapolated with x."""
    return smooth.beyond(now, optax.tree.sub(now, before), control.inertia)


def _bare_steps(problem: ProxProblem, state: Iterate) -> Momentum[Array]:
    """Take all the steps of a stretch but the last."""
    control = state.control

    def prox_step(y: Array) -> Array:
        # The barrier keeps XLA from storing each member's thresholds, only to read them each step.
        scale, y = jax.lax.optimization_barrier((control.scale, y))
        steps = tree.inverse(problem.metric, scale)
        return problem.forward_backward(y, problem.smooth.gradient_at(y), steps)[0]

    first = extrapolated(state.now.point.x, state.before.x, control.t)
    return fista_steps(prox_step, first, control.t, control.steps - 1, control.stretch - 1)


def attempt_stretch(problem: ProxProblem, state: Iterate) -> tuple[Iterate, Move, Array]:
    """Return where a stretch would lead, its last move, and whether the scheme ends the run."""
    now, control = state.now, state.control
    if problem.stretch > 1:
        last = _bare_steps(problem, state)
        before, y = Point(last.x, None), problem.smooth.at(last.y)
    else:
        before, y = now.point, ahead(problem.smooth, now.point, state.before, control)
    to, move = descend(problem, y, now, control.scale)
    run = describe(problem, to, move, control.k, control.offset)
    exits, memory = problem.restart.update(state.memory, run)
    return Iterate(to, before, control, memory), move, jnp.asarray(exits)


def settle(
    problem: ProxProblem,
    old: Iterate,
    new: Iterate,
    control: StepControl,
    accepted: Array,
    heeded: Array | None = None,
) -> Iterate:
    """Return the state after a stretch. The scheme remembers it only if it was `heeded`."""
    now, before = tree.select(accepted, (new.now, new.before), (old.now, old.before))
    memory = problem.restart._keep(accepted if heeded is None else heeded, new.memory, old.memory)
    return Iterate(now, before, control, memory)
