"""From the user's arguments to terms that are traced, fitted to x and checked."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfista._base.input import (
    FACTOR,
    Checks,
    as_flag,
    as_tree,
    cast,
    spread,
    with_precision,
    working_dtype,
)
from jaxfista._base.labels import labels_of, require_aligned, shared_labels
from jaxfista._jax import tree
from jaxfista._jax.closure import programs
from jaxfista._jax.context import without_false_alarms
from jaxfista._jax.leaves import hide
from jaxfista._jax.node import Node, replace, static
from jaxfista._jax.sharding import same_across, varying_like
from jaxfista._jax.tree import Tree
from jaxfista.prox._base import Penalty, no_exact_prox
from jaxfista.prox._block import Block
from jaxfista.prox._combine import ByPart, as_penalty
from jaxfista.prox._composed import numbered
from jaxfista.prox._piecewise import Piecewise
from jaxfista.restart import Scheme, _as_scheme, _with_capacity
from jaxfista.smooth._base import (
    Multiple,
    Plain,
    Smooth,
    Zero,
    as_smooth,
    summands,
)
from jaxfista.smooth._data import DataTerm
from jaxfista.smooth._rows import Coefficients

_PAPER_CAPACITY = 2048  # With a given metric, LCR has room to follow the paper through long runs.


class Terms(Node):
    """The problem on the user's own tree. `blocks` hold the part of Ψ that has no exact prox."""

    smooth: Smooth
    penalty: Penalty
    restart: Scheme
    metric: Tree
    blocks: tuple[Block, ...]
    taken_as_convex: bool = static()

    @property
    def adaptive(self) -> bool:
        """Whether the solver chooses the metric."""
        return self.metric is None

    @property
    def convex(self) -> bool:
        """Whether a stationary point is taken to be a minimiser."""
        return self.taken_as_convex and self.penalty._traits.convex


@without_false_alarms
def gather(
    smooth: Any,
    penalty: Any,
    x0: Any,
    restart: Any,
    metric: Any,
    also: Tree = (),
    convex: Any = True,
) -> tuple[Terms, Tree]:
    """Turn the arguments into pytrees of arrays, ready to pass through `jax.jit`.

    `also` is whatever else x will come to depend on.
    """
    smooth = Zero() if smooth is None else as_smooth(smooth)
    require_aligned(shared_labels((smooth, penalty)) + labels_of({"x0": x0, "metric": metric}))
    penalty = as_penalty(penalty)
    x0 = None if x0 is None else as_tree(hide(x0), "x0")
    metric = None if metric is None else as_tree(metric, "metric", real=True)
    dtype = working_dtype((smooth._data(), x0))
    x0 = smooth._start(x0, dtype)
    if x0 is None:
        raise ValueError("`x0` is needed: a function does not say what shape x has.")
    if not sum(map(np.size, jax.tree.leaves(x0))):
        raise ValueError("`x0` holds no numbers.")
    x0 = jax.tree.map(lambda leaf: _as_dtype(leaf, with_precision(leaf, dtype)), x0)
    x0 = varying_like(
        x0,
        lambda: (smooth._traced(x0)._fitted(x0)(x0), split(penalty, x0), restart, metric, also),
    )
    scheme, (penalty, blocks) = _as_scheme(restart), split(penalty, x0)
    scheme = scheme if metric is None else _with_capacity(scheme, _PAPER_CAPACITY)
    if blocks and not all(own._traits.convex for own in (penalty, *(b.penalty for b in blocks))):
        raise ValueError(
            "`penalty` is not convex, and so needs an exact prox. Add to it only what the "
            "catalogue lists, and compose it only with orthogonal=True."
        )
    terms = Terms(smooth._traced(x0), penalty, scheme, metric, blocks, as_flag(convex, "convex"))
    _refuse_collectives(terms)
    return terms, x0


def split(penalty: Penalty, x: Tree) -> tuple[Penalty, tuple[Block, ...]]:
    """Return the part that has an exact prox and the blocks, traced. An intercept stays free."""
    penalty = numbered(penalty)
    if isinstance(x, Coefficients) and not isinstance(
        getattr(penalty, "parts", None), Coefficients
    ):
        penalty = ByPart(Coefficients(penalty, Piecewise()))
    exact, blocks = penalty._split(x)
    return exact._traced(x), tuple(block.traced(x) for block in blocks)


def exactly(terms: Terms, caller: str = "this function") -> Terms:
    """Insist on an exact prox."""
    if terms.blocks:
        raise no_exact_prox(caller)
    return terms


def _refuse_collectives(terms: Terms) -> None:
    """Without JAX's types, x is known to be shared only by a function that sums up scalars."""
    functions = programs([term for term in summands(terms.smooth) if isinstance(term, Plain)])
    for program in programs(terms):
        if program.unchecked_axes and not (program in functions and program.only_sums_scalars):
            raise ValueError(
                f"`smooth` or `penalty` communicates arrays that depend on x over the axes "
                f"{program.unchecked_axes}, and JAX cannot tell whether x is shared there. Let a "
                "plain function end in psum or pmean of its value, or use jax.shard_map with "
                "check_vma=True."
            )


def _as_dtype(leaf: Any, dtype: Any) -> Any:
    return leaf.astype(dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype)


def fit(terms: Terms, x0: Tree) -> tuple[Terms, Checks]:
    """Fit the terms to x0. Wrong shapes raise; what must hold of the values is returned."""
    smooth = terms.smooth._fitted(x0)
    checks = smooth._checks(x0) + terms.penalty._checks(x0) + terms.restart._checks()
    factors = [node.factor for node in tree.nodes_of(Multiple, terms.smooth)]
    checks += [(FACTOR, (c >= 0) & (c < jnp.inf)) for c in factors]
    penalty, metric = terms.penalty._fitted(x0), terms.metric
    checks += smooth._checks_of(penalty)
    for axes in {program.unchecked_axes for program in programs(smooth)} - {()}:
        message = (
            f"`x0`, `penalty` and the value of `smooth` must be the same across the axes {axes}."
        )
        checks.append((message, same_across(axes, (x0, penalty, metric, smooth(x0)))))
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
    pairs = [block.fitted(x0) for block in terms.blocks]
    checks += [check for _, own in pairs for check in own]
    blocks = tuple(block for block, _ in pairs)
    return replace(terms, smooth=smooth, penalty=penalty, metric=metric, blocks=blocks), checks


def with_intercept(smooth: Smooth) -> DataTerm | None:
    """Return the first term that has an intercept."""
    return next((h for h in summands(smooth) if isinstance(h, DataTerm) and h.intercept), None)


def required(metric: Tree) -> Tree:
    """Insist on a metric, where none can be chosen."""
    if metric is None:
        raise TypeError(
            "`metric` is needed: pass metric.gershgorin(smooth) or a Lipschitz constant."
        )
    return metric
