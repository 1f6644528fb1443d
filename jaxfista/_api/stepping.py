"""The solver one step at a time, for the user's own loop."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxfista._base.input import all_hold, is_traced, refuse_invalid
from jaxfista._base.tolerances import guarantee
from jaxfista._jax import closure, tree
from jaxfista._jax.batching import when
from jaxfista._jax.context import in_solver_context
from jaxfista._jax.leaves import reveal
from jaxfista._jax.node import replace
from jaxfista._jax.tree import Tree
from jaxfista._methods import step as _step
from jaxfista._methods.scaling import choose_metric
from jaxfista._methods.stepping import State, first_state, next_state
from jaxfista._optimality.residual import Evidence, measure
from jaxfista._problem.problem import ProxProblem, bind, exactly, gather, prepare, required
from jaxfista.prox._base import project
from jaxfista.restart import LCR, Never, Scheme
from jaxfista.smooth._base import Point, gradient

_NEARLY = 4  # times the guarantee: a step this short may have reached the solution
_SELDOM = 64  # the most steps between two measurements of the curvature
_STALE = 8  # A new metric costs the momentum, so the old stays until it is off by this factor.


def prox_step(smooth: Any, penalty: Any, y: Tree, metric: Tree) -> tuple[Tree, Tree]:
    r"""Return the prox step $y^+$ and the gradient mapping $g(y) = R(y - y^+)$.

    Examples:
        >>> h = jf.smooth.Quadratic(jnp.eye(1), jnp.array([-3.0]))
        >>> [a.tolist() for a in jf.prox_step(h, jf.prox.L1(1.0), jnp.zeros(1), 2.0)]
        [[1.0], [-2.0]]
    """
    return reveal(_prox_step(*gather(smooth, penalty, y, Never(), required(metric))))


@in_solver_context
def _prox_step(problem: ProxProblem, y: Tree) -> tuple[Tree, Tree]:
    problem, y, valid = prepare(problem, y)
    steps = tree.inverse(problem.metric)
    x, _ = problem.forward_backward(y, gradient(problem.smooth, y), steps)
    mapping = jax.tree.map(lambda r, a, b: tree.times(r, a - b), problem.metric, y, x)
    return tree.nan_unless(valid, (x, mapping))


def init(
    smooth: Any,
    penalty: Any = None,
    x0: Tree = None,
    *,
    restart: Scheme = LCR(),
    metric: Tree = None,
) -> State:
    """Return the state at `x0`. The arguments are those of [`solve`][jaxfista.solve].

    Examples:
        >>> h = jf.smooth.LeastSquares([[1, 0], [0, 1], [1, 1]], [1, 2, 4], reduction="sum")
        >>> l1 = jf.prox.L1(1.0)
        >>> state = jax.lax.fori_loop(0, 50, lambda _, s: jf.step(h, l1, s), jf.init(h, l1))
        >>> state.x.round(3).tolist()
        [1.0, 2.0]
    """
    problem, x0 = gather(smooth, penalty, x0, restart, metric)
    return _shown(*_init(exactly(problem), x0), problem, x0)


def step(smooth: Any, penalty: Any, state: State, x: Tree = None) -> State:
    """Take one prox step, and restart if the scheme says so.

    The numbers in the terms may change from step to step, and so may the number of rows. If the
    metric adapts, a trial step may be rejected, which leaves x as it was.

    Args:
        smooth: As for [`solve`][jaxfista.solve].
        penalty: Likewise.
        state: The result of [`init`][jaxfista.init], or of the last step.
        x: The point to step from. If it differs from `state.x`, the momentum is dropped.
    """
    if not isinstance(state, State):
        raise TypeError(f"`state` must come from init or step, but it is a {type(state).__name__}.")
    last, state = state._iterate.now.point.x, replace(state, x=None)
    problem, given = gather(
        smooth,
        penalty,
        last if x is None else x,
        state._restart,
        None,
        convex=state._iterate.control.convex,
    )
    if jax.tree.map(np.shape, given) != jax.tree.map(np.shape, last):
        raise ValueError("`x` must have the structure and the shapes of `state.x`.")
    new = _step_from(exactly(problem), state, None if x is None else given)
    return _shown(*new, problem, last)


def _shown(state: State, valid: Array, problem: ProxProblem, like: Tree) -> State:
    """Return the state for the user, or raise if the input is already known to be invalid."""
    if not is_traced(valid) and not jax.device_get(valid):
        refuse_invalid(bind(problem, jax.tree.map(jnp.asarray, like))[1])
    return replace(state, x=reveal(state.x))


@closure.jit
def _init(problem: ProxProblem, x0: Tree) -> tuple[State, Array]:
    problem, checks = bind(problem, x0)
    state = first_state(problem, x0, valid := all_hold(checks))
    # Each leaf gets a buffer of its own, so that the state can be donated.
    return jax.tree.map(jnp.copy, _without_caches(state)), valid


@closure.jit
def _step_from(problem: ProxProblem, state: State, x: Tree) -> tuple[State, Array]:
    iterate = state._iterate
    last, usable = iterate.now.point.x, state._usable
    problem, checks = bind(problem, last)
    problem = replace(problem, metric=state._metric, adaptive=state._adaptive)
    if x is not None:
        x = optax.tree.cast_like(x, last)
        moved = ~tree.every(operator.eq, x, last)
        start = project(problem.penalty, x) if problem.adaptive else x
        fresh = _step.start(problem, Point(start, None), iterate.control.scale, iterate.memory)
        iterate = replace(iterate, now=replace(iterate.now, point=Point(x, None)))
        iterate, usable = tree.select(moved, fresh, iterate), usable | moved

    iterate = _step.cached_anew(problem, iterate)
    now = iterate.now
    iterate = replace(
        iterate, now=replace(now, memo=problem.penalty._memo_anew(now.point.x, now.memo))
    )
    usable &= (valid := all_hold(checks)) & jnp.isfinite(problem.smooth._value(now.point))
    state = next_state(problem, replace(state, _iterate=iterate, _usable=usable))
    return _without_caches(_reviewed(problem, state)), valid


def _without_caches(state: State) -> State:
    """Drop the products with the data, which the next step may not share."""
    now, before = state._iterate.now, state._iterate.before
    now = replace(now, point=Point(now.point.x, None))
    return replace(state, _iterate=replace(state._iterate, now=now, before=Point(before.x, None)))


def _reviewed(problem: ProxProblem, state: State) -> State:
    """Add f(x) and the verdict, and renew a metric that the curvature has left far behind."""
    iterate = state._iterate
    fixed, point, control = jax.lax.stop_gradient((problem, iterate.now.point, iterate.control))

    def examine(_: Any) -> tuple[Array, Tree]:
        evidence = Evidence.at(fixed.smooth, point)
        miss, _ = measure(fixed, evidence, control.last_scale, None).misses(None, control.scale)
        if not problem.adaptive:
            return miss <= 1, fixed.metric
        fresh = choose_metric(fixed, point, evidence.gradient, evidence.diagonal)
        return miss <= 1, jax.tree.map(
            lambda r, old: jnp.broadcast_to(r, old.shape), fresh, fixed.metric
        )

    # The curvature is costly. It is measured after a short step, and otherwise ever more seldom.
    size = tree.norm(point.x, fixed.metric) * jnp.sqrt(control.last_scale)
    short = jax.lax.stop_gradient(state.residual) <= _NEARLY * guarantee(size) * size
    due = (state.iterations & (state.iterations - 1) == 0) | (state.iterations % _SELDOM == 0)
    converged, fresh = when(short | due, examine, (jnp.bool_(False), fixed.metric))

    ratios = jax.tree.map(lambda a, b: jnp.maximum(a / b, b / a), fresh, fixed.metric)
    stale = (tree.peak(ratios) > _STALE) & state._usable
    iterate = tree.select(stale, _step.start(problem, iterate.now.point), iterate)
    return replace(
        state,
        value=tree.nan_unless(state._usable, problem.value(iterate.now.point)),
        converged=converged & state._usable,
        _iterate=iterate,
        _metric=tree.select(stale, fresh, state._metric),
    )
