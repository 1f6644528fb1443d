"""A function that returns a pair (value, aux)."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxfista._jax.closure import Closure
from jaxfista._jax.context import without_false_alarms
from jaxfista._jax.leaves import hide
from jaxfista._jax.masking import guarded
from jaxfista._jax.tree import Tree
from jaxfista.smooth._base import Plain, Smooth, summands, with_each

Aux = Callable[[Tree, Array], Any]  # from x, and whether that has a derivative


def without_aux(smooth: Smooth) -> tuple[Smooth, Aux]:
    """Return the term that gives the value alone, and the function from x to aux.

    In both x and aux, the leaves that are not arrays are hidden.
    """
    own = [term for term in summands(smooth) if _is_users(term)]
    if len(own) != 1:
        raise ValueError(
            f"`has_aux` needs one function of your own in `smooth`, but there are {len(own)}."
        )
    value = Plain(Closure(lambda x, term: _pair(x, term)[0], (own[0],)))
    without = with_each(smooth, lambda term: value if term is own[0] else term)
    aux = Closure(lambda x, term: hide(_pair(x, term)[1]), (own[0],))
    return without, without_false_alarms(lambda x, ok: guarded(_applied, ok, (aux.traced(x), x)))


def _applied(data: tuple[Closure, Tree]) -> Any:
    return data[0](data[1])


def _is_users(term: Smooth) -> bool:
    return isinstance(term, Plain) or type(term)._traced is Smooth._traced


def _pair(x: Tree, term: Smooth) -> Any:
    result = term(x)
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError("With `has_aux`, the function in `smooth` must return a pair (value, aux).")
    return result
