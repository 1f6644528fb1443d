"""Arithmetic on pytrees of real or complex arrays, seen as one real vector."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxfista._jax.precision import platform_precision
from jaxfista._jax.sharding import spans_devices

Tree: TypeAlias = Any
T = TypeVar("T")

# XLA splits up the reduction of one array of over 32 entries, and from 4,096 has library code for
# it. Beyond the last size, that code is the faster for several arrays too, and rounds better.
_SPLIT, _VECTORISED, _LONGEST_SHARED = 32, 2**12, 2**16


def flatten(tree: Tree, is_leaf: Any = None) -> tuple[list[Any], Any]:
    """Return the leaves and the structure, whose methods JAX's annotations leave out."""
    return jax.tree.flatten(tree, is_leaf)


def nodes_of(kind: type[T], tree: Tree) -> list[T]:
    """Return the outermost nodes of a tree that are of this class."""
    nodes = jax.tree.leaves(tree, lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def matmul(a: Array, b: Array) -> Array:
    """Return `a @ b` at full precision, where either may be complex."""
    return contract(a, b, None)


@functools.partial(jax.jit, static_argnums=2, inline=True)
@platform_precision
def contract(a: Array, b: Array, axes: tuple[int, int] | None) -> Array:
    """Multiply at full precision, and sum over an axis of each, by default as `matmul` does."""
    dtype = a.dtype if jnp.iscomplexobj(a) else b.dtype
    a, b = a.astype(dtype), b.astype(dtype)
    return a @ b if axes is None else jnp.tensordot(a, b, axes)


def real_dtype(tree: Tree) -> Any:
    """Return the real dtype in which `tree` is computed."""
    return jnp.finfo(jax.tree.leaves(tree)[0].dtype).dtype


def is_complex(tree: Tree) -> bool:
    """Say whether any leaf is."""
    return any(map(jnp.iscomplexobj, jax.tree.leaves(tree)))


def epsilon(tree: Tree) -> float:
    """Return the machine epsilon of `tree`."""
    return float(jnp.finfo(real_dtype(tree)).eps)


def times(factor: Any, leaf: Array) -> Array:
    """Multiply by a real factor, keeping the leaf's dtype even under strict promotion."""
    return jnp.asarray(factor).astype(leaf.dtype) * leaf


def multiple(factor: Any, weight: Array) -> Array:
    """Return factor·weight. A weight that is not finite stays, and spoils no derivative."""
    finite = jnp.isfinite(weight)
    return jnp.where(finite, factor * jnp.where(finite, weight, 0), weight)


def weighted(metric: Tree, v: Tree) -> Tree:
    """Multiply by a diagonal metric."""
    return jax.tree.map(times, metric, v)


def inverse(metric: Tree, scale: Any = 1.0) -> Tree:
    """Return the reciprocal of a diagonal metric, which is first multiplied by `scale`."""
    return jax.tree.map(lambda r: (1 / scale) * (1 / r), metric)


def product(a: Array, b: Array) -> Array:
    """Return the real inner product of two leaves, entry by entry."""
    return a.real * b.real + a.imag * b.imag if jnp.iscomplexobj(a) else a * b


def total(entries: Callable[..., Array], *trees: Tree) -> Array:
    """Sum `entries(*leaves)` over everything.

    Unlike `optax.tree.vdot`, which emits a matrix product, this fuses with its inputs.
    """
    sums = [jnp.sum(leaf) for leaf in jax.tree.leaves(jax.tree.map(entries, *trees))]
    return functools.reduce(operator.add, sums)


def totals(*summands: Tree, peaks: Sequence[Tree] = ()) -> list[Array]:
    """Return the sum of each tree, and then the largest entry, or zero, of each of the `peaks`.

    Small arrays of one shape are reduced in one pass, where XLA would compile up to three kernels
    for each. A NaN makes a peak NaN or infinite. Not differentiable.
    """
    trees = jax.lax.stop_gradient((*summands, *peaks))
    rules = [jax.lax.add] * len(summands) + [jax.lax.max] * len(peaks)
    zero = np.zeros((), real_dtype(trees))
    by_shape: dict[tuple[int, ...], dict[int, Array]] = {}
    for owner, tree in enumerate(trees):
        for leaf in map(jnp.asarray, jax.tree.leaves(tree)):
            entries, leaf = by_shape.setdefault(leaf.shape, {}), leaf.astype(zero.dtype)
            entries[owner] = rules[owner](entries[owner], leaf) if owner in entries else leaf
    parts: list[list[Array]] = [[] for _ in trees]
    for entries in by_shape.values():
        for owner, part in zip(
            entries, _reduced([*entries.values()], [rules[i] for i in entries]), strict=False
        ):
            parts[owner].append(part)
    return [
        functools.reduce(rule, own or [jnp.asarray(zero)])
        for rule, own in zip(rules, parts, strict=True)
    ]


def _reduced(arrays: list[Array], rules: list[Any]) -> list[Array]:
    size, zero, axes = arrays[0].size, np.zeros((), arrays[0].dtype), range(arrays[0].ndim)
    pays = 1 < size <= _LONGEST_SHARED if arrays[1:] else _SPLIT < size < _VECTORISED
    if not pays or spans_devices(arrays):  # Devices would gather their parts of a shared reduction.
        return [
            jnp.sum(a) if rule is jax.lax.add else _highest(a)
            for a, rule in zip(arrays, rules, strict=True)
        ]
    if not arrays[1:]:  # XLA leaves whole only the reduction of several arrays.
        arrays, rules = 2 * arrays, 2 * rules

    def combine(one: list[Array], other: list[Array]) -> list[Array]:
        return [rule(a, b) for rule, a, b in zip(rules, one, other, strict=True)]

    # The barriers keep XLA from folding the sums of constants, which is slow, or dropping a result.
    zeros = [jax.lax.optimization_barrier(zero)] * len(arrays)
    return jax.lax.optimization_barrier(jax.lax.reduce(arrays, zeros, combine, axes))


def _highest(a: Array) -> Array:
    # XLA's library code passes over a NaN, which must not look like a small entry.
    return jnp.max(jnp.where(jnp.isnan(a), jnp.inf, a), initial=0)


def products(a: Tree, b: Tree) -> Tree:
    """Return the summands of the real inner product."""
    return jax.tree.map(product, a, b)


def squares(v: Tree, metric: Tree) -> Tree:
    """Return the summands of ‖v‖²_R."""
    return products(weighted(metric, v), v)


def dot(a: Tree, b: Tree) -> Array:
    """Return the real inner product."""
    return total(product, a, b)


def norm(v: Tree, metric: Tree) -> Array:
    """Return ‖v‖_R. Not differentiable."""
    return jnp.sqrt(totals(squares(v, metric))[0])


def along(x: Tree, length: Any, direction: Tree) -> Tree:
    """Return x + length·direction, keeping the dtypes of x."""
    return jax.tree.map(lambda a, d: a + times(length, d), x, direction)


def beyond(x: Tree, previous: Tree, beta: Any) -> Tree:
    """Return x + β(x − previous)."""
    return jax.tree.map(lambda a, b: a + times(beta, a - b), x, previous)


def select(condition: Array, chosen: T, otherwise: T) -> T:
    """Choose between two trees, leaving alone the leaves that they share."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def every(test: Callable[..., Any], *trees: Tree) -> Array:
    """Say whether `test(*leaves)` holds for every entry."""
    failures = jax.tree.map(
        lambda holds: jnp.logical_not(holds).astype("f4"), jax.tree.map(test, *trees)
    )
    return totals(peaks=[failures])[0] == 0 if jax.tree.leaves(failures) else jnp.bool_(True)


def some(flags: Tree) -> Array:
    """Say whether any entry is true."""
    return ~every(jnp.logical_not, flags)


def largest(tree: Tree) -> Array:
    """Return the largest entry, or zero if none is positive."""
    return functools.reduce(
        jnp.maximum, [jnp.max(jnp.asarray(leaf), initial=0) for leaf in jax.tree.leaves(tree)]
    )


def peak(tree: Tree) -> Array:
    """Return ‖tree‖_∞. Not differentiable."""
    return totals(peaks=[moduli(tree)])[0]


def moduli(tree: Tree) -> Tree:
    """Return the size of each entry."""
    return jax.tree.map(jnp.abs, tree)


def diagonal(matrix: Array) -> Array:
    """Return that of a square matrix. Unlike `jnp.diag`, a slice needs no kernels of its own."""
    return matrix.ravel()[:: len(matrix) + 1]


def only(j: Array, like: Array) -> Array:
    """Return the mask of entry j."""
    return jnp.arange(like.size, dtype=j.dtype) == j


def fill(tree: Tree, value: Any) -> Tree:
    """Return a tree of the same structure, with `value` in place of each leaf."""
    return jax.tree.map(lambda _: value, tree)


def nan_unless(ok: Array, tree: T) -> T:
    """Replace every entry by NaN unless `ok`, so that a failure cannot pass for an answer."""
    return jax.tree.map(lambda leaf: jnp.where(ok, leaf, jnp.nan), tree)


def finite_part(tree: T) -> T:
    """Put zeros for what is not finite, so that it cannot reach a gradient that a batch shares."""
    return jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), tree)


def ravel(tree: Tree) -> tuple[Array, Callable[[Array], Tree]]:
    """Return `tree` as one real vector, and the inverse map. Both are linear and orthogonal."""
    leaves, structure = flatten(tree)
    halves = [(a.real, a.imag) if jnp.iscomplexobj(a) else (a,) for a in leaves]

    def unravel(vector: Array) -> Tree:
        pieces = iter(jax.lax.split(vector, [part.size for parts in halves for part in parts]))
        rebuilt = [[next(pieces).reshape(part.shape) for part in parts] for parts in halves]
        return structure.unflatten([jax.lax.complex(*p) if len(p) == 2 else p[0] for p in rebuilt])

    return jnp.concatenate([part.ravel() for parts in halves for part in parts]), unravel


def matrix_of(linear: Callable[[Tree], Tree], like: Tree, together: int | None = None) -> Array:
    """Form the real matrix of a symmetric map, a column at a time or at most so many `together`."""
    flat, unravel = ravel(like)
    # Batches of one size, which the last fills up with zeros, are compiled once.
    batches = -(-flat.size // (together or 1))
    size = -(-flat.size // batches)
    units = jnp.eye(batches * size, flat.size, dtype=flat.dtype) + jnp.zeros_like(flat)[None, :]
    columns = jax.lax.map(
        lambda unit: ravel(linear(unravel(unit)))[0], units, batch_size=together and size
    )
    return columns[: flat.size]


def moves(tangent: Tree) -> bool:
    """Say whether a tangent is anything but symbolic zeros."""
    return not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangent))


def jvp(fn: Callable[[Tree], T], tree: Tree, tangent: Tree) -> T:
    """Return the change of `fn(tree)`, leaving out the leaves whose tangent is a symbolic zero."""
    at, start, changes = moving_part(fn, tree, tangent)
    return jax.jvp(at, (start,), (changes,))[1]


def moving_part(fn: Callable[[Tree], T], tree: Tree, tangent: Tree) -> tuple[Any, Tree, Tree]:
    """Return `fn` as a function of the other leaves alone, those leaves, and their tangents."""
    leaves, structure = flatten(tree)
    changes = {i: d for i, d in enumerate(structure.flatten_up_to(tangent)) if moves(d)}

    def at(moved: dict[int, Array]) -> T:
        return fn(structure.unflatten([moved.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return at, {i: leaves[i] for i in changes}, changes


def safe_sqrt(square: Array) -> Array:
    """Return the square root, with derivative zero at zero."""
    zero = square == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


def probe(like: Tree, seed: Any) -> Tree:
    """Return a repeatable scatter of numbers in (−1, 1), shaped as `like`.

    An integer hash is random enough here, and compiles far faster than `jax.random`.
    """
    start = 1

    def scatter(part: Array) -> Array:
        nonlocal start
        bits = jnp.zeros(part.shape, jnp.uint32)
        for axis, length in enumerate(part.shape):  # A reshaped range would not be sharded.
            bits = bits * jnp.uint32(length) + jax.lax.broadcasted_iota(
                jnp.uint32, part.shape, axis
            )
        bits += jnp.uint32(start)
        bits += jnp.asarray(seed).astype(jnp.uint32) * jnp.uint32(0x9E3779B9)
        for multiplier in (0x85EBCA6B, 0xC2B2AE35):
            bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
        start += part.size
        return jnp.zeros_like(part) + (bits >> 9).astype(part.dtype) / 2**22 - 1

    def of_leaf(a: Array) -> Array:
        return jax.lax.complex(scatter(a.real), scatter(a.imag)) if is_complex(a) else scatter(a)

    return jax.tree.map(of_leaf, like)
