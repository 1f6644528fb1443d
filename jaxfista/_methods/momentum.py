"""The FISTA step: x_k = (y_{k−1})⁺, and y_k = x_k + (t_{k−1} − 1)/t_k · (x_k − x_{k−1}).

The main loop, the nested loops and the dual loop differ only in the prox step y ↦ y⁺ that they
supply. Where many steps are taken at once, t grows by ½ a step, as in Chambolle and Dossal (2015).
That has the same rate as the paper's rule, and needs no root.
"""

from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfista._jax import tree
from jaxfista._jax.batching import highest, only_where, repeat
from jaxfista._jax.node import Node
from jaxfista._jax.slices import repeat_at_most

X = TypeVar("X")

AT_REST = 0.5  # t₀, so that t_k = (k + 1)/2


class Momentum(Node, Generic[X]):
    """An iterate x, and the point y beyond it from which the next step starts."""

    x: X
    y: X


def next_t(t: Array, theta: ArrayLike = 1.0) -> Array:
    """Return the paper's t_k from t_{k−1}, where θ is the new scale of the metric over the old."""
    return (1 + jnp.sqrt(1 + 4 * theta * t * t)) / 2


def inertia(last_t: Array, t: Array) -> Array:
    """Return β = (t_{k−1} − 1)/t_k, or zero at the start of a run."""
    return jnp.maximum(last_t - 1, 0) / t


def later(t: Array, steps: ArrayLike) -> Array:
    """Return t after so many more steps."""
    return t + jnp.asarray(steps).astype(t.dtype) / 2


def extrapolated(x: X, before: X, t: Array) -> Momentum[X]:
    """Return x_k and y_k, given x_{k−1} and t_{k−1}."""
    # Without the barrier, XLA may divide again for every entry.
    beta = jax.lax.optimization_barrier(inertia(t, later(t, 1)))
    return Momentum(x, tree.beyond(x, before, beta))


def fista_steps(
    prox_step: Callable[[X], X], first: Momentum[X], t: Array, count: Array, most: int | None = None
) -> Momentum[X]:
    """Take `count` steps, which measure nothing, from a y that `extrapolated` gave for this t.

    Give `most` if the count is usually that, and never more.
    """

    def step(k: Array, last: Momentum[X]) -> Momentum[X]:
        return only_where(k < count, extrapolated(prox_step(last.y), last.x, later(t, k + 1)), last)

    if most is None:
        return repeat(highest(count), step, first)
    return repeat_at_most(most, highest(count), step, first)
