"""The driver: a method works for a round, the verdict examines its point, and so on to a status.

Every solve with no fixed number of steps runs here: `solve`, composed problems, QPs and plans.
Nothing that a method reports is trusted to mean that a point is a solution.
"""

import functools
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._input import is_traced
from jaxfista._jax.batching import (
    for_each_member,
    highest,
    known,
    only_where,
    over_members,
    when,
    while_loop,
    with_batch_rule,
)
from jaxfista._jax.node import Node, replace, static
from jaxfista._jax.sharding import spans_devices
from jaxfista._jax.slices import where_needed
from jaxfista._jax.tree import Tree, select
from jaxfista._solution import Trace
from jaxfista._status import RUNNING, Status, first_of

T = TypeVar("T")

LONGEST_ROUND = 2**27  # steps, so that counts stay within 32 bits
_NOBODY, _ROUTE, _FALLBACK = range(-1, 2)  # whose turn it is


class Setting(Node):
    """What is known, while tracing, of how a solve will run."""

    shortcuts: bool = static(default=True)
    progress: bool = static(default=False)
    trace: int | None = static(default=None)  # its length
    spread: bool = static(default=False)  # over devices, between which gathering would move data
    batch: int = static(default=1)
    shares_matrix: bool = static(default=False)
    compiles_fallback: bool = static(default=True)  # If not, a solve that needs it ends RUNNING.


class Tally(Node):
    """The work of all methods so far."""

    iterations: Array
    restarts: Array
    trace: Trace | None

    @classmethod
    def blank(cls, length: int | None = None, dtype: Any = None) -> Self:
        """Return the tally of no work, with room for a trace of that length."""
        if length is None:
            return cls(jnp.int32(0), jnp.int32(0), None)
        series = jnp.full(length, jnp.nan, dtype)
        return cls(jnp.int32(0), jnp.int32(0), Trace(series, series, jnp.zeros(length, bool)))

    def recorded(self, wanted: Any, **entries: Any) -> Self:
        """Return the tally with these entries for the latest iteration, if they are `wanted`."""
        if self.trace is None:
            return self
        wanted &= self.iterations > 0
        index = jnp.where(wanted, self.iterations - 1, len(self.trace.value))
        for name, entry in entries.items():
            entries[name] = getattr(self.trace, name).at[index].set(entry, mode="drop")
        return replace(self, trace=replace(self.trace, **entries))


class Attempt(Node):
    """What a method hands to the verdict: a point, and what it observed on the way there."""

    point: Any
    tally: Tally
    notes: Any


class Turn(Node):
    """An attempt, and the state that only its method reads."""

    state: Any
    attempt: Attempt


class Report(Node):
    """What a verdict found."""

    miss: Array  # the residual over what the tolerance allows, so that at most 1 passes
    final: Array  # More work would gain nothing: the aim is reached, or progress has stopped.
    failure: Array  # a status that is proved, such as INFEASIBLE, or else RUNNING


class Method(Node):
    """A way to improve a point."""

    # The numbers that each member of a batch needs, if they should be taken a few at a time.
    room: int | None = static(default=None, kw_only=True)

    has_one_turn = False  # Such a route, on its own, needs neither a loop nor a branch.

    def begin(self, task: Any, attempt: Attempt) -> Any:
        """Return the state before its first turn."""
        raise NotImplementedError

    def advance(self, task: Any, turn: Turn, resumes: Array) -> Turn:
        """Work for a round. If it `resumes`, it also had the last turn."""
        raise NotImplementedError

    def gives_up(self, turn: Turn) -> Any:
        """Say whether, as the route, it cannot go on from here."""
        return False

    def is_due(self, turn: Turn) -> Any:
        """Say whether, as the fallback, it should take over from a route that could go on."""
        return False


class Verdict(Node):
    """The user's problem, and the test of a point. A review is a Node with a `report`."""

    max_iter: Array

    def review(self, last: Any, attempt: Attempt) -> Any:
        """Examine an attempt, given the last review."""
        raise NotImplementedError

    def task(self, review: Any) -> Any:
        """Return what a method needs for the coming round."""
        raise NotImplementedError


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
    if (room := data[0].room) is None:
        return when(wanted, functools.partial(_advance, data), turn)
    return where_needed(wanted, _advance, data, turn, numbers=room)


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


def in_setting(solve: Callable[..., T], setting: Setting, *args: Tree) -> T:
    """Return `solve(setting, *args)` with no derivative, where the setting tells of any batch."""

    def together(size: Any, batched: Tree, *args: Tree) -> T:
        shares = not any(jax.tree.leaves(getattr(getattr(batched[0], "smooth", None), "A", True)))
        batch = replace(setting, batch=known(size), shares_matrix=shares)
        return over_members(functools.partial(solve, batch), batched)(*args)

    args = jax.lax.stop_gradient(args)
    return with_batch_rule(functools.partial(solve, setting), together, *args)


def lazily(solve: Callable[..., T], setting: Setting, *args: Tree) -> T:
    """Return `solve(setting, *args)`. An eager call compiles the fallback only if it reaches it."""
    setting = replace(setting, spread=setting.spread or spans_devices(args))
    # Under `jit` even a constant is traced, whatever the arguments are.
    if not (setting.progress or any(map(is_traced, jax.tree.leaves((args, jax.device_put(0)))))):
        result: Any = solve(replace(setting, compiles_fallback=False), *args)
        if RUNNING not in jax.device_get(result.status):
            return result
    return solve(setting, *args)
