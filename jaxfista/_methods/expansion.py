"""A quadratic that agrees with h at an anchor, and whose Hessian is cheaper to multiply by.

The value and gradient at the anchor are exact. So the Hessian's rounding costs an error only in
proportion to the distance from there, which vanishes as the anchor is moved up.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.node import Node
from jaxfista._jax.slices import where_needed
from jaxfista._jax.tree import Tree
from jaxfista._linear import Dense, by_row
from jaxfista.smooth._base import Composite, Point, Smooth
from jaxfista.smooth._traits import Traits

_FLOAT32_ERROR = 16 * float(jnp.finfo(jnp.float32).eps)  # of a product with a long row


class Hessian(Node):
    """A matrix over the rows of x, which serves each of its columns, or over all of its entries."""

    P: Array

    @classmethod
    def of(cls, problem: Any) -> Self:
        """Return the Gram matrix of least squares: one small product an iteration, not two."""
        A, weights = problem.smooth.A, problem.smooth._weights()
        if problem.smooth.sample_weight is None and isinstance(A, Dense):
            return cls(weights[0] * tree.matmul(A.array.T, A.array))
        # In slices, or each member of a batch with its own weights would get its own copy of A.
        blank = jnp.zeros(2 * A.shape[1:], weights.dtype)
        return cls(where_needed(True, _gram, (A, weights), blank, numbers=A.cost))

    @property
    def error(self) -> float:
        """The relative error of a product."""
        return tree.epsilon(self.P)

    def times(self, d: Array) -> Array:
        """Multiply by a change of x."""
        return tree.matmul((d.ravel() if d.size == len(self.P) else d).T, self.P).T.reshape(d.shape)

    def diagonal(self, x: Array) -> Array:
        """Return the diagonal, shaped as x."""
        return jnp.repeat(jnp.diag(self.P), x.size // len(self.P)).reshape(x.shape)


def _gram(data: Any, _: Array) -> Array:
    return data[0].gram(data[1])


class Float32Hessian(Hessian):
    """That of float64 least squares, through a float32 copy of A, which is half as much to read."""

    units: Array  # which keep the columns of that copy, P, in range

    @classmethod
    def of(cls, problem: Any) -> Self:
        term, metric = problem.smooth, problem.metric
        units = jnp.sqrt(metric.reshape(len(metric), -1)[:, 0])
        scaled = term.A.array * jnp.outer(jnp.sqrt(term._weights()), 1 / units)
        return cls(scaled.astype(jnp.float32), by_row(units, metric))

    @property
    def error(self) -> float:
        return _FLOAT32_ERROR

    def times(self, d: Array) -> Array:
        A, size = Dense(self.P), tree.peak(self.units * d)
        unit = (self.units * d * (1 / jnp.where(size > 0, size, 1))).astype(jnp.float32)
        return size * self.units * A.adjoint(A.apply(unit), unit).astype(d.dtype)

    def diagonal(self, x: Array) -> Array:
        return self.units**2 * by_row(jnp.sum(self.P**2, axis=0), x).astype(x.dtype)


class Expansion(Composite):
    """value + ⟨gradient, d⟩ + ½⟨d, Hd⟩ for d = x − anchor. The cache is Hd."""

    hessian: Hessian
    anchor: Array
    value: Array
    gradient: Array

    _traits = Traits(quadratic=True, convex=True, has_minimum=True, linear_cache=True)

    @classmethod
    def at(
        cls, point: Point, term: Smooth, gradient: Array, hessian: Hessian
    ) -> tuple[Self, Point]:
        """Expand a term. Return also the point, as the expansion caches it."""
        anchor = Point(point.x, jnp.zeros_like(point.x))
        return cls(hessian, point.x, jax.lax.stop_gradient(term._value(point)), gradient), anchor

    def _at(self, x: Tree) -> Point:
        return Point(x, self.hessian.times(x - self.anchor))

    def _value(self, point: Point) -> Array:
        return self.value + tree.dot(point.x - self.anchor, self.gradient + point.cache / 2)

    def _gradient(self, point: Point) -> Tree:
        return self.gradient + point.cache

    def _divergence(self, point: Point, base: Point) -> Tree:
        return (point.x - base.x) * (point.cache - base.cache) / 2

    def _diagonal(self, point: Point) -> Tree:
        return self.hessian.diagonal(point.x)

    def _model_error(self, point: Point) -> Tree:
        return self.hessian.error * (point.x - self.anchor)
