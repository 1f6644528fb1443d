"""The inverse of a block of a positive semidefinite matrix, kept up as entries come and go."""

from typing import Self

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.batching import while_loop
from jaxfista._jax.node import Node, replace
from jaxfista._jax.tree import only
from jaxfista._linear import factor

# Up to this size sweeps take about as long as LAPACK, and only visit the free entries. LAPACK also
# leaves threads spinning, which on a CPU can halve the speed of everything after it.
_LARGEST_SWEPT = 256


class Inverse(Node):
    """The inverse of H + shift·I on the `free` entries, for an H with a diagonal of about one.

    It is `matrix` + sign·uuᵀ. The last update waits for `settled`, at the start of a loop's next
    pass, since otherwise the compiler derives u again for every entry. Updates are exactly
    symmetric: later ones would magnify any difference between the two triangles.
    """

    matrix: Array
    u: Array
    sign: Array
    free: Array

    @classmethod
    def of(cls, hessian: Array, free: Array) -> Self:
        """Invert from scratch."""
        chex.assert_shape(hessian, 2 * free.shape)
        block = jnp.where(free[:, None] & free[None, :], hessian, 0)
        identity = jnp.eye(len(free), dtype=hessian.dtype)
        shifted = block + jnp.where(free[None, :], _shift(hessian) * identity, identity)
        if len(free) <= _LARGEST_SWEPT:
            matrix = _swept(shifted, free)
        else:
            half = factor.solve_lower(factor.cholesky(shifted), identity)
            matrix = tree.matmul(half.T, half)
        matrix = jnp.where(free[None, :], matrix, 0)
        return cls(matrix, jnp.zeros_like(matrix[0]), jnp.zeros_like(matrix[0, 0]), free)

    def settled(self) -> Self:
        """Fold in the last update. The other methods need this done."""
        return replace(self, matrix=self.matrix + jnp.outer(self.sign * self.u, self.u))

    def times(self, v: Array) -> Array:
        """Multiply, with zeros outside the free entries."""
        return jnp.where(self.free, tree.matmul(self.matrix, jnp.where(self.free, v, 0)), 0)

    def toggled(self, hessian: Array, j: Array, wanted: Array) -> Self:
        """If `wanted`, take entry j out if it is free, or else bring it in."""
        leaves, border = self.free[j], jnp.where(only(j, self.u), -1, self.times(hessian[j]))
        # The Schur complement, in a form that errors in the inverse cannot make too small.
        schur = jnp.maximum(tree.matmul(border, tree.matmul(hessian, border)), 0) + _shift(hessian)
        column = jnp.where(leaves, self.matrix[j], border)
        u = jnp.where(wanted, column * jax.lax.rsqrt(jnp.where(leaves, column[j], schur)), 0)
        sign = jnp.where(leaves, -jnp.ones_like(self.sign), 1)
        return replace(self, u=u, sign=sign, free=self.free ^ (wanted & only(j, u)))


def _shift(like: Array) -> float:
    """Return the regularisation, which turns a flat direction into a long, finite step."""
    return tree.epsilon(like) ** 0.7


class _Sweep(Node):
    matrix: Array  # before the update by u
    u: Array
    waiting: Array


def _swept(matrix: Array, free: Array) -> Array:
    """Invert by symmetric Gauss–Jordan sweeps, each of which is one rank-one update."""

    def sweep(last: _Sweep) -> _Sweep:
        matrix = last.matrix - jnp.outer(last.u, last.u)
        j = jax.lax.argmax(last.waiting, 0, jnp.int32)
        pivot = jnp.maximum(matrix[j, j], _shift(matrix))
        # With pivot − 1 in its place, the update also divides row and column j by the pivot.
        u = jnp.where(only(j, free), pivot - 1, matrix[j]) * jax.lax.rsqrt(pivot)
        return _Sweep(matrix, u, last.waiting & ~only(j, free))

    first = _Sweep(matrix, jnp.zeros_like(matrix[0]), free)
    last = while_loop(lambda last: jnp.any(last.waiting), sweep, first)
    return 2 * jnp.eye(len(free), dtype=matrix.dtype) - (last.matrix - jnp.outer(last.u, last.u))
