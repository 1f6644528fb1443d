"""The problem φ(x) + k(Dx + c), for a smooth φ. A constraint is a k that is infinite outside it."""

from typing import Any, Self

import optax
from jax import Array

from jaxfista._jax.node import Node
from jaxfista._jax.tree import Tree


class PrimalDual(Node):
    """A point, the multipliers of its rows, and for a QP the units in which to judge them."""

    x: Array
    y: Tree
    scaling: Any = None


class Metrics(Node):
    """Diagonal metrics, R on x and W on the rows, in which the curvature and D are about 1."""

    R: Array
    W: Tree

    def scaled(self, scale: Array) -> Self:
        """Return both times a factor, which keeps the norm of D."""
        return optax.tree.scale(scale, self)


class RowPenalty(Node):
    """The function k. Every `metric` is one on the rows."""

    def updated(self, rows: Tree, change: Tree, y: Tree, metric: Tree) -> tuple[Tree, Tree]:
        """Return y⁺ = metric·(v − prox(v)) at v = rows + change + y/metric, and y⁺ − y.

        On a flat face, a large metric does not magnify the rounding of the rows or of y.
        """
        raise NotImplementedError

    def nearest(self, rows: Tree, y: Tree, metric: Tree) -> Tree:
        """Return where the rows must lie for y to be their multipliers."""
        raise NotImplementedError

    def project(self, rows: Tree) -> Tree:
        """Return the nearest rows at which k is finite."""
        raise NotImplementedError

    def pooled(self, sizes: Tree) -> Tree:
        """Give each row the largest of these among the rows that k couples it with."""
        return sizes

    def has_flat_faces(self, rows: Tree) -> Tree:
        """Say of each array of rows whether k is piecewise quadratic in each of its entries."""
        return True


class ConvexProgram(Node):
    """What the method of multipliers and the certificate ask of a problem."""

    @property
    def penalty(self) -> RowPenalty:
        """The function k."""
        raise NotImplementedError

    @property
    def is_quadratic(self) -> bool:
        """Whether φ is."""
        return True

    def gradient(self, x: Array) -> Array:
        """Return ∇φ(x), or NaN outside the domain."""
        raise NotImplementedError

    def curvature(self, x: Array, dx: Array) -> Array:
        """Multiply by the Hessian of φ at x."""
        raise NotImplementedError

    def image(self, x: Array) -> Tree:
        """Return Dx + c."""
        raise NotImplementedError

    def rows(self, dx: Array) -> Tree:
        """Return D·dx."""
        raise NotImplementedError

    def numbers(self, x: Array) -> int:
        """Return the room that a product needs."""
        return optax.tree.size(self.image(x))

    def adjoint(self, y: Tree, like: Array) -> Array:
        """Return Dᴴy."""
        raise NotImplementedError
