"""When a residual is small enough.

The default test has two levels. The solver aims for a step that is negligible beside x. It calls
the result converged only if the residual, or the rounding that could hide one, is also small
beside the gradient. Neither depends on the units of f or x, a constant in f, or the start.
"""

import jax.numpy as jnp
from jax import Array

from jaxfista._fista.step import Move
from jaxfista._jax import tree
from jaxfista._jax.node import Node
from jaxfista._jax.tree import Tree
from jaxfista._problem import Problem

# A warm start arrives without the metric that it converged in, which shifts its residual a little.
_WARM_START_MARGIN = 16


class Limits(Node):
    """When to stop, as the caller gave it."""

    tol: Array | None
    max_iter: Array


class Test(Node):
    """The stopping test, with its yardsticks measured in the metric at scale 1."""

    limits: Limits
    pull: Array  # ‖∇h(0)‖_*, or NaN outside h's domain
    noise: Array  # the part of the gradient's rounding that does not shrink with x
    enough: Array  # a residual that suffices whatever the rest says

    def settles(self, move: Move, scale: Array, first: Array) -> Array:
        """Say whether there is nothing to gain from another step."""
        root = jnp.sqrt(scale)
        aim = self.limits.tol
        if aim is None:
            margin = jnp.where(first, _WARM_START_MARGIN, 1).astype(root.dtype)
            negligible = margin * aim_for(root) * (move.size + move.force)
            aim = jnp.fmin(negligible, guarantee(root) * (self.pull / root + move.force))
        floor = move.rounding + self.noise / root
        return move.residual + move.blur <= jnp.maximum(jnp.maximum(aim, floor), self.enough / root)

    def holds(self, move: Move, scale: Array) -> Array:
        """Say whether the move's point counts as converged, should the solver stop there."""
        allowed = self.limits.tol
        if allowed is None:
            extent = jnp.fmin(move.size, self.pull / jnp.sqrt(scale))
            allowed = guarantee(scale) * (move.slope + extent)
        return jnp.maximum(move.residual + move.blur, move.rounding) <= allowed


def aim_for(like: Tree) -> float:
    """Return the relative step at which the default test stops."""
    return max(1e-12, 4 * tree.epsilon(like))


def guarantee(like: Tree) -> float:
    """Return the relative residual that the default test promises."""
    return 1e-9 if tree.epsilon(like) < 1e-10 else 1e-4


def gradient_at_origin(problem: Problem, x: Tree) -> Tree:
    """Return ∇h(0), the yardstick that no starting point can stretch."""
    return problem.smooth._gradient(problem.smooth._at_origin(x))


def make_test(problem: Problem, limits: Limits, at_origin: Tree, enough: Array) -> Test:
    """Measure the yardsticks in the problem's metric."""
    pull = tree.dual_norm(at_origin, problem.metric)
    pull = jnp.where(jnp.isfinite(pull), pull, jnp.nan)
    # An arbitrary function may be far steeper at the origin than anywhere that matters.
    known = limits.tol is None and (problem.smooth._is_quadratic or problem.smooth._is_convex)
    noise = tree.epsilon(pull) / 2 * jnp.nan_to_num(pull) if known else jnp.zeros_like(pull)
    return Test(limits, pull, noise, enough)
