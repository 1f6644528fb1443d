"""A quadratic that agrees with h at an anchor, and whose Hessian is cheaper to multiply by.

The value and gradient at the anchor are exact. So the Hessian's rounding costs an error only in
proportion to the distance from there, which vanishes as the anchor is moved up.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._base.traits import SmoothTraits
from jaxfista._jax import tree
from jaxfista._jax.node import replace
from jaxfista._jax.slices import where_needed
from jaxfista._linear import Dense, Matrix, by_row
from jaxfista._problem.problem import ProxProblem
from jaxfista.smooth._oracle import Point
from jaxfista.smooth._quadratic import Hessian, QuadraticForm
from jaxfista.smooth._rows import RowSum

# From least squares and its metric, to its Hessian.
HessianForm: TypeAlias = Callable[[RowSum, Array], Hessian]

_FLOAT32_ERROR = 16 * float(jnp.finfo(jnp.float32).eps)  # of a product with a long row


def expanded(
    problem: ProxProblem, point: Point, gradient: Array, hessian: Hessian
) -> tuple[ProxProblem, Point]:
    """Return the problem with h expanded at a point, and that point as the expansion caches it."""
    traits = SmoothTraits(quadratic=True, convex=True, has_minimum=True, linear_cache=True)
    value = jax.lax.stop_gradient(problem.smooth.value(point))
    smooth = QuadraticForm(traits, hessian, gradient, value, point.x)
    return replace(problem, smooth=smooth), Point(point.x, jnp.zeros_like(point.x))


def gram(term: RowSum, metric: Array) -> Hessian:
    """Return the Gram matrix: one small product an iteration, not two."""
    A, weights = term.matrix, term.loss._weights()
    if term.loss.sample_weight is None and isinstance(A, Dense):
        return Hessian(weights[0] * tree.matmul(A.array.T, A.array))
    # In slices, or each member of a batch with its own weights would get its own copy of A.
    blank = jnp.zeros(2 * A.shape[1:], weights.dtype)
    return Hessian(where_needed(True, _weighted_gram, (A, weights), blank, numbers=A.cost))


def _weighted_gram(data: tuple[Matrix, Array], _: Array) -> Array:
    return data[0].gram(data[1])


def through_float32(term: RowSum, metric: Array) -> Hessian:
    """Multiply through a float32 copy of a float64 A, which is half as much to read."""
    assert isinstance(term.A, Dense)
    units = jnp.sqrt(metric.reshape(len(metric), -1)[:, 0])
    scaled = term.A.array * jnp.outer(jnp.sqrt(term.loss._weights()), 1 / units)
    return _Float32Hessian(scaled.astype(jnp.float32), by_row(units, metric))


class _Float32Hessian(Hessian):
    units: Array  # which keep the columns of that copy, P, in range

    @property
    def error(self) -> float:
        return _FLOAT32_ERROR

    def times(self, d: Array) -> Array:
        A, size = Dense(self.P), tree.peak(self.units * d)
        unit = (self.units * d * (1 / jnp.where(size > 0, size, 1))).astype(jnp.float32)
        return size * self.units * A.adjoint(A.apply(unit), unit).astype(d.dtype)

    def diagonal(self, x: Array) -> Array:
        return self.units**2 * by_row(jnp.sum(self.P**2, axis=0), x).astype(x.dtype)
