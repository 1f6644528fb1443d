"""A loss on each row of a prediction z, and the weights with which the rows are summed."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._base.traits import SmoothTraits
from jaxfista._jax import tree
from jaxfista._jax.node import replace, static
from jaxfista._linear import by_row
from jaxfista.smooth import _remainders
from jaxfista.smooth._base import Smooth


class RowLoss(Smooth):
    """Σᵢ sᵢ·loss(zᵢ, targetᵢ).

    A subclass gives the loss, and whatever else it can compute better than from that.
    """

    target: Array
    sample_weight: Array | None
    reduction: str = static()
    offset: Array | None = dataclasses.field(default=None, kw_only=True)
    _factor: Array | None = dataclasses.field(default=None, kw_only=True)

    _traits = SmoothTraits(convex=True, linear_cache=True)

    def _loss(self, z: Array) -> Array:
        raise NotImplementedError

    def _slope(self, z: Array) -> Array:
        return jax.grad(lambda z: jnp.sum(self._loss(z)))(z)

    def _second_derivative(self, z: Array) -> Array:
        return jax.grad(lambda z: jnp.sum(self._slope(z)))(z)

    def _curvature(self, z: Array) -> Array:
        """Return the curvature that a metric should allow for."""
        return jnp.abs(self._second_derivative(z))

    def _remainder(self, z: Array, step: Array) -> Array:
        """Return loss(z + step) − loss(z) − slope(z)·step, free of cancellation."""
        end, slope = z + step, self._slope(z)
        secant = (self._slope(end) - slope) * step
        return _remainders.of_any(
            self._loss(end),
            self._loss(z),
            slope * step,
            secant,
            convex=self._traits.taken_as_convex,
        )

    def _conjugate(self, slope: Array) -> Array:
        """Return the loss's convex conjugate, at a slope between zero and one that it has."""
        raise TypeError(
            "`smooth` has no conjugate in closed form, and so no duality gap. Rely on `converged`."
        )

    @property
    def _curvature_bound(self) -> float | None:
        """The largest curvature that the loss has anywhere, if there is one."""
        return None

    @property
    def _weighs_entries(self) -> bool:
        return self.sample_weight is not None and self.sample_weight.ndim > 1

    def _weights(self) -> Array:
        """Return sᵢ, the weight of each row, or each entry, in the sum."""
        weights = self.sample_weight
        if weights is None:
            weights = jnp.ones(len(self.target), tree.real_dtype(self.target))
        if self.reduction == "mean":
            weights = weights / (jnp.sum(weights) / math.prod(weights.shape[1:]))
        return weights if self._factor is None else self._factor * weights

    def _shares(self) -> Array:
        """Return the share of the weight that each row has."""
        weights = replace(self, _factor=None)._weights()
        return jnp.sum(weights, tuple(range(1, weights.ndim))) / jnp.sum(weights)

    def _used(self, rows: Array, otherwise: Any = 1) -> Array:
        """Replace the rows of weight zero, which may hold anything, by what most losses accept."""
        if self.sample_weight is None:
            return rows
        return jnp.where(by_row(self.sample_weight == 0, rows), otherwise, rows)

    def _weighted(self, rule: Callable[..., Array], *images: Array) -> Array:
        """Return sᵢ·rule(term, *images) for each row."""
        if self.sample_weight is None:
            rows = rule(self, *images)
            rows = rows * (1 / len(rows)) if self.reduction == "mean" else rows
            return rows if self._factor is None else tree.times(self._factor, rows)
        rows = rule(replace(self, target=self._used(self.target)), *map(self._used, images))
        rows = self._used(rows, 0)
        weights = by_row(self._weights(), rows)
        return _with_influence(
            tree.times(weights, rows), weights, jax.lax.stop_gradient(rule(self, *images))
        )


@jax.custom_jvp
def _with_influence(weighted: Array, weights: Array, rows: Array) -> Array:
    """Return `weighted`, and give a weight of zero the derivative `rows`, where that is finite."""
    return weighted


@functools.partial(_with_influence.defjvp, symbolic_zeros=True)
def _with_influence_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (weighted, weights, rows), (change, d_weights, _) = primals, tangents
    change = change if tree.moves(change) else jnp.zeros_like(weighted)
    if tree.moves(d_weights):
        influence = tree.times(d_weights, jnp.where(jnp.isfinite(rows), rows, 0))
        change = jnp.where(weights == 0, influence, change)
    return _with_influence(*primals), change
