"""Proximal Newton: FISTA minimises a quadratic with the loss's curvature, which needs no A."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._fista.loop import Best, Goal, Halt, Search, recorded
from jaxfista._fista.scaling import DAMPING, choose_metric
from jaxfista._fista.step import Move, descend, position
from jaxfista._jax import tree
from jaxfista._jax.batching import while_loop
from jaxfista._jax.node import Node, replace
from jaxfista._jax.slices import member_by_member
from jaxfista._jax.tree import Tree
from jaxfista._linear import Dense, Matrix, blocks, by_row
from jaxfista._linear.maps import FLOAT32_ERROR
from jaxfista._models.gram import ALONE, CHEAP, Expansion, gram_pays
from jaxfista._models.model import Model, Plan, Task, pose
from jaxfista._problem import Problem
from jaxfista._status import first_of
from jaxfista.smooth._base import Point, Smooth
from jaxfista.smooth._data import regression

# A Hessian of this many products is formed in float32, until the steps show that it is not enough.
_LARGE, _ROUGH_STEPS = 2**24, 16
_FORCING = 0.1  # the most of the residual that a step may leave in its quadratic
_FIRST_DAMPING, _SHORTEST = 0.01, 1e-30


class ProximalNewton(Model):
    """Applies to any other loss on a matrix that is not too wide. A Newton step counts as a pass.

    Where the quadratic misleads, as when the curvature vanishes, damping turns it into a plain
    step in the loss's usual metric.
    """

    @classmethod
    def applies(cls, problem: Problem, x: Tree, plan: Plan) -> bool:
        term = regression(problem.smooth, x)
        if term is None or term._is_quadratic or plan.spread:
            return False
        # Plain steps of a batch that shares A are one fast product, and its Hessians are not.
        return gram_pays(term.A, x.size // len(x), 0 if plan.shares_matrix else ALONE)

    def advance(self, task: Task, search: Search) -> Search:
        search, gradient, size = search.at(task.point), task.gradient, search.x.size
        if CHEAP < size < task.point.cache.size // 2:
            # Plain steps may well be done in the time of a few such Hessians, so they go first.
            until = jnp.minimum(search.passes + size // 2 - search.iterations, search.until)
            plain = super().advance(task, replace(search, until=until))
            search = replace(plain, until=search.until)
            gradient = task.problem.smooth._gradient(search.iterate.now.point)
        first = _State(search, gradient, jnp.full_like(search.least, _FIRST_DAMPING), jnp.int32(0))
        step = functools.partial(self._step, task)
        return while_loop(lambda state: state.search.running, step, first).search

    def _step(self, task: Task, state: "_State") -> "_State":
        search, term, goal = state.search, task.problem.smooth, task.goal
        posed, point = _quadratic(task.problem, state), search.iterate.now.point
        part = self._minimise(posed, goal, state)

        bend = tree.dot(part.best.x - point.x, posed.smooth._at(part.best.x).cache)
        point, length = _line_search(term, point, term._at(part.best.x), bend)
        gradient, scale = term._gradient(point), part.iterate.last_scale
        move = _plain_step(posed, point.x, gradient, scale)
        halts = {
            Halt.SETTLED: goal.is_met(move, scale, search.passes == 0),
            Halt.MAX_ITER: part.iterations >= goal.max_iter,
            Halt.STUCK: (length == 0) | ~jnp.isfinite(move.residual),
        }
        search = replace(
            _recorded(part, task.problem, point, move).moved(task.problem, point, scale),
            halt=first_of(halts, Halt.NONE),
            passes=search.passes + 1,
            until=search.until,
            best=Best(point.x, move.residual, jnp.full_like(scale, -jnp.inf)),
            least=jnp.fmin(search.least, move.residual),
            rounding=move.rounding,
        )
        relaxed = jnp.maximum(state.damping / 10, tree.epsilon(scale))
        damping = jnp.where(length == 1, relaxed, jnp.clip(4 * state.damping / length, 1e-4, 1e4))
        return _State(search, gradient, damping, state.steps + 1)

    def _minimise(self, posed: Problem, goal: Goal, state: "_State") -> Search:
        """Run the lean loop on the quadratic: the nearer the answer, the further."""
        search, start = state.search, Point(state.search.x, jnp.zeros_like(state.search.x))
        move = _plain_step(posed, start.x, state.gradient, 1.0)
        allowed = move.residual * jnp.fmin(_FORCING, jnp.sqrt(move.residual / move.size))
        task = Task(
            posed, start, state.gradient, replace(goal, noise=jnp.maximum(goal.noise, allowed))
        )
        part = replace(
            search.moved(posed, start, search.iterate.last_scale),
            passes=jnp.int32(1),  # The start is warm, so a finish need not wait for FISTA.
            until=jnp.where(search.running, jnp.maximum(search.iterations, 256), 0),
            iterations=search.iterations + 1,
        )
        part = _recorded(part, posed, start, move)
        return pose(posed, start.x, self.plan, self.later).advance(task, part)


class _State(Node):
    """The state between two Newton steps."""

    search: Search
    gradient: Array
    damping: Array
    steps: Array  # in this round


def _quadratic(problem: Problem, state: _State) -> Problem:
    """Return the problem with its loss expanded where the search stands."""
    point, rough = state.search.iterate.now.point, state.steps < _ROUGH_STEPS
    numbers = len(point.cache) * point.x.size
    quadratic = (Expansion if point.x.ndim == 1 else _Coupled)(
        P=member_by_member(_hessian, numbers, problem, point, state.damping, rough),
        q=state.gradient,
        bounded=True,
        anchor=point.x,
        value=problem.smooth._value(point),
    )
    posed = replace(problem, smooth=quadratic)
    return replace(posed, metric=choose_metric(posed, point, state.gradient))


def _plain_step(posed: Problem, x: Array, gradient: Array, scale: Any) -> Move:
    """Return the prox step from x, whose residual needs no more of the loss than its gradient."""
    posed = replace(posed, smooth=replace(posed.smooth, q=gradient, anchor=x))
    point = Point(x, jnp.zeros_like(x))
    return descend(posed, point, position(posed, point), scale)


def _recorded(search: Search, problem: Problem, point: Point, move: Move) -> Search:
    if search.trace is None:
        return search
    entries = {"residual": move.residual, "value": problem.value(point)}
    return replace(
        search, trace=recorded(search.trace, jnp.bool_(True), search.iterations, **entries)
    )


def _hessian(problem: Problem, point: Point, damping: Array, rough: Array) -> Array:
    """Return the Hessian by the flattened x, plus `damping` times one that is nowhere flat."""
    term = regression(problem.smooth, point.x)
    z = term._image(point)
    change = jax.vjp(functools.partial(term._weighted, type(term)._slope), z)[1]
    usual = by_row(term._weights(), z) * term._usual_curvature(point)
    floor = damping * (term._curvatures(point) + DAMPING * usual)
    if z.ndim == 1:
        return _gram(term.A, jnp.abs(change(jnp.ones_like(z))[0]) + floor, problem.metric, rough)

    def column(output: Array) -> Array:
        unit = jnp.zeros_like(z) + output[None, :]
        (rows,) = change(unit)
        return jax.lax.map(term.A.gram, jnp.where(unit > 0, jnp.abs(rows) + floor, rows).T)

    hessian = jax.lax.map(column, jnp.eye(z.shape[1], dtype=z.dtype))
    return hessian.transpose(2, 0, 3, 1).reshape(point.x.size, -1)


def _gram(A: Matrix, rows: Array, metric: Array, rough: Array) -> Array:
    """Return Aᵀ·diag(rows)·A, from float32 products if it is large and may be `rough`."""
    if not isinstance(A, Dense) or rows.dtype == jnp.float32 or A.cost * A.shape[1] < _LARGE:
        return A.gram(rows)

    units = jnp.sqrt(jnp.broadcast_to(metric, A.shape[1:]))

    def part(array: Array, rows: Array) -> Array:
        scaled = Dense(array).in_float32(rows, units).array
        return tree.matmul(scaled.T, scaled).astype(rows.dtype)

    def in_float32(rows: Array) -> Array:
        gram = blocks.summed(part, A.array, rows, 4 * len(units)) * jnp.outer(units, units)
        # Made symmetric, and kept semidefinite in spite of its rounding.
        return (gram + gram.T) / 2 + jnp.diag(FLOAT32_ERROR * jnp.diag(gram))

    return jax.lax.cond(rough, in_float32, A.gram, rows)


class _Coupled(Expansion):
    """The quadratic of several outputs, each with a curvature of its own."""

    def _at(self, x: Tree) -> Point:
        return Point(x, tree.matmul((x - self.anchor).ravel(), self.P).reshape(x.shape))

    def _diagonal(self, point: Point) -> Tree:
        return jnp.diag(self.P).reshape(point.x.shape)


class _Trial(Node):
    length: Array
    excess: Array  # the remainder over what is allowed


def _line_search(term: Smooth, start: Point, end: Point, bend: Array) -> tuple[Point, Array]:
    """Return a point towards `end` at which f has fallen, and the share of the way to it.

    At the quadratic's minimiser, Ψ and the linear part have fallen by at least `bend`, the step's
    curvature. So it is enough that the loss's remainder stays below that, which needs no product.
    """
    stride = Point(end.x - start.x, end.cache - start.cache)

    def excess(length: Array) -> Array:
        (remainder,) = tree.totals(term._divergence(tree.along(start, length, stride), start))
        return jnp.where(remainder <= 0, 0, remainder / (0.75 * length * jnp.abs(bend)))

    def shorten(last: _Trial) -> _Trial:
        length = last.length / jnp.fmin(jnp.maximum(last.excess, 2), 16)
        return _Trial(length, excess(length))

    first = _Trial(jnp.full_like(bend, 2), jnp.full_like(bend, 2))
    length = while_loop(lambda t: ~(t.excess <= 1) & (t.length > _SHORTEST), shorten, first).length
    shorter = tree.select(length > _SHORTEST, tree.along(start, length, stride), start)
    return tree.select(length == 1, end, shorter), jnp.where(length > _SHORTEST, length, 0)
