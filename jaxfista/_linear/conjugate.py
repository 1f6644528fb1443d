"""Conjugate gradients: the one recurrence, and the textbook's rule for its strides.

The stopping test has a rule of its own, which keeps to a trust region.
"""

from collections.abc import Callable
from typing import Generic, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfista._base.input import cast
from jaxfista._jax import tree, vector
from jaxfista._jax.batching import highest, while_loop
from jaxfista._jax.node import Node
from jaxfista._jax.scalars import one_kernel

Product = Callable[[Array], Array]


class Scalars(Node):
    """The scalars that every rule keeps."""

    products: Array
    square: Array  # of the last residual, in the preconditioner's norm
    enough: Array  # for that
    goes_on: Array

    def beta(self, square: Array) -> Array:
        """Return the weight of the last direction in the next."""
        return jnp.where(self.goes_on & (square > self.enough), square / self.square, 0)


N = TypeVar("N", bound=Scalars)
# From the notes, the new square, Jd, its image and Ju so far, to the stride and the next notes.
Rule = Callable[[N, Array, Array, Array, Array], tuple[Array, N]]


class Recurrence(Node, Generic[N]):
    """The state between two products."""

    u: Array
    step: Array  # Ju
    residual: Array  # F
    direction: Array
    notes: N


def iterate(
    J: Product,
    change: Callable[[Array, Array], Array],
    precondition: Product,
    F: Array,
    rule: Rule[N],
    notes: N,
) -> Recurrence[N]:
    """Make JF zero, where u adds `change(u, Ju)` to F, and J times that is symmetric in u."""

    def advance(last: Recurrence[N]) -> Recurrence[N]:
        projected = J(last.residual)
        descent = -precondition(projected)
        (square,) = tree.totals(tree.products(-projected, descent))
        direction = tree.along(descent, last.notes.beta(square), last.direction)
        image = change(direction, step := J(direction))
        stride, notes = rule(last.notes, square, step, image, last.step)
        u, step, F = tree.along(
            (last.u, last.step, last.residual), stride, (direction, step, image)
        )
        return Recurrence(u, step, F, direction, notes)

    zeros = vector.zeros_like(F)
    first = Recurrence(zeros, zeros, F, zeros, notes)
    return while_loop(lambda last: highest(last.notes.goes_on), advance, first)


class TextbookScalars(Scalars):
    """What the textbook's rule has met. Lengths are in the preconditioner's norm."""

    span: Array  # the square of the last direction
    curvature: Array  # along it
    gain: Array  # the trace of the inverse on the directions so far, which bounds its norm there
    solved: Array


def conjugate_gradients(
    product: Product,
    rhs: Array,
    tol: ArrayLike,
    most: Array,
    *,
    precondition: Product = lambda v: v,
    flat: ArrayLike = 0.0,
) -> tuple[Array, TextbookScalars]:
    """Return a solution with this relative residual, or the best of at `most` so many products.

    They stop at a direction whose curvature is no more than `flat`.
    """
    tol, flat = cast((tol, flat), tree.real_dtype(rhs))

    def rule(
        old: TextbookScalars, square: Array, step: Array, image: Array, _: Array
    ) -> tuple[Array, TextbookScalars]:
        return _stride(old, square, tree.totals(step * image)[0], tol, flat, most)

    zero, no = jnp.zeros_like(tol), jnp.bool_(False)
    first = TextbookScalars(jnp.int32(0), zero + jnp.inf, zero, most > 0, zero, zero, zero, no)
    end = iterate(lambda u: u, lambda u, _: product(u), precondition, -rhs, rule, first)
    return end.u, end.notes


@one_kernel
def _stride(
    old: TextbookScalars, square: Array, curved: Array, tol: Array, flat: Array, most: Array
) -> tuple[Array, TextbookScalars]:
    enough = jnp.where(old.products == 0, tol**2 * square, old.enough)
    solved, span = square <= enough, square + old.beta(square) ** 2 * old.span
    is_curved, products = curved > flat * span, old.products + 1
    # What is left at the end may be rounding along a flat direction, which must not be magnified.
    stride = jnp.where(solved, jnp.minimum(square / curved, old.gain), square / curved)
    gain = jnp.where(solved, old.gain, old.gain + span / curved)
    goes_on = is_curved & ~solved & (products < most)
    new = TextbookScalars(products, square, enough, goes_on, span, curved / span, gain, solved)
    stride = jnp.where(old.goes_on & is_curved, stride, 0)
    return stride, tree.select(old.goes_on, new, old)
