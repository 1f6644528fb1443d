"""A sequence of cheaper problems: on a working set of columns, through a Hessian, or both.

Each is solved by FISTA, the more exactly the nearer the answer. One prox step on the whole problem
then gives the residual, and shows which of the rows that are zero should enter the next set.
"""

import enum
import functools
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._base.status import first_of
from jaxfista._jax import tree
from jaxfista._jax.batching import while_loop
from jaxfista._jax.node import Node, replace, static
from jaxfista._jax.scalars import one_kernel
from jaxfista._jax.tree import Tree
from jaxfista._methods.base import Attempt, Halt, Method, Tally, Turn
from jaxfista._methods.expansion import HessianForm, expanded, gram
from jaxfista._methods.fista import FIRST_ROUND, SHORT_ROUND, Fista
from jaxfista._methods.loop import Search
from jaxfista._methods.newton import FIRST_DAMPING, damped_hessian, line_search, next_damping
from jaxfista._methods.quasi_newton import Pairs
from jaxfista._methods.safeguard import SHARE, SHORTEST_BLOCK
from jaxfista._methods.scaling import choose_metric
from jaxfista._methods.step import Move, lengths
from jaxfista._methods.stretch import start
from jaxfista._methods.task import Goal, Observed, ProxAttempt, ProxTask
from jaxfista._problem.problem import ProxProblem
from jaxfista._problem.support import occupied, restricted, top_rows
from jaxfista.smooth._oracle import Point
from jaxfista.smooth._rows import RowSum

# The most of the residual that a subproblem may leave. A rougher one fills its set with non-zeros.
_FORCING = 0.01
_STRETCH = 4  # Subproblems are short, and longer stretches would add a fifth to their steps.
_LONGEST_WAIT = 4  # times its patience
_FULL = 7 / 8  # A set with a larger share of non-zeros has too little room for new ones.


class Source(enum.Enum):
    """Where a proximal Newton model gets its Hessian. Least squares has a `HessianForm` instead."""

    EXACT = enum.auto()  # from the term's own formula, or by automatic differentiation
    PAIRS = enum.auto()  # of L-BFGS


class Subproblem(Node):
    """The kind of problem to pose."""

    size: int | None = static()  # of its working set, or None for all of x
    hessian: HessianForm | Source | None = static()  # through which it is expanded
    solver: Fista

    def fits(self, x: Array) -> Array:
        """Say whether the set has room for the non-zeros of x."""
        if self.size is None:
            return jnp.bool_(True)
        return jnp.sum(occupied(x)) <= int(_FULL * self.size)


class _Carried(Node):
    """What one subproblem teaches the next."""

    count: Array  # of those solved
    damping: Array
    scale: Array  # of FISTA's metric
    memory: Tree  # of its scheme
    pairs: Pairs | None


_Turn: TypeAlias = Turn[_Carried, Array, Observed]


class _Survey(Node):
    """The state between two subproblems."""

    carried: _Carried
    attempt: ProxAttempt
    cache: Tree
    gradient: Array
    scores: Array  # for entering a working set
    aim: Array  # the residual that the next subproblem may leave


class Subproblems(Method[ProxTask, _Carried, Array, Observed]):
    """Poses the smallest kind that fits. A subproblem counts as an iteration too."""

    kinds: tuple[Subproblem, ...]
    patience: int = static(default=0)  # the iterations after which it takes over as a fallback

    def begin(self, task: ProxTask, attempt: ProxAttempt) -> _Carried:
        one = jnp.ones_like(attempt.notes.scale)
        pairs = Pairs.none(task.point.x) if self.kinds[0].hessian is Source.PAIRS else None
        memory = task.problem.restart.init(one.dtype)
        return _Carried(jnp.int32(0), FIRST_DAMPING * one, one, memory, pairs)

    def gives_up(self, turn: _Turn) -> Array:
        return ~self.kinds[-1].fits(turn.attempt.point)

    def is_due(self, turn: _Turn) -> Array:
        done, notes = turn.attempt.tally.iterations, turn.attempt.notes
        # A route that has gained half of its digits needs fewer steps for the rest than it took.
        halfway = notes.residual * tree.epsilon(notes.residual) ** 0.5 < notes.rounding
        waits = halfway & (turn.state.count == 0) & (done < _LONGEST_WAIT * self.patience)
        waits &= self.kinds[0].size is None
        return (done >= self.patience) & ~waits & ~self.gives_up(turn)

    def advance(self, task: ProxTask, turn: _Turn, resumes: Array) -> _Turn:
        notes, until = turn.attempt.notes.reopened(), turn.state.count + SHORT_ROUND
        if task.renewed is not None:
            notes = replace(notes, scale=jnp.where(task.renewed, 1, notes.scale))
        first = replace(turn, attempt=replace(turn.attempt, point=task.point.x, notes=notes))
        state = _surveyed(task, first, task.point.cache, task.gradient, jnp.bool_(False))

        # A long round also ends once the iterations have doubled, when FISTA may be owed a turn.
        half = jnp.maximum(turn.attempt.tally.iterations, SHARE * SHORTEST_BLOCK)

        def goes_on(i: int, state: _Survey) -> Array:
            running = Halt.NONE.of(state.attempt.notes.halt) & (state.carried.count < until)
            running &= state.attempt.tally.iterations >> 1 < half
            *smaller, fits = (kind.fits(state.attempt.point) for kind in self.kinds[: i + 1])
            return running & fits & ~smaller[0] if smaller else running & fits

        for i, kind in enumerate(self.kinds):
            solve = functools.partial(_solve_one, kind, task)
            state = while_loop(functools.partial(goes_on, i), solve, state)
        return Turn(state.carried, state.attempt)


def _solve_one(kind: Subproblem, task: ProxTask, state: _Survey) -> _Survey:
    x, carried, small = state.attempt.point, state.carried, task.problem
    rows: Any = ...  # all of them, of an x of any rank
    if kind.size is not None:
        rows = top_rows(state.scores, kind.size)
        small = restricted(small, rows, x)
    term, point = small.smooth, Point(x[rows], state.cache)
    posed, anchor = _posed(kind, small, point, state.gradient[rows], carried)

    goal, tally, aim = task.goal, state.attempt.tally, state.aim
    if kind.hessian is gram and kind.solver.patience is not None:
        aim = jnp.zeros_like(aim)  # With a finish, an exact answer costs no more than a rough one.
    goal = replace(goal, noise=jnp.maximum(goal.noise, aim), max_iter=goal.max_iter - 1)
    search = Search.first(start(posed, anchor, carried.scale, carried.memory))
    first = Turn(
        search, Attempt(anchor.x, tally, replace(state.attempt.notes, passes=jnp.int32(1)))
    )
    steps = jnp.where(
        tally.iterations < goal.max_iter, jnp.maximum(tally.iterations, FIRST_ROUND), 0
    )
    last = kind.solver.minimise(
        posed, goal, first, steps, warm=jnp.any(x != 0) | (not term.traits.quadratic)
    )

    end, damping = term.at(last.attempt.point), carried.damping
    stuck = Halt.STUCK.of(last.attempt.notes.halt)
    if isinstance(kind.hessian, Source):
        curvature = tree.dot(end.x - point.x, posed.smooth.at(end.x).cache)
        end, length = line_search(term, point, end, curvature)
        damping, stuck = next_damping(damping, length), length == 0

    # The whole problem's metric takes the level of the one that the steps were taken in.
    iterate, tally = last.state.iterate, last.attempt.tally
    # Where f is not convex, a longer step than those could jump from a stationary point.
    level = jnp.mean if posed.convex else jnp.max
    scale = iterate.control.last_scale * level(posed.metric / small.metric)
    end = replace(end, x=jnp.zeros_like(x).at[rows].set(end.x))
    notes = replace(state.attempt.notes, scale=scale, concave=last.attempt.notes.concave)
    gradient, control = task.problem.smooth.gradient(end), iterate.control
    pairs = carried.pairs and carried.pairs.after(end.x - x, gradient - state.gradient)
    turn = Turn(
        _Carried(carried.count + 1, damping, control.last_scale, iterate.memory, pairs),
        Attempt(end.x, replace(tally, iterations=tally.iterations + 1), notes),
    )
    return _surveyed(task, turn, end.cache, gradient, stuck)


def _posed(
    kind: Subproblem, problem: ProxProblem, point: Point, gradient: Array, carried: _Carried
) -> tuple[ProxProblem, Point]:
    """Return the problem for FISTA, and the point as its smooth term caches it."""
    term, problem = problem.smooth, replace(problem, stretch=min(problem.stretch, _STRETCH))
    if kind.hessian is not None:
        if carried.pairs is not None:
            hessian = carried.pairs.hessian(jnp.broadcast_to(problem.metric, point.x.shape))
        elif isinstance(kind.hessian, Source):
            hessian = damped_hessian(term, point, problem.metric, carried.damping)
        else:
            assert isinstance(term, RowSum)
            hessian = kind.hessian(term, problem.metric)
        problem, point = expanded(problem, point, gradient, hessian)
    if isinstance(kind.hessian, Source):  # The model is convex, even if h is not.
        problem = replace(problem, convex=True)
    if isinstance(kind.hessian, Source) or not term.traits.quadratic:
        problem = replace(problem, metric=choose_metric(problem, point, gradient))
    return problem, point


def _surveyed(task: ProxTask, turn: _Turn, cache: Array, gradient: Array, stuck: Array) -> _Survey:
    """Take a prox step on the whole problem, only to see how long it is and where it leads."""
    problem, x = task.problem, turn.attempt.point
    tally, notes = turn.attempt.tally, turn.attempt.notes
    new, v = problem.forward_backward(x, gradient, tree.inverse(problem.metric, notes.scale))
    length, terms = tree.totals(*lengths(problem.metric, notes.scale, x, gradient, new))
    notes, aim = _noted(notes, task.goal, replace(tally, trace=None), length, terms, stuck)
    tally = tally.recorded(True, residual=notes.residual, value=problem.value(Point(x, cache)))

    # A row that the step moves scores the share of it that the prox keeps, which a group's rows
    # have in common. The others follow, by their gradients.
    kept, asked = (jnp.sum(tree.squares(a, problem.metric), range(1, x.ndim)) for a in (new, v))
    scores = jnp.where(kept > 0, kept / asked, asked / jnp.max(asked) - 1)
    scores = jnp.where(occupied(x), jnp.inf, jnp.nan_to_num(scores))
    return _Survey(turn.state, Attempt(x, tally, notes), cache, gradient, scores, aim)


@one_kernel
def _noted(
    notes: Observed, goal: Goal, tally: Tally, length: Array, terms: Array, stuck: Array
) -> tuple[Observed, Array]:
    """Return the notes after that step, and the residual that the next subproblem may leave."""
    move = Move(notes.scale, length, terms, *4 * [jnp.zeros_like(length)])
    halts = {
        Halt.SETTLED: goal.is_met(move, (notes.passes == 0) | (move.residual > notes.least / 2)),
        Halt.MAX_ITER: tally.iterations >= goal.max_iter,
        Halt.STUCK: stuck | ~move.finite,
    }
    notes = replace(
        notes,
        halt=first_of(halts, Halt.NONE),
        passes=notes.passes + 1,
        residual=move.residual,
        least=jnp.fmin(notes.least, move.residual),
        rounding=move.rounding,
    )
    return notes, move.residual * jnp.fmin(_FORCING, jax.lax.sqrt(move.residual / move.size))
