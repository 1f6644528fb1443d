"""The prox of g + Σ k(D· + c), by restarted FISTA on the multipliers. It multiplies only by D."""

from typing import Self

import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._composed.saddle import Metrics, adjoint, ascent, images
from jaxfista._jax import tree
from jaxfista._jax.batching import repeat, while_loop
from jaxfista._jax.node import Node, replace
from jaxfista._jax.tree import Tree, inverse, weighted
from jaxfista._methods.step import next_t
from jaxfista._problem.problem import ProxProblem

_UNMEASURED = 7  # the most steps in a row that take no sums
# Momentum adds up errors, rounding too. A run ends if its residual rises this far above its least.
RELAPSE = 2


class DualRun(Node):
    """The multipliers and their momentum."""

    p: list[Tree]
    ahead: list[Tree]
    t: Array
    least: Array  # slack of this run

    @classmethod
    def at_rest(cls, p: list[Tree]) -> Self:
        """Return the state before a run from p."""
        one = jnp.ones((), tree.real_dtype(p))
        return cls(p, p, one, jnp.inf * one)


class Accuracy(Node):
    """A prox is found once its slack is a `share` of its step's length, or below `floor`."""

    share: Array
    floor: Array
    most: Array  # steps
    expected: Array  # steps


class Prox(Node):
    """An approximate prox."""

    x: Tree
    dual: DualRun
    slack: Array  # ‖Dx + c − z‖_W
    length: Array  # ‖x − y‖_R
    steps: Array


def prox_step(
    problem: ProxProblem,
    metrics: Metrics,
    y: Tree,
    gradient: Tree,
    dual: DualRun,
    accuracy: Accuracy,
) -> Prox:
    """Return the prox at y − R⁻¹·gradient, going on from `dual`."""
    steps = inverse(metrics.R)
    v = optax.tree.sub(y, weighted(steps, gradient))

    def step(dual: DualRun) -> tuple[Tree, DualRun]:
        x = problem.forward_backward(v, adjoint(problem, dual.ahead, v), steps)[0]
        p, t = ascent(problem, metrics.W, images(problem, x), dual.ahead)[0], next_t(dual.t)
        return x, DualRun(p, tree.beyond(p, dual.p, (dual.t - 1) / t), t, dual.least)

    def several(last: Prox) -> Prox:
        count = jnp.minimum(last.steps + accuracy.expected // 2, _UNMEASURED)
        count = jnp.clip(accuracy.most - 1 - last.steps, 0, count)
        dual = repeat(count, lambda _, dual: step(dual)[1], last.dual)
        x, new = step(dual)
        change = optax.tree.sub(new.p, dual.ahead)
        rows = weighted(inverse(metrics.W), change)
        slack, uphill, length = tree.totals(
            tree.products(rows, change),
            tree.products(rows, optax.tree.sub(dual.p, new.p)),
            tree.squares(optax.tree.sub(x, y), metrics.R),
        )
        slack, length = jnp.sqrt(slack), jnp.sqrt(length)
        restarts = (uphill > 0) | (slack > RELAPSE * dual.least)
        new = replace(new, least=jnp.minimum(dual.least, slack))
        new = tree.select(restarts, DualRun.at_rest(new.p), new)
        return Prox(x, new, slack, length, last.steps + count + 1)

    def goes_on(last: Prox) -> Array:
        rough = last.slack > jnp.maximum(accuracy.share * last.length, accuracy.floor)
        return (last.steps == 0) | (rough & (last.steps < accuracy.most))

    return while_loop(goes_on, several, Prox(y, dual, dual.t, dual.t, jnp.int32(0)))
