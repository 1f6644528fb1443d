"""The proximal method of multipliers (Rockafellar, 1976), with semismooth Newton steps inside.

Each round minimises the augmented Lagrangian with a weight ρ, plus σ/2·‖x − x_k‖² so that the cost
may be flat, and then moves the multipliers. A step costs a factorisation, but few are needed
however ill conditioned or degenerate the problem is. Composed problems, QPs and plans all use it.
"""

from dataclasses import field
from typing import Generic, Protocol, Self, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._base.status import RUNNING, first_of
from jaxfista._jax import tree
from jaxfista._jax.batching import when, while_loop
from jaxfista._jax.node import Node, replace, static
from jaxfista._jax.scalars import one_kernel
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import Tree
from jaxfista._methods.base import Attempt, Halt, Method, P, Turn

FIRST_RHO, GROWTH = 10, 5  # ρ, in units that make the problem about 1, and its factor for a round
_MOST_ROUNDS, _MOST_STEPS, _MOST_TRIALS = 100, 100, 60  # several times what a hard problem takes
_LEAST_ROUNDS = 8  # Until ρ and σ have moved this far, a slow round says nothing of the next.
_LEVEL = 1e-4  # A line search ends once the slope has fallen to this share.
_LATER = 4  # Each try waits this many times as long as the last.


class MultiplierNotes(Node):
    """The notes of an attempt that has multipliers."""

    aim: Array  # the miss at which its method would stop; infinite if it can do no better
    failure: Array  # a status that it has met a certificate for, or else RUNNING

    def halt(self, miss: Array) -> Array:
        """Return why the method would stop at a point with this miss."""
        return first_of(
            {Halt.STUCK: jnp.isinf(self.aim), Halt.SETTLED: miss <= self.aim}, Halt.NONE
        )


class Offset(Node):
    """A point of a round, kept as a change from its start so that ρ magnifies no rounding."""

    dx: Tree
    rows: Tree  # the change that dx makes in them


class Descent(Node):
    """The state between two Newton steps."""

    at: Offset
    y: Tree
    gradient: Tree  # of the augmented Lagrangian
    steps: Array
    solved: Array
    factorised: Array


class Lagrangian(Node, Generic[P]):
    """A round's task: the problem in units that make it about 1, and the last point's miss.

    The method fills in the last three fields. `centre` holds x_k and y_k, as `enter` gives them.
    """

    miss: Array
    aim: Array  # the miss at which to stop
    max_iter: Array
    centre: Tree = field(default=None, kw_only=True)
    rho: Array = field(default=None, kw_only=True)  # type: ignore[assignment]
    sigma: Array = field(default=None, kw_only=True)  # type: ignore[assignment]

    modulus = 0.0  # of the cost's strong convexity

    @property
    def least_rounds(self) -> Array | int:
        """The rounds before which a try does not end for being slow."""
        return _LEAST_ROUNDS

    def enter(self, point: P) -> Tree:
        """Return the centre of a first round from an attempt's point."""
        raise NotImplementedError

    def weights(self, opens: Array, solved: Array) -> tuple[Array, Array]:
        """Return ρ and σ for a round that `opens` a try, or follows one that may be `solved`."""
        raise NotImplementedError

    def centred(self) -> Self:
        """Return the task with whatever all the steps of a round share."""
        return self

    def origin(self) -> tuple[Offset, Tree]:
        """Return the offset zero, and y_k."""
        raise NotImplementedError

    def slope(self, dx: Tree) -> Tree:
        """Return the cost's gradient."""
        raise NotImplementedError

    def rows(self, dx: Tree) -> Tree:
        """Multiply by the constraints' matrix."""
        raise NotImplementedError

    def adjoint(self, y: Tree) -> Tree:
        """Multiply by its adjoint."""
        raise NotImplementedError

    def multipliers(self, rows: Tree) -> Tree:
        """Return the multipliers that a change of the rows leads to."""
        raise NotImplementedError

    def solve(self, last: Descent) -> tuple[Tree, Array | bool]:
        """Return the gradient times the Hessian's inverse, and whether that could be factorised."""
        raise NotImplementedError

    def has_ended(self, last: Descent, new: Descent, length: Array, moved: Array) -> Array:
        """Say whether more steps are useless, after one of this `length`."""
        raise NotImplementedError

    def leave(self, end: Descent) -> tuple[Tree, P, Array]:
        """Return the next centre, the point for the verdict, and any status that is proved."""
        raise NotImplementedError


class HasLagrangian(Protocol[P]):
    """A task that the method can take."""

    def lagrangian(self, *forms: bool) -> Lagrangian[P]:
        """Return it in that form."""


class _Progress(Node):
    """The scalars of the method's state."""

    miss: Array  # of the best point
    rho: Array
    sigma: Array
    solved: Array  # Whether the last round was. The next flag is of that round too.
    factorised: Array
    rounds: Array  # of this try
    tries: Array  # that have ended


class _Try(Node, Generic[P]):
    centre: Tree
    best: P
    progress: _Progress


_Turn: TypeAlias = Turn[_Try[P], P, MultiplierNotes]


class MultiplierNewton(Method[HasLagrangian[P], _Try[P], P, MultiplierNotes]):
    """A turn is one round. A try ends with its best point, once the miss no longer halves."""

    patience: int = static(default=0)  # the iterations before the first try
    tries: int = static(default=1)
    forms: tuple[bool, ...] = static(default=())  # what the task is told of its Hessian

    def begin(self, given: HasLagrangian[P], attempt: Attempt[P, MultiplierNotes]) -> _Try[P]:
        task, zero, no = given.lagrangian(*self.forms), jnp.int32(0), jnp.bool_(False)
        shapes = jax.eval_shape(task.enter, attempt.point)
        centre, one = jax.tree.map(jnp.zeros_like, shapes), jnp.ones_like(task.miss)
        return _Try(centre, attempt.point, _Progress(one, one, one, no, no, zero, zero))

    def is_due(self, turn: _Turn[P]) -> Array:
        tries = turn.state.progress.tries
        return (turn.attempt.tally.iterations >= self.patience * _LATER**tries) & (
            tries < self.tries
        )

    def advance(self, given: HasLagrangian[P], turn: _Turn[P], resumes: Array) -> _Turn[P]:
        task, last, attempt = given.lagrangian(*self.forms), turn.state.progress, turn.attempt
        opens, tally = last.rounds == 0, attempt.tally
        progress, better, ends = _taken_stock(last, task.miss, jnp.int32(task.least_rounds))
        best = tree.select(better, attempt.point, turn.state.best)

        centre = when(opens, lambda _: task.enter(attempt.point), turn.state.centre)
        task = replace(task, centre=centre, rho=last.rho, sigma=last.sigma)
        rho, sigma = task.weights(opens, last.solved)
        task = replace(task, rho=rho, sigma=sigma).centred()
        most = jnp.minimum(_MOST_STEPS, task.max_iter - tally.iterations)
        end = _minimise(task, jnp.where(ends, 0, most))
        centre, point, failure = task.leave(end)

        factorised = jnp.where(ends, last.factorised, end.factorised)
        progress = replace(progress, rho=rho, sigma=sigma, solved=end.solved, factorised=factorised)
        # As the only try it has the last word. Otherwise the route goes on, unless this passes.
        aim = jnp.where(ends, jnp.inf if self.tries == 1 else 1, task.aim)
        notes = MultiplierNotes(aim, jnp.where(ends | (progress.miss <= 1), RUNNING, failure))
        tally = replace(tally, iterations=tally.iterations + end.steps)
        return Turn(
            _Try(centre, best, progress), Attempt(tree.select(ends, best, point), tally, notes)
        )


@one_kernel
def _taken_stock(
    last: _Progress, miss: Array, least_rounds: Array
) -> tuple[_Progress, Array, Array]:
    """Count a point with this miss. Say also whether it is the best, and whether the try ends."""
    opens = last.rounds == 0
    better = opens | (miss <= last.miss) | jnp.isnan(last.miss)
    least = jnp.where(better, miss, last.miss)
    slowed = (least <= 1) & (miss > last.miss / 2) & last.solved
    spent = (slowed | jnp.isnan(miss)) & (last.rounds >= least_rounds)
    ends = ~opens & (spent | ~last.factorised | (last.rounds >= _MOST_ROUNDS))
    rounds, tries = jnp.where(ends, 0, last.rounds + 1), last.tries + ends.astype(jnp.int32)
    return replace(last, miss=least, rounds=rounds, tries=tries), better, ends


def _minimise(task: Lagrangian, most: Array) -> Descent:
    """Minimise the augmented Lagrangian, in at most so many steps."""
    (origin, y_k), sigma = task.origin(), task.sigma

    def evaluated(at: Offset, steps: Array, factorised: Array | bool) -> tuple[Descent, Tree]:
        y, slope = task.multipliers(at.rows), tree.along(task.slope(at.dx), sigma, at.dx)
        gradient = optax.tree.add(slope, task.adjoint(y))
        return Descent(at, y, gradient, steps, jnp.bool_(False), jnp.asarray(factorised)), slope

    def newton_step(last: Descent) -> Descent:
        dx, factorised = task.solve(last)
        fall, square = tree.totals(*(tree.products(v, last.gradient) for v in (dx, last.gradient)))
        dx = optax.tree.scale(-1, tree.select(fall > 0, dx, last.gradient))  # in case that failed
        step = Offset(dx, task.rows(dx))
        length = _line_search(task, last, step, -jnp.where(fall > 0, fall, square))
        new, slope = evaluated(tree.along(last.at, length, step), last.steps + 1, factorised)

        dy, modulus = optax.tree.sub(new.y, y_k), task.modulus + sigma
        gradient, distance, change, terms = tree.totals(
            *(tree.products(v, v) for v in (new.gradient, new.at.dx, dy, slope))
        )
        # Rockafellar's test: the gradient is small beside the round's own progress.
        moved = modulus * distance + change / task.rho
        small = ~(gradient > modulus * moved / 2 + (4 * tree.epsilon(dx)) ** 2 * terms)
        return replace(
            new, solved=small | ~new.factorised | task.has_ended(last, new, length, moved)
        )

    first = varying_like(evaluated(origin, jnp.int32(0), True)[0], lambda: task)
    return while_loop(lambda last: ~last.solved & (last.steps < most), newton_step, first)


class _Bracket(Node):
    length: Array
    low: Array
    high: Array
    trials: Array


def _line_search(task: Lagrangian, last: Descent, step: Offset, first: Array) -> Array:
    """Return the length at which the slope rises from `first` to zero: by Newton and bisection."""
    before = task.slope(last.at.dx)

    def rise(length: Array) -> Tree:
        at = tree.along(last.at, length, step)
        of_cost = tree.along(
            optax.tree.sub(task.slope(at.dx), before), length * task.sigma, step.dx
        )
        of_rows = optax.tree.sub(task.multipliers(at.rows), last.y)
        return tree.products(step.dx, of_cost), tree.products(step.rows, of_rows)

    def trial(bracket: _Bracket) -> _Bracket:
        summands = jax.jvp(rise, (bracket.length,), (jnp.ones_like(first),))
        return _narrowed(bracket, first, *tree.totals(*summands))

    one = jnp.ones_like(first)
    start = varying_like(_Bracket(one, 0 * one, jnp.inf * one, jnp.int32(0)), lambda: (last, step))
    return while_loop(lambda bracket: bracket.trials < _MOST_TRIALS, trial, start).length


@one_kernel
def _narrowed(last: _Bracket, first: Array, rise: Array, curvature: Array) -> _Bracket:
    length, slope = last.length, first + rise  # It is NaN outside the cost's domain.
    low, high = tree.select(slope < 0, (length, last.high), (last.low, length))
    guess = length - slope / curvature
    guess = jnp.where((low < guess) & (guess < high), guess, (low + high) / 2)
    found = (jnp.abs(slope) <= -_LEVEL * first) | ~((low < guess) & (guess < high))
    ends = found | (last.trials + 1 == _MOST_TRIALS)
    length = jnp.where(ends, jnp.where(jnp.isfinite(slope), length, low), guess)
    return _Bracket(length, low, high, jnp.where(found, _MOST_TRIALS, last.trials + 1))
