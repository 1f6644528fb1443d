"""What a solve returns."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfista._base.input import is_traced
from jaxfista._base.status import Status, has_status
from jaxfista._jax.node import Node
from jaxfista._jax.tree import Tree


class Trace(Node):
    """One entry for each of `max_iter` iterations; those past the last are NaN or False.

    Attributes:
        residual: The residual of each iteration.
        value: f after each iteration.
        restarts: Whether a run ended with that iteration.
    """

    residual: Array
    value: Array
    restarts: Array


class Summarised(Node):
    """A result with a status, which prints as a summary."""

    status: Array

    @property
    def converged(self) -> Array:
        """Whether the status is `CONVERGED`."""
        return has_status(self.status, Status.CONVERGED)

    def _summary(self) -> str:
        fields = {name: value for name, value in vars(self).items() if jax.tree.leaves(value)}
        lines = [
            f"  {name}: {_brief(name, value)}" for name, value in fields.items() if name[0] != "_"
        ]
        return "\n".join([f"{type(self).__name__}(", *lines, ")"])

    def __init_subclass__(cls) -> None:
        cls.__repr__ = Summarised._summary  # type: ignore[method-assign, assignment]
        super().__init_subclass__()


def _brief(name: str, value: Any) -> str:
    if isinstance(value, Summarised):
        return f"{type(value).__name__}({_brief('status', value.status)})"
    if isinstance(value, Trace):
        return "recorded"
    if not isinstance(value, jax.Array | np.ndarray):
        return str(
            jax.tree.map(lambda leaf: _brief("", leaf) if hasattr(leaf, "shape") else leaf, value)
        ).replace("'", "")
    if is_traced(value) or (value.size > 8 and name != "status"):
        return f"{value.dtype}{list(value.shape)}"
    if name != "status":
        return " ".join(np.array2string(np.asarray(value), precision=6).split())
    codes, counts = np.unique(np.asarray(value), return_counts=True)
    return ", ".join(
        f"{count} " * bool(value.ndim) + Status(code).name
        for code, count in zip(codes, counts, strict=True)
    )


class WarmStart(Node):
    """What a solve has learnt beside x, to speed up the next solve."""

    scale: Array  # of the metric
    multipliers: list[Tree]  # of each block, as the next is of a problem that has any
    miss: Array

    @classmethod
    def of(cls, scale: Array, multipliers: Sequence[Tree] = ()) -> Self:
        """Return that of a solve that has learnt no more than this."""
        return cls(scale, [*multipliers], jnp.zeros_like(scale))


class Solution(Summarised):
    r"""The result of [`solve`][jaxfista.solve], a pytree.

    Attributes:
        status: A [`Status`][jaxfista.Status], as an integer.
        x: The minimiser, or the best point reached, or NaN, as the status says.
        value: $f(x)$.
        residual: $\|g\|_*$ of the step that gave x, in the metric of that step.
        iterations: The steps taken. As in the paper, the opening step of a run is not counted; nor
            is a trial step that was rejected.
        restarts: How many times the momentum was dropped.
        trace: A [`Trace`][jaxfista.Trace] if one was asked for, else None.
        aux: With `has_aux`, what the function returns beside its value at x. Else None.
        dual: The multipliers $p$ of each `Composed` term, in the order written, so that
            $0 \in \nabla h + \partial g + \sum D^\top p$, where $g$ is the rest of the penalty.
    """

    x: Tree
    value: Array
    residual: Array
    iterations: Array
    restarts: Array
    trace: Trace | None
    _warm_start: WarmStart
    aux: Any = None
    dual: tuple[Array, ...] = ()
