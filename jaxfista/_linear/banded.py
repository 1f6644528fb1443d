"""A positive definite map that may be banded, factorised from a few of its products."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax.batching import repeat
from jaxfista._jax.node import Node, replace
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.slices import by_platform
from jaxfista._jax.tree import epsilon, matmul, peak, probe, select
from jaxfista._linear.factor import cholesky, solve_lower

# How far from the diagonal an entry may lie, unless more is known. Smaller blocks are no faster.
BAND = 8
_SHIFT_ROUNDINGS = 8  # that are added to the diagonal, so that the factorisation cannot fail
_PRODUCT_ROUNDINGS = 256  # by which two ways to multiply may differ


class _Blocks(Node):
    """The rows of a block tridiagonal matrix, from their diagonal on."""

    diagonal: Array
    upper: Array


class Banded(Node):
    """Each block of rows, as it was when it was eliminated."""

    half: Array  # the inverse of its diagonal's Cholesky factor
    lower: Array  # its other blocks, divided by the diagonal
    upper: Array

    @classmethod
    def of(
        cls, product: Callable[[Array], Array], like: Array, band: int
    ) -> "tuple[Banded, Array]":
        """Return the factors, and whether the map is in fact banded."""
        rows, v = _probed(product, like, band), probe(like, 0)
        width, size = rows.diagonal.shape[1], peak(rows.diagonal)
        blocks = _in_blocks(v, width)
        image = _each(rows.diagonal, blocks) + _each(rows.upper, jnp.roll(blocks, -1, 0))
        image += jnp.roll(_each(rows.upper.mT, blocks), 1, 0)
        error = peak(image.ravel()[: len(v)] - product(v))
        shift = _SHIFT_ROUNDINGS * epsilon(v) * size * jnp.eye(width, dtype=v.dtype)
        rows = replace(rows, diagonal=rows.diagonal + shift[None])
        factors = by_platform(_by_elimination, _by_cyclic_reduction, rows)
        return factors, error <= _PRODUCT_ROUNDINGS * epsilon(v) * size

    def solve(self, rhs: Array) -> Array:
        """Multiply by the inverse."""
        blocks = _in_blocks(rhs, self.half.shape[1])
        return by_platform(_in_turn, _by_levels, self, blocks).ravel()[: len(rhs)]

    def _divided(self, rhs: Array) -> Array:
        return _each(self.half.mT, _each(self.half, rhs))


def _each(matrices: Array, vectors: Array) -> Array:
    return jnp.sum(matrices * vectors[..., None, :], axis=-1)


def _in_blocks(v: Array, width: int) -> Array:
    return jnp.pad(v, (0, -len(v) % width)).reshape(-1, width)


def _half(diagonal: Array) -> Array:
    return solve_lower(cholesky(diagonal), jnp.eye(len(diagonal), dtype=diagonal.dtype))


def _by_elimination(rows: _Blocks) -> Banded:
    def eliminate(update: Array, row: _Blocks) -> tuple[Array, tuple[Array, Array]]:
        half = _half(row.diagonal - update)
        coupling = matmul(half, row.upper)
        return matmul(coupling.T, coupling), (half, coupling)

    zeros = varying_like(jnp.zeros_like(rows.diagonal[0]), lambda: rows)
    half, coupling = jax.lax.scan(eliminate, zeros, rows)[1]
    return Banded(half, jnp.zeros_like(half), matmul(half.mT, coupling))


def _in_turn(factors: Banded, rhs: Array) -> Array:
    def forward(update: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        reduced = row[1] - update
        return jnp.sum(row[0] * reduced[:, None], axis=0), reduced

    def backward(following: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        x = row[1] - _each(row[0], following)
        return x, x

    zeros = varying_like(jnp.zeros_like(rhs[0]), lambda: (factors, rhs))
    reduced = factors._divided(jax.lax.scan(forward, zeros, (factors.upper, rhs))[1])
    return jax.lax.scan(backward, zeros, (factors.upper, reduced), reverse=True)[1]


class _Reduced(Node):
    """Rows lower·x_{k−s} + diagonal·x_k + upper·x_{k+s}, where s is each row's stride."""

    lower: Array
    diagonal: Array
    upper: Array


def _by_cyclic_reduction(rows: _Blocks) -> Banded:
    """Eliminate every other row at once, so that the depth is logarithmic in their number."""
    places = jnp.arange(1, len(rows.upper) + 1, dtype=jnp.int32)[:, None, None]

    def divided(rows: _Reduced) -> Banded:
        half = jax.vmap(_half)(rows.diagonal)
        return Banded(half, *(matmul(half.mT, matmul(half, a)) for a in (rows.lower, rows.upper)))

    def reduce(level: Array, last: _Reduced) -> _Reduced:
        stride, solved = 1 << level, divided(last)
        below, above = (
            [matmul(block, jnp.roll(a, shift, 0)) for a in (solved.lower, solved.upper)]
            for block, shift in ((last.lower, stride), (last.upper, -stride))
        )
        new = _Reduced(-below[0], last.diagonal - below[1] - above[0], -above[1])
        return select(places % (2 * stride) == 0, new, last)

    first = _Reduced(jnp.roll(rows.upper, 1, 0).mT, rows.diagonal, rows.upper)
    return divided(repeat(len(places).bit_length() - 1, reduce, first))


def _by_levels(factors: Banded, rhs: Array) -> Array:
    places = jnp.arange(1, len(rhs) + 1, dtype=jnp.int32)[:, None]
    levels = len(places).bit_length()

    def reduce(level: Array, rhs: Array) -> Array:
        stride = 1 << level
        leaving = jnp.where(places % (2 * stride) == stride, rhs, 0)
        from_below = jnp.roll(_each(factors.upper.mT, leaving), stride, 0)
        return rhs - from_below - jnp.roll(_each(factors.lower.mT, leaving), -stride, 0)

    def substitute(level: Array, x: Array) -> Array:
        stride = 1 << (levels - 1 - level)
        others = _each(factors.lower, jnp.roll(x, stride, 0))
        others += _each(factors.upper, jnp.roll(x, -stride, 0))
        return jnp.where(places % (2 * stride) == stride, reduced - others, x)

    reduced = factors._divided(repeat(levels, reduce, varying_like(rhs, lambda: factors)))
    return repeat(levels, substitute, jnp.zeros_like(reduced))


def _probed(product: Callable[[Array], Array], like: Array, band: int) -> _Blocks:
    """Measure the rows. Columns that are over two bands apart share no row, and so one product."""
    size, width, period = len(like), max(band, BAND), 2 * band + 1
    colours = jnp.arange(size, dtype=jnp.int32) % period

    def image(colour: Array) -> Array:
        return product(jnp.where(colours == colour, 1, jnp.zeros_like(like)))

    images = jax.lax.map(image, jnp.arange(period, dtype=jnp.int32))
    i = jnp.arange(size + -size % width, dtype=jnp.int32).reshape(-1, width, 1)
    j = i[:, :1] + jnp.arange(2 * width, dtype=jnp.int32)[None, None]
    entries = images[j % period, jnp.minimum(i, size - 1)]
    entries = jnp.where((abs(i - j) <= band) & (jnp.maximum(i, j) < size), entries, 0)
    return _Blocks(*jnp.split(jnp.where((i == j) & (i >= size), 1, entries), 2, axis=2))
