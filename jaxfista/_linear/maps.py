"""What the solver needs of a linear map, and the dense matrix."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._base.input import Checks, cast
from jaxfista._jax.node import Node, replace
from jaxfista._jax.tree import Tree, contract, matmul, product
from jaxfista._linear import blocks

_BLOCK = 16
# Entries of A. Beyond them, jax 0.12 on a CPU takes up to 12 times as long for Ax written as xᵀAᵀ.
_LARGEST_X_FIRST = 2**19
_OUTNUMBERED = 3  # Entries above half of their mean are extreme if so many times more lie below.


def by_row(values: Array, like: Array) -> Array:
    """Shape one value for each row so that it multiplies `like`."""
    return jnp.expand_dims(values, tuple(range(values.ndim, like.ndim)))


class LinearMap(Node):
    """A linear map and its adjoint."""

    def apply(self, x: Tree) -> Array:
        """Return Ax."""
        raise NotImplementedError

    def adjoint(self, z: Array, like: Tree) -> Tree:
        """Return Aᴴz, as a tree like `like`."""
        raise NotImplementedError

    def column_sums(self, rows: Array, like: Tree) -> Tree | None:
        """Return the diagonal of Aᴴ·diag(rows)·A, shaped as `like`, if the entries are known."""
        return None

    def traced(self, x: Tree) -> Self:
        """Return the map with no array hidden in a Python closure."""
        return self

    def cast(self, dtype: Any) -> Self:
        """Return the map at the precision of `dtype`."""
        return self

    def checks(self, x: Tree) -> Checks:
        """Return what must hold of the map."""
        return []


class Matrix(LinearMap):
    """A map whose entries are known."""

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        raise NotImplementedError

    @property
    def cost(self) -> int:
        """The size of a dense matrix that takes as long to multiply by."""
        raise NotImplementedError

    def columns(self, indices: Array) -> "Dense":
        """Return the columns with these numbers, which must all differ."""
        raise NotImplementedError

    def squared(self) -> LinearMap:
        """Return the matrix of the entries' squared moduli."""
        raise NotImplementedError

    def column_sums(self, rows: Array, like: Array) -> Array:
        return jnp.broadcast_to(by_row(self.squared().adjoint(rows, rows), like), like.shape)

    def gram(self, weights: Array) -> Array:
        """Return Aᵀ·diag(weights)·A for a real A, holding a few columns densely at a time."""
        width = self.shape[1]

        def rows(indices: Array) -> Array:
            return self.adjoint(self.columns(indices).array * weights[:, None], weights).T

        count = -(-width // _BLOCK)
        indices = jnp.arange(count * _BLOCK, dtype=jnp.int32).reshape(count, _BLOCK) % width
        return jax.lax.map(rows, indices[:, :width]).reshape(-1, width)[:width]

    def with_ones(self) -> "Matrix":
        """Return [A, 1]."""
        raise NotImplementedError

    def centred(self, shares: Array, robust: bool) -> tuple["Matrix", Array]:
        """Return [A − 1μᵀ, 1] and the column means μ, for weights `shares` that sum to one.

        If `robust`, a mean that a few extreme entries have drawn away leaves them out. Subtracting
        it would round away the other entries.
        """
        raise NotImplementedError

    def less_means(self, shares: Array) -> "Matrix":
        """Return A − 1μᵀ, for the robust means."""
        return _Narrowed(self.centred(shares, True)[0])

    def averages(self, shares: Array, fn: Callable[[Array, Array], Array], given: Array) -> Array:
        """Return each column's mean of `fn(entries, given)`, which must be zero at a zero entry.

        `given` has a number for each column.
        """
        raise NotImplementedError

    def _trimmed(self, means: Array, shares: Array) -> Array:
        def average(fn: Callable[[Array, Array], Array]) -> Array:
            def entries(a: Array, limit: Array) -> Array:
                return fn(a, jnp.abs(a) < limit).astype(a.dtype)

            return jax.lax.stop_gradient(self).averages(shares, entries, jnp.abs(means) / 2)

        far = average(lambda a, near: (a != 0) & ~near)
        near = average(lambda a, near: (a != 0) & near)
        rest = average(lambda a, near: jnp.where(near, a, 0))
        return jnp.where(near > _OUTNUMBERED * far, rest / (1 - far), means)

    def cleaned(self) -> tuple[Self, Array]:
        """Return the matrix with zeros for what is not finite, and the rows that held any such."""
        raise NotImplementedError


def square(values: Array) -> Array:
    """Return squared moduli that stay finite, so that a weight of zero removes any row."""
    return jnp.minimum(product(values, values), jnp.finfo(values.dtype).max)


def mean(rows: Array, shares: Array) -> Array:
    """Return the weighted mean of the rows. It is exact for a constant, whatever its size."""
    heaviest = rows[jnp.argmax(shares)]

    def excess(rows: Array, shares: Array) -> Array:
        return contract(shares, rows - heaviest[None], (0, 0))

    return heaviest + blocks.summed(excess, rows, shares)


class Dense(Matrix):
    """A dense matrix."""

    array: Array
    lost: Array | None = None  # the digits that float32 took from it, which centring restores

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[0], self.array.shape[1]

    @property
    def cost(self) -> int:
        return self.array.size

    def columns(self, indices: Array) -> "Dense":
        return Dense(self.array[:, indices])

    def apply(self, x: Array) -> Array:
        if x.ndim > 1 or self.array.size > _LARGEST_X_FIRST:
            return matmul(self.array, x)
        # With x first, a batch's product comes out a row for each member, and is not transposed.
        return contract(x, self.array, (0, 1))

    def adjoint(self, z: Array, like: Array) -> Array:
        # Written as zᴴA so that A is never transposed in memory.
        result = matmul(z.conj().T, self.array).conj().T
        return result if jnp.iscomplexobj(like) else result.real

    def cast(self, dtype: Any) -> Self:
        return replace(self, array=cast(self.array, dtype))

    def squared(self) -> LinearMap:
        return _Squared(self.array)

    def gram(self, weights: Array) -> Array:
        def part(A: Array, weights: Array) -> Array:
            return matmul(A.T * weights[None, :], A)

        return blocks.summed(part, self.array, weights, least=4 * self.shape[1])

    def with_ones(self) -> Matrix:
        return Dense(jnp.pad(self.array, ((0, 0), (0, 1)), constant_values=1))

    def averages(self, shares: Array, fn: Callable[[Array, Array], Array], given: Array) -> Array:
        return blocks.summed(lambda A, own: matmul(own, fn(A, given[None])), self.array, shares)

    def centred(self, shares: Array, robust: bool) -> tuple[Matrix, Array]:
        means = mean(jax.lax.stop_gradient(self.array), shares)
        means = self._trimmed(means, shares) if robust else means
        return self._less(means).with_ones(), means

    def less_means(self, shares: Array) -> Matrix:
        return self._less(self.centred(shares, True)[1])

    def _less(self, means: Array) -> "Dense":
        array = self.array - means[None, :]
        return Dense(array if self.lost is None else array + self.lost.astype(array.dtype))

    def cleaned(self) -> tuple[Self, Array]:
        finite = jnp.isfinite(self.array)
        return replace(self, array=jnp.where(finite, self.array, 0)), ~jnp.all(finite, axis=1)


class _Squared(LinearMap):
    """The squared moduli of a dense matrix's entries."""

    array: Array

    def adjoint(self, z: Array, like: Array) -> Array:
        return blocks.summed(lambda A, z: Dense(square(A)).adjoint(z, like), self.array, z)


class _Narrowed(Matrix):
    """A matrix without its last column, for a vector x."""

    matrix: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1] - 1

    @property
    def cost(self) -> int:
        return self.matrix.cost

    def columns(self, indices: Array) -> Dense:
        return self.matrix.columns(indices)

    def apply(self, x: Array) -> Array:
        return self.matrix.apply(jnp.pad(x, (0, 1)))

    def adjoint(self, z: Array, like: Array) -> Array:
        return self.matrix.adjoint(z, like)[:-1]

    def squared(self) -> LinearMap:
        return _Narrowed(self.matrix.squared())
