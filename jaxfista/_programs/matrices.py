"""The P and A of a program, known by their products and by one factorisation."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxfista._jax.node import Node
from jaxfista._jax.tree import epsilon, matmul
from jaxfista._linear.factor import cholesky


class Matrices(Node):
    """Unless a subclass says otherwise, the variables are whitened: P is the identity."""

    @property
    def whitened(self) -> bool:
        """Whether P is the identity."""
        return True

    @property
    def stored(self) -> bool:
        """Whether a dense matrix with a row for each variable and each row of A would fit."""
        return True

    def curvature(self, x: Array) -> Array:
        """Return Px."""
        return x

    def rows(self, x: Array) -> Array:
        """Return Ax."""
        raise NotImplementedError

    def adjoint(self, y: Array) -> Array:
        """Return Aᵀy."""
        raise NotImplementedError

    def inverse(self, weights: Array, shift: Array) -> Callable[[Array], Array]:
        """Factorise P + diag(shift) + Aᵀdiag(weights)A, and return the product with its inverse."""
        raise NotImplementedError


class Explicit(Matrices):
    """Two arrays. None stands for the identity."""

    P: Array | None
    A: Any

    @property
    def whitened(self) -> bool:
        return self.P is None

    def curvature(self, x: Array) -> Array:
        return x if self.P is None else matmul(x, self.P)

    def rows(self, x: Array) -> Array:
        return x if self.A is None else matmul(x, self.A.T)

    def adjoint(self, y: Array) -> Array:
        return y if self.A is None else matmul(y, self.A)

    def inverse(self, weights: Array, shift: Array) -> Callable[[Array], Array]:
        identity = jnp.eye(self.A.shape[1], dtype=self.A.dtype)
        normal = matmul(self.A.T * weights[None, :], self.A)
        normal += identity if self.P is None else self.P
        factor = cholesky(normal + identity * (shift + 2 * epsilon(shift) * jnp.diag(normal))[None])
        return lambda v: cho_solve((factor, True), v)


class Scaling(Node):
    """A change of units: x = columns·x̂ and y = rows·ŷ/cost."""

    columns: Array
    rows: Array
    cost: Array

    def enter(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return a point in the new units."""
        return x / self.columns, self.cost * y / self.rows

    def leave(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return a point in the old units."""
        return self.columns * x, self.rows * y / self.cost


class Rescaled(Matrices):
    """Matrices in new units. They are not copied, so a batch can share them whatever its units."""

    matrices: Matrices
    scaling: Scaling

    @property
    def whitened(self) -> bool:
        return False

    def curvature(self, x: Array) -> Array:
        columns = self.scaling.columns
        return self.scaling.cost * (columns * self.matrices.curvature(columns * x))

    def rows(self, x: Array) -> Array:
        return self.scaling.rows * self.matrices.rows(self.scaling.columns * x)

    def adjoint(self, y: Array) -> Array:
        return self.scaling.columns * self.matrices.adjoint(self.scaling.rows * y)

    def inverse(self, weights: Array, shift: Array) -> Callable[[Array], Array]:
        columns, rows, cost = self.scaling.columns, self.scaling.rows, self.scaling.cost
        inverse = self.matrices.inverse(
            weights * rows / cost * rows, shift / (cost * columns) / columns
        )
        return lambda v: inverse(v / (cost * columns)) / columns
