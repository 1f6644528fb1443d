"""What every verdict returns."""

import jax.numpy as jnp
from jax import Array

from jaxfista._jax.node import Node


class Report(Node):
    """How far a point is from solving the problem."""

    miss: Array  # the residual over what the guarantee allows, so that at most 1 passes
    shortfall: Array  # the residual over the lower one that is aimed for
    failure: Array  # a status that is proved, such as INFEASIBLE, or else RUNNING


def share(error: Array, allowed: Array) -> Array:
    """Return an error over what is allowed, where no error passes even if none is allowed."""
    return jnp.where(error == 0, 0, error / allowed)
