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
    best: Progress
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
        inner = _minimise(program, last, state.rho, state.sigma, most)
        dx, y = inner.point.dx, inner.point.multipliers(program.bounds)
        x, iterations = last.x + dx, last.iterations + inner.steps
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
        growth = jnp.where(inner.solved, _GROWTH, jnp.ones_like(length))
        rho, sigma = state.rho * growth, state.sigma / growth
        if whitened:
            rho = jnp.minimum(rho, widest)
        else:
            excess = jnp.maximum(rho / sigma / widest, 1)
            rows_lag = (runs_away | (of_rows > of_balance)) & (rho < widest)
            too_slack = rho < excess**2 * eps**0.25  # The rows would no longer be felt.
            rho, sigma = select(rows_lag | too_slack, (rho, sigma * excess), (rho / excess, sigma))
        new = Progress(x, y, first_of(endings, RUNNING), iterations)
        best = select(miss <= state.miss, replace(state.best, x=x, y=y), state.best)
        return _Round(new, best, least, rho, sigma, state.count + 1)

    one = jnp.ones_like(length)
    sigma = one * (0 if whitened else 0.01)
    start = _Round(first, first, jnp.inf * one, 10 * one, sigma, jnp.int32(0))
    end = while_loop(lambda state: state.last.status == RUNNING, one_round, start)
    return replace(end.last, x=end.best.x, y=end.best.y)


class _Point(Node):
    """A point of a round, kept as changes from its start so that ρ magnifies no rounding."""

    dx: Array
    gradient: Array  # of the cost and the proximal term
    above: Array  # y_k + ρ(Ax − upper)
    below: Array  # y_k + ρ(Ax − lower)

    def multipliers(self, bounds: Bounds) -> Array:
        return bounds.capped(jnp.maximum(self.above, 0) + jnp.minimum(self.below, 0))


class _Descent(Node):
    point: _Point
    gradient: Array  # of the augmented Lagrangian
    steps: Array
    solved: Array


def _minimise(program: Program, start: Progress, rho: Array, sigma: Array, most: Array) -> _Descent:
    """Minimise the augmented Lagrangian, in at most so many steps."""
    matrices, bounds = program.matrices, program.bounds
    modulus = jnp.ones_like(sigma) if matrices.whitened else sigma

    def newton_step(last: _Descent) -> _Descent:
        point, gradient = last.point, last.gradient
        active = bounds.active(point.multipliers(bounds))
        dx = -matrices.inverse(jnp.where(active, rho, 0), sigma)(gradient)
        dx = jnp.where(dot(dx, gradient) < 0, dx, -gradient)  # in case the factorisation failed
        rows = matrices.rows(dx)
        step = _Point(dx, matrices.curvature(dx) + sigma * dx, rho * rows, rho * rows)
        point = along(point, _line_search(bounds, point, step, rows, dot(dx, gradient)), step)

        y = point.multipliers(bounds)
        new, dy = point.gradient + matrices.adjoint(y), y - start.y
        # Rockafellar's test, or else rounding has stopped the progress on one piece.
        moved = modulus * dot(point.dx, point.dx) + dot(dy, dy) / rho
        rounding = (4 * epsilon(y)) ** 2 * dot(point.gradient, point.gradient)
        stuck = jnp.all(bounds.active(y) == active) & (dot(new, new) > dot(gradient, gradient) / 4)
        solved = stuck | ~(dot(new, new) > modulus * moved / 2 + rounding)
        return _Descent(point, new, last.steps + 1, solved)

    rows, gradient = matrices.rows(start.x), matrices.curvature(start.x) + program.q
    above, below = (start.y + rho * (rows - bound) for bound in (bounds.upper, bounds.lower))
    point = _Point(jnp.zeros_like(gradient), gradient, above, below)
    gradient += matrices.adjoint(point.multipliers(bounds))
    first = _Descent(point, gradient, jnp.int32(0), jnp.bool_(False))
    return while_loop(lambda last: ~last.solved & (last.steps < most), newton_step, first)


class _Bracket(Node):
    length: Array
    low: Array
    high: Array
    trials: Array


def _line_search(bounds: Bounds, point: _Point, step: _Point, rows: Array, slope: Array) -> Array:
    """Return the length at which the slope, piecewise linear, is zero: by Newton and bisection."""
    y, smooth = point.multipliers(bounds), dot(step.dx, step.gradient)

    def trial(last: _Bracket) -> _Bracket:
        length = last.length
        new = along(point, length, step).multipliers(bounds)
        here = slope + length * smooth + dot(rows, new - y)
        curvature = smooth + dot(jnp.where(bounds.active(new), rows, 0), step.above)
        low, high = select(here < 0, (length, last.high), (last.low, length))
        guess = length - here / curvature
        guess = jnp.where((low < guess) & (guess < high), guess, (low + high) / 2)
        found = ~(jnp.abs(here) > -1e-4 * slope) | ~((low < guess) & (guess < high))
        trials = jnp.where(found, _MOST_TRIALS, last.trials + 1)
        return _Bracket(jnp.where(found, length, guess), low, high, trials)

    one = jnp.ones_like(slope)
    first = varying_like(_Bracket(one, 0 * one, jnp.inf * one, jnp.int32(0)), lambda: (point, step))
    return while_loop(lambda last: last.trials < _MOST_TRIALS, trial, first).length
