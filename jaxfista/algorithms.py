"""The paper's three algorithms, written to be read beside it.

Given the same metric, [`solve`][jaxfista.solve] takes the same steps in one flat loop, and adds
statuses, stall detection and derivatives. Here invalid input gives NaN, or an error outside `jit`.
"""

import math
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxfista._base.input import as_count, as_scalar, refuse_invalid
from jaxfista._jax import closure
from jaxfista._jax.batching import while_loop
from jaxfista._jax.context import without_false_alarms
from jaxfista._jax.leaves import reveal
from jaxfista._jax.node import Node, replace
from jaxfista._jax.tree import Tree, nan_unless, real_dtype
from jaxfista._linear.layout import Layout
from jaxfista._methods.momentum import inertia, next_t
from jaxfista._methods.step import Position, descend, describe, position
from jaxfista._problem.problem import ProxProblem, prepare
from jaxfista._problem.terms import gather, required
from jaxfista.restart import LCR, Never, Scheme
from jaxfista.smooth._oracle import Point

__all__ = ["Result", "fista", "lcr_fista", "restart_fista"]

_RECORDED_RUNS = 256


class Result(Node):
    r"""What the three algorithms return.

    Attributes:
        x: The last iterate.
        residual: The last $\|g(y_{k-1})\|_*$.
        converged: Whether that is at most `tol`.
        iterations: The steps of all runs, their opening steps left out.
        restarts: The number of runs, less one.
        lengths: $n_j$ for the first 256 runs, then zeros: each run's length, or what LCR's
            doubling made of it.
    """

    x: Tree
    residual: Array
    converged: Array
    iterations: Array
    restarts: Array
    lengths: Array


def fista(
    smooth: Any,
    penalty: Any = None,
    x0: Tree = None,
    *,
    metric: Tree,
    exit: Scheme = Never(),
    k_min: int = 0,
    tol: ArrayLike = 0.0,
    max_iter: int = 100_000,
) -> Result:
    """Algorithm 1: one run from z = `x0`, until the test `exit` holds and k ≥ `k_min`.

    The run also ends when the residual is at most `tol`. The other arguments are those of
    [`solve`][jaxfista.solve].
    """
    task, x0 = _task(smooth, penalty, x0, exit, metric, tol, max_iter)
    return reveal(_fista(task, x0, as_count(k_min, "k_min", least=0)))


def restart_fista(
    smooth: Any,
    penalty: Any = None,
    x0: Tree = None,
    *,
    metric: Tree,
    restart: Scheme,
    tol: ArrayLike,
    k_min: int = 0,
    max_iter: int = 100_000,
) -> Result:
    """Algorithm 2: repeat Algorithm 1 with any exit test, until the residual is at most `tol`."""
    task, x0 = _task(smooth, penalty, x0, restart, metric, tol, max_iter)
    return reveal(_restart_fista(task, x0, as_count(k_min, "k_min", least=0)))


def lcr_fista(
    smooth: Any,
    penalty: Any = None,
    x0: Tree = None,
    *,
    metric: Tree,
    tol: ArrayLike,
    max_iter: int = 100_000,
) -> Result:
    """Algorithm 3: restart with the LCR test and a minimum length that doubles.

    Examples:
        >>> h = jf.smooth.LeastSquares([[1, 0], [0, 1], [1, 1]], [1, 2, 4], reduction="sum")
        >>> R = jf.metric.gershgorin(h)
        >>> jf.algorithms.lcr_fista(h, jf.prox.L1(1.0), metric=R, tol=1e-5).x.round(3).tolist()
        [1.0, 2.0]
    """
    return reveal(_lcr_fista(*_task(smooth, penalty, x0, LCR(), metric, tol, max_iter)))


class _Task(Node):
    problem: ProxProblem
    layout: Layout
    tol: Array
    max_iter: Array
    valid: Array


class _Run(Node):
    """Algorithm 1 after step k."""

    x: Position
    y: Point
    t: Array
    k: Array
    opening: Array  # f(x₀) − f(z)
    offset: Array  # f(x_k) − f(x₀)
    residual: Array
    exits: Array
    memory: Any


class _Runs(Node):
    """Algorithms 2 and 3 after run j."""

    r: Position
    j: Array
    n: Array
    drop: Array  # f(r_{j−1}) − f(r_j)
    residual: Array
    iterations: Array
    lengths: Array
    memory: Any


def _algorithm_1(task: _Task, runs: _Runs, k_min: Any) -> _Run:
    problem = task.problem

    def iterate(run: _Run) -> _Run:
        k = run.k + 1
        x, move = descend(problem, run.y, run.x)  # x_k = (y_{k−1})⁺
        t = next_t(run.t)  # t_k = (1 + √(1 + 4t²_{k−1})) / 2
        stride = optax.tree.sub(x.point, run.x.point)
        y = problem.smooth.beyond(x.point, stride, inertia(run.t, t))  # y_k
        seen = describe(problem, x, move, k, run.offset)
        exits, memory = problem.restart.update(run.memory, seen)
        opening = jnp.where(k == 0, move.change, run.opening)
        return _Run(x, y, t, k, opening, seen.offset, move.residual, exits & (k > 0), memory)

    def goes_on(run: _Run) -> Array:
        return ~(run.exits & (run.k >= k_min)) & _unfinished(task, run, runs.iterations + run.k)

    # From k = −1 and t = 0, the first pass gives x₀ = y₀ = z⁺ and t₀ = 1.
    z, zero = runs.r, jnp.zeros_like(runs.drop)
    before = _Run(
        z, z.point, zero, jnp.int32(-1), zero, zero, runs.residual, jnp.bool_(False), runs.memory
    )
    return while_loop(goes_on, iterate, before)


@closure.jit
def _fista(task: _Task, z: Array, k_min: Array) -> Result:
    runs = _first(task, z)
    run = _algorithm_1(task, runs, k_min)
    return _result(task, _after(runs, run, run.k))


@closure.jit
def _restart_fista(task: _Task, r0: Array, k_min: Array) -> Result:
    def restart(runs: _Runs) -> _Runs:
        run = _algorithm_1(task, runs, k_min)  # r_j = FISTA(r_{j−1}, k_min, exit)
        return _after(runs, run, run.k)

    return _repeat(task, r0, restart)


@closure.jit
def _lcr_fista(task: _Task, r0: Array) -> Result:
    assert isinstance(task.problem.restart, LCR)
    task = replace(task, problem=replace(task.problem, restart=task.problem.restart._exit))

    def restart(runs: _Runs) -> _Runs:
        run = _algorithm_1(task, runs, runs.n)  # r_j, n_j = FISTA(r_{j−1}, n_{j−1}, LCR)
        drop = -(run.opening + run.offset)  # f(r_{j−1}) − f(r_j)
        slow = drop > runs.drop / math.e  # against f(r_{j−2}) − f(r_{j−1})
        return _after(runs, run, jnp.where(slow, 2 * runs.n, run.k))  # n_j = 2n_{j−1} if slow

    return _repeat(task, r0, restart)  # until ‖g(r_j)‖_* ≤ ε


def _repeat(task: _Task, r0: Array, restart: Any) -> Result:
    runs = while_loop(
        lambda runs: _unfinished(task, runs, runs.iterations), restart, _first(task, r0)
    )
    return _result(task, runs)


def _unfinished(task: _Task, state: _Run | _Runs, iterations: Array) -> Array:
    return (state.residual > task.tol) & (iterations < task.max_iter) & task.valid


def _first(task: _Task, r0: Array) -> _Runs:
    zero, infinity = jnp.int32(0), jnp.full((), jnp.inf, real_dtype(r0))
    lengths, memory = (
        jnp.zeros(_RECORDED_RUNS, jnp.int32),
        task.problem.restart.init(infinity.dtype),
    )
    return _Runs(
        position(task.problem, task.problem.smooth.at(r0)),
        zero,
        zero,
        infinity,
        infinity,
        zero,
        lengths,
        memory,
    )


def _after(runs: _Runs, run: _Run, n: Array) -> _Runs:
    return _Runs(
        r=run.x,
        j=runs.j + 1,
        n=n,
        drop=-(run.opening + run.offset),
        residual=run.residual,
        iterations=runs.iterations + jnp.maximum(run.k, 0),
        lengths=runs.lengths.at[runs.j].set(n, mode="drop"),
        memory=run.memory,
    )


def _result(task: _Task, runs: _Runs) -> Result:
    x = nan_unless(jnp.isfinite(runs.residual + runs.drop) & task.valid, runs.r.point.x)
    converged = (runs.residual <= task.tol) & jnp.isfinite(runs.drop)
    return Result(
        task.layout.split(x),
        runs.residual,
        converged,
        runs.iterations,
        jnp.maximum(runs.j - 1, 0),
        runs.lengths,
    )


@without_false_alarms
def _task(
    smooth: Any, penalty: Any, x0: Tree, restart: Scheme, metric: Tree, tol: Any, max_iter: int
) -> tuple[_Task, Array]:
    problem, layout, x0, valid = prepare(*gather(smooth, penalty, x0, restart, required(metric)))
    tol = jnp.asarray(as_scalar(tol, "tol")).astype(real_dtype(x0))
    refuse_invalid([("`tol` must be non-negative.", tol >= 0)])
    most = jnp.int32(as_count(max_iter, "max_iter"))
    return _Task(problem, layout, tol, most, valid & (tol >= 0)), x0
