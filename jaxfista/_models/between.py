"""The rare, costly work between rounds of the flat loop."""

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.custom_batching import sequential_vmap

from jaxfista._fista.loop import BLURRED, RUNNING, SETTLED, Search
from jaxfista._fista.scaling import survey
from jaxfista._fista.step import start
from jaxfista._jax import tree
from jaxfista._jax.batching import when
from jaxfista._jax.node import Node, replace
from jaxfista._jax.tree import Tree
from jaxfista._linear import Dense
from jaxfista._models import anchored as _anchored
from jaxfista._models import newton as _newton
from jaxfista._problem import Problem
from jaxfista.smooth._base import Point


class Mark(Node):
    """The last round in which the residual clearly fell."""

    x: Tree
    least: Array
    steps: Array


class Rounds(Node):
    """The state of the driver."""

    search: Search
    metric: Tree  # None while it cannot change, so that a batch need not hold a copy each
    mark: Mark
    steps: Array
    rechecks: Array  # how many more times a settled search may be tried in a fresh metric


def _resumed(problem: Problem, search: Search, x: Tree, scale: Array) -> Search:
    """Start a new run from x, which is at least as good as the best point."""
    return replace(
        search, iterate=start(problem, x, scale), excess=jnp.full_like(search.excess, -jnp.inf)
    )


def refreshed(problem: Problem, state: Rounds) -> Rounds:
    """Measure the curvature again, and start afresh if the metric no longer fits it.

    A search that has settled is checked too: in a stale metric its steps may be misleadingly short.
    """
    best = state.search.best
    metric, concave = survey(problem.smooth, problem.penalty, problem.smooth._at(best.x))
    search = replace(
        state.search, concave=state.search.concave | (concave & (not problem.smooth._is_convex))
    )
    most = tree.largest(jax.tree.map(jnp.divide, problem.metric, metric))
    least = 1 / tree.largest(jax.tree.map(jnp.divide, metric, problem.metric))
    # The diagonal understates the largest eigenvalue by at most the dimension.
    stale = (most > 16 * least) | (best.scale * least > 64 * optax.tree.size(best.x))
    settled = search.status == SETTLED
    resumed = _resumed(problem, search, best.x, jnp.ones_like(best.scale))
    resumed = replace(resumed, status=jnp.int32(RUNNING), least=jnp.full_like(least, jnp.inf))
    fresh = Rounds(
        resumed,
        metric,
        Mark(best.x, resumed.least, state.steps),
        state.steps,
        state.rechecks - settled.astype(jnp.int32),
    )
    return tree.select(
        stale, fresh, replace(state, search=search, rechecks=jnp.where(settled, 0, state.rechecks))
    )


def reanchored(
    problem: Problem, coarse: tuple[Dense, Array], state: Rounds
) -> tuple[Problem, Rounds]:
    """Expand the problem around the current point, keeping the momentum."""
    search, iterate = state.search, state.search.iterate
    x = iterate.now.point.x
    problem = _anchored.anchored(problem, *coarse, x)
    now = replace(iterate.now, point=Point(x, jnp.zeros_like(iterate.now.point.cache)))
    iterate = replace(iterate, now=now, previous=problem.smooth._at(iterate.previous.x))
    status = jnp.where(search.status == BLURRED, RUNNING, search.status)
    return problem, replace(state, search=replace(search, iterate=iterate, status=status))


def finished(problem: Problem, state: Rounds) -> Rounds:
    @sequential_vmap  # One member at a time, since each needs a matrix of its own.
    def attempt(problem: Problem, x: Array, wanted: Array) -> tuple[Array, Array]:
        return when(wanted, lambda pair: _newton.finish(problem, pair[0]), (x, jnp.bool_(False)))

    search = state.search
    x, better = attempt(problem, search.best.x, search.status == RUNNING)
    return replace(
        state,
        search=tree.select(better, _resumed(problem, search, x, search.iterate.scale), search),
    )
