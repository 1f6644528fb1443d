"""What a model is: an easier problem that stands in for the user's during a round."""

from collections.abc import Sequence
from typing import Any

from jaxfista._fista.loop import Goal, Search, run
from jaxfista._jax.node import Node, replace, static
from jaxfista._jax.tree import Tree
from jaxfista._problem import Problem
from jaxfista.smooth._base import Point, Smooth


class Plan(Node):
    """What is known, while tracing, of how the solve will run."""

    progress: bool = static()
    spread: bool = static()  # over several devices, where gathering would move data between them
    batch: int = static(default=1)
    shares_matrix: bool = static(default=False)


class Task(Node):
    """A round's work: the problem with its metric, evaluated where the search stands."""

    problem: Problem
    point: Point
    gradient: Tree
    goal: Goal


class Model(Node):
    """The problem as it is, given to the lean loop. A subclass poses an easier one first.

    Nothing that a model reports is trusted: the verdict looks at the user's problem.
    """

    plan: Plan
    later: tuple[type["Model"], ...] = static()  # the models that may apply to what it poses
    prepared: Any

    @classmethod
    def applies(cls, problem: Problem, x: Tree, plan: Plan) -> bool:
        """Say, from types and shapes, whether the model will pay."""
        return True

    @classmethod
    def prepare(cls, problem: Problem, x: Tree) -> Any:
        """Return what is computed once for all rounds."""
        return None

    def is_exact(self, task: Task) -> bool:
        """Say whether an exact answer costs it little more than a rough one."""
        return False

    def point(self, task: Task) -> Point:
        """Return the task's point, as the term that the lean loop sees caches it."""
        return task.point

    def advance(self, task: Task, search: Search) -> Search:
        """Go on until the round is over."""
        plan = self.plan
        return run(
            task.problem,
            task.goal,
            search.at(task.point),
            split=not plan.spread,
            brief=self.is_exact(task),
            show=plan.progress,
        )


def pose(problem: Problem, x: Tree, plan: Plan, models: Sequence[type[Model]]) -> Model:
    """Return the first of `models` that applies. A given metric asks for the paper's steps."""
    for i, model in enumerate(models if problem.adaptive else ()):
        if model.applies(problem, x, plan):
            return model(plan, tuple(models[i + 1 :]), model.prepare(problem, x))
    return Model(plan, (), None)


class Surrogate(Model):
    """A model that only replaces the smooth term, by one that agrees with it at the point."""

    def surrogate(self, task: Task) -> tuple[Smooth, Point]:
        """Return that term, and the point as it caches it."""
        raise NotImplementedError

    def point(self, task: Task) -> Point:
        return self.surrogate(task)[1]

    def is_exact(self, task: Task) -> bool:
        model, task = self._inner(task)
        return model.is_exact(task)

    def advance(self, task: Task, search: Search) -> Search:
        model, task = self._inner(task)
        return model.advance(task, search)

    def _inner(self, task: Task) -> tuple[Model, Task]:
        smooth, point = self.surrogate(task)
        task = replace(task, problem=replace(task.problem, smooth=smooth), point=point)
        return pose(task.problem, point.x, self.plan, self.later), task
