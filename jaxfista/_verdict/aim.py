"""The residual that the lean loop aims for. It is lowered until the verdict is satisfied."""

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxfista._fista.loop import Goal
from jaxfista._jax import tree
from jaxfista._jax.node import Node
from jaxfista._problem import Limits


class Aim(Node):
    """How far the first aim has been lowered, and why."""

    strictness: Array  # because the verdict asked for more
    evenness: Array  # because a few entries make up nearly all of x
    appeals: Array  # how often the search went on after it had ended

    def goal(self, limits: Limits, start: Array, slope: Array) -> Goal:
        """Return the goal. `start` stands in for ‖x‖, and `slope` is the size of ∇h's terms."""
        info = jnp.finfo(self.strictness.dtype)
        eps, noise = float(info.eps), jnp.full_like(self.strictness, 4 * float(info.tiny) ** 0.5)
        rounding = eps / 2 * self.evenness
        if limits.tol is not None:
            return Goal(rounding, self.strictness * limits.tol, noise, limits.max_iter)
        first = max(1e-12, 4 * eps)
        relative = jnp.maximum(first * self.strictness * self.evenness, rounding)
        noise += first * start + rounding * slope
        return Goal(relative, jnp.zeros_like(noise), noise, limits.max_iter)


def evenness(x: ArrayTree, metric: ArrayTree) -> Array:
    """Return the geometric mean of the non-zero entries over their root mean square, in the metric.

    It is tiny if one entry, such as an offset, is so large that the others would be left inexact.
    """
    squares = tree.squares(x, metric)
    (total,) = tree.totals(squares)
    least = (16 * tree.epsilon(x)) ** 2 * total
    shares = jax.tree.map(lambda s: jnp.where(s > least, s / total, 0), squares)
    count, logs = tree.totals(
        jax.tree.map(jnp.sign, shares),
        jax.tree.map(lambda s: jnp.log(jnp.where(s > 0, s, 1)), shares),
    )
    return jnp.where(count > 0, jnp.sqrt(count * jnp.exp(logs / count)), 1)
