"""The oracle of a loss that is summed over the rows of Ax. It costs two products an iteration."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.tree import Tree
from jaxfista._linear import LinearMap, Matrix, by_row
from jaxfista.smooth._oracle import Oracle, Point
from jaxfista.smooth._row_loss import RowLoss


class Coefficients(NamedTuple):
    """The x of a term with `intercept=True`. The penalty sees `coef` alone."""

    coef: Any
    intercept: Any


class WithIntercept(LinearMap):
    """A map on the coefficients, plus the intercept."""

    A: LinearMap

    def apply(self, x: Coefficients) -> Array:
        z = self.A.apply(x.coef)
        dtype = x.intercept.dtype if jnp.iscomplexobj(x.intercept) else z.dtype
        return z.astype(dtype) + x.intercept[None].astype(dtype)

    def adjoint(self, z: Array, like: Coefficients) -> Coefficients:
        total = jnp.sum(z, axis=0)
        total = total if jnp.iscomplexobj(like.intercept) else total.real
        return Coefficients(self.A.adjoint(z, like.coef), total)

    def column_sums(self, rows: Array, like: Coefficients) -> Coefficients | None:
        sums, total = self.A.column_sums(rows, like.coef), jnp.sum(rows, axis=0)
        if sums is None:
            return None
        return Coefficients(sums, jnp.broadcast_to(total, like.intercept.shape))


class RowSum(Oracle):
    """h(x) = Σᵢ sᵢ·loss(zᵢ, targetᵢ), for z = Ax + offset. The cache is Ax."""

    A: LinearMap  # on the solver's x, with any intercept
    loss: RowLoss

    couples_rows = False  # If so, `curvatures` is only a bound, and there is no `loss_hessian`.

    @property
    def matrix(self) -> Matrix:
        """A, where that is known to be a matrix."""
        assert isinstance(self.A, Matrix)
        return self.A

    def at(self, x: Array) -> Point:
        z, target = self.A.apply(x), self.loss.target
        return Point(x, z.astype(target.dtype) if jnp.iscomplexobj(target) else z)

    def value(self, point: Point) -> Array:
        return jnp.sum(self.loss._weighted(type(self.loss)._loss, self.image(point)))

    def gradient(self, point: Point) -> Array:
        return self.A.adjoint(self.slopes(point), point.x)

    def divergence(self, point: Point, base: Point) -> Tree:
        step = point.cache - base.cache
        return self.loss._weighted(type(self.loss)._remainder, self.image(base), step)

    def diagonal(self, point: Point) -> Array | None:
        return self.A.column_sums(self.curvatures(point), point.x)

    def usual_diagonal(self, point: Point) -> Array:
        if self.traits.quadratic or not isinstance(self.A, Matrix):
            return super().usual_diagonal(point)
        sums = self.A.column_sums(self.loss._weights(), point.x)
        return sums * jnp.broadcast_to(self.usual_curvature(point)[0], sums.shape)

    def image(self, point: Point) -> Array:
        """Return z. The cache leaves out the offset, so that it is linear in x."""
        offset = self.loss.offset
        return point.cache if offset is None else point.cache + offset.astype(point.cache.dtype)

    def slopes(self, point: Point) -> Array:
        """Return the gradient in z."""
        return self.loss._weighted(type(self.loss)._slope, self.image(point))

    def loss_hessian(self, point: Point) -> Callable[[Array], Array]:
        """Return the product with the Hessian in z."""
        slopes = functools.partial(self.loss._weighted, type(self.loss)._slope)
        pullback = jax.vjp(slopes, self.image(point))[1]
        return lambda change: pullback(change)[0]

    def curvatures(self, point: Point) -> Array:
        """Return sᵢ times the loss's curvature, for each row, or each entry of the targets."""
        if self.traits.quadratic:
            return self.loss._weights()
        return self.loss._weighted(type(self.loss)._curvature, self.image(point))

    def usual_curvature(self, point: Point) -> Array:
        """Return the loss's mean curvature for each output, or one where every row is flat."""
        curvatures = self.curvatures(point)
        weights = by_row(self.loss._weights(), curvatures)
        usual = jnp.sum(curvatures, 0, keepdims=True) / jnp.sum(weights, 0, keepdims=True)
        return jnp.where(usual > 0, usual, 1)


def regression(oracle: Oracle, x: Array) -> RowSum | None:
    """Return the oracle if it is that of a real loss on one matrix, and else None."""
    if not (isinstance(oracle, RowSum) and isinstance(oracle.A, Matrix)):
        return None
    return None if tree.is_complex((x, oracle.A, oracle.loss.target)) else oracle
