"""The checked blocks that give the default its proved rate. docs/method.md has the proof.

Bare steps, a scale that shrinks and Newton steps are faster than anything that can be proved. So
each time the iterations double, a small share of them goes to textbook FISTA: every step is
checked, the scale only grows, and the runs double in length until f falls geometrically.
"""

import math
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxfista._jax import tree
from jaxfista._jax.node import Node, replace, static
from jaxfista._methods.control import Step, StepControl, growth
from jaxfista._methods.step import Move

SHARE = 64  # iterations for each step of a block, which costs as much as two or three bare ones
SHORTEST_BLOCK = 32  # steps. A shorter one would prove nothing.


class Safeguard(Node):
    """The block that is under way, or else the last one."""

    ended: Array  # the iteration at which the last whole one did
    left: Array  # steps
    length: Array  # n, of its runs
    fall: Array  # of f in the last run of that length
    scale: Array  # to go back to afterwards
    share: int = static()

    @classmethod
    def first(cls, share: int, dtype: DTypeLike) -> Self:
        """Return the state before any block."""
        zero, one = jnp.int32(0), jnp.ones((), dtype)
        return cls(jnp.int32(share * SHORTEST_BLOCK // 2), zero, zero, one, one, share)

    @property
    def is_on(self) -> Array:
        """Whether a block is under way."""
        return self.left > 0

    def is_due(self, iterations: Array) -> Array:
        """Say whether the iterations have doubled since the last whole block."""
        return iterations >> 1 >= self.ended

    def steps(self, iterations: Array) -> Array:
        """Return the length of a block that begins now."""
        return jax.lax.div(iterations, jnp.int32(self.share))

    def interrupted(self) -> Self:
        """Return the state after something else has moved x. A block must then begin again."""
        return replace(self, left=jnp.zeros_like(self.left))

    def overrule(
        self, old: StepControl, move: Move, new: StepControl, step: Step, iterations: Array
    ) -> tuple[Self, StepControl, Step]:
        """Return the outcome of a stretch, which by the usual rules would be `new` and `step`."""
        usual = self._opened(old, new, step, iterations + step.iterations)
        return tree.select(self.is_on, self._checked(old, move, iterations), usual)

    def _opened(
        self, old: StepControl, new: StepControl, step: Step, iterations: Array
    ) -> tuple[Self, StepControl, Step]:
        # It waits until there is no momentum to lose, but only until the iterations double again.
        at_rest = step.ends_run | (old.k == old.first_k)
        opens = self.is_due(jnp.where(at_rest, iterations, iterations >> 1))
        one, left = jnp.int32(1), self.steps(iterations)
        block = replace(self, left=left, length=one, fall=jnp.inf, scale=new.scale)
        control = replace(new.restarted(opens), scale=jnp.ones_like(new.scale), steps=one)
        opened = block, control, replace(step, ends_run=opens)
        return tree.select(opens, opened, (self, new, step))

    def _checked(
        self, old: StepControl, move: Move, iterations: Array
    ) -> tuple[Self, StepControl, Step]:
        accepted, advanced, left = move.descends, old.advanced(move), self.left - 1
        complete, fall = accepted & (old.k >= self.length), -advanced.offset
        slow = complete & (fall > self.fall / math.e)
        length = jnp.where(slow, 2 * self.length, self.length)
        fall = jnp.where(slow, jnp.inf, jnp.where(complete, fall, self.fall))

        ends = complete | ~accepted | (left == 0)
        scale = jnp.where(accepted, old.scale, old.scale * growth(move, old))
        control = tree.select(accepted, advanced, old).restarted(ends)
        control = replace(control, scale=jnp.where(left == 0, self.scale, scale), steps=old.steps)
        ended = jnp.where(left == 0, iterations, self.ended)
        block = replace(self, ended=ended, left=left, length=length, fall=fall)
        return block, control, Step.of(old, accepted, ends)
