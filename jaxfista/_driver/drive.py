"""The driver: a method works for a round, its point is reviewed, and so on to a status.

Every solve with no fixed number of steps runs here: `solve`, composed problems, QPs and plans.
"""

import functools
from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._base.status import RUNNING
from jaxfista._driver.supervisor import Headway, History, supervise
from jaxfista._jax.batching import for_each_member, highest, only_where, when, while_loop
from jaxfista._jax.node import Node
from jaxfista._jax.scalars import one_kernel
from jaxfista._jax.slices import where_needed
from jaxfista._jax.tree import real_dtype, select
from jaxfista._methods.base import Attempt, Method, N, P, S, Setting, Turn
from jaxfista._optimality.report import Report

T = TypeVar("T")  # the methods' task
R = TypeVar("R")  # what a review leaves for the coming round

_NOBODY, _ROUTE, _FALLBACK = range(-1, 2)  # whose turn it is
_supervise = one_kernel(supervise)


class Formulation(Node, Generic[R, T, P, N]):
    """A kind of problem: it puts a point before its verdict, and poses the methods' task."""

    max_iter: Array

    def review(
        self, last: R, attempt: Attempt[P, N], history: History
    ) -> tuple[R, Report, Headway]:
        """Examine an attempt."""
        raise NotImplementedError

    def task(self, review: R, history: History) -> T:
        """Return what a method needs for the coming round."""
        raise NotImplementedError


class Round(Node, Generic[R, P, N]):
    """What one round hands to the next."""

    status: Array
    review: R
    history: History
    attempt: Attempt[P, N]
    states: list[Any]  # each of its own method's type
    turn: Array
    last_turn: Array


def drive(
    formulation: Formulation[R, T, P, N],
    methods: Sequence[Method[T, Any, P, N]],
    setting: Setting,
    status: Array,
    review: R,
    attempt: Attempt[P, N],
    *,
    reviews_first: bool = False,
) -> Round[R, P, N]:
    """Run a route, and at most one fallback, if the status is RUNNING and until it is not.

    `review` is a blank one. With `reviews_first`, the start is examined before any method works.
    If the route gives up and there is no fallback, the status stays RUNNING.
    """
    compiled = methods if setting.compiles_fallback else methods[:1]
    once = len(compiled) == 1 and compiled[0].has_one_turn

    def is_running(last: Round[R, P, N]) -> Array:
        return (last.status == RUNNING) & (last.turn < len(compiled))

    def one_round(last: Round[R, P, N]) -> Round[R, P, N]:
        attempt, states, running = last.attempt, list(last.states), is_running(last)
        task = formulation.task(last.review, last.history)
        for i, method in enumerate(compiled):
            wanted, resumes = running & (last.turn == i), last.last_turn == i
            turn, data = Turn(states[i], attempt), (method, task, resumes)
            turn = _advance(data, turn) if once else _take(wanted, data, turn)
            states[i], attempt = turn.state, turn.attempt
        review, report, headway = formulation.review(last.review, attempt, last.history)
        spent = attempt.tally.iterations >= formulation.max_iter
        history, status = _supervise(last.history, report, headway, spent)
        following = _whose_turn(methods, [Turn(state, attempt) for state in states])
        # Outside a batch, only the loop's test makes sure that a solve is running.
        status, review, history, following = (select if once else only_where)(
            running,
            (status, review, history, following),
            (last.status, last.review, last.history, last.turn),
        )
        return Round(status, review, history, attempt, states, following, last.turn)

    history = History.first(real_dtype(attempt.point))
    states = [method.begin(formulation.task(review, history), attempt) for method in methods]
    turn = jnp.int32(_NOBODY if reviews_first else _ROUTE)
    first = Round(status, review, history, attempt, states, turn, jnp.int32(_NOBODY))
    if once:
        return one_round(first)
    first = for_each_member(first, jax.tree.leaves(formulation))
    return while_loop(lambda last: highest(is_running(last)), one_round, first)


def _whose_turn(methods: Sequence[Method[T, Any, P, N]], turns: list[Turn[Any, P, N]]) -> Array:
    falls_back = methods[0].gives_up(turns[0])
    if methods[1:]:
        falls_back |= methods[1].is_owed(turns[1]) | methods[1].is_due(turns[1])
        falls_back &= ~methods[0].is_owed(turns[0])
    return jnp.where(falls_back, jnp.int32(_FALLBACK), _ROUTE)


def _take(
    wanted: Array, data: tuple[Method[T, S, P, N], T, Array], turn: Turn[S, P, N]
) -> Turn[S, P, N]:
    if (workspace := data[0].workspace) is None:
        return when(wanted, functools.partial(_advance, data), turn)
    return where_needed(wanted, _advance, data, turn, numbers=workspace)


def _advance(data: tuple[Method[T, S, P, N], T, Array], turn: Turn[S, P, N]) -> Turn[S, P, N]:
    method, task, resumes = data
    return method.advance(task, turn, resumes)
