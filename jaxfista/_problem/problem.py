"""From the user's arguments to a checked problem."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfista._base.input import (
    FACTOR,
    Checks,
    all_hold,
    as_flag,
    as_tree,
    cast,
    refuse_invalid,
    spread,
    with_precision,
    working_dtype,
)
from jaxfista._jax import tree
from jaxfista._jax.closure import programs
from jaxfista._jax.context import without_false_alarms
from jaxfista._jax.leaves import hide
from jaxfista._jax.node import Node, replace, static
from jaxfista._jax.precision import full_precision
from jaxfista._jax.sharding import same_across, varying_like
from jaxfista._jax.tree import Tree
from jaxfista.prox._base import Penalty, is_convex, no_exact_prox
from jaxfista.prox._block import Block
from jaxfista.prox._combine import ByPart, as_penalty
from jaxfista.prox._piecewise import Piecewise
from jaxfista.restart import Scheme, _as_scheme, _with_capacity
from jaxfista.smooth._base import (
    Multiple,
    Plain,
    Point,
    Smooth,
    Zero,
    as_smooth,
    summands,
    with_each,
)
from jaxfista.smooth._data import Coefficients

_PAPER_CAPACITY = 2048  # With a given metric, LCR has room to follow the paper through long runs.


class ProxProblem(Node):
    """Everything that stays fixed while FISTA steps.

    The metric in use is R = scale·`metric`. The scale is 1 unless the problem is `adaptive`, in
    which case `metric` is None until the solver has chosen it. `blocks` hold whatever part of
    the user's penalty has no exact prox, and only `_composed` can solve a problem that has any.
    """

    smooth: Smooth
    penalty: Penalty
    restart: Scheme
    metric: Tree
    adaptive: bool = static()
    blocks: tuple[Block, ...] = ()
    convex: bool = static(default=True)  # If not, any stationary point is a solution.
    stretch: int = static(default=1)  # the most steps of which only the last is measured

    def value(self, point: Point) -> Array:
        """Return f(x), for x in X."""
        value = self.smooth._value(point)
        value += jnp.asarray(self.penalty.value(point.x), value.dtype)
        return sum((block.value(point.x) for block in self.blocks), value)

    def forward_backward(self, y: Tree, gradient: Tree, steps: Tree) -> tuple[Tree, Tree]:
        """Return y⁺ = prox(v) and v = y − R⁻¹∇h(y), where `steps` is R⁻¹."""
        v = jax.tree.map(lambda a, s, g: a - tree.times(s, g), y, steps, gradient)
        return self.penalty._prox(v, steps), v


class Limits(Node):
    """When to stop, as the caller gave it."""

    tol: Any  # None for the default test
    max_iter: Array


@without_false_alarms
def gather(
    smooth: Any,
    penalty: Any,
    x0: Any,
    restart: Any,
    metric: Any,
    also: Tree = (),
    convex: Any = True,
) -> tuple[ProxProblem, Tree]:
    """Turn the arguments into pytrees of arrays, ready to pass through `jax.jit`.

    `also` is whatever else x will come to depend on.
    """
    smooth, penalty = Zero() if smooth is None else as_smooth(smooth), as_penalty(penalty)
    x0 = None if x0 is None else as_tree(hide(x0), "x0")
    metric = None if metric is None else as_tree(metric, "metric", real=True)
    dtype = working_dtype((smooth._data(), x0))
    x0 = smooth._start(x0, dtype)
    if x0 is None:
        raise ValueError("`x0` is needed: a function does not say what shape x has.")
    if not sum(map(np.size, jax.tree.leaves(x0))):
        raise ValueError("`x0` holds no numbers.")
    x0 = jax.tree.map(lambda leaf: _as_dtype(leaf, with_precision(leaf, dtype)), x0)
    if isinstance(x0, Coefficients) and not isinstance(
        getattr(penalty, "parts", None), Coefficients
    ):
        penalty = ByPart(Coefficients(penalty, Piecewise()))
    x0 = varying_like(
        x0, lambda: (smooth._traced(x0)._bound(x0)(x0), _traced(penalty, x0), restart, metric, also)
    )
    scheme, (penalty, blocks) = _as_scheme(restart), _traced(penalty, x0)
    scheme = scheme if metric is None else _with_capacity(scheme, _PAPER_CAPACITY)
    smooth = smooth._traced(x0)
    if not as_flag(convex, "convex"):
        smooth = with_each(smooth, lambda term: term._perhaps_concave())
    if blocks and not is_convex((penalty, blocks)):
        raise ValueError(
            "`penalty` is not convex, and so needs an exact prox. Add to it only what the "
            "catalogue lists, and compose it only with orthogonal=True."
        )
    convex = bool(convex) and is_convex(penalty)
    problem = ProxProblem(smooth, penalty, scheme, metric, metric is None, blocks, convex)
    _refuse_collectives(problem)
    return problem, x0


def _traced(penalty: Penalty, x: Tree) -> tuple[Penalty, tuple[Block, ...]]:
    exact, blocks = penalty._split(x)
    return exact._traced(x), tuple(block.traced(x) for block in blocks)


def exactly(problem: ProxProblem, caller: str = "this function") -> ProxProblem:
    """Insist on an exact prox."""
    if problem.blocks:
        raise no_exact_prox(caller)
    return problem


def _refuse_collectives(problem: ProxProblem) -> None:
    """Without JAX's types, x is known to be shared only by a function that sums up scalars."""
    functions = programs([term for term in summands(problem.smooth) if isinstance(term, Plain)])
    for program in programs(problem):
        if program.unchecked_axes and not (program in functions and program.only_sums_scalars):
            raise ValueError(
                f"`smooth` or `penalty` communicates arrays that depend on x over the axes "
                f"{program.unchecked_axes}, and JAX cannot tell whether x is shared there. Let a "
                "plain function end in psum or pmean of its value, or use jax.shard_map with "
                "check_vma=True."
            )


def _as_dtype(leaf: Any, dtype: Any) -> Any:
    return leaf.astype(dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype)


def bind(problem: ProxProblem, x0: Tree) -> tuple[ProxProblem, Checks]:
    """Fit the terms to x0. Wrong shapes raise; what must hold of the values is returned."""
    smooth = problem.smooth._bound(x0)
    checks = smooth._checks(x0) + problem.penalty._checks(x0) + problem.restart._checks()
    factors = [node.factor for node in tree.nodes_of(Multiple, problem.smooth)]
    checks += [(FACTOR, (c >= 0) & (c < jnp.inf)) for c in factors]
    penalty, metric = problem.penalty._bound(x0), problem.metric
    checks += [check for term in summands(smooth) for check in term._checks_of(penalty)]
    for axes in {program.unchecked_axes for program in programs(smooth)} - {()}:
        message = (
            f"`x0`, `penalty` and the value of `smooth` must be the same across the axes {axes}."
        )
        checks.append(
            (message, same_across(axes, (x0, penalty, metric, smooth._value(smooth._at(x0)))))
        )
    if metric is not None:
        metric = cast(spread(metric, x0, "metric"), tree.real_dtype(x0))
        metric = jax.tree.map(
            lambda r, a: jnp.broadcast_to(r, a.shape) if r.ndim else r, metric, x0
        )
        checks += [
            (
                "`metric` must be positive and finite.",
                tree.every(lambda r: (r > 0) & (r < jnp.inf), metric),
            ),
            (
                "`metric` varies over entries that the penalty couples, so its prox would not be "
                "exact. Pass a scalar, a metric that is constant on each group, or None.",
                tree.every(operator.eq, metric, penalty._pooled(metric)),
            ),
        ]
    bound = [block.bound(x0) for block in problem.blocks]
    checks += [check for _, own in bound for check in own]
    blocks = tuple(block for block, _ in bound)
    return replace(problem, smooth=smooth, penalty=penalty, metric=metric, blocks=blocks), checks


def objective(problem: ProxProblem, x: Tree) -> Array:
    """Return f(x), for x in X."""
    return problem.value(problem.smooth._at(x))


@full_precision
def prepare(problem: ProxProblem, x0: Tree) -> tuple[ProxProblem, Tree, Array]:
    """Bind a problem that needs an exact prox, and raise for what is known to be invalid."""
    x0 = jax.tree.map(jnp.asarray, x0)
    problem, checks = bind(exactly(problem), x0)
    refuse_invalid(checks)
    return problem, x0, all_hold(checks)


def required(metric: Tree) -> Tree:
    """Insist on a metric, where none can be chosen."""
    if metric is None:
        raise TypeError(
            "`metric` is needed: pass metric.gershgorin(smooth) or a Lipschitz constant."
        )
    return metric
