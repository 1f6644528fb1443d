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
from jaxfista._jax import closure, tree, vector
from jaxfista._jax.batching import when
from jaxfista._jax.context import in_solver_context
from jaxfista._jax.leaves import hide, reveal
from jaxfista._jax.node import Node, replace
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import Tree
from jaxfista._linear.layout import Layout
from jaxfista._methods.scaling import choose_metric
from jaxfista._methods.stepping import Stepping, first_state, next_state
from jaxfista._methods.stretch import cached_anew, start
from jaxfista._optimality.first_order import Evidence
from jaxfista._optimality.verdict import miss_in_place
from jaxfista._problem.problem import ProxProblem, bind, layout_for, prepare
from jaxfista._problem.terms import Terms, exactly, fit, gather, required
from jaxfista.restart import LCR, Never, Scheme
from jaxfista.smooth._oracle import Point

_NEARLY = 4  # times the guarantee: a step this short may have reached the solution
_SELDOM = 64  # the most steps between two measurements of the curvature
_STALE = 8  # A new metric costs the momentum, so the old stays until it is off by this factor.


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
    _inner: Stepping
    _layout: Layout
    _restart: Scheme


def prox_step(smooth: Any, penalty: Any, y: Tree, metric: Tree) -> tuple[Tree, Tree]:
    r"""Return the prox step $y^+$ and the gradient mapping $g(y) = R(y - y^+)$.

    Examples:
        >>> h = jf.smooth.Quadratic(jnp.eye(1), jnp.array([-3.0]))
        >>> [a.tolist() for a in jf.prox_step(h, jf.prox.L1(1.0), jnp.zeros(1), 2.0)]
        [[1.0], [-2.0]]
    """
    return reveal(_prox_step(*gather(smooth, penalty, y, Never(), required(metric))))


@in_solver_context
def _prox_step(terms: Terms, y: Tree) -> tuple[Tree, Tree]:
    problem, layout, y, valid = prepare(terms, y)
    x, _ = problem.forward_backward(y, problem.smooth.gradient_at(y), 1 / problem.metric)
    mapping = tree.weighted(problem.metric, y - x)
    return tree.nan_unless(valid, (layout.split(x), layout.split(mapping)))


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
    terms, x0 = gather(smooth, penalty, x0, restart, metric)
    return _shown(*_init(exactly(terms), x0), terms, x0)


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
    last, convex = hide(state.x), state._inner.iterate.control.convex
    given = last if x is None else x
    terms, given = gather(smooth, penalty, given, state._restart, None, convex=convex)
    if jax.tree.map(np.shape, given) != jax.tree.map(np.shape, last):
        raise ValueError("`x` must have the structure and the shapes of `state.x`.")
    new = _step_from(exactly(terms), replace(state, x=None), None if x is None else given)
    return _shown(*new, terms, last)


def _shown(state: State, valid: Array, terms: Terms, like: Tree) -> State:
    """Return the state for the user, or raise if the input is already known to be invalid."""
    if not is_traced(valid) and not jax.device_get(valid):
        refuse_invalid(fit(terms, jax.tree.map(jnp.asarray, like))[1])
    return replace(state, x=reveal(state.x))


@closure.jit
def _init(terms: Terms, x0: Tree) -> tuple[State, Array]:
    terms, checks = fit(terms, x0)
    layout, valid = layout_for(terms, x0), all_hold(checks)
    problem = bind(terms, x0, layout)
    inner = first_state(problem, layout.join(x0), valid)
    return _public(problem, inner, layout, jnp.zeros_like(inner.usable)), valid


@closure.jit
def _step_from(terms: Terms, state: State, x: Tree) -> tuple[State, Array]:
    inner, layout, iterate = state._inner, state._layout, state._inner.iterate
    last, usable = inner.point.x, inner.usable
    terms, checks = fit(terms, like := layout.split(last))
    problem = bind(terms, like, layout)
    problem = replace(problem, metric=inner.metric, adaptive=iterate.control.adaptive)
    if x is not None:
        x = layout.join(optax.tree.cast_like(x, like))
        moved = ~tree.every(operator.eq, x, last)
        first = problem.penalty.project(x) if problem.adaptive else x
        fresh = start(problem, Point(first, None), iterate.control.scale, iterate.memory)
        iterate = replace(iterate, now=replace(iterate.now, point=Point(x, None)))
        iterate, usable = tree.select(moved, fresh, iterate), usable | moved

    iterate = cached_anew(problem, iterate)
    usable &= (valid := all_hold(checks)) & jnp.isfinite(problem.smooth.value(iterate.now.point))
    inner = next_state(problem, replace(inner, iterate=iterate, usable=usable))
    inner, converged = _reviewed(problem, inner)
    return _public(problem, inner, layout, converged), valid


def _public(problem: ProxProblem, inner: Stepping, layout: Layout, converged: Array) -> State:
    """Add x and f(x), and drop the products with the data, which the next step may not share."""
    x, value = tree.nan_unless(inner.usable, (inner.point.x, problem.value(inner.point)))
    now, before = inner.iterate.now, Point(inner.iterate.before.x, None)
    iterate = replace(
        inner.iterate, now=replace(now, point=Point(now.point.x, None)), before=before
    )
    work, inner = (
        (inner.residual, inner.iterations, inner.restarts),
        replace(inner, iterate=iterate),
    )
    state = State(layout.split(x), value, converged, *work, inner, layout, problem.restart)
    # Each leaf gets a buffer of its own, so that the state can be donated.
    return varying_like(jax.tree.map(jnp.copy, state), lambda: inner)


def _reviewed(problem: ProxProblem, state: Stepping) -> tuple[Stepping, Array]:
    """Renew a metric that the curvature has left far behind, and say whether x has converged."""
    fixed, point, control = jax.lax.stop_gradient((problem, state.point, state.iterate.control))

    def examine(_: object) -> tuple[Array, Array]:
        evidence = Evidence.at(fixed.smooth, point)
        miss = miss_in_place(fixed, evidence, control.last_scale)
        if not problem.adaptive:
            return miss <= 1, fixed.metric
        fresh = choose_metric(fixed, point, evidence.gradient, evidence.diagonal)
        return miss <= 1, vector.broadcast_like(fresh, fixed.metric)

    # The curvature is costly. It is measured after a short step, and otherwise ever more seldom.
    size = tree.norm(point.x, fixed.metric) * jnp.sqrt(control.last_scale)
    short = jax.lax.stop_gradient(state.residual) <= _NEARLY * guarantee(size) * size
    due = (state.iterations & (state.iterations - 1) == 0) | (state.iterations % _SELDOM == 0)
    converged, fresh = when(short | due, examine, (jnp.bool_(False), fixed.metric))

    ratio = tree.peak(vector.maximum(fresh / fixed.metric, fixed.metric / fresh))
    renewed = replace(state, iterate=start(problem, state.point), metric=fresh)
    return tree.select((ratio > _STALE) & state.usable, renewed, state), converged & state.usable
