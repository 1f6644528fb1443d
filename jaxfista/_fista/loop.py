"""The one flat loop around the step: it counts, records, keeps the best point and stops."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfista._fista.step import Iterate, Outcome, step
from jaxfista._fista.stopping import Test
from jaxfista._jax import progress as _progress
from jaxfista._jax import tree
from jaxfista._jax.batching import run_until
from jaxfista._jax.node import Node, replace
from jaxfista._jax.tree import Tree
from jaxfista._problem import Problem
from jaxfista._solution import Trace
from jaxfista._status import Status, first_of

# Codes that the loop uses beside those of Status, and that never reach the user.
RUNNING, SETTLED, BLURRED = -1, -2, -3


class Record(Node):
    """What accumulates over every stage of a solve."""

    iterations: Array
    restarts: Array
    trace: Trace | None


def empty_record(length: int | None, dtype: Any) -> Record:
    """Return the record of no steps, with room for a trace of `length` if there is one."""
    if length is None:
        return Record(jnp.int32(0), jnp.int32(0), None)
    blank = jnp.full(length, jnp.nan, dtype)
    return Record(jnp.int32(0), jnp.int32(0), Trace(blank, blank, jnp.zeros(length, bool)))


class Best(Node):
    """The point to return, with the measurements of the step that gave it."""

    x: Tree
    residual: Array
    rounding: Array
    scale: Array
    holds: Array  # whether it passes the stopping test


class Search(Node):
    """The state of the loop. All but `iterate` is frozen once the status is not RUNNING."""

    iterate: Iterate
    status: Array
    record: Record
    best: Best
    excess: Array  # f(x) − f(best)
    least: Array  # the least residual so far
    concave: Array  # a step has met negative curvature
    overshot: Array  # a step has met more curvature than the given metric allows


def begin(iterate: Iterate, record: Record, status: Array) -> Search:
    """Return the search before its first step, which will replace `best` whatever it finds."""
    infinity, no = jnp.full_like(iterate.t, jnp.inf), jnp.bool_(False)
    best = Best(iterate.now.point.x, infinity, jnp.zeros_like(infinity), iterate.scale, no)
    return Search(iterate, status.astype(jnp.int32), record, best, -infinity, infinity, no, no)


def run(
    problem: Problem, test: Test, search: Search, steps: Array, *, split: bool, progress: bool
) -> Search:
    """Step until the search ends, or `steps` times."""

    def watch(tick: Array, data: tuple[Problem, Test], search: Search) -> None:
        _progress.show(
            tick, search.record.iterations, search.best.residual, data[1].limits.max_iter
        )

    return run_until(
        lambda search: search.status == RUNNING,
        lambda data, search: _advance(data[0], data[1], search),
        (problem, test),
        search,
        steps,
        split=split,
        watch=watch if progress else None,
    )


def _advance(problem: Problem, test: Test, search: Search) -> Search:
    iterate, outcome = step(problem, search.iterate)
    move, scale, running = outcome.move, search.iterate.scale, search.status == RUNNING
    taken = running & outcome.accepted
    settled = taken & test.settles(move, scale, search.least == jnp.inf)
    iterations = search.record.iterations + (taken & (outcome.run.k > 0)).astype(jnp.int32)
    # An adaptive metric has no shorter step left to try; a fixed one had only the one.
    stuck = ~outcome.accepted & ~outcome.ends_run
    stuck &= ~jnp.isfinite(iterate.scale) if problem.adaptive else True
    endings = {
        SETTLED: settled,
        Status.MAX_ITER: taken & (iterations >= test.limits.max_iter),
        Status.STALLED: stuck,
        BLURRED: taken & (move.residual < move.blur),
    }
    status = first_of(endings, RUNNING)
    status = jnp.where(running, status, search.status)

    excess = jnp.where(taken, search.excess + move.change, search.excess)
    improved = settled | (taken & (excess <= 0))
    concave, overshot = search.concave, search.overshot
    if not problem.smooth._is_convex:
        blur = tree.epsilon(scale) ** 0.5 * (move.size + move.force)
        concave |= taken & (move.curvature < -move.residual * (move.residual / 1000 + blur))
    if not problem.adaptive:
        overshot |= running & ~move.descends & ~(outcome.ends_run & ~outcome.accepted)
    return Search(
        iterate=iterate,
        status=status,
        record=_recorded(
            search.record, outcome, iterations, taken, (status == RUNNING) | (status == BLURRED)
        ),
        best=tree.select(
            improved,
            Best(move.to.point.x, move.residual, move.rounding, scale, test.holds(move, scale)),
            search.best,
        ),
        excess=jnp.where(improved, 0, excess),
        least=jnp.where(taken, jnp.minimum(search.least, move.residual), search.least),
        concave=concave,
        overshot=overshot,
    )


def _recorded(
    record: Record, outcome: Outcome, iterations: Array, taken: Array, goes_on: Array
) -> Record:
    restarted, trace = outcome.ends_run & goes_on, record.trace
    if trace is not None:
        # An opening step is not an iteration, but if it ends the solve it has the last word.
        shown = taken & ((outcome.run.k > 0) | ~goes_on)

        def write(series: Array, wanted: Array, entry: Array) -> Array:
            index = jnp.where(wanted & (iterations > 0), iterations - 1, len(series))
            return series.at[index].set(entry, mode="drop")

        trace = replace(
            trace,
            residual=write(trace.residual, shown, outcome.run.residual),
            value=write(trace.value, shown, outcome.run.value),
            restarts=write(trace.restarts, restarted, restarted),
        )
    return Record(iterations, record.restarts + restarted.astype(jnp.int32), trace)
