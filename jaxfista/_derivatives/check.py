"""The verdict on a derivative: every rule solves its linear system here, or gets NaN.

A rule gives the true system, and any method that roughly solves it. Iterative refinement applies
that method to the true residual, again and again. The error is then at most the residual times the
norm of the inverse, if the method has measured that. It is also about as large as the last
correction, which shows how much the system magnifies the rounding of its own products.
"""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxfista._base.input import cast
from jaxfista._base.tolerances import derivative_aim, derivative_guarantee
from jaxfista._jax import tree, vector
from jaxfista._jax.batching import highest, while_loop
from jaxfista._jax.node import Node, replace
from jaxfista._jax.scalars import one_kernel
from jaxfista._linear.conjugate import Product

_MOST_ROUNDS = 40  # enough to reach the aim at the slowest rate that a method is kept for
_PROGRESS = 0.9  # Corrections that shrink more slowly than this are rounding.
_CAUTION = 8  # The residual that is left may hide so many times more error than the last did.
_DRIFT = 10  # The true residual may be this many times that which a method keeps track of.


class Correction(Node):
    """What a method makes of a residual."""

    step: Array  # NaN if it has failed
    whole: Array  # The step misses no direction, so that its size tells the error.
    gain: Array | float = jnp.inf  # the norm of the inverse
    flat: Any = 0.0  # the part of the residual that lies where there is no curvature


class Standard(Node):
    """The relative error at which to stop, and the most that passes."""

    aim: Any
    guarantee: Any
    loose: Any = 0.0  # a residual that passes whatever the error, because the user asked no more
    norm: Any = 1.0  # of the system, roughly

    @classmethod
    def of(cls, like: Array, tol: float | None = None, usual: float = 0.0) -> Self:
        """Return the default, unless the user's `tol` is above the `usual` one."""
        loose = tol if tol is not None and tol > usual else 0.0
        return cls(derivative_aim(like), derivative_guarantee(like), loose)


class _Estimate(Node):
    rounds: Array
    error: Array  # relative, as the next is
    change: Array
    miss: Array  # the length of the residual
    gain: Array  # the largest so far
    goes_on: Array


class Refinement(Node):
    """The state between two corrections."""

    answer: Array
    residual: Array
    estimate: _Estimate

    @property
    def is_first(self) -> Array:
        """Whether the residual is still the right-hand side, whose largest entry is 1."""
        return self.estimate.rounds == 0

    def tol(self, first: Any, later: Any) -> Array:
        """Return the share of the residual that a Krylov method may leave.

        Rounding in a long answer can outweigh the right-hand side, and must not hide that.
        """
        return jnp.where(self.is_first, first, later / jnp.maximum(self.estimate.miss, 1))


def solve_checked(
    product: Product,
    correct: Callable[[Refinement], Correction],
    rhs: Array,
    rows: Any,
    parts: list[Any],
    standard: Standard,
) -> Array:
    """Return the answer, or NaN.

    Each of the `parts` is a mask of the answer, and is judged beside its own size or that of the
    right-hand side over the system's norm. `rows` masks the equations that they depend on.
    """
    size = tree.peak(rhs)  # Squares of tiny or huge cotangents must stay in range.
    rhs = rhs / jnp.where(size == 0, 1, size)

    def refine(last: Refinement) -> Refinement:
        found = correct(last)
        answer = last.answer + found.step
        residual = rhs - product(answer)
        sums = tree.totals(
            *(vector.where(rows, v**2, 0) for v in (rhs, residual - found.flat)),
            *(vector.where(part, v**2, 0) for part in parts for v in (answer, found.step)),
        )
        numbers = cast((found.gain, standard), size.dtype)
        estimate, kept = _judged(last.estimate, sums, found.whole, *numbers)
        # A member of a batch that has ended leaves its method nothing to do.
        residual = vector.where(estimate.goes_on, residual, 0)
        return Refinement(vector.where(kept, answer, last.answer), residual, estimate)

    unknown, zero = jnp.full_like(size, jnp.inf), jnp.zeros_like(size)
    estimate = _Estimate(jnp.int32(0), unknown, unknown, unknown, zero, size > 0)
    first = Refinement(vector.zeros_like(rhs), rhs, estimate)
    last = while_loop(lambda last: highest(last.estimate.goes_on), refine, first)
    passes = (last.estimate.error <= standard.guarantee) | (size == 0)
    return tree.nan_unless(passes, size * last.answer)


@one_kernel
def _judged(
    last: _Estimate, squares: list[Array], whole: Array, gain: Array, standard: Standard
) -> tuple[_Estimate, Array]:
    """Return the estimate after a correction, and whether to keep that."""
    asked, miss, *norms = map(jnp.sqrt, squares)
    # A correction shows the error before it. What is left has shrunk about as the residual has.
    left = jnp.where(whole & (last.rounds > 0), jnp.fmin(_CAUTION * miss / last.miss, 1), jnp.nan)
    error = change = jnp.zeros_like(miss)
    gain = jnp.maximum(gain, last.gain)
    for length, step in zip(norms[::2], norms[1::2], strict=True):
        size = jnp.maximum(length, asked / standard.norm)
        bound = jnp.nan_to_num(jnp.fmin(gain * miss, left * step), nan=jnp.inf, posinf=jnp.inf)
        error = jnp.maximum(error, jnp.where(size == 0, 0, bound / size))
        change = jnp.maximum(change, step / size)
    error = jnp.where((standard.loose > 0) & (miss <= _DRIFT * standard.loose * asked), 0, error)
    kept, slows = last.goes_on & jnp.isfinite(miss), ~(change < _PROGRESS * last.change)
    ends = (error <= standard.aim) | (slows & (last.rounds > 1)) | (last.rounds == _MOST_ROUNDS)
    new = _Estimate(last.rounds + 1, error, change, miss, gain, ~ends)
    return tree.select(kept, new, replace(last, goes_on=kept)), kept
