"""The second try: the proximal method of multipliers, with semismooth Newton steps inside.

Each round minimises the augmented Lagrangian with a weight ρ, plus σ/2·‖x − x_k‖² so that P may be
singular. The changes from round to round either vanish, or become a certificate of infeasibility
or unboundedness. A step costs a factorisation, but few are needed however ill conditioned or
degenerate the program is. Its matrices must be in units that make them about 1.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfista._jax.batching import while_loop
from jaxfista._jax.node import Node, replace
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import along, dot, epsilon, select
from jaxfista._programs.certificates import is_ray, margin, proves_infeasible
from jaxfista._programs.program import Bounds, Program, Progress, peak
from jaxfista._status import RUNNING, Status, first_of

_MOST_ROUNDS, _MOST_STEPS, _MOST_TRIALS = 100, 100, 60
_GROWTH = 5
TOGETHER = 8  # the members of a batch that a CPU takes at a time
_AIM = 1e-5  # of what the verdict allows, while a round still halves the miss

# From (x, y) to how far the rows, and stationarity, are from optimal. At most 1 passes.
Judge = Callable[[Array, Array], tuple[Array, Array]]


class _Round(Node):
    last: Progress
    best: tuple[Array, Array]
    miss: Array  # of the best
    rho: Array
    sigma: Array
    count: Array


def converge(
    program: Program, judge: Judge, first: Progress, length: Array, tol: Any, max_iter: Array
) -> Progress:
    """Run rounds from `first` until the status is known. `length` is a typical size of x."""
    eps, whitened = epsilon(length), program.matrices.whitened
    widest = 0.01 / eps  # ρ over the least curvature, at which a factorisation is still of use

    def one_round(state: _Round) -> _Round:
        last = state.last
        most = jnp.minimum(_MOST_STEPS, max_iter - last.iterations)
        dx, y, steps, solved = _minimise(program, last, state.rho, state.sigma, most)
        x, iterations = last.x + dx, last.iterations + steps
        of_rows, of_balance = judge(x, y)
        miss = jnp.maximum(of_rows, of_balance)
        least = jnp.fmin(miss, state.miss)
        spent = (iterations >= max_iter) | (state.count + 1 >= _MOST_ROUNDS) | jnp.isnan(miss)
        runs_away = jnp.bool_(False) if whitened else is_ray(program, dx)
        allowed = margin(x, tol * length)
        endings = {
            Status.CONVERGED: (least <= 1) & ((miss <= _AIM) | (miss > state.miss / 2) | spent),
            Status.INFEASIBLE: (least > 1)
            & proves_infeasible(program, x, y - last.y, length, allowed),
            Status.UNBOUNDED: runs_away & (peak(program.violation(x)) <= allowed),
            Status.MAX_ITER: iterations >= max_iter,
            Status.STALLED: spent,
        }
        # A larger ρ speeds up the rows, and a smaller σ stationarity. Where there is no room for
        # both, the one that lags has it. Along a ray, a small σ would carry x so far that rounding
        # hid whether the rows can be met.
        growth = jnp.where(solved, _GROWTH, jnp.ones_like(length))
        rho, sigma = state.rho * growth, state.sigma / growth
        if whitened:
            rho = jnp.minimum(rho, widest)
        else:
            excess = jnp.maximum(rho / sigma / widest, 1)
            rows_lag = (runs_away | (of_rows > of_balance)) & (rho < widest)
            too_slack = rho < excess**2 * eps**0.25  # The rows would no longer be felt.
            rho, sigma = select(rows_lag | too_slack, (rho, sigma * excess), (rho / excess, sigma))
        return _Round(
            Progress(x, y, first_of(endings, RUNNING), iterations),
            select(miss <= state.miss, (x, y), state.best),
            least,
            rho,
            sigma,
            state.count + 1,
        )

    one = jnp.ones_like(length)
    start = _Round(
        first,
        (first.x, first.y),
        jnp.inf * one,
        10 * one,
        one * (0 if whitened else 0.01),
        jnp.int32(0),
    )
    end = while_loop(lambda state: state.last.status == RUNNING, one_round, start)
    return replace(end.last, x=end.best[0], y=end.best[1])


class _Point(Node):
    """A point of a round, kept as changes from its start so that ρ magnifies no rounding."""

    dx: Array
    gradient: Array  # of the cost and the proximal term
    above: Array  # y_k + ρ(Ax − upper)
    below: Array  # y_k + ρ(Ax − lower)

    def multipliers(self, bounds: Bounds) -> Array:
        return bounds.capped(jnp.maximum(self.above, 0) + jnp.minimum(self.below, 0))


def _minimise(
    program: Program, start: Progress, rho: Array, sigma: Array, most: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the change of x, the new multipliers, the steps taken, and whether they sufficed."""
    matrices, bounds = program.matrices, program.bounds
    modulus = jnp.ones_like(sigma) if matrices.whitened else sigma

    def newton_step(state: Any) -> Any:
        point, gradient, steps, _ = state
        active = bounds.active(point.multipliers(bounds))
        dx = -matrices.inverse(jnp.where(active, rho, 0), sigma)(gradient)
        dx = jnp.where(dot(dx, gradient) < 0, dx, -gradient)  # in case the factorisation failed
        rows = matrices.rows(dx)
        step = _Point(dx, matrices.curvature(dx) + sigma * dx, rho * rows, rho * rows)
        point = along(point, _line_search(bounds, point, step, rows, dot(dx, gradient)), step)

        y = point.multipliers(bounds)
        new, dy = point.gradient + matrices.forces(y), y - start.y
        # Rockafellar's test, or else rounding has stopped the progress on one piece.
        moved = modulus * dot(point.dx, point.dx) + dot(dy, dy) / rho
        rounding = (4 * epsilon(y)) ** 2 * dot(point.gradient, point.gradient)
        stuck = jnp.all(bounds.active(y) == active) & (dot(new, new) > dot(gradient, gradient) / 4)
        return point, new, steps + 1, stuck | ~(dot(new, new) > modulus * moved / 2 + rounding)

    rows, gradient = matrices.rows(start.x), matrices.curvature(start.x) + program.q
    above, below = (start.y + rho * (rows - bound) for bound in (bounds.upper, bounds.lower))
    point = _Point(jnp.zeros_like(gradient), gradient, above, below)
    gradient += matrices.forces(point.multipliers(bounds))
    first = point, gradient, jnp.int32(0), jnp.bool_(False)
    point, _, steps, solved = while_loop(lambda s: ~s[3] & (s[2] < most), newton_step, first)
    return point.dx, point.multipliers(bounds), steps, solved


def _line_search(bounds: Bounds, point: _Point, step: _Point, rows: Array, slope: Array) -> Array:
    """Return the length at which the slope, piecewise linear, is zero: by Newton and bisection."""
    y, smooth = point.multipliers(bounds), dot(step.dx, step.gradient)

    def trial(state: Any) -> Any:
        length, low, high, count = state
        new = along(point, length, step).multipliers(bounds)
        here = slope + length * smooth + dot(rows, new - y)
        curvature = smooth + dot(jnp.where(bounds.active(new), rows, 0), step.above)
        low, high = select(here < 0, (length, high), (low, length))
        guess = length - here / curvature
        guess = jnp.where((low < guess) & (guess < high), guess, (low + high) / 2)
        found = ~(jnp.abs(here) > -1e-4 * slope) | ~((low < guess) & (guess < high))
        return jnp.where(found, length, guess), low, high, jnp.where(found, _MOST_TRIALS, count + 1)

    first = jnp.ones_like(slope), jnp.zeros_like(slope), jnp.full_like(slope, jnp.inf), jnp.int32(0)
    first = varying_like(first, lambda: (point, step))
    return while_loop(lambda state: state[3] < _MOST_TRIALS, trial, first)[0]
