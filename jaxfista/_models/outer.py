"""The outer loop. Each round reviews the user's problem, and hands it to a model.

Rounds grow geometrically, so the review stays a small share of the work. Unless it changes the
metric, the lean loop goes on exactly as if it had not been interrupted.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._fista.loop import Goal, Halt, Search, begin
from jaxfista._jax import tree
from jaxfista._jax.batching import batch_sizes, known, over_members, while_loop, with_batch_rule
from jaxfista._jax.kernels import with_few_kernels
from jaxfista._jax.node import Node, replace
from jaxfista._jax.tree import Tree
from jaxfista._models import MODELS
from jaxfista._models.model import Model, Plan, Task, pose
from jaxfista._problem import Limits, Problem
from jaxfista._solution import Solution
from jaxfista._status import RUNNING, Status, first_of
from jaxfista._verdict.review import Review, Reviewer
from jaxfista.prox._base import project


def minimise(
    problem: Problem, x0: Tree, limits: Limits, valid: Array, plan: Plan, trace: int | None
) -> tuple[Solution, Tree]:
    """Return a solution, and a metric that fits the curvature there. Nothing is differentiated."""

    def together(size: Any, batched: Tree, *args: Tree) -> Any:
        shares = not any(jax.tree.leaves(getattr(batched[0].smooth, "A", True)))
        batch = replace(plan, batch=known(size), shares_matrix=shares)
        members = over_members(functools.partial(_minimise, batch, trace), batched)
        return with_few_kernels(members, [(count,) for count in batch_sizes(size)], *args)

    args = jax.lax.stop_gradient((problem, x0, limits, valid))
    alone = functools.partial(with_few_kernels, functools.partial(_minimise, plan, trace), [])
    return with_batch_rule(alone, together, *args)


class _Round(Node):
    review: Review
    search: Search


def _minimise(
    plan: Plan, trace: int | None, problem: Problem, x0: Tree, limits: Limits, valid: Array
) -> tuple[Solution, Tree]:
    faults = {Status.INVALID_INPUT: ~valid, Status.NON_FINITE: ~tree.every(jnp.isfinite, x0)}
    x0 = project(problem.penalty, x0) if problem.adaptive else x0
    reviewer = Reviewer.of(problem, x0, limits, first_of(faults, RUNNING))
    problem, one = reviewer.problem, jnp.ones((), tree.real_dtype(x0))
    model = pose(problem, x0, plan, MODELS)

    # The first review evaluates x0, so only the shape of this point matters.
    blank = replace(optax.tree.zeros_like(reviewer.origin), x=x0)
    point = model.point(Task(problem, blank, x0, Goal(one, one, one, limits.max_iter)))
    search = begin(problem, point, trace)
    last = while_loop(
        lambda last: last.review.status == RUNNING,
        functools.partial(_round, reviewer, model),
        _Round(reviewer.first(search), search),
    )
    review, search = last.review, last.search
    solution = Solution(
        reviewer.diagnosis(review, search),
        search.x,
        review.value + jnp.asarray(problem.penalty.value(search.x), one.dtype),
        search.best.residual,
        search.iterations,
        search.restarts,
        search.trace,
    )
    return solution, reviewer.natural if review.metric is None else review.metric


def _round(reviewer: Reviewer, model: Model, last: _Round) -> _Round:
    review, evidence, stale = reviewer.review(last.review, last.search)
    task = Task(reviewer.posed(review), evidence.point, evidence.gradient, reviewer.goal(review))
    running, point = review.status == RUNNING, model.point(task)
    search = last.search.at(point)
    if reviewer.refreshes:
        anew = search.moved(task.problem, point, jnp.ones_like(search.least))
        anew = replace(anew, least=jnp.full_like(search.least, jnp.inf))
        search = tree.select(stale & running, anew, search)
    length = jnp.clip(search.passes, 32 if reviewer.refreshes else 256, 2**27)
    until = search.passes + jnp.where(running, length, 0)
    search = replace(search, halt=jnp.int32(Halt.NONE), until=until)
    return _Round(review, model.advance(task, search))
