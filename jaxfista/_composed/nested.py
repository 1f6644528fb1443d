"""The first try: FISTA on h, whose prox is found by FISTA on the multipliers.

So a costly h is evaluated seldom. The multipliers keep their momentum from one prox to the next,
which makes denoising one long run of the inner loop.
"""

import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._composed.inner import RELAPSE, Accuracy, Dual, prox_step
from jaxfista._composed.saddle import Metrics, images, weighted
from jaxfista._fista.loop import blank_trace, recorded
from jaxfista._fista.step import next_t
from jaxfista._jax import tree
from jaxfista._jax.batching import while_loop
from jaxfista._jax.node import Node, replace
from jaxfista._jax.tree import Tree
from jaxfista._problem import Problem
from jaxfista._solution import Trace
from jaxfista.smooth._base import Point

_EASY, _HARD = 16, 32  # inner steps for one prox


class Search(Node):
    """The outer loop's state."""

    point: Point
    stride: Point
    t: Array
    least: Array  # step of this run
    care: Array  # the factor by which relapses have tightened the prox
    scale: Array  # of the metrics
    dual: Dual
    residual: Array
    effort: Array  # the inner steps of the last prox
    iterations: Array
    restarts: Array
    concave: Array
    trace: Trace | None

    def moved(self, point: Point, p: list[Tree]) -> "Search":
        """Return the search at rest at another point."""
        one, stride = jnp.ones_like(self.t), optax.tree.zeros_like(point)
        return replace(
            self, point=point, stride=stride, t=one, least=jnp.inf * one, dual=Dual.at_rest(p)
        )


def begin(problem: Problem, x0: Tree, trace: int | None) -> Search:
    """Return the search before its first step, with room for a trace of that length."""
    point, one, zero = problem.smooth._at(x0), jnp.ones((), tree.real_dtype(x0)), jnp.int32(0)
    dual = Dual.at_rest(optax.tree.zeros_like(images(problem, x0)))
    rest = optax.tree.zeros_like(point), one, jnp.inf * one, one, one, dual, one
    return Search(point, *rest, zero, zero, zero, jnp.bool_(False), blank_trace(trace, one))


def run(problem: Problem, metrics: Metrics, search: Search, aim: Array, until: Array) -> Search:
    """Step until the residual is at most `aim`, or the iterations reach `until`."""
    return while_loop(
        lambda search: (search.iterations < until) & ~(search.residual <= aim),
        lambda search: _step(problem, metrics, search, aim, until),
        replace(search, residual=jnp.full_like(aim, jnp.inf)),
    )


def _step(problem: Problem, natural: Metrics, search: Search, aim: Array, until: Array) -> Search:
    smooth, metrics, t = problem.smooth, natural.scaled(search.scale), next_t(search.t)
    y = smooth._beyond(search.point, search.stride, (search.t - 1) / t)
    # Momentum adds up the errors of about t steps.
    share, root = search.care * jnp.minimum(0.3, 2 / t), jnp.sqrt(search.scale)
    most = jnp.minimum(until - search.iterations, 16 + search.iterations // 2)
    accuracy = Accuracy(share, 0.9 * search.care * aim / root, most, search.effort)
    found = prox_step(problem, metrics, y.x, smooth._gradient(y), search.dual, accuracy)
    x, slack, length, effort = found.x, found.slack, found.length, found.steps

    point = smooth._at(x)
    stride = optax.tree.sub(point, search.point)
    bend, uphill, size = tree.totals(
        smooth._divergence(point, y),
        tree.products(weighted(metrics.R, optax.tree.sub(y.x, x)), stride.x),
        tree.squares(x, metrics.R),
    )
    noise = 4 * tree.epsilon(x) * jnp.sqrt(size)
    excess = jnp.where(bend == 0, 0, 2 * bend / (length + noise) ** 2)
    finite = jnp.isfinite(excess + slack + length)
    accepted, coasting = finite & (excess <= 1.01), search.t > 1
    # A longer step makes the prox harder. Where h allows any length, that alone sets it.
    roomy = (excess < 0.8) & (share * length * root > aim) & (length > 16 * noise)
    relief = jnp.where(roomy & (effort <= _EASY), 0.97, jnp.ones_like(t))
    relief = jnp.where((excess < 0.01) & (effort > _HARD), 1.2, relief)
    growth = jnp.where(finite, jnp.clip(1.1 * excess, 1.1, 32), jnp.where(coasting, 1, 32 + 0 * t))
    relapsed = length > RELAPSE * search.least
    restarts = coasting & jnp.where(accepted, (uphill > 0) | relapsed, ~(excess < 4))

    iterations = search.iterations + effort
    # The part of the step in which h is as curved as the metric leaves no residual.
    unexplained = jnp.sqrt(jnp.clip(1 - excess, 1e-4, 1))
    residual = jnp.maximum(unexplained * length * root, slack * jnp.maximum(root, 1 / root))
    trace = search.trace
    if trace is not None:
        trace = recorded(trace, accepted, iterations, residual=residual, value=problem.value(point))
        trace = recorded(trace, restarts, iterations, restarts=True)
    concave = accepted & (2 * bend < -length * (length / 1000 + noise / tree.epsilon(x) ** 0.5))
    return Search(
        *tree.select(accepted, (point, stride), (search.point, search.stride)),
        t=jnp.where(restarts, 1, jnp.where(accepted, t, search.t)),
        least=jnp.where(restarts | ~accepted, jnp.inf, jnp.minimum(search.least, length)),
        care=jnp.where(coasting & relapsed, jnp.maximum(search.care / 2, 0.01), search.care),
        scale=search.scale * jnp.where(accepted, relief, growth),
        dual=tree.select(accepted, found.dual, search.dual),
        residual=jnp.where(accepted, residual, jnp.inf),
        effort=effort,
        iterations=iterations,
        restarts=search.restarts + restarts.astype(jnp.int32),
        concave=search.concave | (concave & (not smooth._is_convex)),
        trace=trace,
    )
