"""What the solver asks of a smooth term, answered by automatic differentiation."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxfista._base.input import Checks, as_factor, cast, multiplied, owned
from jaxfista._jax import tree
from jaxfista._jax.closure import Closure, TracedFunction
from jaxfista._jax.node import Node, assign, replace, static
from jaxfista._jax.precision import platform_precision
from jaxfista._jax.tree import Tree
from jaxfista.smooth import _remainders
from jaxfista.smooth._traits import Traits, of_sum


class Point(Node):
    """A point, and what the smooth term has computed there (for a data term, Ax)."""

    x: Tree
    cache: Any


class Smooth(Node):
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

    # Before solving.

    def _data(self) -> Tree:
        """Return the arrays whose precision x should share."""
        return self

    def _start(self, x0: Tree, dtype: Any) -> Tree:
        """Check x0 against the term, or supply one. None means that the shape is unknown."""
        return x0

    def _traced(self, x: Tree) -> "Smooth":
        """Return the term with nothing hidden in Python, where a method may read any variable."""
        return Plain(Closure(lambda x, term: term(x), (self,)))._traced(x)

    def _bound(self, x: Tree) -> "Smooth":
        """Return the term at the precision of x."""
        return self

    def _times(self, factor: Array) -> Self:
        """Return a multiple of a bound term."""
        raise NotImplementedError

    def _checks(self, x: Tree) -> Checks:
        return []

    def _checks_of(self, penalty: Tree) -> Checks:
        """Return what must hold of the bound penalty beside it."""
        return []

    # What is known of h.

    _traits = Traits()

    def _perhaps_concave(self) -> "Smooth":
        """Return a traced term that does not rely on being convex."""
        return self

    def _is_near_minimiser(self, x: Tree, residual: Tree) -> Any:
        """Say whether a small gradient mapping at x shows that f has a minimiser nearby."""
        return True

    def _fails_convexity(self, x: Tree) -> Array:
        """Say whether the data, or the curvature at x, shows that h is not convex."""
        return jnp.bool_(False)

    # While solving.

    def _at(self, x: Tree) -> Point:
        value, gradient = platform_precision(jax.value_and_grad(self._scalar))(x)
        return Point(x, (value, optax.tree.conj(gradient)))

    def _beyond(self, point: Point, stride: Point, beta: Array) -> Point:
        """Return the point x + β·stride, where a stride is the difference of two points."""
        return self._at(tree.along(point.x, beta, stride.x))

    def _value(self, point: Point) -> Array:
        return jnp.asarray(point.cache[0])

    def _gradient(self, point: Point) -> Tree:
        return point.cache[1]

    def _divergence(self, point: Point, base: Point) -> Tree:
        """Return summands of h(x) − h(y) − ⟨∇h(y), x − y⟩ that do not cancel; y is `base`."""
        (value, gradient), (base_value, base_gradient) = point.cache, base.cache
        step = optax.tree.sub(point.x, base.x)
        slopes = base_gradient, optax.tree.sub(gradient, base_gradient)
        sums = tree.totals(*(tree.products(slope, step) for slope in slopes))
        return _remainders.of_any(value, base_value, *sums, convex=self._traits.taken_as_convex)

    def _model_error(self, point: Point) -> Tree:
        """Return a change of x as large as the gradient's error, if h stands in for another."""
        return None

    def _diagonal(self, point: Point) -> Tree | None:
        """Return the Hessian's diagonal, or None if it can only be estimated."""
        return None

    def _usual_diagonal(self, point: Point) -> Tree:
        """Return the diagonal if each row of a loss had their mean curvature, and else zeros."""
        return jax.tree.map(lambda a: jnp.zeros_like(a.real), point.x)

    def _scalar(self, x: Tree) -> Array:
        value = self(x)
        if not isinstance(value, jax.Array | float) or jnp.ndim(value) or jnp.iscomplexobj(value):
            raise TypeError(
                "`smooth` must return one real number, but it returned "
                f"{jax.tree.map(jax.typeof, value)}. Sum or average it, or pass has_aux=True."
            )
        return cast(value, tree.real_dtype(x))


class Composite(Smooth):
    """A term whose cache is a linear image of x, and so extrapolates without a product."""

    _traits = Traits(linear_cache=True)

    def _traced(self, x: Tree) -> Smooth:
        return self

    def _beyond(self, point: Point, stride: Point, beta: Array) -> Point:
        return tree.along(point, beta, stride)


def at_origin(smooth: Smooth, like: Tree) -> Point:
    """Return the point x = 0, for which a linear image needs no product."""
    point = smooth._at(optax.tree.zeros_like(like))
    return optax.tree.zeros_like(point) if smooth._traits.linear_cache else point


def gradient(smooth: Smooth, x: Tree) -> Tree:
    """Return ∇h(x)."""
    return smooth._gradient(smooth._at(x))


class Plain(Smooth):
    """A Python function as a term."""

    function: Closure
    _factor: Array | None = dataclasses.field(default=None, kw_only=True)
    _traits: Traits = static(default=Traits(), kw_only=True)

    def _perhaps_concave(self) -> Smooth:
        return replace(self, _traits=self._traits._replace(taken_as_convex=False))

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


class Zero(Composite):
    """h = 0."""

    _traits = Traits(quadratic=True, convex=True, linear_cache=True)

    def __call__(self, x: Tree) -> Array:
        return jnp.zeros((), tree.real_dtype(x))

    def _at(self, x: Tree) -> Point:
        return Point(x, None)

    def _value(self, point: Point) -> Array:
        return self(point.x)

    def _gradient(self, point: Point) -> Tree:
        return optax.tree.zeros_like(point.x)

    def _divergence(self, point: Point, base: Point) -> Tree:
        return self(point.x)

    def _diagonal(self, point: Point) -> Tree:
        return self._usual_diagonal(point)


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
    """c·h, for a term that is no sum. Binding moves c into the term, which keeps its shortcuts."""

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

    def _bound(self, x: Tree) -> Smooth:
        return self.term._bound(x)._times(tree.finite_part(cast(self.factor, tree.real_dtype(x))))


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
        return jnp.asarray(_add([term(x) for term in self.terms]))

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

    def _bound(self, x: Tree) -> Self:
        return replace(self, terms=tuple(term._bound(x) for term in self.terms))

    def _checks(self, x: Tree) -> Checks:
        return [check for term in self.terms for check in term._checks(x)]

    @property
    def _traits(self) -> Traits:  # type: ignore[override]
        return of_sum(term._traits for term in self.terms)

    def _at(self, x: Tree) -> Point:
        return Point(x, [term._at(x).cache for term in self.terms])

    def _beyond(self, point: Point, stride: Point, beta: Array) -> Point:
        points = [term._beyond(a, b, beta) for term, (a, b) in self._split(point, stride)]
        return Point(points[0].x, [own.cache for own in points])

    def _value(self, point: Point) -> Array:
        return jnp.asarray(_add([term._value(*own) for term, own in self._split(point)]))

    def _gradient(self, point: Point) -> Tree:
        return _add([term._gradient(*own) for term, own in self._split(point)])

    def _divergence(self, point: Point, base: Point) -> Tree:
        return [term._divergence(*own) for term, own in self._split(point, base)]

    def _diagonal(self, point: Point) -> Tree | None:
        diagonals = [term._diagonal(*own) for term, own in self._split(point)]
        return None if any(d is None for d in diagonals) else _add(diagonals)

    def _usual_diagonal(self, point: Point) -> Tree:
        return _add([term._usual_diagonal(*own) for term, own in self._split(point)])

    def _split(self, *points: Point) -> list[tuple[Smooth, Any]]:
        return [
            (term, [Point(point.x, point.cache[i]) for point in points])
            for i, term in enumerate(self.terms)
        ]


def _add(trees: list[Tree]) -> Tree:
    return trees[0] if len(trees) == 1 else jax.tree.map(operator.add, trees[0], _add(trees[1:]))
