"""The linear system of `system`, on a pair (x, p) of a solution and its multipliers.

J holds the Jacobians of the prox of g and of each k's conjugate, and H is [[∇²h, Dᵀ], [−D, 0]].
Changing the sign of p's rows makes the matrix symmetric.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._composed.saddle import adjoint, images
from jaxfista._derivatives.fixed_point import Pair
from jaxfista._derivatives.indefinite import DenseSaddle
from jaxfista._derivatives.system import StepSystem
from jaxfista._jax import tree
from jaxfista._jax.closure import is_transparent
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import inverse, weighted
from jaxfista._multipliers.program import Metrics
from jaxfista._problem.problem import ProxProblem


class SaddleSystem(StepSystem):
    """The linear system at a pair, on real vectors in units that make R and W both I."""

    def __init__(self, problem: ProxProblem, metrics: Metrics, z: Pair) -> None:
        (x, p), R, W = z, metrics.R, metrics.W
        self.units = jax.tree.map(jnp.sqrt, (inverse(R), W))
        self.like, self.unravel = tree.ravel(z)
        self.batches = is_transparent(problem)  # A callback need not work under `vmap`.
        self.size, curve = tree.ravel(x)[0].size, problem.smooth.hessian(x)

        def proxes(pair: Pair) -> Pair:
            pairs = zip(problem.blocks, pair[1], inverse(W), strict=True)
            z = [block.penalty(v, steps) for block, v, steps in pairs]
            return problem.penalty(pair[0], inverse(R)), optax.tree.sub(pair[1], z)

        def coupled(u: Array) -> Array:
            dx, dp = self.leave(u)
            rows = optax.tree.scale(-1, [block.linear(dx) for block in problem.blocks])
            balance = optax.tree.add(curve(dx), adjoint(problem, dp, x))
            return tree.ravel(weighted(self.units, (balance, rows)))[0]

        # Moreau's identity gives a constraint exactly 1, where rounding would make it a penalty.
        # The metrics are constant on what a prox couples, so they commute with it.
        total = problem.smooth.gradient_at(x) + adjoint(problem, p, x)
        rows = optax.tree.add(images(problem, x), weighted(inverse(W), p))
        given = problem.forward_backward(x, total, inverse(R))[1], rows
        jacobian = jax.linearize(proxes, given)[1]
        # Inside `shard_map`, a linear solve may close over nothing that varies less than it does.
        H = jax.linearize(coupled, jnp.zeros_like(self.like))[1]
        super().__init__(lambda u: tree.ravel(jacobian(self.unravel(u)))[0], H)
        self.of_x = varying_like(jnp.arange(self.like.size, dtype=jnp.int32) < self.size, lambda: x)
        self.signs = jnp.where(self.of_x, 1, -jnp.ones_like(self.like))

    def enter(self, change: Pair) -> Array:
        """Return a change of the pair as such a vector."""
        return tree.ravel(weighted(inverse(self.units), change))[0]

    def leave(self, u: Array) -> Pair:
        """Undo `enter`."""
        return weighted(self.units, self.unravel(u))

    def signed(self, u: Array) -> Array:
        return self.signs * u

    def factorised(self) -> DenseSaddle:
        """Form that matrix, and factorise it."""
        return DenseSaddle.of(self.symmetric, self.like, self.size, self.batches)
