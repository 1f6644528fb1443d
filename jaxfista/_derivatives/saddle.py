"""Derivatives of a solution that has multipliers, from the fixed point in both.

It is that of `implicit`, on the pair (x, p): J holds the Jacobians of the prox of g and of each k's
conjugate, and H is [[∇²h, Dᵀ], [−D, 0]]. Changing the sign of p's rows makes the matrix symmetric.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._composed.saddle import Saddle, adjoint, ascent, images, inverse, weighted
from jaxfista._derivatives.implicit import Implicit, refuse_impossible
from jaxfista._derivatives.indefinite import solve_indefinite
from jaxfista._derivatives.masking import masked, zero_unless
from jaxfista._jax import tree
from jaxfista._jax.node import replace
from jaxfista._jax.precision import full_precision
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import Tree
from jaxfista._problem import Problem, objective
from jaxfista._solution import Solution
from jaxfista._status import has_point
from jaxfista.smooth._base import gradient
from jaxfista.smooth._curvature import hessian


def differentiable_saddle(
    options: Implicit, problem: Problem, saddle: Saddle, solution: Solution
) -> Solution:
    """Make x and f(x) functions of the problem's terms."""
    ok = has_point(solution.status)
    pair = zero_unless(ok, (solution.x, saddle.p))
    (x, _), value = _solved(options, problem, saddle.metrics, pair, solution.value, ok)
    return replace(solution, x=x, value=value)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solved(
    options: Implicit, problem: Problem, metrics: Any, pair: Any, value: Array, ok: Array
) -> Any:
    return pair, value


@functools.partial(_solved.defjvp, symbolic_zeros=True)
@full_precision
def _solved_jvp(options: Implicit, primals: Any, tangents: Any) -> Any:
    (problem, metrics, *_, ok), d_problem = primals, tangents[0]
    result = _solved(options, *primals)  # for the higher orders
    if not tree.moves(d_problem):
        return result, optax.tree.zeros_like(result)
    x, p = masked(ok, result[0])
    refuse_impossible(problem, x)
    saddle = Saddle(p, jax.tree.map(lambda a: jnp.where(ok, a, 1), metrics))

    def step(problem: Problem) -> Any:
        problem = masked(ok, problem)
        return saddle.step(problem, x, gradient(problem.smooth, x))

    c = zero_unless(ok, tree.jvp(step, problem, d_problem))
    change = zero_unless(ok, _respond(options, masked(ok, problem), x, saddle, c))
    d_value = tree.jvp(
        lambda own: objective(masked(ok, own[0]), own[1]), (problem, x), (d_problem, change[0])
    )
    return result, (change, zero_unless(ok, d_value))


def _respond(options: Implicit, problem: Problem, x: Tree, saddle: Saddle, c: Any) -> Any:
    """Return (dx, dp). The operators act on real vectors, in units that make both metrics I."""
    R, W, p = saddle.metrics.R, saddle.metrics.W, saddle.p
    units, unravel = jax.tree.map(jnp.sqrt, (inverse(R), W)), tree.ravel((x, p))[1]
    total = optax.tree.add(gradient(problem.smooth, x), adjoint(problem, p, x))

    def proxes(pair: Any) -> Any:
        primal = problem.forward_backward(pair[0], total, inverse(R))[0]
        return primal, ascent(problem, W, images(problem, x), pair[1])[0]

    jacobian, curve = jax.linearize(proxes, (x, p))[1], hessian(problem.smooth, x)

    def J(u: Array) -> Array:  # The metrics are constant on what a prox couples, so they commute.
        return tree.ravel(jacobian(unravel(u)))[0]

    def coupled(u: Array) -> Array:
        dx, dp = weighted(units, unravel(u))
        rows = optax.tree.scale(-1, [block.linear(dx) for block in problem.blocks])
        forces = optax.tree.add(curve(dx), adjoint(problem, dp, x))
        return tree.ravel(weighted(units, (forces, rows)))[0]

    flat = tree.ravel(weighted(inverse(units), c))[0]
    signs = jnp.where(jnp.arange(flat.size) < tree.ravel(x)[0].size, 1, -jnp.ones((), flat.dtype))

    # Inside `shard_map`, a linear solve may close over nothing that varies less than it does.
    H, signs = jax.linearize(coupled, jnp.zeros_like(flat))[1], varying_like(signs, lambda: x)

    def symmetric(u: Array) -> Array:
        projected = J(u)
        return signs * (projected + J(H(projected) - projected))

    def solve(rhs: Array) -> Array:
        return J(solve_indefinite(symmetric, rhs, options.tol, options.max_iter))

    def transposed(_: Any, v: Array) -> Array:
        response = solve(J(v))
        return v + signs * (response - H(response))

    change = jax.lax.custom_linear_solve(
        lambda d: d - J(d - H(d)), flat, lambda _, c: c + solve(signs * J(c - H(c))), transposed
    )
    return weighted(units, unravel(change))
