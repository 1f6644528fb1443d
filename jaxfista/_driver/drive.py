"""The driver: a method works for a round, the verdict examines its point, and so on to a status.

Every solve with no fixed number of steps runs here: `solve`, composed problems, QPs and plans.
Nothing that a method reports is trusted to mean that a point is a solution.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._base.status import RUNNING, Status, first_of
from jaxfista._jax.batching import (
    for_each_member,
    highest,
    only_where,
    when,
    while_loop,
)
from jaxfista._jax.node import Node
from jaxfista._jax.slices import where_needed
from jaxfista._jax.tree import select
from jaxfista._methods.base import Attempt, Method, Setting, Turn
from jaxfista._optimality.base import Report, Verdict

_NOBODY, _ROUTE, _FALLBACK = range(-1, 2)  # whose turn it is


class Round(Node):
    """What one round hands to the next."""

    status: Array
    review: Any
    attempt: Attempt
    states: list[Any]
    turn: Array
    last_turn: Array


def drive(
    verdict: Verdict,
    methods: tuple[Method, ...],
    setting: Setting,
    status: Array,
    review: Any,
    attempt: Attempt,
    *,
    reviews_first: bool = False,
) -> Round:
    """Run a route, and at most one fallback, if the status is RUNNING and until it is not.

    `review` is a blank one. With `reviews_first`, the start is examined before any method works.
    If the route gives up and there is no fallback, the status stays RUNNING.
    """
    compiled = methods if setting.compiles_fallback else methods[:1]
    once = len(compiled) == 1 and compiled[0].has_one_turn

    def is_running(last: Round) -> Array:
        return (last.status == RUNNING) & (last.turn < len(compiled))

    def one_round(last: Round) -> Round:
        attempt, states, task = last.attempt, list(last.states), verdict.task(last.review)
        running = is_running(last)
        for i, method in enumerate(compiled):
            wanted, resumes = running & (last.turn == i), last.last_turn == i
            turn, data = Turn(states[i], attempt), (method, task, resumes)
            turn = _advance(data, turn) if once else _take(wanted, data, turn)
            states[i], attempt = turn.state, turn.attempt
        review = verdict.review(last.review, attempt)
        status = conclude(review.report, attempt.tally.iterations >= verdict.max_iter)
        falls_back = methods[0].gives_up(Turn(states[0], attempt))
        if methods[1:]:
            falls_back |= methods[1].is_due(Turn(states[1], attempt))
        following = jnp.where(falls_back, jnp.int32(_FALLBACK), _ROUTE)
        # Outside a batch, only the loop's test makes sure that a solve is running.
        status, review, following = (select if once else only_where)(
            running, (status, review, following), (last.status, last.review, last.turn)
        )
        return Round(status, review, attempt, states, following, last.turn)

    states = [method.begin(verdict.task(review), attempt) for method in methods]
    turn = jnp.int32(_NOBODY if reviews_first else _ROUTE)
    first = Round(status, review, attempt, states, turn, jnp.int32(_NOBODY))
    if once:
        return one_round(first)
    first = for_each_member(first, jax.tree.leaves(verdict))
    return while_loop(lambda last: highest(is_running(last)), one_round, first)


def _take(wanted: Array, data: tuple[Method, Any, Array], turn: Turn) -> Turn:
    if (workspace := data[0].workspace) is None:
        return when(wanted, functools.partial(_advance, data), turn)
    return where_needed(wanted, _advance, data, turn, numbers=workspace)


def _advance(data: tuple[Method, Any, Array], turn: Turn) -> Turn:
    method, task, resumes = data
    return method.advance(task, turn, resumes)


def conclude(report: Report, spent: Array) -> Array:
    """Return the status that a report calls for, given whether the iterations are `spent`."""
    endings = {
        Status.CONVERGED: (report.miss <= 1) & (report.final | spent),
        Status.MAX_ITER: spent,
        Status.STALLED: report.final,
    }
    return jnp.where(report.failure == RUNNING, first_of(endings, RUNNING), report.failure)
