"""Leaves that are not arrays, such as strings and functions, hidden in a tree's structure."""

import numbers
import sys
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")


@jax.tree_util.register_static
class Hidden:
    """Any value, as a tree with no leaves."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self.key: Any = type(value), value
        except TypeError:
            self.key = id(value)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Hidden) and self.key == other.key


def is_hidden(node: Any) -> bool:
    """Say whether a node stands for such a leaf."""
    return isinstance(node, Hidden)


def hide(tree: T) -> T:
    """Hide what is not numeric. In an Equinox module with settings, Python's numbers are too."""

    def one(node: Any) -> Any:
        if _has_settings(node):
            return jax.tree.map(lambda leaf: leaf if _is_array(leaf) else Hidden(leaf), node)
        numeric = isinstance(node, numbers.Number | range) or hasattr(node, "shape")
        return node if numeric or hasattr(node, "__array__") else Hidden(node)

    return jax.tree.map(one, tree, is_leaf=_has_settings)


def reveal(tree: T) -> T:
    """Undo `hide`."""
    return jax.tree.map(lambda a: a.value if is_hidden(a) else a, tree, is_leaf=is_hidden)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def _has_settings(node: Any) -> bool:
    """Say whether this is an Equinox module with arrays, and more than floats beside them.

    One of arrays and floats alone is an ordinary pytree, and `jax.jit` would trace its floats too.
    """
    equinox = sys.modules.get("equinox")  # Whoever has such a module has imported it.
    if equinox is None or not isinstance(node, equinox.Module):
        return False
    leaves = jax.tree.leaves(node)
    others = [leaf for leaf in leaves if not _is_array(leaf)]
    floats = all(isinstance(leaf, float | complex) for leaf in others)
    return len(others) < len(leaves) and not floats
