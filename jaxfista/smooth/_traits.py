"""What is known of a smooth term before it is evaluated."""

from collections.abc import Iterable
from typing import NamedTuple


class Traits(NamedTuple):
    """Each is so phrased that a sum has it if all its terms do. So a sum can forget none."""

    quadratic: bool = False  # The Hessian is the same everywhere.
    convex: bool = False  # whatever its data
    has_minimum: bool = False  # whatever its data
    linear_cache: bool = False  # What it caches at x is linear in x.
    taken_as_convex: bool = True  # The user has not said otherwise.


def of_sum(terms: Iterable[Traits]) -> Traits:
    """Return the traits of a sum."""
    return Traits(*map(all, zip(*terms, strict=True)))
