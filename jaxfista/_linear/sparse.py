"""Sparse matrices, laid out so that very uneven rows still multiply fast."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental import sparse

from jaxfista._base.input import cast, is_traced, lost_digits, owned, rounded_away
from jaxfista._jax.node import Node, replace, static
from jaxfista._jax.tree import matmul, only
from jaxfista._linear.maps import Dense, LinearMap, Matrix, by_row, square

# Gathers vectorise and scatters do not, so entries are summed this many at a time before one
# scatter. Padding every row to the longest would waste far more on text, where a few are full.
_CHUNK = 8
_GATHER_COST = 8  # how many entries of a dense matrix multiply in the time of one that is gathered
# The capacity for entries wastes under an eighth, or next to nothing.
_CAPACITY_BITS, _LEAST_CAPACITY = 4, 64
# A column with more than the first share of zeros is within 32 deviations of zero, and with more
# than the second, within two.
_FEW, _MANY = 1e-3, 0.2
_TRUSTED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class _Chunks(Node):
    """A matrix cut into equal pieces, each within one row."""

    values: Array  # (entries in a chunk, chunks)
    columns: Array  # the same shape
    rows: Array  # (chunks,)
    height: int = static()

    @classmethod
    def cut(cls, values: Any, rows: Any, columns: Any, height: int, capacity: int) -> Self:
        """Lay out at most `capacity` entries, in arrays whose shape depends on nothing else."""
        if is_traced(rows):  # The pattern is unknown while tracing: one entry in each chunk.
            return cls(values[None], columns[None], rows, height)
        # Converting to CSR is a counting sort.
        marks, entries = np.ones(rows.size, bool), np.arange(rows.size + 1, dtype=np.int32)
        order = scipy.sparse.csc_array((marks, rows, entries), (height, rows.size)).tocsr()
        counts = -(-np.diff(order.indptr) // _CHUNK)
        owners = np.repeat(np.arange(height, dtype=np.int32), counts)
        shifts = order.indptr[:-1] - (np.cumsum(counts, dtype=counts.dtype) - counts) * _CHUNK
        starts = shifts[owners] + _CHUNK * np.arange(len(owners), dtype=np.int32)
        most = (capacity + (_CHUNK - 1) * min(height, capacity)) // _CHUNK
        values, columns = _laid_out(
            (values, _padded(columns, capacity)),
            _padded(order.indices, capacity),
            _padded(starts, most),
            _padded(order.indptr[1:][owners], most),
        )
        # Empty chunks go to different rows, since additions to one would wait for each other.
        spare = np.arange(most - len(owners), dtype=np.int32) % height
        return cls(values, columns, jax.device_put(np.concatenate([owners, spare])), height)

    def multiply(self, x: Array) -> Array:
        dtype = x.dtype if jnp.iscomplexobj(x) else self.values.dtype
        # A scatter that changes nothing. Without it, XLA computes x anew for each entry it gathers.
        x = x.astype(dtype).at[self.columns[:2, 0]].add(0, **_TRUSTED)
        pieces = sum(
            by_row(values.astype(dtype), x) * x.at[columns].get(**_TRUSTED)
            for values, columns in zip(self.values, self.columns, strict=True)
        )
        return jnp.zeros((self.height, *x.shape[1:]), dtype).at[self.rows].add(pieces, **_TRUSTED)


def _padded(indices: Any, size: int) -> Any:
    return np.pad(indices.astype(np.int32), (0, size - len(indices)))


@jax.jit
def _laid_out(arrays: Any, order: Array, starts: Array, ends: Array) -> Any:
    """Sort each array by `order`, and cut a chunk at each start, with zeros from its row's end."""
    places = starts[None, :] + jnp.arange(_CHUNK, dtype=starts.dtype)[:, None]
    used = places < ends[None, :]
    return [jnp.where(used, array[order[places]], 0) for array in arrays]


def is_sparse(A: Any) -> bool:
    """Say whether it is one of SciPy's or JAX's sparse matrices."""
    return scipy.sparse.issparse(A) or isinstance(A, sparse.JAXSparse)


class Entries(NamedTuple):
    """Those of a sparse matrix, in any order."""

    values: Any
    rows: Any
    columns: Any
    shape: tuple[int, int]

    @classmethod
    def of(cls, A: Any) -> "Entries":
        """Copy them from any sparse matrix."""
        if not scipy.sparse.issparse(A):
            return cls(*_jax_entries(A), A.shape)
        A = scipy.sparse.coo_array(A)  # This checks the indices, which `cut` trusts.
        return cls(owned(A.data), A.row, A.col, A.shape)


class Sparse(Matrix):
    """A sparse matrix, stored once by rows and once by columns."""

    forward: _Chunks
    backward: _Chunks
    lost: Any = None  # a matrix of the digits that float32 took, which centring restores

    @classmethod
    def convert(cls, A: Any, is_centred: bool = False) -> Self:
        """Accept any SciPy or JAX sparse matrix, unsorted and duplicate entries included."""
        self = cls.of(entries := Entries.of(A))
        if not (is_centred and scipy.sparse.issparse(A)):
            return self
        # Only a column with few zeros can lie far from zero.
        is_full = np.bincount(entries.columns, minlength=A.shape[1]) > (1 - _MANY) * A.shape[0]
        if (
            not is_full.any()
            or lost_digits(scipy.sparse.csc_array(A)[:, is_full].toarray()) is None
        ):
            return self
        return replace(self, lost=cls.of(entries._replace(values=rounded_away(entries.values))))

    @classmethod
    def of(cls, entries: "Entries") -> Self:
        """Lay them out."""
        values, rows, columns, (height, width) = entries
        capacity = _rounded_up(len(values))
        if not is_traced(rows):
            values, rows, columns = _without_duplicates(values, rows, columns, width, capacity)
        return cls(
            _Chunks.cut(values, rows, columns, height, capacity),
            _Chunks.cut(values, columns, rows, width, capacity),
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
        empty = jnp.zeros((height, count), chunks.values.dtype)
        where = chunks.columns, places[chunks.rows][None, :]
        return Dense(empty.at[where].add(chunks.values, mode="drop"))

    def apply(self, x: Array) -> Array:
        return self.forward.multiply(x)

    def adjoint(self, z: Array, like: Array) -> Array:
        result = self.backward.multiply(z.conj()).conj()
        return result if jnp.iscomplexobj(like) else result.real

    def mapped(self, fn: Callable[[Array, Array, Array], Array]) -> Self:
        """Return the matrix with `fn(values, rows, columns)` for its values. Zeros must stay."""
        one, other = self.forward, self.backward
        return replace(
            self,
            forward=replace(one, values=fn(one.values, one.rows[None, :], one.columns)),
            backward=replace(other, values=fn(other.values, other.columns, other.rows[None, :])),
        )

    def cast(self, dtype: Any) -> Self:
        return self.mapped(lambda values, *_: cast(values, dtype))

    def symmetric(self, x: Array) -> Array:
        """Multiply by the symmetric part."""
        return (self.forward.multiply(x) + self.backward.multiply(x)) / 2

    def diagonal(self) -> Array:
        """Return that of a square matrix."""
        only = self.mapped(lambda values, rows, columns: jnp.where(rows == columns, values, 0))
        return only.apply(jnp.ones(self.shape[1], self.forward.values.dtype))

    def squared(self) -> LinearMap:
        return self.mapped(lambda values, *_: square(values))

    def cleaned(self) -> tuple[Self, Array]:
        faults = self.mapped(lambda values, *_: (~jnp.isfinite(values)).astype(jnp.float32))
        cleaned = self.mapped(lambda values, *_: jnp.where(jnp.isfinite(values), values, 0))
        return cleaned, faults.apply(jnp.ones(self.shape[1], jnp.float32)) > 0

    def with_ones(self) -> Matrix:
        height, width = self.shape
        zeros = jnp.zeros((width, 2), self.forward.values.dtype)
        return _Shifted(self, jnp.zeros(height, bool), zeros)

    def averages(self, shares: Array, fn: Callable[[Array, Array], Array], given: Array) -> Array:
        mapped = self.mapped(lambda values, _, columns: fn(values, given[columns]))
        return mapped.adjoint(shares, shares)

    def centred(self, shares: Array, robust: bool) -> tuple[Matrix, Array]:
        # Subtracting a mean from a product would cancel. Only a column with few zeros can lie far
        # from zero, so in the fullest the mean is taken from the entries themselves.
        fixed = jax.lax.stop_gradient(self)
        pattern = fixed.mapped(lambda values, *_: (values != 0).astype(values.dtype))
        zeros = 1 - pattern.adjoint(shares, shares)
        full = zeros < jnp.clip(4 * jnp.min(zeros), _FEW, _MANY)
        counts = pattern.apply(full.astype(shares.dtype))
        complete = counts == jnp.sum(full.astype(shares.dtype))

        def less(matrix: Sparse, shift: Array) -> Sparse:
            return matrix.mapped(
                lambda values, rows, columns: (
                    values - jnp.where((values != 0) & complete[rows], shift[columns], 0)
                )
            )

        heaviest = fixed.adjoint(
            only(jnp.argmax(jnp.where(complete, shares, 0)), shares).astype(shares.dtype), shares
        )
        heaviest = jnp.where(full, heaviest, 0)
        rest = less(fixed, heaviest).adjoint(shares, shares)
        means = heaviest + rest - heaviest * jnp.sum(jnp.where(complete, 0, shares))
        means = self._trimmed(means, shares) if robust else means
        shifts = jnp.stack([jnp.where(full, 0, means), means], axis=1)
        return _Shifted(less(self, jnp.where(full, means, 0))._restored(), ~complete, shifts), means

    def _restored(self) -> "Sparse":
        if self.lost is None:
            return self
        pairs = (self.forward, self.lost.forward), (self.backward, self.lost.backward)
        return Sparse(*(replace(own, values=own.values + lost.values) for own, lost in pairs))


class _Shifted(Matrix):
    """[A − S, 1] for a sparse A, which stays sparse. Each row of S is one of two vectors."""

    matrix: Sparse
    second: Array  # the rows that take the second
    shifts: Array  # (columns, 2)

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1] + 1

    @property
    def cost(self) -> int:
        return self.matrix.cost

    def _choose(self, pair: Array) -> Array:
        return jnp.where(by_row(self.second, pair[:1]), pair[1:], pair[:1])

    def columns(self, indices: Array) -> Dense:
        # The last number is out of the sparse matrix's range, which leaves a column of zeros.
        shifts = jnp.pad(self.shifts, ((0, 1), (0, 0)), constant_values=-1)[indices]
        return Dense(self.matrix.columns(indices).array - self._choose(shifts.T))

    def apply(self, x: Array) -> Array:
        return self.matrix.apply(x[:-1]) + self._choose(x[-1:] - matmul(self.shifts.T, x[:-1]))

    def adjoint(self, z: Array, like: Array) -> Array:
        second = by_row(self.second, z)
        totals = jnp.stack([jnp.where(second, 0, z).sum(0), jnp.where(second, z, 0).sum(0)])
        result = self.matrix.adjoint(z, like) - matmul(self.shifts, totals)
        return jnp.concatenate([result, totals.sum(0, keepdims=True)])

    def squared(self) -> LinearMap:
        def beyond_shift(values: Array, rows: Array, columns: Array) -> Array:
            shift = jnp.where(self.second[rows], self.shifts[columns, 1], self.shifts[columns, 0])
            return square(values) - 2 * values * shift

        return replace(self, matrix=self.matrix.mapped(beyond_shift), shifts=-square(self.shifts))


def _rounded_up(count: int) -> int:
    """Return the capacity for so many entries. Each size compiles, so there are only a few."""
    step = 2 ** max(count.bit_length() - _CAPACITY_BITS, 0)
    return max(-(-count // step) * step, _LEAST_CAPACITY)


def _without_duplicates(values: Any, rows: Any, columns: Any, width: int, capacity: int) -> Any:
    """Sum the entries that share a place. The values are a copy, padded to `capacity`."""
    places = rows.astype(np.int64) * width + columns
    by_columns = columns.astype(np.int64) * (rows.max(initial=0) + 1) + rows
    if any((np.diff(order) > 0).all() for order in (places, by_columns)):
        pad: Any = jnp.pad if is_traced(values) else np.pad
        return pad(values, (0, capacity - len(values))), rows, columns
    places, owners = np.unique(places, return_inverse=True)
    if is_traced(values):
        return jax.ops.segment_sum(values, owners, capacity), *np.divmod(places, width)
    sums = np.zeros(capacity, np.int64 if values.dtype.kind in "iu" else values.dtype)
    np.add.at(sums, owners, values)
    return owned(sums), *np.divmod(places, width)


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
        if not A.unique_indices:
            values = _gathered_on_one(
                jnp.where(inside, values, jnp.zeros_like(values)),
                jnp.where(inside, rows, -1),
                columns,
            )
        values, rows, columns = (
            jnp.where(inside, a, jnp.zeros_like(a)) for a in (values, rows, columns)
        )
        return values, rows, columns
    return values[inside], rows[inside], columns[inside]


def _gathered_on_one(values: Array, rows: Array, columns: Array) -> Array:
    """Move the sum of the entries that share a place onto one of them."""
    order = jnp.lexsort((columns, rows))
    first = jnp.pad((jnp.diff(rows[order]) != 0) | (jnp.diff(columns[order]) != 0), (1, 0))
    leaders = jax.lax.cummax(jnp.where(first, jnp.arange(len(order), dtype=order.dtype), 0))
    return jnp.zeros_like(values).at[order[leaders]].add(values[order])
