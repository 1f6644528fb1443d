"""Derivatives of a solution that has multipliers, from the fixed point in both.

It is that of `implicit`, on the pair (x, p): J holds the Jacobians of the prox of g and of each k's
conjugate, and H is [[∇²h, Dᵀ], [−D, 0]]. Changing the sign of p's rows makes the matrix symmetric.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._composed.saddle import Metrics, adjoint, ascent, images
from jaxfista._derivatives.fixed_point import FixedPoint, Pair
from jaxfista._derivatives.implicit import Implicit
from jaxfista._derivatives.indefinite import solve_indefinite
from jaxfista._jax import tree
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import inverse, weighted
from jaxfista._problem import ProxProblem
from jaxfista.smooth._base import gradient
from jaxfista.smooth._curvature import hessian


class SaddleStep(FixedPoint):
    """The fixed point of a solution and its multipliers."""

    options: Implicit
    metrics: Metrics
    stiff: Array

    def step(self, problem: ProxProblem, z: Pair) -> Pair:
        (x, p), metrics = z, self.metrics
        total = optax.tree.add(gradient(problem.smooth, x), adjoint(problem, p, x))
        new = problem.forward_backward(x, total, inverse(metrics.R))[0]
        return new, ascent(problem, metrics.W, images(problem, x), p)[0]

    def respond(self, problem: ProxProblem, z: Pair, c: Pair) -> Pair:
        """Return (dx, dp). The operators act on real vectors, in units that make R and W both I."""
        (x, p), R, W = z, self.metrics.R, self.metrics.W
        units, unravel = jax.tree.map(jnp.sqrt, (inverse(R), W)), tree.ravel((x, p))[1]
        total = optax.tree.add(gradient(problem.smooth, x), adjoint(problem, p, x))

        def proxes(pair: Any) -> Any:
            primal = problem.forward_backward(pair[0], total, inverse(R))[0]
            return primal, ascent(problem, W, images(problem, x), pair[1])[0]

        jacobian, curve = jax.linearize(proxes, (x, p))[1], hessian(problem.smooth, x)

        # The metrics are constant on what a prox couples, so they commute.
        def J(u: Array) -> Array:
            return tree.ravel(jacobian(unravel(u)))[0]

        def coupled(u: Array) -> Array:
            dx, dp = weighted(units, unravel(u))
            rows = optax.tree.scale(-1, [block.linear(dx) for block in problem.blocks])
            balance = optax.tree.add(curve(dx), adjoint(problem, dp, x))
            return tree.ravel(weighted(units, (balance, rows)))[0]

        flat = tree.ravel(weighted(inverse(units), c))[0]
        signs = jnp.where(
            jnp.arange(flat.size) < tree.ravel(x)[0].size, 1, -jnp.ones((), flat.dtype)
        )

        # Inside `shard_map`, a linear solve may close over nothing that varies less than it does.
        H, signs = jax.linearize(coupled, jnp.zeros_like(flat))[1], varying_like(signs, lambda: x)

        def symmetric(u: Array) -> Array:
            projected = J(u)
            return signs * (projected + J(H(projected) - projected))

        def solve(rhs: Array) -> Array:
            return J(solve_indefinite(symmetric, rhs, self.options, self.stiff))

        def transposed(_: Any, v: Array) -> Array:
            response = solve(J(v))
            return v + signs * (response - H(response))

        change = jax.lax.custom_linear_solve(
            lambda d: d - J(d - H(d)), flat, lambda _, c: c + solve(signs * J(c - H(c))), transposed
        )
        return weighted(units, unravel(change))
