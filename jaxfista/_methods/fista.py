"""Restarted FISTA as a method: on h or on an expansion of it, and with a Newton finish or not."""

import jax.numpy as jnp
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.batching import when, while_loop
from jaxfista._jax.node import replace, static
from jaxfista._jax.slices import where_needed
from jaxfista._methods.base import LONGEST_ROUND, Method, Turn
from jaxfista._methods.expansion import expanded
from jaxfista._methods.finish import finish
from jaxfista._methods.loop import Search, SearchTurn, is_running, run
from jaxfista._methods.safeguard import Safeguard
from jaxfista._methods.stretch import cached_anew, start
from jaxfista._methods.task import Goal, Observed, ProxAttempt, ProxTask
from jaxfista._problem.problem import ProxProblem
from jaxfista.smooth._oracle import Point
from jaxfista.smooth._quadratic import Hessian

# Each round is as long as all before it, so that reviews stay a small share of the work. Where the
# curvature changes, the first are short, since a review also renews the metric.
FIRST_ROUND, SHORT_ROUND = 256, 32
_FINISH_SHARE = 4  # Once the patience is up, finishes come at every so many'th part of the steps.


class Fista(Method[ProxTask, Search, Array, Observed]):
    """Unless its metric is renewed, it goes on from round to round as if it had never stopped."""

    hessian: Hessian | None = None
    patience: int | None = static(default=None)  # the steps between two finishes, if there are any
    share: int | None = static(default=None)  # that of its safeguard, if it has one
    show: bool = static(default=False)

    def begin(self, task: ProxTask, attempt: ProxAttempt) -> Search:
        dtype = tree.real_dtype(task.point.x)
        safeguard = None if self.share is None else Safeguard.first(self.share, dtype)
        return Search.first(start(*self._posed(task)), safeguard)

    def is_owed(self, turn: SearchTurn) -> Array:
        if (safeguard := turn.state.safeguard) is None:
            return jnp.bool_(False)
        return safeguard.is_due(turn.attempt.tally.iterations)

    def advance(self, task: ProxTask, turn: SearchTurn, resumes: Array) -> SearchTurn:
        (problem, point), search, notes = self._posed(task), turn.state, turn.attempt.notes
        if self.hessian is not None:  # The anchor has moved.
            search = replace(search, iterate=cached_anew(problem, search.iterate))

        def from_rest(old: Search) -> Search:
            moved = start(problem, point, notes.scale, old.iterate.memory)
            if task.renewed is None:
                return old.moved_to(moved)
            scale = jnp.where(notes.passes == 0, notes.scale, 1)  # A warm start brings its own.
            return old.moved_to(tree.select(task.renewed, start(problem, point, scale), moved))

        afresh = ~resumes | task.moved | (False if task.renewed is None else task.renewed)
        search = when(afresh, from_rest, search)
        shortest = FIRST_ROUND if problem.smooth.traits.quadratic else SHORT_ROUND
        length = jnp.clip(search.steps, shortest, LONGEST_ROUND)
        if search.safeguard is not None:  # A turn that is only owed lasts for one block.
            block = 1 + search.safeguard.steps(turn.attempt.tally.iterations)
            length = jnp.where(~resumes & self.is_owed(turn), block, length)
        turn = Turn(search, replace(turn.attempt, point=point.x, notes=notes.reopened()))
        return self.minimise(problem, task.goal, turn, search.steps + length)

    def minimise(
        self,
        problem: ProxProblem,
        goal: Goal,
        turn: SearchTurn,
        until: Array,
        warm: Array | bool = False,
    ) -> SearchTurn:
        """Work until a halt, or `until` steps in all. A `warm` start opens with a finish."""
        if (patience := self.patience) is None:
            return run(problem, goal, turn, until, self.show)

        def finish_and_step(last: SearchTurn) -> SearchTurn:
            search, best = last.state, last.attempt.point
            due = warm | (search.steps >= patience)
            x = where_needed(due, finish, problem, best, numbers=best.size**2)
            carried = search.iterate.control.scale, search.iterate.memory
            moved = search.moved_to(start(problem, problem.smooth.at(x), *carried))
            last = Turn(
                tree.select(jnp.any(x != best), moved, search), replace(last.attempt, point=x)
            )
            length = jnp.maximum(search.steps // _FINISH_SHARE, patience)
            return run(problem, goal, last, jnp.minimum(search.steps + length, until), self.show)

        return while_loop(lambda last: is_running(last, until), finish_and_step, turn)

    def _posed(self, task: ProxTask) -> tuple[ProxProblem, Point]:
        if self.hessian is None:
            return task.problem, task.point
        return expanded(task.problem, task.point, task.gradient, self.hessian)
