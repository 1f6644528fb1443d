"""What the driver asks of a stopping test."""

from typing import Any

from jax import Array

from jaxfista._jax.node import Node
from jaxfista._methods.base import Attempt


class Report(Node):
    """What a verdict found."""

    miss: Array  # the residual over what the tolerance allows, so that at most 1 passes
    final: Array  # More work would gain nothing: the aim is reached, or progress has stopped.
    failure: Array  # a status that is proved, such as INFEASIBLE, or else RUNNING


class Verdict(Node):
    """The user's problem, and the test of a point. A review is a Node with a `report`."""

    max_iter: Array

    def review(self, last: Any, attempt: Attempt) -> Any:
        """Examine an attempt, given the last review."""
        raise NotImplementedError

    def task(self, review: Any) -> Any:
        """Return what a method needs for the coming round."""
        raise NotImplementedError
