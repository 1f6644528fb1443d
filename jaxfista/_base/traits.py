"""What is known of a term before it is evaluated.

Each trait is so phrased that a term made of others has it if all of those do. So one rule serves
every sum, multiple and restriction, and none of them can forget a trait.
"""

from collections.abc import Iterable
from typing import NamedTuple, TypeVar


class SmoothTraits(NamedTuple):
    """The traits of h."""

    quadratic: bool = False  # The Hessian is the same everywhere.
    convex: bool = False  # whatever its data
    has_minimum: bool = False  # whatever its data
    linear_cache: bool = False  # What it caches at x is linear in x.
    taken_as_convex: bool = True  # The user has not said otherwise.


class PenaltyTraits(NamedTuple):
    """The traits of Ψ and X."""

    convex: bool = True  # as far as is known
    unconstrained: bool = False  # X is the whole space.
    is_set: bool = False  # Ψ is zero.
    has_value: bool = True


T = TypeVar("T", SmoothTraits, PenaltyTraits)


def shared(kind: type[T], parts: Iterable[T]) -> T:
    """Return the traits of a term that is made of parts with these."""
    known = [*parts]
    return kind(*(all(part[i] for part in known) for i in range(len(kind._fields))))
