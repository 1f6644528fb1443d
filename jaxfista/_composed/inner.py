"""The prox of g + Σ k(D· + c), by restarted FISTA on the multipliers. It multiplies only by D."""

from typing import Self

import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._composed.saddle import adjoint, ascent, images
from jaxfista._jax import tree
from jaxfista._jax.batching import while_loop
from jaxfista._jax.node import Node
from jaxfista._jax.tree import Tree, inverse, weighted
from jaxfista._methods.momentum import AT_REST, Momentum, extrapolated, fista_steps, later
from jaxfista._multipliers.program import Metrics
from jaxfista._problem.problem import ProxProblem

_UNMEASURED = 7  # the most steps in a row that take no sums
# Momentum adds up errors, rounding too. A run ends if its residual rises this far above its least.
RELAPSE = 2


class DualRun(Node):
    """The multipliers and their momentum."""

    momentum: Momentum[list[Tree]]
    t: Array
    least: Array  # slack of this run

    @classmethod
    def at_rest(cls, p: list[Tree]) -> Self:
        """Return the state before a run from p."""
        one = jnp.ones((), tree.real_dtype(p))
        return cls(Momentum(p, p), AT_REST * one, jnp.inf * one)

    @property
    def p(self) -> list[Tree]:
        """The multipliers."""
        return self.momentum.x


class Accuracy(Node):
    """A prox is found once its slack is a `share` of its step's length, or below `floor`."""

    share: Array
    floor: Array
    most: Array  # steps
    expected: Array  # steps


class InexactProx(Node):
    """An approximate prox."""

    x: Array
    dual: DualRun
    slack: Array  # ‖Dx + c − z‖_W
    length: Array  # ‖x − y‖_R
    steps: Array


def prox_step(
    problem: ProxProblem,
    metrics: Metrics,
    y: Array,
    gradient: Array,
    dual: DualRun,
    accuracy: Accuracy,
) -> InexactProx:
    """Return the prox at y − R⁻¹·gradient, going on from `dual`."""
    steps = inverse(metrics.R)
    v = y - weighted(steps, gradient)

    def step(p: list[Tree]) -> tuple[Array, list[Tree]]:
        x = problem.forward_backward(v, adjoint(problem, p, v), steps)[0]
        return x, ascent(problem, metrics.W, images(problem, x), p)[0]

    def several(last: InexactProx) -> InexactProx:
        count = jnp.minimum(last.steps + accuracy.expected // 2, _UNMEASURED)
        count, run = jnp.clip(accuracy.most - 1 - last.steps, 0, count), last.dual
        before = fista_steps(lambda p: step(p)[1], run.momentum, run.t, count)
        (x, p), t = step(before.y), later(run.t, count + 1)
        change = optax.tree.sub(p, before.y)
        rows = weighted(inverse(metrics.W), change)
        slack, uphill, length = tree.totals(
            tree.products(rows, change),
            tree.products(rows, optax.tree.sub(before.x, p)),
            tree.squares(x - y, metrics.R),
        )
        slack, length = jnp.sqrt(slack), jnp.sqrt(length)
        restarts = (uphill > 0) | (slack > RELAPSE * run.least)
        new = DualRun(extrapolated(p, before.x, t), t, jnp.minimum(run.least, slack))
        new = tree.select(restarts, DualRun.at_rest(p), new)
        return InexactProx(x, new, slack, length, last.steps + count + 1)

    def goes_on(last: InexactProx) -> Array:
        rough = last.slack > jnp.maximum(accuracy.share * last.length, accuracy.floor)
        return (last.steps == 0) | (rough & (last.steps < accuracy.most))

    return while_loop(goes_on, several, InexactProx(y, dual, dual.t, dual.t, jnp.int32(0)))
