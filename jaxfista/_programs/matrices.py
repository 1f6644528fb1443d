"""The P and A of a program, known by their products and by one factorisation."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfista._jax.node import Node
from jaxfista._jax.tree import diagonal, epsilon, matmul
from jaxfista._linear import Dense
from jaxfista._linear.factor import cholesky, solve_factored


class Matrices(Node):
    """Unless a subclass says otherwise, the variables are whitened: P is the identity."""

    @property
    def whitened(self) -> bool:
        """Whether P is the identity."""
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

    def factorised(self, weights: Array, shift: Array) -> Any:
        """Return the factors of P + diag(shift) + Aᵀdiag(weights)A."""
        raise NotImplementedError

    def solve(self, factors: Any, v: Array) -> Array:
        """Multiply by the inverse of that matrix."""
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
        return x if self.A is None else Dense(self.A).apply(x)

    def adjoint(self, y: Array) -> Array:
        return y if self.A is None else matmul(y, self.A)

    def hessian(self) -> Array:
        """Return P as an array."""
        return jnp.eye(self.A.shape[1], dtype=self.A.dtype) if self.P is None else self.P

    def factorised(self, weights: Array, shift: Array) -> Array:
        identity = jnp.eye(self.A.shape[1], dtype=self.A.dtype)
        normal = matmul(self.A.T * weights[None, :], self.A) + self.hessian()
        return cholesky(normal + identity * (shift + 2 * epsilon(shift) * diagonal(normal))[None])

    def solve(self, factors: Array, v: Array) -> Array:
        return solve_factored(factors, v)


class Scaling(Node):
    """A change of units: x = columns·x̂ and y = rows·ŷ/cost."""

    columns: Array
    rows: Array
    cost: Array

    def enter(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return a point in the new units."""
        return x / self.columns, self.cost * y / self.rows

    def of(self, matrices: Matrices) -> Explicit:
        """Return dense matrices in the new units."""
        assert isinstance(matrices, Explicit)
        columns, P, A = self.columns[None], matrices.hessian(), matrices.A
        return Explicit(self.cost * (columns.T * P * columns), self.rows[:, None] * A * columns)

    def leave(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return a point in the old units."""
        return self.columns * x, self.rows * y / self.cost
