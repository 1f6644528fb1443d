"""The Newton step on the active face of the penalty, for any prox.

Write x = prox(v) for steps 1/R, so that s = R(v − x) is a subgradient. Then x is a minimiser if
F = ∇h(x) + s is zero (Robinson's normal map). With J the Jacobian of the prox, a change u of v moves
x by Ju, and F by HJu + R(u − Ju). Conjugate gradients make JF zero, which is a symmetric system.

Here f is scaled so that x has length 1, in the norm of the Hessian's diagonal D.
"""

import jax.numpy as jnp
from jax import Array

from jaxfista._base.tolerances import faintest_curvature, longest_newton_step
from jaxfista._jax import tree, vector
from jaxfista._jax.batching import highest, while_loop
from jaxfista._jax.node import Node, replace
from jaxfista._jax.scalars import one_kernel
from jaxfista._optimality.first_order import reciprocal
from jaxfista.smooth._curvature import Product


class Rounding(Node):
    """What rounding alone can produce."""

    slope: Array  # of f, along a direction of length 1
    subgradient: Array  # the same of Ψ alone
    cautious: Array  # Whether to stop at a direction that has nothing else.


class Notes(Node):
    """What conjugate gradients have met."""

    products: Array
    square: Array  # of the residual
    descent: Array  # −⟨F, Ju⟩, which is twice the fall of the quadratic model
    curvature: Array  # along the last direction
    met_flat: Array  # Some direction had neither curvature nor slope, beyond rounding.
    goes_on: Array


class NewtonStep(Node):
    """The state of conjugate gradients."""

    u: Array
    step: Array  # Ju
    residual: Array  # F
    direction: Array
    notes: Notes


def newton_step(
    J: Product,
    H: Product,
    metrics: tuple[Array, Array],
    residual: Array,
    subgradient: Array,
    rounding: Rounding,
    most: Array,
) -> NewtonStep:
    """Solve in the `metrics` R and D, with at `most` so many products.

    It stops early along a direction that curves down, or has no minimiser within reach.
    """
    R, D = metrics

    def advance(last: NewtonStep) -> NewtonStep:
        projected, old = J(last.residual), last.notes
        descent = -tree.weighted(reciprocal(D), projected)
        (square,) = tree.totals(tree.products(-projected, descent))
        beta = jnp.where(old.goes_on & ~_is_solved(square), square / old.square, 0)
        direction = vector.where(
            old.goes_on, tree.along(descent, beta, last.direction), last.direction
        )
        change = J(direction)
        image = tree.finite_part(H(change) + tree.weighted(R, direction - change))
        scaled = tree.weighted(D, change)
        pairs = (change, image), (change, scaled), (last.step, scaled), (subgradient, change)
        sums = tree.totals(*(tree.products(*pair) for pair in pairs))
        stride, notes = _stride(old, square, *sums, rounding, most)
        moved = tree.along((last.u, last.step, last.residual), stride, (direction, change, image))
        return NewtonStep(*moved, direction, notes)

    zeros, zero, no = vector.zeros_like(residual), jnp.zeros_like(rounding.slope), jnp.bool_(False)
    notes = Notes(jnp.int32(0), zero + jnp.inf, zero, zero, no, most > 0)
    first = NewtonStep(zeros, zeros, residual, zeros, notes)
    return while_loop(lambda last: highest(last.notes.goes_on), advance, first)


def _is_solved(square: Array) -> Array:
    """Say whether the residual could hide no long step, even at the faintest curvature."""
    return square <= (faintest_curvature(square) * longest_newton_step(square)) ** 2


@one_kernel
def _stride(
    old: Notes,
    square: Array,
    curved: Array,
    span: Array,
    overlap: Array,
    pull: Array,
    rounding: Rounding,
    most: Array,
) -> tuple[Array, Notes]:
    """Return how far to go along a direction, on which f has the slope −`square`.

    Its image in x has the squared length `span`, and Ψ has the slope `pull` along that.
    """
    length, solved = jnp.sqrt(span), _is_solved(square)
    longest = tree.epsilon(span) ** -0.5  # Beside such a stride, the earlier ones do not matter.
    is_long = ~(longest * curved > square * length)
    # The last stride is a Jacobi step, which serves an entry however little it weighs in the norm.
    stride = jnp.where(solved, 1, jnp.where(is_long, longest / length, square / curved))

    flat = ~solved & (abs(curved) <= faintest_curvature(span) * span)
    flat &= square <= rounding.slope * length
    # Where h is flat, the penalty moves x however weak it is, and its slope is far more exact.
    flat &= ~((abs(square + pull) < square / 4) & (square > rounding.subgradient * length))
    # Along a null direction the step so far is magnified rounding, and is taken back.
    null = flat & rounding.cautious
    descent = old.descent + jnp.where(null, 0, stride * square)
    stride = jnp.where(null, -overlap / span, stride)

    ends = solved | null | is_long | (old.products + 1 >= most)
    new = Notes(old.products + 1, square, descent, curved / span, old.met_flat | flat, ~ends)
    works = old.goes_on & (span > 0)
    return jnp.where(works, stride, 0), tree.select(works, new, replace(old, goes_on=works))
