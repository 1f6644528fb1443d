"""Sparse matrices, laid out so that very uneven rows still multiply fast."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental import sparse

from jaxfista._input import cast, is_traced
from jaxfista._jax.node import Node, replace, static
from jaxfista._jax.tree import matmul, product
from jaxfista._linear.maps import Dense, Matrix, by_row, visible

# Gathers vectorise and scatters do not, so entries are summed this many at a time before one
# scatter. Padding every row to the longest would waste far more on text, where a few are full.
_CHUNK = 8
_GATHER_COST = 8  # how many entries of a dense matrix multiply in the time of one that is gathered
_TRUSTED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class _Chunks(Node):
    """A matrix cut into equal pieces, each within one row."""

    values: Array  # (entries in a chunk, chunks)
    columns: Array  # the same shape
    rows: Array  # (chunks,)
    height: int = static()

    @classmethod
    def cut(cls, values: Any, rows: Any, columns: Any, height: int) -> Self:
        if is_traced(rows):  # The pattern is unknown while tracing: one entry in each chunk.
            return cls(values[None], columns[None], rows, height)
        # Converting to CSR is a counting sort; a column for each entry keeps duplicates apart.
        marks, entries = np.ones(rows.size, bool), np.arange(rows.size + 1, dtype=np.int32)
        order = scipy.sparse.csc_array((marks, rows, entries), (height, rows.size)).tocsr()
        counts = -(-np.diff(order.indptr) // _CHUNK)
        owners = np.repeat(np.arange(height, dtype=np.int32), counts)
        shifts = order.indptr[:-1] - (np.cumsum(counts, dtype=counts.dtype) - counts) * _CHUNK
        starts = shifts[owners] + _CHUNK * np.arange(len(owners), dtype=np.int32)
        values, columns = _laid_out(
            (values, columns.astype(np.int32)), order.indices, starts, order.indptr[1:][owners]
        )
        return cls(values, columns, jax.device_put(owners), height)

    def multiply(self, x: Array) -> Array:
        dtype = x.dtype if jnp.iscomplexobj(x) else self.values.dtype
        x = x.astype(dtype)
        pieces = sum(
            by_row(values.astype(dtype), x) * x.at[columns].get(**_TRUSTED)
            for values, columns in zip(self.values, self.columns, strict=True)
        )
        return jnp.zeros((self.height, *x.shape[1:]), dtype).at[self.rows].add(pieces, **_TRUSTED)


@jax.jit
def _laid_out(arrays: Any, order: Array, starts: Array, ends: Array) -> Any:
    """Sort each array by `order`, and cut a chunk at each start, with zeros from its row's end."""
    places = starts[None, :] + jnp.arange(_CHUNK, dtype=starts.dtype)[:, None]
    used = places < ends[None, :]
    return [jnp.where(used, array[order[places]], 0) for array in arrays]


class Sparse(Matrix):
    """A sparse matrix, stored once by rows and once by columns."""

    forward: _Chunks
    backward: _Chunks

    @classmethod
    def convert(cls, A: Any) -> Self:
        """Accept any SciPy or JAX sparse matrix, unsorted and duplicate entries included."""
        height, width = A.shape
        if scipy.sparse.issparse(A):
            A = scipy.sparse.coo_array(A)  # This checks the indices, which `cut` trusts.
            values, rows, columns = A.data, A.row, A.col
        else:
            values, rows, columns = _jax_entries(A)
        return cls(
            _Chunks.cut(values, rows, columns, height), _Chunks.cut(values, columns, rows, width)
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.forward.height, self.backward.height

    @property
    def cost(self) -> int:
        return _GATHER_COST * self.backward.values.size

    def columns(self, indices: Array) -> Dense:
        (height, width), count, chunks = self.shape, len(indices), self.backward
        places = jnp.full(width, count, jnp.int32).at[indices].set(np.arange(count, dtype=np.int32))
        empty = jnp.zeros((count, height), chunks.values.dtype)
        where = places[chunks.rows][None, :], chunks.columns
        return Dense(empty.at[where].add(chunks.values, mode="drop").T)

    def apply(self, x: Array) -> Array:
        return self.forward.multiply(x)

    def adjoint(self, z: Array, like: Array) -> Array:
        result = self.backward.multiply(z.conj()).conj()
        return result if jnp.iscomplexobj(like) else result.real

    def cast(self, dtype: Any) -> Self:
        forward, backward = (
            replace(half, values=cast(half.values, dtype)) for half in (self.forward, self.backward)
        )
        return replace(self, forward=forward, backward=backward)

    def column_squares(self, weights: Array) -> Array:
        values = self.backward.values
        return replace(self.backward, values=product(values, values)).multiply(weights)

    def centred_with_ones(self) -> tuple[Matrix, Array]:
        share = jnp.full(self.shape[0], 1 / self.shape[0], self.forward.values.dtype)
        means = self.backward.multiply(share)
        return _Centred(self, means), means


class _Centred(Matrix):
    """[A − 1μᵀ, 1] for a real sparse A, which stays sparse."""

    matrix: Sparse
    means: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1] + 1

    @property
    def cost(self) -> int:
        return self.matrix.cost

    def columns(self, indices: Array) -> Dense:
        # The last number is out of the sparse matrix's range, which leaves a column of zeros.
        shifts = jnp.pad(-self.means, (0, 1), constant_values=1)[indices]
        return Dense(self.matrix.columns(indices).array + shifts[None, :])

    def apply(self, x: Array) -> Array:
        return self.matrix.apply(x[:-1]) + (x[-1] - matmul(self.means, x[:-1]))[None]

    def adjoint(self, z: Array, like: Array) -> Array:
        total = jnp.sum(z, axis=0, keepdims=True)
        return jnp.concatenate(
            [self.matrix.adjoint(z, like) - by_row(self.means, z) * total, total]
        )

    def column_squares(self, weights: Array) -> Array:
        raw, total = self.matrix.column_squares(weights), jnp.sum(weights)
        centred = raw - self.means * (
            2 * self.matrix.adjoint(weights, weights) - self.means * total
        )
        # The subtraction above resolves half as many digits as centring a dense column does.
        varies = visible(centred**2, raw)
        return jnp.append(jnp.where(varies, centred, raw), total)


def _jax_entries(A: Any) -> tuple[Any, Any, Any]:
    if isinstance(A, sparse.BCSR):
        A = A.to_bcoo()
    if not isinstance(A, sparse.BCOO) or A.n_batch or A.n_dense:
        raise TypeError(
            "`A` must be a BCOO or BCSR matrix with two sparse axes, or come from SciPy."
        )
    values, indices = (a if is_traced(a) else np.asarray(a) for a in (A.data, A.indices))
    # In BCOO a negative index counts from the end, and one that is out of range is padding.
    rows, columns = (
        index + (index < 0).astype(index.dtype) * size
        for index, size in zip(indices.astype(np.int32).T, A.shape, strict=True)
    )
    inside = (rows >= 0) & (rows < A.shape[0]) & (columns >= 0) & (columns < A.shape[1])
    if is_traced(indices):
        values, rows, columns = (
            jnp.where(inside, a, jnp.zeros_like(a)) for a in (values, rows, columns)
        )
        return values, rows, columns
    return values[inside], rows[inside], columns[inside]
