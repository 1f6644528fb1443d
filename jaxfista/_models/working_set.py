"""Working sets: solve a wide, sparse problem on its non-zeros and its worst violators."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._fista.loop import Halt, Search
from jaxfista._fista.scaling import choose_metric
from jaxfista._jax import tree
from jaxfista._jax.batching import when, while_loop
from jaxfista._jax.node import Node, replace
from jaxfista._jax.slices import member_by_member
from jaxfista._jax.tree import Tree
from jaxfista._models.model import Model, Plan, Task, pose
from jaxfista._problem import Problem
from jaxfista._support import occupied, restricted, sizes, top_rows


class WorkingSet(Model):
    """Tries each size of set in turn, and the whole problem if the support outgrows them all."""

    @classmethod
    def applies(cls, problem: Problem, x: Tree, plan: Plan) -> bool:
        return not plan.spread and bool(sizes(problem, x))

    def advance(self, task: Task, search: Search) -> Search:
        alone = replace(self, plan=replace(self.plan, batch=1, shares_matrix=False))
        numbers = len(task.point.cache) * sizes(task.problem, search.x)[-1]
        new = member_by_member(_on_sets, numbers, alone, task, search)

        def on_all(search: Search) -> Search:
            return pose(task.problem, search.x, self.plan, self.later).advance(task, search)

        # The task's point is out of date once x has moved, so the rest waits for the next round.
        return when(new.running & (new.passes == search.passes), on_all, new)


class _Sets(Node):
    """The state between two working sets."""

    search: Search
    violations: Array  # of each row's condition for staying at zero, in units of the residual


def _on_sets(model: Model, task: Task, search: Search) -> Search:
    problem, x, separable = task.problem, search.x, task.problem.penalty.separable
    units = jax.lax.rsqrt(
        jnp.max(jnp.broadcast_to(problem.metric, x.shape).reshape(len(x), -1), axis=1)
    )

    def one_set(size: int, state: _Sets) -> _Sets:
        search, x = state.search, state.search.x
        worst = _total(state.violations, occupied(x))
        rows = top_rows(
            jnp.where(occupied(x), jnp.inf, state.violations / jnp.where(worst > 0, worst, 1)), size
        )
        chosen = jnp.zeros(len(x), bool).at[rows].set(True)

        small = restricted(problem, rows, x)
        point = small.smooth._at(x[rows])
        slope = small.smooth._gradient(point)
        if not small.smooth._is_quadratic:
            small = replace(small, metric=choose_metric(small, point, slope))
        inner = pose(small, point.x, model.plan, model.later)
        own = Task(small, point, slope, task.goal)
        # While violators are left out, the set will change, and an exact answer would be wasted.
        rough = (_total(state.violations, chosen) > 0) & (not inner.is_exact(own))
        # A penalty that couples entries fills the set with non-zeros until it is well converged.
        enough = _total(state.violations, occupied(x) | ~chosen) * (0.1 if separable else 0.01)
        goal = replace(task.goal, noise=jnp.maximum(task.goal.noise, jnp.where(rough, enough, 0)))
        own = replace(own, goal=goal)
        part = search.moved(small, inner.point(own), search.iterate.scale)
        # From a warm start, a Newton finish need not wait for FISTA to find a support.
        passes = ((search.passes == 0) & jnp.any(x != 0) & inner.is_exact(own)).astype(jnp.int32)
        part = inner.advance(
            own, replace(part, passes=passes, until=search.until - search.passes + passes)
        )

        x = jnp.zeros_like(x).at[rows].set(part.best.x)
        gradient = problem.smooth._gradient(replace(small.smooth._at(part.best.x), x=x))
        violations = units * problem.penalty._violations(gradient, x)
        allowed = jnp.maximum(part.best.residual, goal.absolute) * jnp.sqrt(part.iterate.last_scale)
        solved = ~rough & (_total(violations, chosen) <= allowed)
        goes_on = part.halted(Halt.MODEL_SPENT) | (part.halted(Halt.SETTLED) & ~solved)
        residual = jnp.maximum(part.best.residual, _total(violations, chosen))
        halt = jnp.where(
            part.iterations >= goal.max_iter, Halt.MAX_ITER.value, jnp.int32(Halt.NONE)
        )
        part = replace(
            part,
            halt=jnp.where(goes_on, halt, part.halt),
            passes=search.passes + part.passes,
            until=search.until,
            least=jnp.where(solved, part.least, jnp.minimum(search.least, residual)),
        )
        return _Sets(
            part.moved(problem, replace(search.iterate.now.point, x=x), part.iterate.last_scale),
            violations,
        )

    state = _Sets(search, units * problem.penalty._violations(task.gradient, x))
    for size in sizes(problem, x):
        # An entrywise penalty that overflows a set tends to overflow one near the whole as well.
        wary = separable and sizes(problem, x)[0] < size > len(x) // 8
        state = while_loop(
            functools.partial(_has_room, size, wary), functools.partial(one_set, size), state
        )
    return state.search


def _has_room(size: int, wary: bool, state: _Sets) -> Array:
    taken = occupied(state.search.x)
    fits = jnp.sum(taken) <= size * 7 // 8
    if wary:
        fits &= jnp.sum(taken | (state.violations > 0)) <= size
    return state.search.running & fits


def _total(violations: Array, ignored: Array) -> Array:
    return tree.norm(jnp.where(ignored, 0, jnp.maximum(violations, 0)), 1.0)
