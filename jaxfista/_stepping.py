"""The solver one step at a time, for the user's own loop."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._fista import step as _step
from jaxfista._fista.scaling import choose_metric
from jaxfista._jax import tree
from jaxfista._jax.node import Node, replace, static
from jaxfista._jax.precision import full_precision
from jaxfista._jax.scalars import one_kernel
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import Tree
from jaxfista._problem import ProxProblem, bind, exactly, gather, prepare, required
from jaxfista.prox._base import project
from jaxfista.restart import LCR, Never, Scheme
from jaxfista.smooth._base import gradient

_paced = one_kernel(_step.paced)


class State(Node):
    r"""The state of [`init`][jaxfista.init] and [`step`][jaxfista.step], a pytree.

    Attributes:
        x: The latest iterate, or NaN if the input is invalid or not finite.
        residual: $\|g\|_*$ of the latest step.
        iterations: The steps so far, counted as the paper counts them.
        restarts: The runs that have ended.
    """

    x: Tree
    residual: Array
    iterations: Array
    restarts: Array
    _iterate: _step.Iterate
    _restart: Scheme
    _metric: Tree
    _usable: Array
    _adaptive: bool = static()


@full_precision
def prox_step(smooth: Any, penalty: Any, y: Tree, metric: Tree) -> tuple[Tree, Tree]:
    r"""Return the prox step $y^+$ and the gradient mapping $g(y) = R(y - y^+)$.

    Examples:
        >>> h = jf.smooth.Quadratic(jnp.eye(1), jnp.array([-3.0]))
        >>> [a.tolist() for a in jf.prox_step(h, jf.prox.L1(1.0), jnp.zeros(1), 2.0)]
        [[1.0], [-2.0]]
    """
    problem, y, valid = prepare(smooth, penalty, y, Never(), required(metric))
    steps = tree.inverse(problem.metric)
    x, _ = problem.forward_backward(y, gradient(problem.smooth, y), steps)
    mapping = jax.tree.map(lambda r, a, b: tree.times(r, a - b), problem.metric, y, x)
    return tree.nan_unless(valid, (x, mapping))


@full_precision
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
    state = first_state(*prepare(smooth, penalty, x0, restart, metric))
    return jax.tree.map(jnp.copy, state)  # Each leaf has its own buffer, so that it can be donated.


@full_precision
def step(smooth: Any, penalty: Any, state: State) -> State:
    """Take one prox step, and restart if the scheme says so.

    The terms must be those given to [`init`][jaxfista.init], since the state holds products with
    their data. If the metric adapts, a trial step may be rejected, which leaves x as it was.
    """
    if not isinstance(state, State):
        raise TypeError(f"`state` must come from init or step, but it is a {type(state).__name__}.")
    problem, x = gather(smooth, penalty, state.x, state._restart, None)
    problem = replace(bind(exactly(problem), x)[0], metric=state._metric, adaptive=state._adaptive)
    return next_state(problem, state)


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
    zero, infinity = jnp.int32(0), jnp.full_like(iterate.pace.t, jnp.inf)
    x = tree.nan_unless(usable, point.x)
    state = State(
        x, infinity, zero, zero, iterate, problem.restart, metric, usable, problem.adaptive
    )
    return varying_like(state, lambda: (problem, x0))


def next_state(problem: ProxProblem, state: State) -> State:
    """Return the state one step on."""
    new, move, exits = _step.attempt_stretch(problem, state._iterate)
    pace, outcome = _paced(new.pace, move, exits)
    iterate = _step.settle(problem, state._iterate, new, pace, outcome.accepted)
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
