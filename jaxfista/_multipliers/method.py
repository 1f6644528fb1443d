"""The proximal method of multipliers (Rockafellar, 1976), with semismooth Newton steps inside.

Each round minimises the augmented Lagrangian with a weight ρ, plus σ/2·‖x − x_k‖² so that the cost
may be flat, and then moves the multipliers. As ρ grows and σ falls, a round becomes a Newton step
on the KKT system, whose length is the distance to the minimiser. So it also shows when x is near.
"""

from typing import Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._base.status import first_of
from jaxfista._base.tolerances import faintest_curvature, longest_newton_step
from jaxfista._jax import tree
from jaxfista._jax.batching import when
from jaxfista._jax.node import Node, replace, static
from jaxfista._jax.scalars import one_kernel
from jaxfista._jax.tree import Tree
from jaxfista._methods.base import Attempt, Halt, Method, Turn
from jaxfista._multipliers.kkt import LEAST_LENGTH
from jaxfista._multipliers.lagrangian import Coordinates, Lagrangian, minimise, scaled
from jaxfista._multipliers.matrices import Matrices
from jaxfista._multipliers.program import ConvexProgram, PrimalDual

# With a cost of about 1, a flat direction may at first move x a hundredfold.
_FIRST_RHO, _FIRST_SIGMA = 10, 0.01
# Their factor for a round, and that once x passes the KKT test after a step below this share of it.
_GROWTH, _FAST_GROWTH, _CLOSE = 5, 100, 1e-3
_LEAST_SIGMA = 0.87  # ε to this power. Rounding then moves x by a tenth along a flat direction.
STIFF = 1e10  # a ρ that feels any rows which float64 can tell apart
_SHRINKS = 0.9  # A step that is not below this share of the last is rounding, at such weights.
# But where the curvature can fade, x may be running off if the step has this cosine with it. After
# so many creeping steps its slope will soon be lost in rounding, and no later rest can be trusted.
_OUTWARD, _ESCAPE = 0.9, 2
_CLEAR = 2  # times the faintest curvature: a share of f that no step of rounding alone gains
_MOVES = 64  # roundings, beyond which a step has changed x
_MOST_ROUNDS, _MOST_STEPS = 100, 100  # several times what a hard problem takes
_LATER = 4  # Each try waits this many times as long as the last.


class MultiplierNotes(Node):
    """The notes of an attempt that has multipliers."""

    aim: Array  # the miss at which its method would stop; infinite if it can do no better
    rests: Array  # A Newton step has shown that x is near a minimiser.
    judged: Array  # Such a step is required.
    asks: Array  # The route has done its part, and wants that step.

    def miss(self, kkt: Array) -> Array:
        """Return that of the whole test, given that of the KKT conditions."""
        return jnp.where(self.judged & ~self.rests & (kkt <= 1), jnp.inf, kkt)

    def halt(self, miss: Array) -> Array:
        """Return why the method would stop at a point with this miss."""
        return first_of(
            {Halt.STUCK: jnp.isinf(self.aim), Halt.SETTLED: miss <= self.aim}, Halt.NONE
        )


class Demand(Node):
    """How the last point fared in the KKT test, and how far to go."""

    miss: Array
    rows_lag: Array  # They miss by more than stationarity does, or x is running away from them.
    aim: Array  # the miss at which to stop
    max_iter: Array


class NewtonTask(Protocol):
    """What a kind of problem gives the method."""

    @property
    def program(self) -> ConvexProgram:
        """The problem."""

    @property
    def demand(self) -> Demand:
        """The round's goal."""

    def enter(self, point: PrimalDual) -> PrimalDual:
        """Return the first centre, from an attempt's point."""

    def coordinates(self, centre: PrimalDual) -> Coordinates:
        """Return those of a round, with their linear solver."""

    def leave(self, centre: PrimalDual) -> PrimalDual:
        """Return the point for the verdict."""


class _Weights(Node):
    rho: Array
    sigma: Array
    # A step is at least the distance over this, if the dtype can resolve the problem.
    shortening: Array
    at_limit: Array


class _Round(Node):
    weights: _Weights
    step: Array  # relative to x
    fall: Array  # of f, which is at least σ times the squared step; zero if rounding hides that
    solved: Array
    factorised: Array
    rests: Array
    creeping: Array  # rounds in a row


class _Progress(Node):
    """The scalars of the method's state."""

    miss: Array  # of the best point
    last: _Round
    rounds: Array  # of this try
    tries: Array  # that have ended


class _Try(Node):
    centre: PrimalDual
    best: PrimalDual
    progress: _Progress


_Turn: TypeAlias = Turn[_Try, PrimalDual, MultiplierNotes]


class MultiplierNewton(Method[NewtonTask, _Try, PrimalDual, MultiplierNotes]):
    """A turn is one round. A try ends with its best point, once x rests and gains no digits."""

    patience: int = static(default=0)  # the iterations before a try that was not asked for
    tries: int = static(default=1)

    def begin(self, task: NewtonTask, attempt: Attempt[PrimalDual, MultiplierNotes]) -> _Try:
        zero, no, one = jnp.int32(0), jnp.bool_(False), jnp.ones_like(attempt.notes.aim)
        centre = jax.tree.map(jnp.zeros_like, jax.eval_shape(task.enter, attempt.point))
        last = _Round(_Weights(one, one, one, no), one, 0 * one, no, no, no, zero)
        return _Try(centre, attempt.point, _Progress(one, last, zero, zero))

    def is_due(self, turn: _Turn) -> Array:
        progress, attempt = turn.state.progress, turn.attempt
        is_late = attempt.tally.iterations >= self.patience * _LATER**progress.tries
        return (attempt.notes.asks | is_late | (progress.rounds > 0)) & (
            progress.tries < self.tries
        )

    def advance(self, task: NewtonTask, turn: _Turn, resumes: Array) -> _Turn:
        before, attempt, demand = turn.state.progress, turn.attempt, task.demand
        opens, tally = before.rounds == 0, attempt.tally
        progress, better, ends = _taken_stock(before, demand)
        best = tree.select(better, attempt.point, turn.state.best)

        centre = when(opens, lambda _: task.enter(attempt.point), turn.state.centre)
        coordinates = task.coordinates(centre)
        weights = _next_weights(before, demand, _Reach.of(coordinates.matrices, demand.miss))
        lagrangian = Lagrangian.around(
            task.program, coordinates, centre, weights.rho, weights.sigma
        )
        most = jnp.minimum(_MOST_STEPS, demand.max_iter - tally.iterations)
        end = minimise(lagrangian, jnp.where(ends, 0, most))
        centre = lagrangian.point(end.at)

        x, step = scaled(coordinates.metrics.R, centre.x, 0.5), lagrangian.rotated(end.at.u)
        x = tree.ravel(x)[0]
        overlap = () if task.program.is_quadratic else step * x
        sums = tree.totals(step**2, x**2, overlap, *_terms_of_f(lagrangian))
        this = replace(before.last, weights=weights, solved=end.solved, factorised=end.factorised)
        sums, tries = [*sums, coordinates.length], jnp.int32(self.tries)
        progress, notes = _concluded(progress, this, sums, ends, demand, attempt.notes, tries)
        point = tree.select(ends, best, task.leave(centre))
        tally = replace(tally, iterations=tally.iterations + end.steps)
        return Turn(_Try(centre, best, progress), Attempt(point, tally, notes))


def _terms_of_f(lagrangian: Lagrangian) -> list[Tree]:
    """Return the summands of xᵀHx, xᵀ∇φ and yᵀ(Dx + c), which are as large as f's own terms."""
    x, y = lagrangian.centre.x, lagrangian.centre.y
    pairs = (x, lagrangian.program.curvature(x, x)), (x, lagrangian.gradient), (y, lagrangian.rows)
    return [tree.products(*pair) for pair in pairs]


@one_kernel
def _taken_stock(old: _Progress, demand: Demand) -> tuple[_Progress, Array, Array]:
    """Count the last point. Say also whether it is the best, and whether the try ends."""
    opens, miss, last = old.rounds == 0, demand.miss, old.last
    # A round never moves away from the solution, whatever becomes of the residual.
    nearer = (miss <= 1) & (last.step > _MOVES * tree.epsilon(miss))
    nearer |= (old.miss <= 1) & (last.fall > 0)  # A later rest would not vouch for the old point.
    better = opens | nearer | (miss <= old.miss) | jnp.isnan(old.miss)
    least = jnp.where(better, miss, old.miss)
    slowed = last.rests & (least <= 1) & ~(miss < old.miss / 2)
    ends = ~opens & (slowed | jnp.isnan(miss) | ~last.factorised | (old.rounds >= _MOST_ROUNDS))
    rounds, tries = jnp.where(ends, 0, old.rounds + 1), old.tries + ends.astype(jnp.int32)
    return _Progress(least, last, rounds, tries), better, ends


def _least_sigma(like: Tree) -> float:
    return float(tree.epsilon(like) ** _LEAST_SIGMA)


class _Reach(Node):
    """What the linear solver can bear."""

    stiffest: Array
    widest: Array  # ρ over the least curvature
    modulus: Array  # the least curvature of the cost, if that is known

    @classmethod
    def of(cls, matrices: Matrices, like: Array) -> "_Reach":
        stiffest = matrices.stiffest(like)
        numbers = stiffest, stiffest if matrices.squares_rows else jnp.inf, matrices.whitened
        return cls(*(jnp.asarray(number, like.dtype) for number in numbers))


@one_kernel
def _next_weights(old: _Progress, demand: Demand, reach: _Reach) -> _Weights:
    """A larger ρ speeds up the rows, and a smaller σ stationarity.

    Where the linear solver has no room for both, the one that lags has it.
    """
    last, eps, faintest = old.last, tree.epsilon(reach), faintest_curvature(reach)
    growth = jnp.where((demand.miss <= 1) & (last.step < _CLOSE), _FAST_GROWTH, _GROWTH)
    growth = jnp.where(last.solved, growth, 1).astype(last.step.dtype)
    rho = jnp.minimum(last.weights.rho * growth, reach.stiffest)
    sigma = jnp.maximum(last.weights.sigma / growth, _least_sigma(reach))
    excess = jnp.maximum(rho / (sigma + reach.modulus) / reach.widest, 1)
    too_slack = rho < excess**2 * eps**0.25  # The rows would no longer be felt.
    weights = tree.select(demand.rows_lag | too_slack, (rho, sigma * excess), (rho / excess, sigma))
    rho = jnp.where(old.rounds == 0, _FIRST_RHO, weights[0])
    sigma = jnp.where(reach.modulus > 0, 0, jnp.where(old.rounds == 0, _FIRST_SIGMA, weights[1]))
    shortening = jnp.maximum(jnp.minimum(reach.stiffest, STIFF) / rho, sigma / faintest)
    at_limit = (old.rounds > 0) & ((shortening <= 1) | (excess > 1))
    return _Weights(rho, sigma, jnp.maximum(shortening, 1), at_limit)


def _clear_fall(fall: Array, terms: list[Array], least: Array) -> Array:
    """Return a fall of f, or zero if rounding could explain it. Its terms may all be zero."""
    typical = least * tree.epsilon(least) ** -LEAST_LENGTH
    level = sum(map(jnp.abs, terms), typical**2)
    return jnp.where(fall > _CLEAR * faintest_curvature(fall) * level, fall, 0)


@one_kernel
def _concluded(
    progress: _Progress,
    this: _Round,
    sums: list[Array],
    ends: Array,
    demand: Demand,
    notes: MultiplierNotes,
    tries: Array,
) -> tuple[_Progress, MultiplierNotes]:
    (moved, size), (overlap, *terms, least) = map(jnp.sqrt, sums[:2]), sums[2:]
    step, last = jnp.where(moved == 0, 0, moved / jnp.maximum(size, least)), progress.last
    is_short = step * this.weights.shortening <= longest_newton_step(step)
    is_noise = this.weights.at_limit & (step > _SHRINKS * last.step)
    creeps = this.weights.at_limit & (step > jnp.maximum(last.step / 2, longest_newton_step(step)))
    creeps &= overlap > _OUTWARD * moved * size
    # If f keeps falling at the least σ, x creeps along a curvature that is too faint to follow.
    sigma = this.weights.sigma
    fall = _clear_fall(sigma * moved**2, terms, least)
    creeps |= (fall > last.fall / 4) & (last.weights.sigma <= _least_sigma(sigma))
    creeping = jnp.where(creeps | (last.creeping >= _ESCAPE), last.creeping + 1, 0)
    rests = this.solved & this.factorised & (is_short | is_noise) & (creeping == 0) & (fall == 0)
    this = replace(this, step=step, fall=fall, rests=rests, creeping=creeping)
    this = tree.select(ends, progress.last, this)
    # After its last try it has the last word, unless it could not take the problem at all.
    is_over = (progress.tries >= tries) & notes.judged & this.factorised
    aim = jnp.where(ends, jnp.where(is_over | (tries == 1), jnp.inf, 1), demand.aim)
    judged = notes.judged & this.factorised
    return replace(progress, last=this), MultiplierNotes(aim, this.rests, judged, jnp.bool_(False))
