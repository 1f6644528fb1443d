"""The limited-memory BFGS matrix, as the Hessian of a proximal Newton model."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.batching import repeat
from jaxfista._jax.node import Node
from jaxfista.smooth._quadratic import Hessian

PAIRS = 16  # More save few gradients, and make each step on the model dearer.


class Pairs(Node):
    """The latest changes s of x and y of the gradient, as rows. The oldest is first, or zero."""

    s: Array
    y: Array

    @classmethod
    def none(cls, x: Array) -> Self:
        """Return those before any step."""
        zeros = jnp.zeros((PAIRS, x.size), x.dtype)
        return cls(zeros, zeros)

    def after(self, s: Array, y: Array) -> Self:
        """Add a pair, unless it shows no positive curvature."""
        curvature, size = tree.totals(s * y, abs(s * y))
        rows = (
            jnp.concatenate([old[1:], new.reshape(1, -1)])
            for old, new in ((self.s, s), (self.y, y))
        )
        return tree.select(curvature > tree.epsilon(s) ** 0.5 * size, type(self)(*rows), self)

    def hessian(self, metric: Array) -> Hessian:
        """Update a multiple of a diagonal `metric` by each pair: B + yyᵀ/yᵀs − BssᵀB/sᵀBs."""
        metric, curvatures = metric.ravel(), jnp.sum(self.s * self.y, axis=1)
        level = jnp.sum(self.y[-1] ** 2 / metric) / curvatures[-1]
        base = jnp.where(curvatures[-1] > 0, level, 1) * metric
        added = self.y * _inverse_root(curvatures)[:, None]

        def update(k: Array, taken: Array) -> Array:
            earlier = jnp.where(jnp.arange(PAIRS, dtype=k.dtype)[:, None] < k, added, 0)
            image = _Updated(earlier, taken, base).times(self.s[k])
            return taken.at[k].set(image * _inverse_root(tree.dot(image, self.s[k])))

        return _Updated(added, repeat(PAIRS, update, 0 * added), base)


def _inverse_root(a: Array) -> Array:
    return jnp.where(a > 0, jax.lax.rsqrt(a), 0)


class _Updated(Hessian):
    """diag(base) + PᵀP − NᵀN."""

    N: Array
    base: Array

    def times(self, d: Array) -> Array:
        more, less = (tree.matmul(tree.matmul(U, d.ravel()), U) for U in (self.P, self.N))
        return (self.base * d.ravel() + more - less).reshape(d.shape)

    def diagonal(self, x: Array) -> Array:
        return (self.base + jnp.sum(self.P**2 - self.N**2, axis=0)).reshape(x.shape)
