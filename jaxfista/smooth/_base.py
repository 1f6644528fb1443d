"""Smooth terms as the user writes and combines them. Binding one gives an `Oracle`."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfista._base.input import Checks, as_factor, cast, multiplied, owned, refuse_overrides
from jaxfista._base.labels import Labelled
from jaxfista._base.traits import SmoothTraits
from jaxfista._jax import tree
from jaxfista._jax.closure import Closure, TracedFunction
from jaxfista._jax.node import assign, replace
from jaxfista._jax.tree import Tree
from jaxfista._linear.layout import Layout
from jaxfista.smooth._oracle import Autodiff, Oracle, Total, Vanishing


class Smooth(Labelled):
    """A convex, differentiable function h.

    To add one, subclass this, declare its arrays as fields and define `__call__`.

    Examples:
        >>> class LogCosh(jf.smooth.Smooth):
        ...     centre: jax.Array
        ...     def __call__(self, x):
        ...         return jnp.sum(jnp.logaddexp(x - self.centre, self.centre - x))
        >>> jf.solve(LogCosh(jnp.array([1.0, 2.0])), x0=jnp.zeros(2)).x.round(3).tolist()
        [1.0, 2.0]
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls._oracle is not Smooth._oracle:
            refuse_overrides(cls, ("__call__",), "smooth.Smooth")

    def __call__(self, x: Tree) -> Array:
        """Return h(x)."""
        raise NotImplementedError

    def __add__(self, other: "Smooth | Callable[[Tree], Array]") -> "Smooth":
        return Sum((self, as_smooth(other)))

    def __radd__(self, other: Callable[[Tree], Array]) -> "Smooth":
        return Sum((as_smooth(other), self))

    def __mul__(self, c: ArrayLike) -> "Smooth":
        return Multiple(self, as_factor(c))

    def __rmul__(self, c: ArrayLike) -> "Smooth":
        return self * c

    __array_ufunc__ = None  # so that NumPy leaves `c * term` to these

    def __post_init__(self) -> None:
        assign(self, **owned(vars(self)))

    # The steps of binding, in order.

    def _data(self) -> Tree:
        """Return the arrays whose precision x should share."""
        return self

    def _start(self, x0: Tree, dtype: Any) -> Tree:
        """Check x0 against the term, or supply one. None means that the shape is unknown."""
        return x0

    def _traced(self, x: Tree) -> "Smooth":
        """Return the term with nothing hidden in Python, where a method may read any variable."""
        return Plain(Closure(lambda x, term: term(x), (self,)))._traced(x)

    def _fitted(self, x: Tree) -> "Smooth":
        """Return the term at the precision of x, whose shape it must fit."""
        return self

    def _times(self, factor: Array) -> Self:
        """Return a multiple of a fitted term."""
        raise NotImplementedError

    def _checks(self, x: Tree) -> Checks:
        return []

    def _checks_of(self, penalty: Tree) -> Checks:
        """Return what must hold of the fitted penalty beside it."""
        return []

    def _oracle(self, layout: Layout, convex: bool) -> Oracle:
        """Return a fitted term on the joined x. The user may have said that it is not `convex`."""
        return Autodiff(SmoothTraits(taken_as_convex=convex), self, layout)

    def _value_by_oracle(self, x: Tree) -> Array:
        """Return h(x), for a term that has an oracle of its own."""
        oracle = self._fitted(x)._oracle(Layout(), convex=True)
        return oracle.value(oracle.at(x))


class Plain(Smooth):
    """A Python function as a term."""

    function: Closure
    _factor: Array | None = dataclasses.field(default=None, kw_only=True)

    def __call__(self, x: Tree) -> Array:
        # Where JAX does not track what varies over an axis, each member would get its own gradient
        # of a shared x. Averaging x changes no value, and averages those gradients.
        axes = (
            self.function.fn.unchecked_axes if isinstance(self.function.fn, TracedFunction) else ()
        )
        value = self.function(jax.tree.map(lambda a: _shared(a, axes), x) if axes else x)
        return value if self._factor is None else self._factor * cast(value, self._factor.dtype)

    def _data(self) -> Tree:
        return self.function.args

    def _traced(self, x: Tree) -> Smooth:
        return replace(self, function=self.function.traced(x))

    def _times(self, factor: Array) -> Self:
        return replace(self, _factor=factor)


def _shared(leaf: Array, axes: Any) -> Array:
    fixed = jax.lax.stop_gradient(leaf)
    return fixed + jax.lax.pmean(leaf - fixed, axes)


class Zero(Smooth):
    """h = 0."""

    def __call__(self, x: Tree) -> Array:
        return jnp.zeros((), tree.real_dtype(x))

    def _traced(self, x: Tree) -> Smooth:
        return self

    def _oracle(self, layout: Layout, convex: bool) -> Oracle:
        return Vanishing(SmoothTraits(quadratic=True, convex=True, linear_cache=True))


def as_smooth(smooth: Any) -> Smooth:
    """Accept a term or a function."""
    if isinstance(smooth, Smooth):
        return smooth
    if isinstance(smooth, type) or not callable(smooth):
        raise TypeError(
            "`smooth` must be a term such as smooth.LeastSquares(A, b), or a function from x to a "
            f"scalar, not {smooth if isinstance(smooth, type) else type(smooth).__name__}."
        )
    return Plain(Closure(smooth))


class Multiple(Smooth):
    """c·h, for a term that is no sum. Fitting moves c into the term, which keeps its shortcuts."""

    term: Smooth
    factor: Array

    def __call__(self, x: Tree) -> Array:
        return multiplied(self.factor, self.term(x))

    def __mul__(self, c: ArrayLike) -> Smooth:
        return Multiple(self.term, multiplied(as_factor(c), self.factor))

    def _data(self) -> Tree:
        return self.term._data()

    def _start(self, x0: Tree, dtype: Any) -> Tree:
        return self.term._start(x0, dtype)

    def _traced(self, x: Tree) -> Smooth:
        return replace(self, term=self.term._traced(x))

    def _fitted(self, x: Tree) -> Smooth:
        return self.term._fitted(x)._times(tree.finite_part(cast(self.factor, tree.real_dtype(x))))


def summands(smooth: Smooth) -> list[Smooth]:
    """Return the terms of a sum, with any factors left off."""
    if isinstance(smooth, Sum):
        return [own for term in smooth.terms for own in summands(term)]
    return [smooth.term if isinstance(smooth, Multiple) else smooth]


def with_each(smooth: Smooth, change: Callable[[Smooth], Smooth]) -> Smooth:
    """Change each of those terms."""
    if isinstance(smooth, Sum):
        return Sum(tuple(with_each(term, change) for term in smooth.terms))
    return (
        replace(smooth, term=change(smooth.term))
        if isinstance(smooth, Multiple)
        else change(smooth)
    )


class Sum(Smooth):
    """A sum of terms, each of which keeps its own shortcuts."""

    terms: tuple[Smooth, ...]

    def __call__(self, x: Tree) -> Array:
        return functools.reduce(operator.add, (jnp.asarray(term(x)) for term in self.terms))

    def __mul__(self, c: ArrayLike) -> Smooth:
        return Sum(tuple(term * c for term in self.terms))

    def _data(self) -> Tree:
        return [term._data() for term in self.terms]

    def _start(self, x0: Tree, dtype: Any) -> Tree:
        for term in self.terms:
            x0 = term._start(x0, dtype)
        return x0

    def _traced(self, x: Tree) -> Smooth:
        return replace(self, terms=tuple(term._traced(x) for term in self.terms))

    def _fitted(self, x: Tree) -> Self:
        return replace(self, terms=tuple(term._fitted(x) for term in self.terms))

    def _checks(self, x: Tree) -> Checks:
        return [check for term in self.terms for check in term._checks(x)]

    def _checks_of(self, penalty: Tree) -> Checks:
        return [check for term in self.terms for check in term._checks_of(penalty)]

    def _oracle(self, layout: Layout, convex: bool) -> Oracle:
        return Total.of(term._oracle(layout, convex) for term in self.terms)
