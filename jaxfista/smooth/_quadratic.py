"""Quadratic functions, which cost one product an iteration."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfista._base.input import as_real, cast
from jaxfista._base.traits import SmoothTraits
from jaxfista._jax import tree
from jaxfista._jax.node import Node, assign, replace
from jaxfista._jax.tree import Tree
from jaxfista._linear import Sparse, as_real_matrix, is_sparse
from jaxfista._linear.layout import Layout
from jaxfista.smooth._base import Smooth
from jaxfista.smooth._oracle import Oracle, Point


class Hessian(Node):
    """A matrix over the rows of x, which serves each of its columns, or over all of its entries."""

    P: Array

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


class QuadraticForm(Oracle):
    """level + ⟨slope, d⟩ + ½⟨d, Hd⟩ for d = x − anchor. The cache is Hd.

    With an anchor it is the expansion of another term there.
    """

    H: Hessian
    slope: Array
    level: Array
    anchor: Array | None = None

    def at(self, x: Array) -> Point:
        return Point(x, self.H.times(self._offset(x)))

    def value(self, point: Point) -> Array:
        return self.level + tree.dot(self._offset(point.x), self.slope + point.cache / 2)

    def gradient(self, point: Point) -> Array:
        return self.slope + point.cache

    def divergence(self, point: Point, base: Point) -> Tree:
        return (point.x - base.x) * (point.cache - base.cache) / 2

    def diagonal(self, point: Point) -> Array:
        return self.H.diagonal(point.x)

    def model_error(self, point: Point) -> Array | None:
        return None if self.anchor is None else self.H.error * self._offset(point.x)

    def _offset(self, x: Array) -> Array:
        return x if self.anchor is None else x - self.anchor


class _SparseForm(Oracle):
    """½⟨x, Px⟩ + ⟨q, x⟩ for a sparse P. The cache is its symmetric part times x."""

    P: Sparse
    q: Array

    def at(self, x: Array) -> Point:
        return Point(x, self.P.symmetric(x))

    def value(self, point: Point) -> Array:
        return tree.dot(point.x, self.q + point.cache / 2)

    def gradient(self, point: Point) -> Array:
        return self.q + point.cache

    def divergence(self, point: Point, base: Point) -> Tree:
        return (point.x - base.x) * (point.cache - base.cache) / 2

    def diagonal(self, point: Point) -> Array:
        return self.P.diagonal()


class Quadratic(Smooth):
    r"""$h(x) = \tfrac12 x^\top P x + q^\top x$.

    Args:
        P: A real, positive semidefinite matrix, dense or sparse. Only its symmetric part counts.
        q: A vector.

    Examples:
        >>> h = jf.smooth.Quadratic(jnp.eye(2), jnp.array([-3.0, 1.0]))
        >>> jf.solve(h, jf.prox.Box(0.0, 2.0)).x.tolist()
        [2.0, 0.0]
    """

    q: Array
    P: Any  # an array, or `Sparse`

    _traits = SmoothTraits(quadratic=True, linear_cache=True)

    def __init__(self, P: Any, q: ArrayLike) -> None:
        P, q = as_real_matrix(P, "P"), as_real(q, "q")
        shape = np.shape(P)
        if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
            raise ValueError(f"`P` must be a square matrix, but it has shape {shape}.")
        if np.shape(q) != shape[:1]:
            raise ValueError(f"`q` must have shape {shape[:1]} to match P, not {np.shape(q)}.")
        assign(self, P=Sparse.convert(P) if is_sparse(P) else jnp.asarray(P), q=q)

    def __call__(self, x: Tree) -> Array:
        x = cast(x, tree.real_dtype(x))
        return self._value_by_oracle(x)

    def _data(self) -> Tree:
        return self.P, self.q

    def _start(self, x0: Tree, dtype: Any) -> Tree:
        if x0 is None:
            return np.zeros(self.q.shape, dtype)
        if getattr(x0, "shape", None) != self.q.shape or jnp.iscomplexobj(x0):
            raise ValueError(f"`x0` must be a real array of shape {self.q.shape}, to match P.")
        return x0

    def _traced(self, x: Tree) -> Smooth:
        return self

    def _fitted(self, x: Tree) -> Self:
        if isinstance(self.P, Sparse):
            return replace(self, P=self.P.cast(x.dtype), q=cast(self.q, x.dtype))
        P, q = cast((self.P, self.q), x.dtype)
        return replace(self, P=(P + P.T) / 2, q=q)

    def _times(self, factor: Array) -> Self:
        P = (
            self.P.mapped(lambda a, *_: factor * a)
            if isinstance(self.P, Sparse)
            else factor * self.P
        )
        return replace(self, P=P, q=factor * self.q)

    def _oracle(self, layout: Layout, convex: bool) -> Oracle:
        if isinstance(self.P, Sparse):
            return _SparseForm(self._traits, self.P, self.q)
        return QuadraticForm(self._traits, Hessian(self.P), self.q, jnp.zeros((), self.q.dtype))


class Gram(Quadratic):
    """A quadratic that is convex by construction, however its matrix was rounded."""

    _traits = Quadratic._traits._replace(convex=True)

    def __init__(self, P: Array | Sparse, q: Array) -> None:
        assign(self, P=P, q=q)

    def _fitted(self, x: Tree) -> Self:
        return self
