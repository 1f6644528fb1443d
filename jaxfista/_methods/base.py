"""What the driver asks of a method, and what a method hands back."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxfista._base.solution import Trace
from jaxfista._jax.node import Node, replace, static

LONGEST_ROUND = 2**27  # steps, so that counts stay within 32 bits


class Setting(Node):
    """What is known, while tracing, of how a solve will run."""

    shortcuts: bool = static(default=True)
    progress: bool = static(default=False)
    trace: int | None = static(default=None)  # its length
    spread: bool = static(default=False)  # over devices, between which gathering would move data
    batch: int = static(default=1)
    shares_matrix: bool = static(default=False)
    compiles_fallback: bool = static(default=True)  # If not, a solve that needs it ends RUNNING.


class Tally(Node):
    """The work of all methods so far."""

    iterations: Array
    restarts: Array
    trace: Trace | None

    @classmethod
    def blank(cls, length: int | None = None, dtype: Any = None) -> Self:
        """Return the tally of no work, with room for a trace of that length."""
        if length is None:
            return cls(jnp.int32(0), jnp.int32(0), None)
        series = jnp.full(length, jnp.nan, dtype)
        return cls(jnp.int32(0), jnp.int32(0), Trace(series, series, jnp.zeros(length, bool)))

    def recorded(self, wanted: Any, **entries: Any) -> Self:
        """Return the tally with these entries for the latest iteration, if they are `wanted`."""
        if self.trace is None:
            return self
        wanted &= self.iterations > 0
        index = jnp.where(wanted, self.iterations - 1, len(self.trace.value))
        for name, entry in entries.items():
            entries[name] = getattr(self.trace, name).at[index].set(entry, mode="drop")
        return replace(self, trace=replace(self.trace, **entries))


class Attempt(Node):
    """What a method hands to the verdict: a point, and what it observed on the way there."""

    point: Any
    tally: Tally
    notes: Any


class Turn(Node):
    """An attempt, and the state that only its method reads."""

    state: Any
    attempt: Attempt


class Method(Node):
    """A way to improve a point."""

    # The numbers that each member of a batch needs, if they should be taken a few at a time.
    workspace: int | None = static(default=None, kw_only=True)

    has_one_turn = False  # Such a route, on its own, needs neither a loop nor a branch.

    def begin(self, task: Any, attempt: Attempt) -> Any:
        """Return the state before its first turn."""
        raise NotImplementedError

    def advance(self, task: Any, turn: Turn, resumes: Array) -> Turn:
        """Work for a round. If it `resumes`, it also had the last turn."""
        raise NotImplementedError

    def gives_up(self, turn: Turn) -> Any:
        """Say whether, as the route, it cannot go on from here."""
        return False

    def is_due(self, turn: Turn) -> Any:
        """Say whether, as the fallback, it should take over from a route that could go on."""
        return False
