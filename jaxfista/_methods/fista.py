"""Restarted FISTA as a method: on h or on an expansion of it, and with a Newton finish or not."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.batching import when, while_loop
from jaxfista._jax.node import replace, static
from jaxfista._jax.slices import where_needed
from jaxfista._methods.base import LONGEST_ROUND, Attempt, Method, Turn
from jaxfista._methods.expansion import Expansion, Hessian
from jaxfista._methods.finish import finish
from jaxfista._methods.loop import Goal, ProxTask, Search, is_running, run
from jaxfista._methods.step import cached_anew
from jaxfista._problem.problem import ProxProblem
from jaxfista.smooth._base import Point

# Each round is as long as all before it, so that reviews stay a small share of the work. Where the
# curvature changes, the first are short, since a review also renews the metric.
FIRST_ROUND, SHORT_ROUND = 256, 32
_FINISH_SHARE = 4  # Once the patience is up, finishes come at every so many'th part of the steps.


class Fista(Method):
    """Unless its metric is renewed, it goes on from round to round as if it had never stopped."""

    hessian: Hessian | None = None
    patience: int | None = static(default=None)  # the steps between two finishes, if there are any
    show: bool = static(default=False)

    def begin(self, task: ProxTask, attempt: Attempt) -> Search:
        return Search.at_rest(*self._posed(task))

    def advance(self, task: ProxTask, turn: Turn, resumes: Array) -> Turn:
        (problem, point), search, notes = self._posed(task), turn.state, turn.attempt.notes
        iterate = search.iterate
        if self.hessian is not None:  # The anchor has moved.
            search = replace(search, iterate=cached_anew(problem, iterate))

        def from_rest(old: Search) -> Search:
            scale = jnp.where(notes.passes == 0, notes.scale, 1)  # A warm start brings its own.
            fresh = Search.at_rest(problem, point, scale, steps=old.steps)
            moved = Search.at_rest(problem, point, notes.scale, iterate.memory, steps=old.steps)
            return moved if task.renewed is None else tree.select(task.renewed, fresh, moved)

        search = when(
            ~resumes if task.renewed is None else ~resumes | task.renewed, from_rest, search
        )
        shortest = FIRST_ROUND if problem.smooth._traits.quadratic else SHORT_ROUND
        until = search.steps + jnp.clip(search.steps, shortest, LONGEST_ROUND)
        turn = Turn(search, replace(turn.attempt, notes=notes.reopened()))
        return self.minimise(problem, task.goal, turn, until)

    def minimise(
        self, problem: ProxProblem, goal: Goal, turn: Turn, until: Array, warm: Any = False
    ) -> Turn:
        """Work until a halt, or `until` steps in all. A `warm` start opens with a finish."""
        if (patience := self.patience) is None:
            return run(problem, goal, turn, until, self.show)

        def finish_and_step(last: Turn) -> Turn:
            search, best = last.state, last.attempt.point
            due = warm | (search.steps >= patience)
            x = where_needed(due, finish, problem, best, numbers=best.size**2)
            carried = search.iterate.control.scale, search.iterate.memory
            moved = Search.at_rest(problem, problem.smooth._at(x), *carried, steps=search.steps)
            last = Turn(
                tree.select(jnp.any(x != best), moved, search), replace(last.attempt, point=x)
            )
            length = jnp.maximum(search.steps // _FINISH_SHARE, patience)
            return run(problem, goal, last, jnp.minimum(search.steps + length, until), self.show)

        return while_loop(lambda last: is_running(last, until), finish_and_step, turn)

    def _posed(self, task: ProxTask) -> tuple[ProxProblem, Point]:
        if self.hessian is None:
            return task.problem, task.point
        smooth, point = Expansion.at(task.point, task.problem.smooth, task.gradient, self.hessian)
        return replace(task.problem, smooth=smooth), point
