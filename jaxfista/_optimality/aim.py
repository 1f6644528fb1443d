"""The residual that a method aims for. It is lowered until the verdict is satisfied."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._base.tolerances import first_aim
from jaxfista._jax import tree
from jaxfista._jax.node import Node
from jaxfista._jax.tree import Tree
from jaxfista._methods.loop import Goal
from jaxfista._problem.problem import Limits

_OVERSHOOT, _MOST_LOWERING = 4, 1e3  # An aim is lowered by more than it missed, but not at a leap.


class Aim(Node):
    """How far the first aim has been lowered, and why."""

    strictness: Array  # because the verdict asked for more
    mean_ratio: Array  # because a few entries make up nearly all of x
    retries: Array  # how often a method was sent back after it had stopped

    def lowered(self, shortfall: Array) -> Self:
        """Return the aim after a residual was this many times too large."""
        lowering = jnp.clip(_OVERSHOOT * shortfall, _OVERSHOOT, _MOST_LOWERING)
        strictness = jnp.fmax(self.strictness / lowering, tree.epsilon(shortfall) ** 2)
        return type(self)(strictness, self.mean_ratio, self.retries)

    def goal(self, limits: Limits, start: Array, slope: Array) -> Goal:
        """Return the goal. `start` stands in for ‖x‖, and `slope` is the size of ∇h's terms."""
        info = jnp.finfo(self.strictness.dtype)
        eps, noise = float(info.eps), jnp.full_like(self.strictness, 4 * float(info.tiny) ** 0.5)
        rounding = eps / 2 * self.mean_ratio
        if limits.tol is not None:
            return Goal(rounding, self.strictness * limits.tol, noise, limits.max_iter)
        relative = jnp.maximum(first_aim(noise) * self.strictness * self.mean_ratio, rounding)
        noise += first_aim(noise) * start + rounding * slope
        return Goal(relative, jnp.zeros_like(noise), noise, limits.max_iter)


class Spread(Node):
    """The sizes of the non-zero entries of x, in the metric."""

    count: Array
    logs: Array  # the sum of those of their shares of ‖x‖²

    @classmethod
    def of(cls, x: Tree, metric: Tree, total: Array) -> Self:
        """Measure an x whose squared norm is `total`."""
        least = (16 * tree.epsilon(x)) ** 2 * total
        shares = jax.tree.map(lambda s: jnp.where(s > least, s / total, 1), tree.squares(x, metric))
        counted = jax.tree.map(lambda s: s > least, tree.squares(x, metric))
        return cls(*tree.totals(jax.tree.map(jnp.log, shares), counted)[::-1])

    @property
    def mean_ratio(self) -> Array:
        """Their geometric mean over their root mean square.

        It is tiny if one entry, such as an offset, is so large as to leave the others inexact.
        """
        return jnp.where(self.count > 0, jnp.sqrt(self.count * jnp.exp(self.logs / self.count)), 1)
