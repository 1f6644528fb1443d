"""FISTA as a user would write it, to time the solver against."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

BARE = "ten lines of FISTA"
STEPS = [round(steps) for steps in np.geomspace(8, 8192, 81)]


def bare_fista(gradient: Callable, prox: Callable, x0: Any, step: Any, steps: Any) -> Any:
    """FISTA with the gradient restart, given its step and their number."""

    def one(_: Any, state: Any) -> Any:
        x, y, t = state
        new = prox(y - step * gradient(y), step)
        t = jnp.where(jnp.vdot(y - new, new - x) > 0, 1, t)
        following = (1 + jnp.sqrt(1 + 4 * t * t)) / 2
        return new, new + (t - 1) / following * (new - x), following

    return jax.lax.fori_loop(0, steps, one, (x0, x0, jnp.ones((), x0.dtype)))[0]


def soft(weight: Any) -> Callable:
    return lambda v, step: v - jnp.clip(v, -weight * step, weight * step)


def clipped(lower: Any, upper: Any) -> Callable:
    return lambda v, _: jnp.clip(v, lower, upper)
