"""From the user's arguments to a checked problem."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfista._input import (
    Checks,
    as_tree,
    cast,
    refuse_invalid,
    spread,
    with_precision,
    working_dtype,
)
from jaxfista._jax import tree
from jaxfista._jax.node import Node, replace, static
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import Tree
from jaxfista.prox._base import Penalty
from jaxfista.prox._combine import ByPart, as_penalty
from jaxfista.prox._piecewise import Piecewise
from jaxfista.restart import Scheme, _as_scheme
from jaxfista.smooth._base import Smooth, as_smooth
from jaxfista.smooth._data import Coefficients


class Problem(Node):
    """Everything that stays fixed while FISTA steps.

    The metric in use is R = scale·`metric`. The scale is 1 unless the problem is `adaptive`, in
    which case `metric` is None until the solver has chosen it.
    """

    smooth: Smooth
    penalty: Penalty
    restart: Scheme
    metric: Tree
    adaptive: bool = static()


def gather(
    smooth: Any, penalty: Any, x0: Any, restart: Any, metric: Any, also: Tree = ()
) -> tuple[Problem, Tree]:
    """Turn the arguments into pytrees of arrays, ready to pass through `jax.jit`.

    `also` is whatever else x will come to depend on.
    """
    smooth, penalty = as_smooth(smooth), as_penalty(penalty)
    x0 = None if x0 is None else as_tree(x0, "x0")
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
        x0, lambda: (smooth._traced(x0)._bound(x0)(x0), penalty._traced(x0), restart, metric, also)
    )
    scheme = _as_scheme(restart, exact=metric is not None)
    return Problem(smooth._traced(x0), penalty._traced(x0), scheme, metric, metric is None), x0


def _as_dtype(leaf: Any, dtype: Any) -> Any:
    return leaf.astype(dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype)


def bind(problem: Problem, x0: Tree) -> tuple[Problem, Checks]:
    """Fit the terms to x0. Wrong shapes raise; what must hold of the values is returned."""
    smooth = problem.smooth._bound(x0)
    checks = smooth._checks(x0) + problem.penalty._checks(x0) + problem.restart._checks()
    penalty, metric = problem.penalty._bound(x0), problem.metric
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
    return replace(problem, smooth=smooth, penalty=penalty, metric=metric), checks


def all_hold(checks: Checks) -> Array:
    """Say whether every check passes."""
    return functools.reduce(operator.and_, [holds for _, holds in checks], jnp.bool_(True))


def objective(problem: Problem, x: Tree) -> Array:
    """Return f(x), for x in X."""
    value = problem.smooth._value(problem.smooth._at(x))
    return value + jnp.asarray(problem.penalty.value(x), value.dtype)


def prepare(
    smooth: Any, penalty: Any, x0: Any, restart: Any, metric: Any
) -> tuple[Problem, Tree, Array]:
    """Gather and bind in one go, raising for whatever is already known to be invalid."""
    problem, x0 = gather(smooth, penalty, x0, restart, metric)
    x0 = jax.tree.map(jnp.asarray, x0)
    problem, checks = bind(problem, x0)
    refuse_invalid(checks)
    return problem, x0, all_hold(checks)


def required(metric: Tree) -> Tree:
    """Insist on a metric, where none can be chosen."""
    if metric is None:
        raise TypeError(
            "`metric` is needed: pass metric.gershgorin(smooth) or a Lipschitz constant."
        )
    return metric
