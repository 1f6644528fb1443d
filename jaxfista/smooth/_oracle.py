"""A smooth term that is bound to the solver's x: all that a method or a verdict may ask of h."""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._base.input import cast
from jaxfista._base.traits import SmoothTraits, shared
from jaxfista._jax import jaxprs, tree, vector
from jaxfista._jax.closure import compiled, programs
from jaxfista._jax.node import Node, static
from jaxfista._jax.precision import platform_precision
from jaxfista._jax.tree import Tree
from jaxfista._linear.layout import Layout
from jaxfista.smooth import _remainders


class Point(Node):
    """A point, and what the oracle has computed there (for a loss on a matrix, Ax)."""

    x: Array
    cache: Any


class Oracle(Node):
    """h on one array. `at` does the costly work, and the other methods read its cache."""

    traits: SmoothTraits = static()

    def at(self, x: Array) -> Point:
        """Evaluate h at x."""
        raise NotImplementedError

    def value(self, point: Point) -> Array:
        """Return h(x)."""
        raise NotImplementedError

    def gradient(self, point: Point) -> Array:
        """Return ∇h(x)."""
        raise NotImplementedError

    def divergence(self, point: Point, base: Point) -> Tree:
        """Return summands of h(x) − h(y) − ⟨∇h(y), x − y⟩ that do not cancel; y is `base`."""
        raise NotImplementedError

    def gradient_at(self, x: Array) -> Array:
        """Return ∇h(x) where nothing else is wanted."""
        return self.gradient(self.at(x))

    def hessian(self, x: Array) -> Callable[[Array], Array]:
        """Return the product with the Hessian at x."""
        return jax.linearize(self.gradient_at, x)[1]

    def has_hessian(self, x: Array) -> bool:
        """Say whether JAX can differentiate the gradient, as it can that of all our own terms."""
        return not programs(self) or jaxprs.has_jvp(self.gradient_at, x)

    def at_origin(self, like: Array) -> Point:
        """Evaluate h at 0, where a linear cache needs no product."""
        point = self.at(vector.zeros_like(like))
        return optax.tree.zeros_like(point) if self.traits.linear_cache else point

    def beyond(self, point: Point, stride: Point, beta: Array) -> Point:
        """Evaluate h at x + β·stride, where a stride is the difference of two points."""
        moved = tree.along(point, beta, stride)
        return moved if self.traits.linear_cache else self.at(moved.x)

    def diagonal(self, point: Point) -> Array | None:
        """Return the Hessian's diagonal, or None if it can only be estimated."""
        return None

    def usual_diagonal(self, point: Point) -> Array:
        """Return the diagonal if each row of a loss had their mean curvature, and else zeros."""
        return vector.zeros_like(vector.real(point.x))

    def model_error(self, point: Point) -> Array | None:
        """Return a change of x as large as the gradient's error, if h stands in for another."""
        return None

    def is_near_minimiser(self, x: Array, residual: Array) -> Array | bool:
        """Say whether a small gradient mapping at x shows that f has a minimiser nearby."""
        return True


class Autodiff(Oracle):
    """Any function of the user's tree. The cache is its value and its gradient."""

    function: Callable[[Tree], Array]  # a term, and so a pytree
    layout: Layout

    def at(self, x: Array) -> Point:
        # A program evaluates the function in many places. Between barriers each gets the same
        # kernels, which XLA compiles only once.
        barrier = jax.lax.optimization_barrier
        return Point(x, barrier(_value_and_gradient(self, barrier(x))))

    def gradient_at(self, x: Array) -> Array:
        return _value_and_gradient(self, x)[1]  # With no barrier, the value is never computed.

    def value(self, point: Point) -> Array:
        return point.cache[0]

    def gradient(self, point: Point) -> Array:
        return point.cache[1]

    def divergence(self, point: Point, base: Point) -> Tree:
        (value, gradient), (base_value, base_gradient) = point.cache, base.cache
        slopes = base_gradient, gradient - base_gradient
        sums = tree.totals(*(tree.products(slope, point.x - base.x) for slope in slopes))
        return _remainders.of_any(value, base_value, *sums, convex=self.traits.taken_as_convex)


@compiled
@platform_precision
def _value_and_gradient(oracle: Autodiff, x: Array) -> tuple[Array, Array]:
    def scalar(x: Array) -> Array:
        value = oracle.function(oracle.layout.split(x))
        if not isinstance(value, jax.Array | float) or jnp.ndim(value) or jnp.iscomplexobj(value):
            raise TypeError(
                "`smooth` must return one real number, but it returned "
                f"{jax.tree.map(jax.typeof, value)}. Sum or average it, or pass has_aux=True."
            )
        return cast(value, tree.real_dtype(x))

    value, gradient = jax.value_and_grad(scalar)(x)
    return value, optax.tree.conj(gradient)


class Vanishing(Oracle):
    """h = 0."""

    def at(self, x: Array) -> Point:
        return Point(x, None)

    def value(self, point: Point) -> Array:
        return jnp.zeros((), tree.real_dtype(point.x))

    def gradient(self, point: Point) -> Array:
        return vector.zeros_like(point.x)

    def divergence(self, point: Point, base: Point) -> Tree:
        return self.value(point)

    def diagonal(self, point: Point) -> Array:
        return self.usual_diagonal(point)


class Total(Oracle):
    """A sum, whose terms each keep their own cache."""

    terms: tuple[Oracle, ...]

    @classmethod
    def of(cls, terms: Iterable[Oracle]) -> "Total":
        """Add the terms."""
        terms = tuple(terms)
        return cls(shared(SmoothTraits, (term.traits for term in terms)), terms)

    def at(self, x: Array) -> Point:
        return Point(x, [term.at(x).cache for term in self.terms])

    def value(self, point: Point) -> Array:
        return _sum(term.value(own) for term, own in self._each(point))

    def gradient(self, point: Point) -> Array:
        return _sum(term.gradient(own) for term, own in self._each(point))

    def gradient_at(self, x: Array) -> Array:
        return _sum(term.gradient_at(x) for term in self.terms)

    def divergence(self, point: Point, base: Point) -> Tree:
        return [term.divergence(*own) for term, *own in self._each(point, base)]

    def beyond(self, point: Point, stride: Point, beta: Array) -> Point:
        points = [term.beyond(*own, beta) for term, *own in self._each(point, stride)]
        return Point(points[0].x, [own.cache for own in points])

    def diagonal(self, point: Point) -> Array | None:
        diagonals = [term.diagonal(own) for term, own in self._each(point)]
        return None if any(d is None for d in diagonals) else _sum(diagonals)

    def usual_diagonal(self, point: Point) -> Array:
        return _sum(term.usual_diagonal(own) for term, own in self._each(point))

    def is_near_minimiser(self, x: Array, residual: Array) -> Array | bool:
        answers = (term.is_near_minimiser(x, residual) for term in self.terms)
        return functools.reduce(operator.and_, answers)

    def _each(self, *points: Point) -> Iterator[tuple[Any, ...]]:
        for i, term in enumerate(self.terms):
            yield term, *(Point(point.x, point.cache[i]) for point in points)


def _sum(summands: Iterable[Any]) -> Array:
    return functools.reduce(operator.add, summands)
