"""The second try, for a small or banded problem: the method of multipliers, with Newton steps.

A step costs a factorisation, but few are needed however ill conditioned D is. The exact
penalty becomes one more block, so each round minimises a smooth function with no constraint.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxfista._composed.saddle import Metrics, Saddle, adjoint, ascent, images, weighted
from jaxfista._composed.verdict import judge, proves_infeasible
from jaxfista._jax import tree
from jaxfista._jax.batching import when, while_loop
from jaxfista._jax.node import Node, replace
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import Tree
from jaxfista._linear.banded import BAND, solve_banded
from jaxfista._linear.factor import cholesky
from jaxfista._problem import Problem
from jaxfista._verdict.optimality import Evidence
from jaxfista.prox._block import Block
from jaxfista.prox._piecewise import Piecewise
from jaxfista.smooth._curvature import is_twice_differentiable

# Entries of x: up to which a dense Hessian is fast, or possible, and up to which a banded one is.
_SMALL, _LARGEST, _LONGEST = 512, 2048, 2**17
_MOST_NUMBERS = 2**22  # in the products taken at once
_MOST_ROUNDS, _MOST_STEPS, _MOST_TRIALS = 80, 50, 40
_GROWTH = 5


def applies(problem: Problem, x: Tree) -> bool:
    """Say whether the Hessian can be formed."""
    fits = tree.ravel(x)[0].size <= _LARGEST or _may_be_banded(x)
    return fits and is_twice_differentiable(problem.smooth, x)


def _may_be_banded(x: Tree) -> bool:
    """Say whether x is one long signal, perhaps with a few channels."""
    leaves, size = jax.tree.leaves(x), tree.ravel(x)[0].size
    return len(leaves) == 1 and _SMALL < size <= min(_LONGEST, BAND // 2 * len(leaves[0]))


def patience(size: int) -> int:
    """Return how many steps of the first try cost about as much as this one, for so large an x."""
    return min(500 + size**2 // 50, 30_000)


class Candidate(Node):
    """The best point, and what it took."""

    x: Tree
    p: list[Tree]
    miss: Array
    infeasible: Array
    steps: Array


class _Round(Node):
    count: Array
    x: Tree
    p: list[Tree]
    rho: Array
    best: Candidate


def converge(
    best: Candidate,
    problem: Problem,
    evidence: Evidence,
    metrics: Metrics,
    tol: Array | None,
    aim: Array,
    most: Array,
) -> Candidate:
    """Improve on `best` until its miss is at most `aim`, in at most so many steps."""
    smooth, eps = problem.smooth, tree.epsilon(best.x)
    free = replace(problem, penalty=Piecewise(), blocks=(*problem.blocks, Block(problem.penalty)))
    metrics_of_all = replace(metrics, W=[*metrics.W, metrics.R])

    def one_round(state: _Round) -> _Round:
        p, rho, best = state.p, state.rho, state.best
        left = jnp.minimum(_MOST_STEPS, most - best.steps)
        x, (new, z), inner = _minimise(free, metrics_of_all, state.x, p, rho, left)
        steps = inner.steps
        point, solved = smooth._at(z[-1]), steps < left
        here = replace(evidence, point=point, gradient=smooth._gradient(point))
        misses = judge(problem, here, Saddle(new[:-1], metrics), tol)
        ends = (best.miss <= 1) & solved & (misses.worst > best.miss / 2) & (rho > eps**-0.4)
        better = tree.select(misses.worst < best.miss, (z[-1], new[:-1]), (best.x, best.p))
        infeasible = proves_infeasible(free, metrics_of_all, x)
        best = Candidate(*better, jnp.fmin(misses.worst, best.miss), infeasible, best.steps + steps)
        # A larger ρ speeds up the multipliers, until the rounding that it magnifies shows in them.
        held = jax.tree.map(lambda a, b: jnp.where(a == 0, 0, b), new, z)
        noisy = rho * eps * tree.norm(held, metrics_of_all.W) > misses.residual / 4
        rho = jnp.where(noisy, rho / _GROWTH, jnp.where(solved, rho * _GROWTH, rho))
        count = jnp.where(ends | ~inner.factorised, _MOST_ROUNDS, state.count + 1)
        return _Round(count, x, tree.select(solved, new, p), jnp.clip(rho, 1, eps**-0.75), best)

    def goes_on(state: _Round) -> Array:
        open_ended = (state.best.miss > aim) & ~state.best.infeasible
        return open_ended & (state.count < _MOST_ROUNDS) & (state.best.steps < most)

    rest = optax.tree.scale(-1, optax.tree.add(evidence.gradient, adjoint(problem, best.p, best.x)))
    first = _Round(jnp.int32(0), best.x, [*best.p, rest], jnp.full_like(best.miss, 10), best)
    return while_loop(goes_on, one_round, varying_like(first, lambda: problem)).best


class _Descent(Node):
    u: Array
    steps: Array
    solved: Array
    factorised: Array


def _minimise(
    problem: Problem, metrics: Metrics, start: Tree, p: list[Tree], rho: Array, most: Array
) -> tuple[Tree, Any, _Descent]:
    """Minimise the augmented Lagrangian. Return x, what `ascent` does there, and the end."""
    smooth, eps, sigma = problem.smooth, tree.epsilon(rho), 0.01 / rho
    W, roots = optax.tree.scale(rho, metrics.W), jax.tree.map(jax.lax.rsqrt, metrics.R)
    (origin, unravel), rows = tree.ravel(optax.tree.zeros_like(start)), images(problem, start)

    numbers = optax.tree.size((rows, smooth._at(start)))

    # u is the change of x, in units that make R the identity. As a change, ρ magnifies no rounding.
    def at(u: Array) -> tuple[Tree, Any]:
        dx = weighted(roots, unravel(u))
        moved = optax.tree.add(rows, [block.linear(dx) for block in problem.blocks])
        return optax.tree.add(start, dx), ascent(problem, W, moved, p)

    def gradient(u: Array) -> Array:
        x, (new, _) = at(u)
        point = smooth._at(x)
        total = optax.tree.add(smooth._gradient(point), adjoint(problem, new, x))
        flat = tree.ravel(weighted(roots, total))[0] + sigma * u
        return tree.nan_unless(jnp.isfinite(smooth._value(point)), flat)

    def newton_step(last: _Descent) -> _Descent:
        u = last.u
        g, product = jax.linearize(gradient, u)
        direction, factorised = _solve(product, -g, start, numbers)
        direction = jnp.where(tree.dot(direction, g) < 0, direction, -g)
        fall = -tree.dot(direction, g)
        length = _line_search(lambda t: tree.dot(gradient(u + t * direction), direction), fall)
        u += length * direction
        change = optax.tree.sub(at(u)[1][0], p)
        # The decrement is small beside the round's own progress, as Rockafellar asks.
        moved = tree.dual_norm(change, W) ** 2 + sigma * tree.dot(u, u)
        stuck = length * jnp.linalg.norm(direction) <= 4 * eps * tree.norm(start, metrics.R)
        solved = ((fall <= moved / 100) & (length > 0.5)) | stuck | ~factorised
        return _Descent(u, last.steps + 1, solved, factorised)

    first = _Descent(origin, jnp.int32(0), jnp.bool_(False), jnp.bool_(True))
    first = varying_like(first, lambda: (problem, start))
    last = while_loop(lambda last: ~last.solved & (last.steps < most), newton_step, first)
    return *at(last.u), last


def _solve(
    product: Callable[[Array], Array], rhs: Array, x: Tree, numbers: int
) -> tuple[Array, Array]:
    """Solve with the Hessian, if it can be factorised. A product needs room for `numbers`."""

    def densely(_: Array) -> Array:
        identity = varying_like(jnp.eye(len(rhs), dtype=rhs.dtype), lambda: rhs)
        H = jax.lax.map(
            product, identity, batch_size=max(1, min(_MOST_NUMBERS // numbers, len(rhs)))
        )
        factor = cholesky(H + identity * (8 * tree.epsilon(rhs) * jnp.max(jnp.diag(H))))
        return cho_solve((factor, True), rhs)

    if not _may_be_banded(x):
        return densely(rhs), jnp.bool_(True)
    step, banded = solve_banded(product, rhs)
    if len(rhs) > _LARGEST:
        return step, banded
    return when(~banded, densely, step), jnp.bool_(True)


class _Bracket(Node):
    length: Array
    low: Array
    high: Array
    trials: Array


def _line_search(slope: Callable[[Array], Array], fall: Array) -> Array:
    """Return a length, at most 1, where the slope has nearly vanished. It starts at −`fall`."""

    def trial(last: _Bracket) -> _Bracket:
        here, trials = slope(last.length), last.trials + 1
        low, high = tree.select(here < 0, (last.length, last.high), (last.low, last.length))
        length = jnp.where(low == 0, high / 4, (low + high) / 2)
        new = _Bracket(jnp.where(trials == _MOST_TRIALS, low, length), low, high, trials)
        found = (jnp.abs(here) <= fall / 10) | (low == 1)
        return tree.select(found, replace(last, trials=jnp.int32(_MOST_TRIALS)), new)

    one = jnp.ones_like(fall)
    first = _Bracket(one, 0 * one, one, jnp.int32(0))
    return while_loop(lambda last: last.trials < _MOST_TRIALS, trial, first).length
