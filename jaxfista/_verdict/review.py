"""Judging a search: whether it is still getting anywhere, and what its end amounts to."""

import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._fista.loop import RUNNING, SETTLED, Search
from jaxfista._fista.stopping import Test
from jaxfista._jax import tree
from jaxfista._jax.node import replace
from jaxfista._jax.tree import Tree
from jaxfista._models.between import Mark, Rounds
from jaxfista._problem import Problem, objective
from jaxfista._status import Status, has_status
from jaxfista._verdict.unbounded import fades_away, falls_forever


def reviewed(
    problem: Problem, test: Test, at_origin: Tree, state: Rounds, search: Search, length: Array
) -> Rounds:
    """Look back over a round for a stall, or for signs that there is no minimiser."""
    best, mark, steps = search.best, state.mark, jnp.minimum(state.steps + length, 2**27)
    root, status = jnp.sqrt(best.scale), search.status
    fell = search.least < 0.9 * mark.least
    floor = 16 * (best.rounding + test.noise / root)
    # A flat stretch also keeps the residual level, but x travels steadily along it.
    distance = tree.norm(optax.tree.sub(best.x, mark.x), problem.metric) * root
    dithers = distance <= search.least * (steps - mark.steps).astype(root.dtype) / 2
    stalled = ~fell & jnp.where(
        search.least <= floor, 2 * steps >= 3 * mark.steps, dithers & (steps >= 8 * mark.steps)
    )
    status = jnp.where((status == RUNNING) & stalled, SETTLED, status)

    if not problem.smooth._has_minimum:
        travel = optax.tree.sub(best.x, state.search.best.x)
        unbounded = (
            (best.residual > floor)
            & (status != SETTLED)
            & falls_forever(problem, best.x, travel, best.residual, best.scale)
        )
        if not problem.smooth._is_quadratic:
            unbounded |= fades_away(problem, best.x, at_origin)
        status = jnp.where(unbounded & (state.search.status < 0), Status.UNBOUNDED.value, status)
    mark = tree.select(fell, Mark(best.x, search.least, steps), mark)
    return replace(state, search=replace(search, status=status), mark=mark, steps=steps)


def judged(problem: Problem, search: Search, origin_solves: Array) -> tuple[Tree, Array, Array]:
    """Turn the way in which the search ended into x, its status and its residual."""
    best, status = search.best, search.status
    settled, origin = status == SETTLED, optax.tree.zeros_like(best.x)
    at_origin = settled & origin_solves & ~best.holds
    if not problem.smooth._is_convex:  # The origin may be a saddle that the search has left.
        at_origin &= objective(problem, origin) <= objective(problem, best.x)
    holds = at_origin | best.holds
    status = jnp.where(
        settled, jnp.where(holds, Status.CONVERGED.value, Status.STALLED.value), status
    )

    overshot = search.overshot & has_status(status, Status.STALLED, Status.MAX_ITER)
    status = jnp.where(overshot, Status.METRIC_TOO_SMALL.value, status)
    concave = search.concave | problem.smooth._fails_convexity()
    status = jnp.where(
        concave & has_status(status, Status.CONVERGED, Status.STALLED),
        Status.NOT_CONVEX.value,
        status,
    )
    x, residual = tree.select(at_origin, origin, best.x), jnp.where(at_origin, 0, best.residual)
    return x, status, residual
