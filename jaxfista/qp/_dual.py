"""General rows: FISTA on the dual, inside a proximal method of multipliers.

Each round adds σ/2·‖x − x_k‖² to the primal, so that P may be singular, and δ/2·‖y − y_k‖² to the
dual, so that it has a minimiser even if the rows are redundant or contradictory. The changes from
round to round then either vanish or become a certificate of infeasibility or unboundedness.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxfista._jax.batching import while_loop
from jaxfista._jax.node import Node, replace
from jaxfista._jax.tree import dual_norm, epsilon, matmul, norm, select
from jaxfista._linear.factor import cholesky
from jaxfista._solve import solve_dual
from jaxfista._status import RUNNING, Status, first_of, has_point
from jaxfista.qp._kkt import corrected, polish
from jaxfista.qp._program import Program, Scaling, equilibrate, peak
from jaxfista.smooth._quadratic import Gram

_MOST_ROUNDS, _MOST_TRIES = 50, 6
# An early round aims at a subproblem that will change, so none may use up the whole budget.
_SHARE_OF_BUDGET = 10


class Progress(Node):
    """The point after some rounds, in scaled units."""

    x: Array
    y: Array
    status: Array
    iterations: Array
    rounds: Array
    damping: Array  # σ over its first value


def solve_rows(
    original: Program, first: Progress, tol: Array, max_iter: Array
) -> tuple[Progress, Scaling]:
    """Change units, and run rounds from `first` until its status is no longer RUNNING."""
    scaling = equilibrate(original)
    first = replace(first, x=first.x / scaling.columns, y=scaling.cost * first.y / scaling.rows)
    program = scaling.apply(original)
    A = program.A
    assert A is not None
    eps, identity = epsilon(tol), jnp.eye(len(program.q), dtype=tol.dtype)
    definite = jnp.all(jnp.diag(cholesky(program.P)) ** 2 > eps**0.4)

    def shortfall(x: Array, y: Array) -> Array:
        rows = original.infeasibility(*scaling.undo(x, y), tol, 1 / scaling.rows)
        return jnp.maximum(rows, program.imbalance(x, y, tol))

    def polished(x: Array, y: Array, miss: Array, tries: Array) -> tuple[Array, Array, Array]:
        """Return the first polished point that passes and is better, or else the given one."""

        def attempt(state: Any) -> Any:
            best, guess, tries = state
            x, y = polish(program, best[0], guess)
            miss = shortfall(x, y)
            better = miss <= jnp.minimum(best[2], 1)
            guess = corrected(program, x, y, guess)
            return select(better, (x, y, miss), best), guess, jnp.where(better, 0, tries - 1)

        return while_loop(lambda state: state[2] > 0, attempt, ((x, y, miss), y, tries))[0]

    def one_round(last: Progress) -> Progress:
        sigma = jnp.where(definite, 0, eps**0.3 * last.damping)
        factor = cholesky(program.P + sigma * identity)
        half = solve_triangular(factor, A.T, lower=True)
        hessian = matmul(half.T, half)
        hessian += jnp.diag(
            jnp.where(last.rounds < 4, eps**0.7, eps**0.9).astype(tol.dtype) * jnp.diag(hessian)
        )
        free = last.x - cho_solve((factor, True), program.stationarity(last.x, last.y))
        linear = -program.rows(free) - matmul(hessian, last.y)
        budget = jnp.minimum(
            max_iter - last.iterations, jnp.maximum(max_iter // _SHARE_OF_BUDGET, 1000)
        )
        budget = jnp.where(last.status == RUNNING, budget, 0)
        dual = Gram(P=hessian, q=linear, bounded=True)
        # Each round after the first refines the last, so it aims near the rounding of its terms.
        metric = jnp.where(jnp.diag(hessian) > 0, jnp.diag(hessian), 1)
        size = norm(last.y, metric) + dual_norm(linear, metric)
        aim = jnp.where(last.rounds == 0, max(1e-12, 4 * eps), 4 * eps).astype(size.dtype) * size
        inner = solve_dual(dual, program.lower, program.upper, last.y, aim, budget)
        x, y = free - cho_solve((factor, True), program.forces(inner.x - last.y)), inner.x

        same_rows = jnp.all(jnp.sign(y) == jnp.sign(last.y)) & (last.rounds > 0)
        miss = shortfall(x, y)
        # At float32's tolerance, σ's bias is plain to see in an x that is small beside q.
        biased = (eps > 1e-10) & ~definite & (last.rounds > 0) & (miss > 0.003)
        tries = jnp.where(miss > 1, same_rows.astype(jnp.int32), jnp.where(biased, _MOST_TRIES, 0))
        x, y, miss = polished(x, y, miss, tries)
        iterations, runs_away = last.iterations + inner.iterations, _is_ray(program, x - last.x)
        endings = {
            Status.NON_FINITE: ~has_point(inner.status),
            # A second round is cheap, and removes the bias that δ leaves in the first.
            Status.CONVERGED: miss <= jnp.where(last.rounds == 0, 1e-3, 1).astype(miss.dtype),
            Status.INFEASIBLE: _proves_infeasible(program, x, y - last.y, tol),
            Status.UNBOUNDED: runs_away & (peak(program.violation(x)) <= _margin(x, tol)),
            Status.MAX_ITER: iterations >= max_iter,
            Status.STALLED: last.rounds + 1 >= _MOST_ROUNDS,
        }
        status = first_of(endings, RUNNING)
        # A smaller σ speeds up stationarity, but makes the rows harder to meet. Along a ray it
        # would carry x so far that rounding hid whether they can be met.
        lagging = ~runs_away & (peak(program.stationarity(x, y)) > peak(program.slack(x, y)))
        damping = jnp.clip(jnp.where(lagging, last.damping / 10, last.damping * 3), eps**0.3, 1)
        return Progress(x, y, status, iterations, last.rounds + 1, damping)

    return while_loop(lambda state: state.status == RUNNING, one_round, first), scaling


def _margin(x: Array, tol: Array) -> Array:
    """Return the violation that a certificate may ignore. A runaway x adds only its rounding."""
    return tol + 100 * epsilon(x) * peak(x)


def _proves_infeasible(program: Program, x: Array, dy: Array, tol: Array) -> Array:
    """Say whether dy shows, as in Farkas's lemma, that no point remotely near x is feasible."""
    bound = jnp.where(dy > 0, program.upper, program.lower)
    dy = jnp.where(jnp.abs(bound) < 1e19, dy, 0)
    support = jnp.sum(jnp.where(dy == 0, 0, bound) * dy)
    radius = 10 * peak(x) + epsilon(x) ** -0.3
    return support + radius * peak(program.forces(dy)) < -_margin(x, tol) * peak(dy)


def _is_ray(program: Program, dx: Array) -> Array:
    """Say whether dx is a ray along which the cost falls and nothing stops it."""
    eps, rows = epsilon(dx), program.rows(dx)
    blocked = jnp.where(jnp.isfinite(jnp.where(rows > 0, program.upper, program.lower)), rows, 0)
    flat = peak(matmul(program.P, dx)) <= max(1e-13, 16 * eps) * peak(program.P) * peak(dx)
    falls = matmul(program.q, dx) < -(eps**0.5) * peak(program.q) * peak(dx)
    return flat & falls & (peak(blocked) <= eps**0.6 * peak(dx))
