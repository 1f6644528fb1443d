"""Quadratic functions, which cost one product an iteration."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfista._base.input import as_real, cast
from jaxfista._jax import tree
from jaxfista._jax.node import assign, replace
from jaxfista._jax.tree import Tree
from jaxfista._linear.factor import is_semidefinite
from jaxfista.smooth._base import Composite, Point
from jaxfista.smooth._traits import Traits

# Above this size a factorisation would cost more than the solve; the steps are still watched.
_LARGEST_FACTORISED = 512


class Quadratic(Composite):
    r"""$h(x) = \tfrac12 x^\top P x + q^\top x$.

    Args:
        P: A real, positive semidefinite matrix. Only its symmetric part counts.
        q: A vector.

    Examples:
        >>> h = jf.smooth.Quadratic(jnp.eye(2), jnp.array([-3.0, 1.0]))
        >>> jf.solve(h, jf.prox.Box(0.0, 2.0)).x.tolist()
        [2.0, 0.0]
    """

    q: Array
    P: Array

    _traits = Traits(quadratic=True, linear_cache=True)

    def __init__(self, P: ArrayLike, q: ArrayLike) -> None:
        P, q = as_real(P, "P"), as_real(q, "q")
        shape = np.shape(P)
        if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
            raise ValueError(f"`P` must be a square matrix, but it has shape {shape}.")
        if np.shape(q) != shape[:1]:
            raise ValueError(f"`q` must have shape {shape[:1]} to match P, not {np.shape(q)}.")
        assign(self, P=jnp.asarray(P), q=q)

    def __call__(self, x: Tree) -> Array:
        x = cast(x, tree.real_dtype(x))
        term = self._bound(x)
        return term._value(term._at(x))

    def _data(self) -> Tree:
        return self.P, self.q

    def _start(self, x0: Tree, dtype: Any) -> Tree:
        if x0 is None:
            return np.zeros(self.q.shape, dtype)
        if getattr(x0, "shape", None) != self.q.shape or jnp.iscomplexobj(x0):
            raise ValueError(f"`x0` must be a real array of shape {self.q.shape}, to match P.")
        return x0

    def _bound(self, x: Tree) -> Self:
        P, q = cast((self.P, self.q), x.dtype)
        return replace(self, P=(P + P.T) / 2, q=q)

    def _times(self, factor: Array) -> Self:
        return replace(self, P=factor * self.P, q=factor * self.q)

    def _fails_convexity(self, x: Tree) -> Array:
        if len(self.P) > _LARGEST_FACTORISED:
            return jnp.any(jnp.diag(self.P) < 0)
        return ~is_semidefinite(self.P)

    def _at(self, x: Tree) -> Point:
        return Point(x, tree.matmul(x, self.P))

    def _value(self, point: Point) -> Array:
        return tree.dot(point.x, point.cache / 2 + self.q)

    def _gradient(self, point: Point) -> Tree:
        return point.cache + self.q

    def _divergence(self, point: Point, base: Point) -> Tree:
        return (point.x - base.x) * (point.cache - base.cache) / 2

    def _diagonal(self, point: Point) -> Tree:
        return jnp.diag(self.P)


class Gram(Quadratic):
    """A quadratic that is convex by construction, however its matrix was rounded."""

    _traits = Quadratic._traits._replace(convex=True)

    def _fails_convexity(self, x: Tree) -> Array:
        return jnp.bool_(False)

    def _bound(self, x: Tree) -> Self:
        return self
