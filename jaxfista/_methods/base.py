"""What the driver asks of a method, and what a method hands back."""

import enum
from typing import Generic, Self, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxfista._base.solution import Trace
from jaxfista._jax import tree
from jaxfista._jax.node import Node, replace, static

T = TypeVar("T", contravariant=True)  # a method's task
S = TypeVar("S")  # its own state
P = TypeVar("P")  # its point
N = TypeVar("N")  # its notes on the way there

LONGEST_ROUND = 2**27  # steps, so that counts stay within 32 bits
NOISY = 64  # A residual within so many roundings may be nothing else.
_CLEAR_FALL = 0.9  # A residual has fallen once it is below this share of the last.
_LEAST_WAIT = 16  # steps for that, however few came before


class Setting(Node):
    """What is known, while tracing, of how a solve will run."""

    shortcuts: bool = static(default=True)
    progress: bool = static(default=False)
    trace: int | None = static(default=None)  # its length
    spread: bool = static(default=False)  # over devices, between which gathering would move data
    batch: int = static(default=1)
    shares_matrix: bool = static(default=False)
    band: int | None = static(default=None)  # of a sparse QP's Hessian; zero if it is scattered
    compiles_fallback: bool = static(default=True)  # If not, a solve that needs it ends RUNNING.


class Halt(enum.IntEnum):
    """Why a method stopped before its round was over."""

    NONE = 0
    SETTLED = 1  # The residual is as small as was asked.
    MODEL_SPENT = 2  # An expansion is no longer accurate enough for so small a residual.
    MAX_ITER = 3
    STUCK = 4  # It can take no step that helps.
    LEVEL = 5  # The residual has stopped falling, near its rounding.

    def of(self, halt: Array) -> Array:
        """Say whether this is the reason."""
        return halt == self.value


def would_go_on(halt: Array) -> Array:
    """Say whether a method expects another round, unless the verdict is content."""
    return Halt.NONE.of(halt) | Halt.MODEL_SPENT.of(halt) | Halt.LEVEL.of(halt)


class Milestone(Node):
    """The last residual that was clearly the least, and the work that had been done by then."""

    residual: Array
    work: Array

    def is_passed(self, residual: Array) -> Array:
        """Say whether a residual is clearly lower."""
        return residual < _CLEAR_FALL * self.residual

    def after(self, passed: Array, residual: Array, work: Array) -> "Milestone":
        """Return the milestone after a residual that may have `passed` it."""
        return tree.select(passed, Milestone(residual, work), self)

    def has_waited(self, work: Array, factor: float) -> Array:
        """Say whether the work has since grown by this factor."""
        return work.astype("f4") >= factor * self.work.astype("f4") + _LEAST_WAIT


class Tally(Node):
    """The work of all methods so far."""

    iterations: Array
    restarts: Array
    trace: Trace | None

    @classmethod
    def blank(cls, length: int | None, dtype: DTypeLike) -> Self:
        """Return the tally of no work, with room for a trace of that length."""
        if length is None:
            return cls(jnp.int32(0), jnp.int32(0), None)
        series = jnp.full(length, jnp.nan, dtype)
        return cls(jnp.int32(0), jnp.int32(0), Trace(series, series, jnp.zeros(length, bool)))

    def recorded(self, wanted: Array | bool, **entries: ArrayLike) -> Self:
        """Return the tally with these entries for the latest iteration, if they are `wanted`."""
        if self.trace is None:
            return self
        index = jnp.where(
            wanted & (self.iterations > 0), self.iterations - 1, len(self.trace.value)
        )
        for name, entry in entries.items():
            entries[name] = getattr(self.trace, name).at[index].set(entry, mode="drop")
        return replace(self, trace=replace(self.trace, **entries))


class Attempt(Node, Generic[P, N]):
    """What a method hands back: a point, and what it observed on the way there."""

    point: P
    tally: Tally
    notes: N


class Turn(Node, Generic[S, P, N]):
    """An attempt, and the state that its method keeps between rounds."""

    state: S
    attempt: Attempt[P, N]


class Method(Node, Generic[T, S, P, N]):
    """A way to improve a point."""

    # The numbers that each member of a batch needs, if they should be taken a few at a time.
    workspace: int | None = static(default=None, kw_only=True)

    has_one_turn = False  # Such a route, on its own, needs neither a loop nor a branch.

    def begin(self, task: T, attempt: Attempt[P, N]) -> S:
        """Return the state before its first turn."""
        raise NotImplementedError

    def advance(self, task: T, turn: Turn[S, P, N], resumes: Array) -> Turn[S, P, N]:
        """Work for a round. If it `resumes`, it also had the last turn."""
        raise NotImplementedError

    def gives_up(self, turn: Turn[S, P, N]) -> Array:
        """Say whether, as the route, it cannot go on from here."""
        return jnp.bool_(False)

    def is_due(self, turn: Turn[S, P, N]) -> Array:
        """Say whether, as the fallback, it should take over from a route that could go on."""
        return jnp.bool_(False)

    def is_owed(self, turn: Turn[S, P, N]) -> Array:
        """Say whether it must have the next turn, for the sake of its proved rate."""
        return jnp.bool_(False)
