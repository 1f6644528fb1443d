"""Further rounds of the method of multipliers, until the active set of a solution is settled.

A point that passes the verdict can still have rough multipliers, and even the wrong active rows,
where rows are nearly dependent or a group is nearly zero.
"""

import functools

import jax.numpy as jnp
from jax import Array

from jaxfista._base.tolerances import derivative_aim, derivative_guarantee, longest_newton_step
from jaxfista._jax import tree
from jaxfista._jax.batching import while_loop
from jaxfista._jax.node import Node
from jaxfista._jax.scalars import one_kernel
from jaxfista._jax.sharding import varying_like
from jaxfista._multipliers.lagrangian import Coordinates, Lagrangian, minimise
from jaxfista._multipliers.program import ConvexProgram, PrimalDual

_GROWTH = 10  # of ρ in a round
_ROUNDINGS = 16  # of x, which all further steps may add up to
# A step is rounding if it is above the first share of the last, at a cosine below the second.
_SHRINKS, _ALIGNED = 0.5, 0.25
_MOST_ROUNDS, _MOST_STEPS = 50, 50


class Schedule(Node):
    """The first and the last ρ, and the ε of the dtype whose accuracy is within their reach."""

    first: Array
    last: Array
    epsilon: Array


class _Settling(Node):
    rho: Array
    step: Array  # its length, or NaN before the last ρ
    rounds: Array
    settled: Array
    goes_on: Array


class _Centre(Node):
    point: PrimalDual
    step: Array
    progress: _Settling


def settle(
    program: ConvexProgram,
    coordinates: Coordinates,
    schedule: Schedule,
    point: PrimalDual,
    wanted: Array,
) -> tuple[PrimalDual, Array]:
    """Return a point that rounds no longer move, and whether it is one or none is `wanted`."""
    data, nan = (program, coordinates, schedule), jnp.nan * schedule.first
    progress = _Settling(schedule.first, nan, jnp.int32(0), ~wanted, wanted)
    first = _Centre(point, jnp.zeros_like(tree.ravel(point.x)[0]), progress)
    advance, first = functools.partial(_advance, data), varying_like(first, lambda: program)
    end = while_loop(lambda last: last.progress.goes_on, advance, first)
    return end.point, end.progress.settled


def _advance(data: tuple[ConvexProgram, Coordinates, Schedule], last: _Centre) -> _Centre:
    (program, coordinates, schedule), rho = data, last.progress.rho
    sigma = jnp.full_like(rho, tree.epsilon(rho) ** 0.5)
    lagrangian = Lagrangian.graded(program, coordinates, last.point, rho, sigma)
    size = jnp.maximum(tree.norm(last.point.x, coordinates.metrics.R), coordinates.length)
    end = minimise(lagrangian, jnp.int32(_MOST_STEPS), derivative_aim(size) * size)
    step = lagrangian.rotated(end.at.u)
    changes = end.response != lagrangian.response(lagrangian.origin.rows)
    sums = tree.totals(step**2, step * last.step, end.pull**2, changes | (not lagrangian.is_flat))
    progress = _judged(last.progress, schedule, end.solved, size, *sums)
    return _Centre(lagrangian.point(end.at), step, progress)


@one_kernel
def _judged(
    last: _Settling, schedule: Schedule, solved: Array, size: Array, *sums: Array
) -> _Settling:
    square, overlap, pull, changes = sums
    step, at_limit = jnp.sqrt(square), last.rho >= schedule.last
    # A round that stays on a flat face is a Newton step, unless a larger ρ would move y further.
    reach = jnp.sqrt(pull) * schedule.last / last.rho
    is_exact = (changes == 0) & (reach <= derivative_guarantee(size) * size)
    # Steps that creep one way add up to a geometric series.
    ends = step <= _ROUNDINGS * schedule.epsilon * size * jnp.maximum(
        1 - step / last.step, 1 / _MOST_ROUNDS
    )
    is_noise = (step > _SHRINKS * last.step) & (overlap < _ALIGNED * step * last.step)
    rests = is_exact | ends | is_noise | (step == 0)
    settled, rounds = solved & rests & (step <= longest_newton_step(step) * size), last.rounds + 1
    goes_on = ~settled & (rounds < _MOST_ROUNDS) & jnp.isfinite(step)
    rho = jnp.minimum(last.rho * _GROWTH, schedule.last)
    return _Settling(rho, jnp.where(at_limit, step, jnp.nan), rounds, settled, goes_on)
