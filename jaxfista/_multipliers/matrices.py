"""The linear solver of a Newton step. It is all that differs between the kinds of problem.

The matrices are in coordinates that make them about 1, and act on real vectors.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax.node import Node, static
from jaxfista._jax.tree import diagonal, epsilon, matmul
from jaxfista._linear import Dense
from jaxfista._linear.conjugate import Product
from jaxfista._linear.factor import cholesky, eigh, qr, solve_factored
from jaxfista._linear.probed import columns_of

_WIDEST = 0.01  # over ε: the condition number at which Cholesky's method is still of use
_WIDEST_BY_ROOTS = 1.4  # 1/ε to this power, for a solver that never squares A
_LARGEST_ROOT = 2**22  # entries. Its factorisation takes five times as long as the Hessian's.


class NewtonSystem(NamedTuple):
    """The matrix P + shift·I + Aᵀ(diag(weights) + J)A, for the Jacobian J on curved faces."""

    weights: Array
    shift: Array
    cost: Product  # with P
    curved: Product | None  # with J
    rho: Array  # for each row: the largest eigenvalue that J can have

    def pulled(self, rows: Array) -> Array:
        """Multiply by diag(weights) + J."""
        return self.weights * rows + (0 if self.curved is None else self.curved(rows))


class Matrices(Node):
    """Unless a subclass says otherwise, the variables are whitened: P is the identity."""

    @property
    def whitened(self) -> bool:
        """Whether P is the identity."""
        return True

    @property
    def squares_rows(self) -> bool:
        """Whether a step is only as exact as AᵀA, once that is rounded."""
        return True

    def stiffest(self, like: Array) -> float:
        """Return the largest weight of a row that a step can bear."""
        by_roots = 0 if self.squares_rows else epsilon(like) ** -_WIDEST_BY_ROOTS
        return min(max(by_roots, _WIDEST / epsilon(like)), _WIDEST / float(jnp.finfo("f8").eps))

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

    def inverse(self, system: NewtonSystem, like: Array) -> tuple[Product, Array | bool]:
        """Return the product with that of the system, and whether that could be factorised."""
        return functools.partial(self.solve, self.factorised(system.weights, system.shift)), True

    def newton_step(self, system: NewtonSystem, rhs: Array) -> tuple[Array, Array | bool]:
        """Solve the system. Say also whether it has a form that this solver can take."""
        return self.inverse(system, rhs)[0](rhs), True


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
        normal = matmul(self.A.T * weights[None, :], self.A) + self.hessian()
        return _shifted_root(normal, shift, 2)

    def solve(self, factors: Array, v: Array) -> Array:
        return solve_factored(factors, v)


class DenseSolver(Explicit):
    """Dense matrices for any system. Here P is None if it must be measured at each step."""

    by_roots: bool = static()  # Whether to factorise [√weights·A; √P], if that is not too large.
    numbers: int = static(default=1)  # that a product with P needs

    @property
    def whitened(self) -> bool:
        return False

    @property
    def squares_rows(self) -> bool:
        return not self.by_roots or self.A.size > _LARGEST_ROOT

    def inverse(self, system: NewtonSystem, like: Array) -> tuple[Product, Array | bool]:
        return functools.partial(solve_factored, self._root(system, like)), True

    def _root(self, system: NewtonSystem, like: Array) -> Array:
        A, P = self.A, columns_of(system.cost, like, self.numbers) if self.P is None else self.P
        stiff = jnp.sqrt(system.weights)[:, None] * A
        if system.curved is not None:
            # J is J²/ρ, which holds the directions of a face's normals, plus that face's curvature.
            each = jax.vmap(system.curved, 1, 1)
            pulled = each(A) / system.rho[:, None]
            stiff += jnp.sqrt(system.rho)[:, None] * pulled
            P += matmul(
                A.T, each(jnp.where(abs(A - pulled) > 8 * epsilon(A) * abs(A), A - pulled, 0))
            )
        if self.squares_rows:
            return _shifted_root(P + matmul(stiff.T, stiff), system.shift, 2)
        if system.curved is None:
            root = _shifted_root(P, system.shift, 2 + len(P) ** 0.5)
        else:  # The rounding of that curvature may be negative.
            values, axes = eigh(P)
            root = axes * jnp.sqrt(abs(values) + system.shift)[None]
        return qr(jnp.vstack([stiff, root.T]), mode="r").T


def _shifted_root(H: Array, shift: Array, roundings: float) -> Array:
    shift += roundings * epsilon(H) * diagonal(H)
    return cholesky(H + jnp.eye(len(H), dtype=H.dtype) * shift[None])
