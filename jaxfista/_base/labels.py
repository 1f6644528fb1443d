"""The labels of pandas objects. Entries are paired by position, so labels must not disagree."""

import functools
import inspect
import itertools
from collections.abc import Mapping
from typing import Any, TypeAlias

from jaxfista._jax.node import Node, assign
from jaxfista._jax.tree import nodes_of

Labels: TypeAlias = list[tuple[str, Any]]  # what a message calls each axis, and its labels

_COLUMNS = "the columns of "


def labels_of(arguments: Mapping[str, Any]) -> Labels:
    """Return the axes of the pandas objects among some named arguments, or within their terms."""
    found: Labels = []
    for name, value in arguments.items():
        for part in value if isinstance(value, tuple) else [value]:
            if isinstance(part, Labelled):
                found += part._shared_labels()
            elif hasattr(part, "axes") and hasattr(part, "reindex"):
                axes = zip(("the index of ", _COLUMNS), part.axes, strict=False)
                found += [(f"{axis}`{name}`", labels) for axis, labels in axes]
    return found


def columns_in(labels: Labels) -> Labels:
    """Keep the columns of frames."""
    return [axis for axis in labels if axis[0].startswith(_COLUMNS)]


def rows_in(labels: Labels) -> Labels:
    """Keep the indexes."""
    return [axis for axis in labels if not axis[0].startswith(_COLUMNS)]


def require_aligned(labels: Labels) -> None:
    """Refuse two axes that hold the same labels in different orders."""
    for (name, one), (other_name, other) in itertools.combinations(labels, 2):
        if len(one) == len(other) and not one.equals(other) and set(one) == set(other):
            raise ValueError(
                f"The labels in {name} and in {other_name} are the same, but in another order. To "
                "pair the entries by label, reorder one, as b.reindex(A.index) does. To pair them "
                "by position, pass .to_numpy()."
            )


class Labelled(Node):
    """A term that remembers the labels of its arguments, until it passes through `jit`."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if (plain := vars(cls).get("__init__")) is None:
            return
        names = [*inspect.signature(plain).parameters][1:]

        @functools.wraps(plain)
        def remembering(self: Labelled, *args: Any, **options: Any) -> None:
            plain(self, *args, **options)
            if labels := labels_of(dict(zip(names, args, strict=False)) | options):
                assign(self, _labels=labels)
                require_aligned(self._own_labels())
                require_aligned(self._shared_labels())

        cls.__init__ = remembering  # type: ignore[method-assign, assignment]

    def _own_labels(self) -> Labels:
        """Return those that must agree with each other."""
        return vars(self).get("_labels", [])

    def _shared_labels(self) -> Labels:
        """Return those that must also agree with the labels of other terms."""
        return self._own_labels()


def shared_labels(terms: Any) -> Labels:
    """Return those of every term in a tree."""
    return [own for term in nodes_of(Labelled, terms) for own in term._shared_labels()]
