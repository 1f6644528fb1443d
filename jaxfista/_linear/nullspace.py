"""The null-space method for Pu + Aᵀv = b and Au = c, where P is symmetric.

It never forms AAᵀ, which would square the conditioning of nearly parallel rows.
"""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxfista._jax.node import Node
from jaxfista._jax.tree import epsilon, matmul, peak
from jaxfista._linear import factor

_ZERO_ROUNDINGS = 8  # A singular value or a curvature within so many of them is zero.
_LEAK = 1.6  # ε to this power, of the largest curvature, is what rounding adds to a flat direction.


class NullSpace(Node):
    """Where rows are dependent or directions flat, it gives a least-squares solution."""

    inverse: Array  # A⁺
    directions: Array  # columns that span the null space of A, conjugate in P, and then zeros
    compliances: Array  # the inverse of the curvature along each, or zero

    @classmethod
    def of(cls, P: Array, A: Array) -> Self:
        """Factorise by singular values and eigenvalues."""
        (height, width), eps, size = A.shape, epsilon(A), peak(P)
        left, values, right = factor.svd(jnp.pad(A, ((0, max(width - height, 0)), (0, 0))))
        # Rows of zeros add no rank, though in a large matrix the rounding can suggest that they do.
        possible = jnp.arange(width, dtype=jnp.int32) < jnp.sum(jnp.any(A != 0, 1), dtype=jnp.int32)
        held = possible & (values > _ZERO_ROUNDINGS * eps * values[0])
        inverse = matmul(right.T * jnp.where(held, 1 / values, 0)[None], left[:height].T)

        basis = jnp.where(held[None], 0, right.T)
        apart = jnp.diag(jnp.where(held, 2 * width * size, 0))  # beyond every true eigenvalue
        reduced = matmul(basis.T, matmul(P, basis)) + apart
        directions = matmul(basis, factor.eigh(reduced, symmetrize_input=False)[1])
        # Unlike an eigenvalue, this quotient keeps a curvature that is small by its units.
        curvatures, terms = (
            jnp.sum(v * matmul(matrix, v), axis=0)
            for matrix, v in ((P, directions), (jnp.abs(P), jnp.abs(directions)))
        )
        curved = jnp.abs(curvatures) > _ZERO_ROUNDINGS * eps * terms + eps**_LEAK * size
        return cls(inverse, directions, jnp.where(curved, 1 / curvatures, 0))

    @classmethod
    def by_penalty(cls, P: Array, A: Array, stiffness: Array) -> tuple[Self, Array]:
        """Approximate the factors from those of P + stiffness·AᵀA, which is far quicker.

        Return also a bound on the share of an error that they leave: the sum of those shares over
        the rows, which the penalty leaves inexact, and over x, where rounding hides curvature.
        """
        identity, normal = jnp.eye(len(P), dtype=P.dtype), P + stiffness * matmul(A.T, A)
        half = factor.solve_lower(factor.cholesky(normal), identity)
        pulled = matmul(half, A.T)
        stretch = jnp.any(A != 0, axis=1).astype(A.dtype) - stiffness * jnp.sum(pulled**2, axis=0)
        hidden = 2 * epsilon(P) * jnp.sum(half**2, axis=0) * jnp.sum(identity * normal, axis=0)
        factors = cls(stiffness * matmul(half.T, pulled), half.T, jnp.ones_like(P[0]))
        return factors, jnp.sum(jnp.abs(stretch)) + jnp.sum(hidden)

    def solve(self, P: Callable[[Array], Array], b: Array, c: Array) -> tuple[Array, Array]:
        """Return u and v."""
        u = matmul(self.inverse, c)
        u += matmul(self.directions, self.compliances * matmul(b - P(u), self.directions))
        return u, matmul(b - P(u), self.inverse)
