"""Proximal Newton: FISTA minimises a quadratic with the loss's curvature, which needs no A."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._fista.loop import Best, Halt, Search, recorded
from jaxfista._fista.scaling import choose_metric
from jaxfista._fista.step import Move, descend, position
from jaxfista._jax import tree
from jaxfista._jax.batching import member_by_member, while_loop
from jaxfista._jax.node import Node, replace
from jaxfista._jax.tree import Tree
from jaxfista._linear import Dense, Matrix
from jaxfista._models.gram import Expansion, gram_pays
from jaxfista._models.model import Model, Plan, Task, pose
from jaxfista._problem import Problem
from jaxfista._status import first_of
from jaxfista.smooth._base import Point
from jaxfista.smooth._data import DataTerm, regression

_WIDEST = 512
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
        return gram_pays(term.A, x.size // len(x), 0 if plan.shares_matrix else _WIDEST)

    def advance(self, task: Task, search: Search) -> Search:
        first = _State(
            search.at(task.point), task.gradient, jnp.full_like(search.least, _FIRST_DAMPING)
        )
        step = functools.partial(self._step, task)
        return while_loop(lambda state: state.search.running, step, first).search

    def _step(self, task: Task, state: "_State") -> "_State":
        search, term, goal = state.search, task.problem.smooth, task.goal
        assert isinstance(term, DataTerm)
        point, running = search.iterate.now.point, search.running
        numbers, early = len(term.target) * point.x.size, search.passes < _ROUGH_STEPS
        hessian = member_by_member(_hessian, numbers, task.problem, point, state.damping, early)
        kind = Expansion if point.x.ndim == 1 else _Coupled
        quadratic = kind(
            P=hessian, q=state.gradient, bounded=True, anchor=point.x, value=term._value(point)
        )
        start = Point(point.x, jnp.zeros_like(point.x))
        posed = replace(task.problem, smooth=quadratic)
        posed = replace(posed, metric=choose_metric(posed, start))

        def plain_step(x: Array, gradient: Array, scale: Array) -> Move:
            linear = replace(posed, smooth=replace(quadratic, q=gradient, anchor=x))
            return descend(linear, at := replace(start, x=x), position(linear, at), scale)

        # The nearer the answer, the better the quadratic, and the further it is minimised.
        move = plain_step(point.x, state.gradient, 1.0)
        forcing = jnp.fmin(_FORCING, jnp.sqrt(move.residual / move.size))
        part = replace(
            search.moved(posed, start, search.iterate.last_scale),
            passes=jnp.int32(1),  # The start is warm, so a finish need not wait for FISTA.
            until=jnp.where(running, jnp.maximum(search.iterations, 256), 0),
            iterations=search.iterations + 1,
        )
        rough = replace(goal, noise=jnp.maximum(goal.noise, forcing * move.residual))
        own = Task(posed, start, state.gradient, rough)
        part = pose(posed, point.x, self.plan, self.later).advance(own, part)

        bend = tree.dot(part.best.x - point.x, quadratic._at(part.best.x).cache)
        point, length = _line_search(term, point, term._at(part.best.x), bend)
        problem, scale = replace(posed, smooth=term), part.iterate.last_scale
        gradient = term._gradient(point)
        move = plain_step(point.x, gradient, scale)
        halts = {
            Halt.SETTLED: goal.is_met(move, scale, search.passes == 0),
            Halt.MAX_ITER: part.iterations >= goal.max_iter,
            Halt.STUCK: (length == 0) | ~jnp.isfinite(move.residual),
        }
        entries = {"residual": move.residual, "value": problem.value(point)}
        search = replace(
            part.moved(problem, point, scale),
            halt=first_of(halts, Halt.NONE),
            passes=search.passes + 1,
            until=search.until,
            trace=part.trace and recorded(part.trace, running, part.iterations, **entries),
            best=Best(point.x, move.residual, jnp.full_like(scale, -jnp.inf)),
            least=jnp.fmin(search.least, move.residual),
            rounding=move.rounding,
        )
        damping = state.damping * jnp.where(length == 1, 0.1, 4 / length)
        damping = jnp.clip(damping, jnp.where(length == 1, tree.epsilon(scale), 1e-4), 1e4)
        return _State(search, gradient, damping)


class _State(Node):
    """The state between two Newton steps."""

    search: Search
    gradient: Array
    damping: Array


def _hessian(problem: Problem, point: Point, damping: Array, rough: Array) -> Array:
    """Return the Hessian by the flattened x, plus `damping` times one that is nowhere flat."""
    term = regression(problem.smooth, point.x)
    z = term._image(point)
    change = jax.vjp(functools.partial(term._weighted, type(term)._slope), z)[1]
    floor = damping * term._curvatures(point, 0.1)
    if z.ndim == 1:
        return _gram(term.A, jnp.abs(change(jnp.ones_like(z))[0]) + floor, problem.metric, rough)

    def blocks(output: Array) -> Array:
        unit = jnp.zeros_like(z) + output[None, :]
        (rows,) = change(unit)
        return jax.lax.map(term.A.gram, jnp.where(unit > 0, jnp.abs(rows) + floor, rows).T)

    hessian = jax.lax.map(blocks, jnp.eye(z.shape[1], dtype=z.dtype))
    return hessian.transpose(2, 0, 3, 1).reshape(point.x.size, -1)


def _gram(A: Matrix, rows: Array, metric: Array, rough: Array) -> Array:
    """Return Aᵀ·diag(rows)·A, from float32 products if it is large and may be `rough`."""
    if not isinstance(A, Dense) or rows.dtype == jnp.float32 or A.cost * A.shape[1] < _LARGE:
        return A.gram(rows)

    def in_float32(rows: Array) -> Array:
        units = jnp.sqrt(jnp.broadcast_to(metric, A.shape[1:]))
        scaled = (A.array * jnp.outer(jnp.sqrt(rows), 1 / units)).astype(jnp.float32)
        gram = tree.matmul(scaled.T, scaled).astype(rows.dtype) * jnp.outer(units, units)
        # Made symmetric, and kept semidefinite in spite of its rounding.
        return (gram + gram.T) / 2 + jnp.diag(16 * tree.epsilon(scaled) * jnp.diag(gram))

    return jax.lax.cond(rough, in_float32, A.gram, rows)


class _Coupled(Expansion):
    """The quadratic of several outputs, each with a curvature of its own."""

    def _at(self, x: Tree) -> Point:
        return Point(x, tree.matmul((x - self.anchor).ravel(), self.P).reshape(x.shape))

    def _diagonal(self, point: Point, damping: float = 0.0) -> Tree:
        return jnp.diag(self.P).reshape(point.x.shape)


def _line_search(term: DataTerm, start: Point, end: Point, bend: Array) -> tuple[Point, Array]:
    """Return a point towards `end` at which f has fallen, and the share of the way to it.

    At the quadratic's minimiser, Ψ and the linear part have fallen by at least `bend`, the step's
    curvature. So it is enough that the loss's remainder stays below that, which needs no product.
    """
    stride = Point(end.x - start.x, end.cache - start.cache)

    def excess(length: Array) -> Array:
        (remainder,) = tree.totals(term._divergence(tree.along(start, length, stride), start))
        return jnp.where(remainder <= 0, 0, remainder / (0.75 * length * jnp.abs(bend)))

    def shorten(state: tuple[Array, Array]) -> tuple[Array, Array]:
        length = state[0] / jnp.fmin(jnp.maximum(state[1], 2), 16)
        return length, excess(length)

    length, _ = while_loop(
        lambda state: ~(state[1] <= 1) & (state[0] > _SHORTEST),
        shorten,
        (jnp.full_like(bend, 2), jnp.full_like(bend, 2)),
    )
    shorter = tree.select(length > _SHORTEST, tree.along(start, length, stride), start)
    return tree.select(length == 1, end, shorter), jnp.where(length > _SHORTEST, length, 0)
