"""The one form into which every sum of entrywise penalties is brought."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._base.input import Checks
from jaxfista._base.traits import PenaltyTraits
from jaxfista._jax import tree
from jaxfista._jax.node import replace
from jaxfista._jax.tree import Tree, multiple
from jaxfista.prox._base import Penalty, on_rows


class Piece(NamedTuple):
    """For each entry, an interval on which the penalty less its curvature is linear."""

    slope: Array
    low: Array
    high: Array


class Piecewise(Penalty):
    """Σᵢ (right·xᵢ if xᵢ > 0 else left·xᵢ) + ½ curvature·xᵢ², with lower ≤ x ≤ upper.

    A field has the structure of x, or is None and costs nothing. The slopes may be infinite. For a
    complex entry, `right` weighs the modulus.
    """

    left: Tree = None
    right: Tree = None
    curvature: Tree = None
    lower: Tree = None
    upper: Tree = None

    separable = True
    _summands = ()  # Sums are formed before fitting, when only the empty penalty has this form.

    def prox(self, v: Tree, step: Tree) -> Tree:
        return self._proximal(_threshold, v, jax.tree.broadcast(step, v))

    def _prox(self, v: Tree, steps: Tree) -> Tree:
        return self._proximal(_threshold_by_clipping, v, jax.tree.broadcast(steps, v))

    def _proximal(self, threshold: Callable[..., Array], v: Tree, steps: Tree) -> Tree:
        if self.right is not None:
            v = jax.tree.map(functools.partial(_shrink, threshold), v, steps, self.left, self.right)
        if self.curvature is not None:
            v = jax.tree.map(
                lambda a, s, c: tree.times(1 / (1 + s * c), a), v, steps, self.curvature
            )
        if self.lower is not None:
            v = jax.tree.map(_clip, v, self.lower, self.upper)
        return v

    def tilted(self, v: Tree, slope: Tree, steps: Tree) -> Tree:
        """Return the prox of Ψ − ⟨slope, ·⟩ at a real v."""
        if self.right is None:
            return self.prox(optax.tree.add(v, tree.weighted(steps, slope)), steps)
        # Adding a large slope to v, only to take it off again, would round v away.
        left, right = (jax.tree.map(operator.sub, side, slope) for side in (self.left, self.right))
        return replace(self, left=left, right=right)._prox(v, steps)

    def pull(self, base: Tree, offset: Tree, y: Tree, metric: Tree) -> Tree:
        """Return metric·(v − prox(v)) − y at a real v = base + offset + y/metric, with no
        cancellation.
        """

        def beyond(level: Tree) -> Tree:
            return jax.tree.map(lambda r, a, b, d: r * ((a - b) + d), metric, base, level, offset)

        whole, pull = beyond(tree.fill(base, 0)), jax.tree.map(jnp.negative, y)
        if self.right is not None:
            slopes = (optax.tree.sub(side, y) for side in (self.left, self.right))
            pull = jax.tree.map(_clip, whole, *slopes)
        if self.curvature is not None:
            pull = jax.tree.map(
                lambda s, a, c, r: s + c / (c + r) * (a - s), pull, whole, self.curvature, metric
            )
        if self.lower is not None:
            pull = jax.tree.map(_clip, pull, beyond(self.upper), beyond(self.lower))
        return pull

    def value(self, x: Tree) -> Array:
        value = jnp.zeros((), tree.real_dtype(x))
        if self.right is not None:
            value += tree.total(_kinked, x, self.left, self.right)
        if self.curvature is not None:
            value += tree.total(lambda a, c: c * tree.product(a, a), x, self.curvature) / 2
        return value

    def _checks(self, x: Tree) -> Checks:
        if self.lower is None:
            return []
        if tree.is_complex(x):
            raise TypeError("`penalty` has bounds, but x is complex and has no order.")
        return box_checks(self.lower, self.upper)

    @property
    def _traits(self) -> PenaltyTraits:  # type: ignore[override]
        # A slope may be infinite.
        return PenaltyTraits(unconstrained=self.lower is None and self.right is None)

    def mapped(self, change: Callable[[Tree], Tree]) -> Self:
        """Change each field that it has."""
        return replace(self, **{k: change(own) for k, own in vars(self).items() if own is not None})

    def change(self, x: Tree, before: Tree) -> Tree:
        """Return summands of Ψ(x) − Ψ(before), free of cancellation."""
        summands = []
        if self.right is not None:
            summands.append(jax.tree.map(_kinked_change, x, before, self.left, self.right))
        if self.curvature is not None:
            summands.append(jax.tree.map(_curved_change, x, before, self.curvature))
        return summands

    def joined(self, other: "Piecewise") -> "Piecewise":
        """Return the sum of the two."""

        def merge(combine: Callable[..., Any], mine: Tree, theirs: Tree) -> Tree:
            if mine is None or theirs is None:
                return theirs if mine is None else mine
            return jax.tree.map(combine, mine, theirs)

        return Piecewise(
            merge(operator.add, self.left, other.left),
            merge(operator.add, self.right, other.right),
            merge(operator.add, self.curvature, other.curvature),
            merge(jnp.maximum, self.lower, other.lower),
            merge(jnp.minimum, self.upper, other.upper),
        )

    def _times(self, factor: Array) -> "Piecewise":
        weights = Piecewise(self.left, self.right, self.curvature)
        weights = jax.tree.map(lambda weight: multiple(factor, weight), weights)
        return replace(weights, lower=self.lower, upper=self.upper)

    @property
    def _empties_rows(self) -> bool:  # type: ignore[override]
        return self.right is not None

    def _rows(self, indices: Array, x: Array) -> Self:
        return on_rows(self, indices, x)

    def piece(self, x: Array, gradient: Array) -> Piece:
        """Return the piece that holds x. At a kink, it is the one that `gradient` pulls towards."""
        slope, low, high = jnp.zeros_like(x), jnp.full_like(x, -jnp.inf), jnp.full_like(x, jnp.inf)
        if self.right is not None:
            kink, up = self.left < self.right, jnp.where(x == 0, -gradient > self.right, x > 0)
            slope = jnp.where(up, self.right, self.left)
            low, high = jnp.where(kink & up, 0, low), jnp.where(kink & ~up, 0, high)
        if self.lower is not None:
            low, high = jnp.maximum(low, self.lower), jnp.minimum(high, self.upper)
        return Piece(slope, low, high)


def box_checks(lower: Tree, upper: Tree, names: str = "`lower` must not exceed `upper`") -> Checks:
    """Require bounds to leave room for a point. NaN fails."""
    usable = tree.every(lambda a, b: (a <= b) & (a < jnp.inf) & (b > -jnp.inf), lower, upper)
    return [(f"The box is empty or NaN: {names} anywhere.", usable)]


# These choose with `where`, because `maximum` and `clip` split a derivative at a tie, and each
# comparison is written so that a NaN comes through.


def _shrink(
    threshold: Callable[..., Array], v: Array, step: Array, left: Array, right: Array
) -> Array:
    if jnp.iscomplexobj(v):
        high = multiple(step, right)
        modulus = tree.safe_sqrt(tree.product(v, v))
        dropped = (modulus <= high) & (high > 0)
        kept = 1 - jnp.where(dropped, 0, high) / jnp.where(modulus == 0, 1, modulus)
        return jnp.where(dropped, 0, tree.times(kept, v))
    return threshold(v, step, left, right)


def _threshold(v: Array, step: Array, left: Array, right: Array) -> Array:
    low, high = multiple(step, left), multiple(step, right)
    return jnp.where((low <= v) & (v <= high) & (low < high), 0, v - jnp.where(v > high, high, low))


@jax.custom_jvp
def _threshold_by_clipping(v: Array, step: Array, left: Array, right: Array) -> Array:
    """Return the same for a positive step. It is a third as much code, in many of our kernels."""
    cut = jnp.clip(v, step * left, step * right)
    return jnp.where(v == cut, 0, v - cut)  # A fused multiplication could round v − v to no zero.


_threshold_by_clipping.defjvp(functools.partial(jax.jvp, _threshold))


def _clip(v: Array, lower: Array, upper: Array) -> Array:
    return jnp.where(v <= lower, lower, jnp.where(v >= upper, upper, v))


def _side(x: Array, left: Array, right: Array) -> Array:
    return jnp.where(x > 0, right, jnp.where(x < 0, left, 0))


def _kinked(x: Array, left: Array, right: Array) -> Array:
    x = tree.safe_sqrt(tree.product(x, x)) if jnp.iscomplexobj(x) else x
    return _side(x, left, right) * x


def _kinked_change(x: Array, before: Array, left: Array, right: Array) -> Array:
    if jnp.iscomplexobj(x):
        both = jnp.abs(x) + jnp.abs(before)
        return (
            _side(both, left, right)
            * tree.product(x - before, x + before)
            / jnp.where(both == 0, 1, both)
        )
    slope = _side(x, left, right)
    return slope * (x - before) + (slope - _side(before, left, right)) * before


def _curved_change(x: Array, before: Array, curvature: Array) -> Array:
    return curvature * tree.product(x - before, x + before) / 2
