"""Turning what users hold into arrays, or into an error that names the argument."""

import decimal
import functools
import numbers
import operator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfista._jax.leaves import is_hidden
from jaxfista._jax.tree import Tree, multiple

# What must hold of the values, and what to tell the user if it does not. Shapes are known while
# tracing and raise at once; values are not, so these become a status.
Checks: TypeAlias = list[tuple[str, Array | bool]]

# A column loses digits if its quartiles, in so many rows, are this many times as far from zero as
# from each other.
_SAMPLE, _FAR = 16, 256
_LARGEST_RESULT = 2**33  # bytes. A mistaken size should fail at once, and not fill the memory.

FACTOR = "In `c * term`, the number `c` must be non-negative and finite."


def as_array(value: Any, name: str) -> Any:
    """Accept any array of numbers. Python scalars stay scalars, so that they fit every dtype."""
    if isinstance(value, jax.Array):
        return value
    if isinstance(value, bool | int | float) and not isinstance(value, np.generic):
        return float(value)
    parts = jax.tree.leaves(value) if isinstance(value, list | tuple) else [value]
    if any(map(np.ma.is_masked, parts)):
        raise TypeError(f"`{name}` has masked entries: fill or drop them first.")
    if hasattr(value, "columns") and hasattr(value, "to_numpy"):
        value = _from_frame(value, name)
    try:
        if any(map(is_traced, parts)):
            return jnp.asarray(owned(value))
        array = _from_objects(np.asarray(value))
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a rectangular array of numbers: {error}") from None
    if not _holds_numbers(array):
        raise TypeError(
            f"`{name}` must be a dense array of numbers, but it is a {type(value).__name__} "
            f"that holds {array.dtype}. {_advice(array)}"
        )
    return owned(array)


def _from_frame(frame: Any, name: str) -> Any:
    """Convert a column at a time, since a frame of mixed types would box every number."""
    labelled = frame.items() if hasattr(frame, "items") else ((c, frame[c]) for c in frame.columns)
    columns = []
    for label, column in labelled:
        array = _from_objects(np.asarray(column))
        # In a column of NumPy's own floats, NaN is a number: its row may have a weight of zero.
        nullable = _holds_numbers(array) and not isinstance(column.dtype, np.dtype)
        missing = nullable and np.isnan(array).any()
        if missing or not _holds_numbers(array):
            raise TypeError(
                f"`{name}` must be a dense array of numbers, but its column {label!r} holds "
                f"{'missing values' if missing else column.dtype}. {_advice(array)}"
            )
        columns.append(array)
    return np.stack(columns).T if columns else np.asarray(frame, float)


def _from_objects(array: np.ndarray) -> np.ndarray:
    boxed = array.dtype == object and all(
        issubclass(kind, numbers.Real | np.bool_ | decimal.Decimal)
        for kind in set(map(type, array.flat))
    )
    return array.astype(float) if boxed else array


def _holds_numbers(array: np.ndarray) -> bool:
    return array.dtype.kind in "biufc" or jnp.issubdtype(array.dtype, jnp.floating)


def _advice(array: np.ndarray) -> str:
    if array.dtype.kind in "mM":
        return "Turn times into numbers, as (t - t.min()) / np.timedelta64(1, 's') does."
    return "Encode text as numbers, and fill or drop missing entries."


def owned(tree: Tree) -> Tree:
    """Copy the NumPy arrays in a tree, which their owner could overwrite, in types that JAX has."""
    return jax.tree.map(
        lambda a: a.astype(_usable(a)) if isinstance(a, np.ndarray | np.number) else a, tree
    )


def _usable(array: Any) -> Any:
    """Return the array's dtype, or a float if JAX would refuse that or wrap its integers."""
    dtype = array.dtype.newbyteorder("=")
    if dtype.kind in "iu" and dtype.itemsize == 8:
        held = np.iinfo(jax.dtypes.canonicalize_dtype(dtype))
        if array.min(initial=0) < held.min or array.max(initial=0) > held.max:
            return np.float64
    wide = {np.longdouble: np.float64, np.clongdouble: np.complex128}
    return wide.get(dtype.type, dtype)


def as_real(value: Any, name: str) -> Any:
    """Accept a real array."""
    array = as_array(value, name)
    if jnp.iscomplexobj(array):
        raise TypeError(f"`{name}` must be real, but it is complex.")
    return array


def as_scalar(value: Any, name: str) -> Any:
    """Accept one real number."""
    array = as_real(value, name)
    if np.ndim(array):
        raise ValueError(
            f"`{name}` must be a scalar, but it has shape {array.shape}. Use jax.vmap for several."
        )
    return array if jnp.issubdtype(jnp.result_type(array), jnp.floating) else array.astype(float)


def as_factor(value: Any) -> Any:
    """Accept the number that multiplies a term."""
    factor = as_scalar(value, "c")
    if not is_traced(factor) and not 0 <= float(factor) < np.inf:
        raise ValueError(FACTOR)
    return factor


def as_flag(flag: Any, name: str) -> bool:
    """Accept True or False."""
    if is_traced(flag) or flag not in (True, False):
        raise TypeError(f"`{name}` must be True or False (static under jit), not {flag!r}.")
    return bool(flag)


def as_axes(axes: Any, name: str) -> tuple[int, ...] | None:
    """Accept None, one axis or several."""
    listed: Any = axes if axes is None or np.iterable(axes) else [axes]
    if listed is not None and not all(isinstance(a, numbers.Integral) for a in listed):
        raise TypeError(f"`{name}` must be None, an integer or several, not {axes!r}.")
    return None if listed is None else tuple(map(int, listed))


def as_count(value: Any, name: str, least: int = 1) -> int:
    """Accept a whole number that is known while tracing."""
    whole = isinstance(value, numbers.Real) and float(value).is_integer()
    if isinstance(value, bool) or not whole:
        raise TypeError(f"`{name}` must be a Python integer (static under jit), not {value!r}.")
    if not least <= value < 2**31:
        raise ValueError(f"`{name}` must be between {least} and 2**31 - 1, not {value}.")
    return int(value)


def as_labels(value: Any, name: str) -> np.ndarray:
    """Number labels of any type from zero, in their sorted order."""
    labels = np.asarray(value)
    try:
        if (labels != labels).any():
            raise TypeError
        return np.unique(labels, return_inverse=True)[1].reshape(labels.shape).astype(np.int32)
    except TypeError:
        raise ValueError(f"`{name}` must hold labels of one kind, with none missing.") from None


def require_room(one: Tree, count: int, cause: str) -> None:
    """Refuse to make so many copies of some arrays, if they could not fit in memory."""
    size = count * sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(one))
    if isinstance(size, int) and size > _LARGEST_RESULT:
        raise ValueError(
            f"{cause} would need {size / 2**30:,.0f} GiB, but the limit is "
            f"{_LARGEST_RESULT // 2**30} GiB. Ask for less at a time."
        )


def lost_digits(array: Any) -> Any:
    """Return what JAX would round from a NumPy array, if some column's spread would feel that.

    Centring can then put it back. A column of Unix times has no other digits.
    """
    if jax.config.jax_enable_x64 or not isinstance(array, np.ndarray) or np.iscomplexobj(array):
        return None
    sample = np.sort(array[:: max(len(array) // _SAMPLE, 1)].astype(float), axis=0)
    low, high = sample[len(sample) // 4], sample[3 * len(sample) // 4]
    with np.errstate(all="ignore"):
        is_rounded = np.any(np.abs(sample - sample.astype(np.float32)) > 0, axis=0)
        if not np.any(is_rounded & (np.abs(low) > _FAR * (high - low))):
            return None
    return rounded_away(array)


def rounded_away(array: np.ndarray) -> np.ndarray:
    """Return what float32 leaves out of each entry."""
    with np.errstate(all="ignore"):
        lost = np.nan_to_num(array - array.astype(np.float32), posinf=0, neginf=0)
    return lost.astype(np.float32)


def as_tree(value: Any, name: str, *, real: bool = False) -> Tree:
    """Accept a pytree of arrays. A list of plain numbers is one array, not a tree."""

    def is_array(node: Any) -> bool:
        return node is None or (
            isinstance(node, list)
            and all(isinstance(leaf, numbers.Number) for leaf in jax.tree.leaves(node, is_hidden))
        )

    def convert(leaf: Any) -> Any:
        if leaf is None and value is not None:
            return None
        return (as_real if real else as_array)(leaf, name)

    return jax.tree.map(convert, value, is_leaf=is_array)


def all_hold(checks: Checks) -> Array:
    """Say whether every check passes."""
    return functools.reduce(operator.and_, [holds for _, holds in checks], jnp.bool_(True))


def is_traced(value: Any) -> bool:
    """Say whether a value is only known at run time."""
    return isinstance(value, jax.core.Tracer)


def working_dtype(tree: Tree) -> Any:
    """Return the real dtype to compute in: the widest in `tree`, and at least float32."""
    floats = [
        jnp.finfo(jax.dtypes.canonicalize_dtype(leaf.dtype)).bits
        for leaf in jax.tree.leaves(tree)
        if hasattr(leaf, "dtype")
        and jnp.issubdtype(leaf.dtype, jnp.inexact)
        and not getattr(leaf, "weak_type", False)
    ]
    return jax.dtypes.canonicalize_dtype(np.float64 if max(floats, default=64) == 64 else "float32")


def with_precision(leaf: Any, dtype: Any) -> Any:
    """Return the dtype of the leaf's kind, real or complex, at the precision of `dtype`."""
    return np.result_type(dtype, np.complex64) if jnp.iscomplexobj(leaf) else dtype


def cast(tree: Tree, dtype: Any) -> Tree:
    """Bring every leaf to the precision of `dtype`."""
    return jax.tree.map(lambda a: jnp.asarray(a).astype(with_precision(a, dtype)), tree)


def multiplied(factor: Any, value: Any) -> Array:
    """Multiply two of the user's numbers, whatever their dtypes. An infinite value stays."""
    factor, value = cast((factor, value), working_dtype((factor, value)))
    return multiple(factor, value)


def spread(value: Tree, x: Tree, name: str) -> Tree:
    """Give a weight, bound or metric the structure of x, refusing accidental broadcasts."""
    try:
        tree = jax.tree.broadcast(value, x)
    except ValueError:
        raise ValueError(
            f"`{name}` has structure {jax.tree.structure(value)}, which is not a prefix of "
            f"that of x, {jax.tree.structure(x)}. Pass a scalar, or one entry for each part."
        ) from None
    for part, leaf in zip(jax.tree.leaves(tree), jax.tree.leaves(x), strict=True):
        have, want = np.shape(part), np.shape(leaf)
        spelled_out = len(have) == len(want) > 1 and all(
            a in (1, b) for a, b in zip(have, want, strict=True)
        )
        if have not in ((), want) and not spelled_out:
            raise ValueError(
                f"`{name}` has shape {have} but x has shape {want}. Pass a scalar or an array of "
                "x's shape; for a matrix x, axes of length 1 may stand for whole rows or columns."
            )
    return tree


def refuse_overrides(term: type, methods: tuple[str, ...], base: str) -> None:
    """Refuse a second definition of a formula, beside its declaration in the base class."""
    for name in methods:
        if sum(name in vars(cls) for cls in term.__mro__) > 2:
            raise TypeError(
                f"`{term.__name__}` overrides `{name}` of a term from the catalogue, but the "
                f"solver would still use that term's own formulas. Subclass {base}, and hold the "
                "term as a field if you need it."
            )


def refuse_invalid(checks: Checks) -> None:
    """Raise for the first check that is known to fail."""
    for message, holds in checks:
        if not is_traced(holds) and not holds:
            raise ValueError(message)
