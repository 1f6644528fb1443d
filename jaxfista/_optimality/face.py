"""The Newton step on the active face of the penalty, for any prox.

Write x = prox(v) for steps 1/R, so that s = R(v − x) is a subgradient. Then x is a minimiser if
F = ∇h(x) + s is zero (Robinson's normal map). With J the Jacobian of the prox, a change u of v
moves x by Ju, and F by HJu + R(u − Ju). Conjugate gradients make JF zero: a symmetric system.

Here f is scaled so that x has length 1, in the norm of the Hessian's diagonal D.
"""

import functools
from typing import NamedTuple, Self, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxfista._base.tolerances import faintest_curvature, negligible_slope
from jaxfista._jax import tree
from jaxfista._jax.batching import highest, only_where, while_loop
from jaxfista._jax.node import Node, replace
from jaxfista._jax.scalars import one_kernel
from jaxfista._linear import conjugate
from jaxfista._linear.conjugate import Product
from jaxfista._optimality.first_order import reciprocal

_BISECTIONS = 40  # of the logarithm of a step's length, which is enough for float64


def longest_stretch(like: Array) -> float:
    """Return the most by which steps 1/R may exceed 1/D. They magnify rounding by as much."""
    return tree.epsilon(like) ** (-1 / 3)


def negligible_stray(like: Array) -> float:
    """Return how far from the face such steps take x, at a slope that does not matter."""
    return longest_stretch(like) * negligible_slope(like)


class Linearised(NamedTuple):
    """The prox, and its linearisation at v."""

    prox: Product
    v: Array
    x: Array  # prox(v)
    J: Product
    R: Array
    D: Array
    slack: Array  # by how much the prox may be off

    def change(self, H: Product, u: Array, step: Array) -> Array:
        """Return that of F, for `step` = Ju. An entry on a bound may have infinite curvature."""
        return tree.finite_part(H(step) + tree.weighted(self.R, u - step))


class Allowance(Node):
    """What conjugate gradients may take, and the slope that rounding alone can produce."""

    products: Array
    noise: Array  # of f, along a direction of length 1
    cautious: Array  # Whether to stop at a flat direction.


class Notes(conjugate.Scalars):
    """What they have met."""

    descent: Array  # −⟨F, Ju⟩, which is twice the fall of the quadratic model
    curvature: Array  # along the last direction
    met_flat: Array  # Some direction had neither curvature nor slope, beyond rounding.


NewtonStep: TypeAlias = conjugate.Recurrence[Notes]


def newton_step(face: Linearised, H: Product, F: Array, allowance: Allowance) -> NewtonStep:
    """Solve for the step, or find a direction along which the model has no minimiser in reach."""

    def rule(
        old: Notes, square: Array, step: Array, image: Array, so_far: Array
    ) -> tuple[Array, Notes]:
        scaled = tree.weighted(face.D, step)
        pairs = (step, image), (step, scaled), (so_far, scaled)
        sums = tree.totals(*(tree.products(*pair) for pair in pairs))
        return _stride(old, square, sums, allowance)

    zero, no = jnp.zeros_like(allowance.noise), jnp.bool_(False)
    enough = zero + negligible_slope(zero) ** 2
    first = Notes(jnp.int32(0), zero + jnp.inf, enough, allowance.products > 0, zero, zero, no)
    precondition = functools.partial(tree.weighted, reciprocal(face.D))
    change = functools.partial(face.change, H)
    return conjugate.iterate(face.J, change, precondition, F, rule, first)


@one_kernel
def _stride(
    old: Notes, square: Array, sums: list[Array], allowance: Allowance
) -> tuple[Array, Notes]:
    """Return how far to go along a direction, on which f has the slope −`square`.

    Its image in x has the squared length `span`, and that `overlap` with the step so far.
    """
    curved, span, overlap = sums
    length, solved = jnp.sqrt(span), square <= old.enough
    longest = tree.epsilon(span) ** -0.5  # Beside such a stride, the earlier ones do not matter.
    is_long = ~(longest * curved > square * length)
    # The last stride is a Jacobi step, which serves an entry however little it weighs in the norm.
    stride = jnp.where(solved, 1, jnp.where(is_long, longest / length, square / curved))

    flat = ~solved & (abs(curved) <= faintest_curvature(span) * span)
    flat &= square <= allowance.noise * length
    # Along a null direction the step so far is magnified rounding, and is taken back.
    null = flat & allowance.cautious
    descent = old.descent + jnp.where(null, 0, stride * square)
    stride = jnp.where(null, -overlap / span, stride)

    ends = solved | null | is_long | (old.products + 1 >= allowance.products)
    seen = descent, curved / span, old.met_flat | flat
    new = Notes(old.products + 1, square, old.enough, ~ends, *seen)
    works = old.goes_on & (span > 0)
    return jnp.where(works, stride, 0), tree.select(works, new, replace(old, goes_on=works))


class Length(Node):
    """Sums over a whole step."""

    square: Array
    hidden: Array  # the square of the step that rounding in the prox could hide
    pull: Array  # the slope of Ψ along it
    pull_terms: Array  # the sum of the sizes of that slope's terms

    @classmethod
    def of(cls, face: Linearised, found: NewtonStep, x: Array, subgradient: Array) -> Self:
        """Take them."""
        hidden = tree.squares(tree.epsilon(x) / 2 * face.R * abs(x), reciprocal(face.D))
        pull = tree.products(subgradient, found.step)
        return cls(*tree.totals(tree.squares(found.step, face.D), hidden, pull, abs(pull)))


class Bracket(Node):
    """The share α of a step that is taken, and those between which its first kink lies."""

    alpha: Array
    low: Array
    high: Array
    strayed: Array  # the squared distance from the face at α
    trials: Array
    goes_on: Array


class Landing(Node):
    """Where a step ends."""

    x: Array
    v: Array
    bracket: Bracket


def path_search(
    face: Linearised, x: Array, found: NewtonStep, reach: Array, room: Array
) -> Landing:
    """Follow prox(v + α·dv) from x up to α = `reach`, or else to just beyond the first kink.

    Its squared distance from the face may be α·`room`. The search is Ralph's (1994).
    """
    # Off the face, v changes so that the subgradient balances the gradient.
    dv = found.u - tree.weighted(reciprocal(face.R), found.residual - face.J(found.residual))
    v, start = face.v + (x - face.x), face.x + face.J(x - face.x)

    def bisect(last: Landing) -> Landing:
        alpha = last.bracket.alpha
        new = face.prox(moved := tree.along(v, alpha, dv))
        (strayed,) = tree.totals(tree.squares(new - tree.along(start, alpha, found.step), face.D))
        landing = Landing(new, moved, _narrowed(last.bracket, strayed, room, face.slack))
        return only_where(last.bracket.goes_on, landing, last)

    first = Bracket(reach, tree.epsilon(x) * reach, reach, reach, jnp.int32(0), reach > 0)
    return while_loop(lambda last: highest(last.bracket.goes_on), bisect, Landing(x, v, first))


@one_kernel
def _narrowed(old: Bracket, strayed: Array, room: Array, slack: Array) -> Bracket:
    excess = strayed / (old.alpha * room + slack**2)
    fits, trials = excess <= 1, old.trials + 1
    low, high = jnp.where(fits, old.alpha, old.low), jnp.where(fits, old.high, old.alpha)
    ends = (fits & ((trials == 1) | (excess > 1 / 4))) | (trials == _BISECTIONS) | jnp.isnan(excess)
    alpha = jnp.where(ends, old.alpha, jnp.sqrt(low) * jnp.sqrt(high))
    return Bracket(alpha, low, high, strayed, trials, ~ends)
