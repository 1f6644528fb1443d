"""Terms that sum a loss over the rows of Ax, and so cost two products an iteration."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfista._base.input import (
    Checks,
    as_array,
    as_real,
    as_tree,
    cast,
    with_precision,
    working_dtype,
)
from jaxfista._jax import tree
from jaxfista._jax.node import assign, replace, static
from jaxfista._jax.tree import Tree
from jaxfista._linear import LinearMap, Matrix, as_map, by_row
from jaxfista.smooth import _remainders
from jaxfista.smooth._base import Composite, Point, Smooth
from jaxfista.smooth._traits import Traits


class Coefficients(NamedTuple):
    """The x of a term with `intercept=True`. The penalty sees `coef` alone."""

    coef: Any
    intercept: Any


class DataTerm(Composite):
    """h(x) = Σᵢ sᵢ·loss(zᵢ, targetᵢ), for z = Ax + offset.

    A subclass gives the loss, and whatever else it can compute better than from that.
    """

    A: LinearMap
    target: Array
    sample_weight: Array | None
    intercept: bool = static()
    reduction: str = static()
    offset: Array | None = dataclasses.field(default=None, kw_only=True)
    _factor: Array | None = dataclasses.field(default=None, kw_only=True)

    def _loss(self, z: Array) -> Array:
        raise NotImplementedError

    def _slope(self, z: Array) -> Array:
        return jax.grad(lambda z: jnp.sum(self._loss(z)))(z)

    def _second_derivative(self, z: Array) -> Array:
        return jax.grad(lambda z: jnp.sum(self._slope(z)))(z)

    def _curvature(self, z: Array) -> Array:
        """Return the curvature that a metric should allow for."""
        return jnp.abs(self._second_derivative(z))

    def _remainder(self, z: Array, step: Array) -> Array:
        """Return loss(z + step) − loss(z) − slope(z)·step, free of cancellation."""
        end, slope = z + step, self._slope(z)
        secant = (self._slope(end) - slope) * step
        return _remainders.of_any(
            self._loss(end),
            self._loss(z),
            slope * step,
            secant,
            convex=self._traits.taken_as_convex,
        )

    def _conjugate(self, slope: Array) -> Array:
        """Return the loss's convex conjugate, at a slope between zero and one that it has."""
        raise TypeError(
            "`smooth` has no conjugate in closed form, and so no duality gap. Rely on `converged`."
        )

    @property
    def _curvature_bound(self) -> float | None:
        """The largest curvature that the loss has anywhere, if there is one."""
        return None

    def _assign(
        self,
        A: Any,
        target: Any,
        name: str,
        offset: Any,
        sample_weight: Any,
        intercept: bool,
        reduction: str,
    ) -> None:
        A, target = as_map(A), as_array(target, name)
        shape = np.shape(target)
        if not shape or 0 in shape:
            raise ValueError(f"`{name}` needs one entry for each row of A, but has shape {shape}.")
        if isinstance(A, Matrix) and (shape[0] != A.shape[0] or len(shape) > 2):
            raise ValueError(
                f"`{name}` has shape {shape} but A has {A.shape[0]} rows. Pass shape "
                f"({A.shape[0]},), or ({A.shape[0]}, outputs)."
            )
        if offset is not None:
            offset = as_real(offset, "offset")
            if np.shape(offset) not in ((), shape[:1], shape):
                raise ValueError(
                    f"`offset` has shape {np.shape(offset)}. Pass a number, one for each of the "
                    f"{shape[0]} rows, or an array shaped as the targets, {shape}."
                )
        if sample_weight is not None:
            sample_weight = as_real(sample_weight, "sample_weight")
            shapes = dict.fromkeys([shape[:1], shape if self._is_entrywise else shape[:1]])
            if np.shape(sample_weight) not in shapes:
                raise ValueError(
                    f"`sample_weight` must have shape {' or '.join(map(str, shapes))}, "
                    f"not {np.shape(sample_weight)}."
                )
        if reduction not in ("mean", "sum"):
            raise ValueError(f'`reduction` must be "mean" or "sum", not {reduction!r}.')
        if not isinstance(intercept, bool | np.bool_):
            raise TypeError(f"`intercept` must be True or False, not {intercept!r}.")
        assign(self, A=A, target=target, offset=offset, sample_weight=sample_weight)
        assign(self, intercept=bool(intercept), reduction=reduction)

    def __call__(self, x: Tree) -> Array:
        x = as_tree(x, "x")
        dtype = working_dtype((x, self._data()))
        x = cast(self._start(x, dtype), dtype)
        term = self._bound(x)
        return term._value(term._at(x))

    def _data(self) -> Tree:
        return (self.A if isinstance(self.A, Matrix) else None), self.target

    def _start(self, x0: Tree, dtype: Any) -> Tree:
        if x0 is None:
            return self._default_start(dtype) if isinstance(self.A, Matrix) else None
        outputs = self.target.shape[1:]
        if self.intercept:
            if not (isinstance(x0, tuple) and len(x0) == 2 and np.shape(x0[1]) == outputs):
                raise ValueError(
                    "With intercept=True, `x0` must be a pair (coef, intercept) whose intercept "
                    f"has shape {outputs}."
                )
            x0 = Coefficients(*x0)
        coef = x0.coef if self.intercept else x0
        if isinstance(self.A, Matrix):
            want, have = (self.A.shape[1], *outputs), jax.tree.map(np.shape, coef)
            if have != want:
                raise ValueError(
                    f"`x0` has shape {have}, but A {self.A.shape} and the targets "
                    f"{self.target.shape} call for {want}."
                )
        return x0

    def _default_start(self, dtype: Any) -> Tree:
        assert isinstance(self.A, Matrix)
        outputs = self.target.shape[1:]
        if outputs == (1,):
            raise ValueError(
                f"The targets `b` or `y` are a column vector, of shape {self.target.shape}. "
                f"Use ravel(), or pass x0 of shape ({self.A.shape[1]}, 1) to keep one output."
            )
        dtype = np.result_type(*(with_precision(a, dtype) for a in jax.tree.leaves(self._data())))
        coef = np.zeros((self.A.shape[1], *outputs), dtype)
        return Coefficients(coef, np.zeros(outputs, dtype)) if self.intercept else coef

    def _traced(self, x: Tree) -> Smooth:
        return replace(self, A=self.A.traced(self._coef(x)))

    def _bound(self, x: Tree) -> Self:
        dtype = tree.real_dtype(x)
        term = replace(cast(replace(self, A=None), dtype), A=self.A.cast(dtype))
        image = jax.eval_shape(term.A.apply, self._coef(x))
        if image.shape != self.target.shape:
            raise ValueError(
                f"`A` maps x to shape {image.shape}, but the targets `b` or `y` have shape "
                f"{self.target.shape}. Reshape one to match the other."
            )
        if jnp.iscomplexobj(image) and not self._traits.quadratic:
            raise TypeError("`A` and `x0` must be real for this term; LeastSquares may be complex.")
        if term.offset is not None:
            term = replace(term, offset=jnp.broadcast_to(by_row(term.offset, image), image.shape))
        if term.sample_weight is None or not isinstance(term.A, Matrix):
            return term
        # A row that is not finite must spoil the result only if it has a weight.
        A, faulty = term.A.cleaned()
        spoilt = by_row(faulty, term.sample_weight) & (term.sample_weight != 0)
        return replace(term, A=A, sample_weight=jnp.where(spoilt, jnp.nan, term.sample_weight))

    def _times(self, factor: Array) -> Self:
        return replace(self, _factor=factor)

    def _checks(self, x: Tree) -> Checks:
        checks = self.A.checks(self._coef(x))
        if self.sample_weight is not None:
            usable = ~jnp.any(self.sample_weight < 0) & jnp.any(self.sample_weight != 0)
            checks.append(("`sample_weight` must be non-negative, and not all zero.", usable))
        return checks

    _traits = Traits(convex=True, linear_cache=True)
    _has_exact_hessian = True  # If not, `_loss_hessian` gives only a bound.
    _is_entrywise = True  # The loss of a row is a sum over its outputs.

    @property
    def _weighs_entries(self) -> bool:
        return self.sample_weight is not None and self.sample_weight.ndim > 1

    def _coef(self, x: Tree) -> Tree:
        return x.coef if self.intercept else x

    def _weights(self) -> Array:
        """Return sᵢ, the weight of each row, or each entry, in the sum."""
        weights = self.sample_weight
        if weights is None:
            weights = jnp.ones(len(self.target), tree.real_dtype(self.target))
        if self.reduction == "mean":
            weights = weights / (jnp.sum(weights) / math.prod(weights.shape[1:]))
        return weights if self._factor is None else self._factor * weights

    def _shares(self) -> Array:
        """Return the share of the weight that each row has."""
        weights = replace(self, _factor=None)._weights()
        return jnp.sum(weights, tuple(range(1, weights.ndim))) / jnp.sum(weights)

    def _centred(self, shares: Array) -> tuple[Self, Array]:
        """Return the term with the level of its data taken out, and the intercept that took it."""
        if self.offset is None:
            return self, jnp.zeros_like(self.target[0])
        # Taking out the smallest rounds no other, even if some are so large as to mask their rows.
        offset = jax.lax.stop_gradient(self._used(self.offset, jnp.inf))
        level = jnp.take_along_axis(offset, jnp.argmin(jnp.abs(offset), 0, keepdims=True), 0)[0]
        return replace(self, offset=self.offset - level[None]), -level

    def _used(self, rows: Array, otherwise: Any = 1) -> Array:
        """Replace the rows of weight zero, which may hold anything, by what most losses accept."""
        if self.sample_weight is None:
            return rows
        return jnp.where(by_row(self.sample_weight == 0, rows), otherwise, rows)

    def _weighted(self, rule: Callable[..., Array], *images: Array) -> Array:
        """Return sᵢ·rule(term, *images) for each row."""
        if self.sample_weight is None:
            rows = rule(self, *images)
            rows = rows * (1 / len(rows)) if self.reduction == "mean" else rows
            return rows if self._factor is None else tree.times(self._factor, rows)
        rows = rule(replace(self, target=self._used(self.target)), *map(self._used, images))
        rows = self._used(rows, 0)
        weights = by_row(self._weights(), rows)
        return _with_influence(
            tree.times(weights, rows), weights, jax.lax.stop_gradient(rule(self, *images))
        )

    def _at(self, x: Tree) -> Point:
        z = self.A.apply(self._coef(x))
        if jnp.iscomplexobj(self.target):
            z = z.astype(self.target.dtype)
        return Point(x, z + x.intercept[None].astype(z.dtype) if self.intercept else z)

    def _image(self, point: Point) -> Array:
        """Return z. The cache leaves out the offset, so that it is linear in x."""
        return (
            point.cache
            if self.offset is None
            else point.cache + self.offset.astype(point.cache.dtype)
        )

    def _value(self, point: Point) -> Array:
        return jnp.sum(self._weighted(type(self)._loss, self._image(point)))

    def _slopes(self, point: Point) -> Array:
        """Return the gradient in z."""
        return self._weighted(type(self)._slope, self._image(point))

    def _loss_hessian(self, point: Point) -> Callable[[Array], Array]:
        """Return the product with the Hessian in z, or with a bound that couples no two rows."""
        pullback = jax.vjp(
            functools.partial(self._weighted, type(self)._slope), self._image(point)
        )[1]
        return lambda change: pullback(change)[0]

    def _gradient(self, point: Point) -> Tree:
        slope = self._slopes(point)
        gradient = self.A.adjoint(slope, self._coef(point.x))
        if not self.intercept:
            return gradient
        total = jnp.sum(slope, axis=0)
        return Coefficients(gradient, total if jnp.iscomplexobj(point.x.intercept) else total.real)

    def _divergence(self, point: Point, base: Point) -> Tree:
        return self._weighted(type(self)._remainder, self._image(base), point.cache - base.cache)

    def _curvatures(self, point: Point) -> Array:
        """Return sᵢ times the loss's curvature, for each row, or each entry of the targets."""
        if self._traits.quadratic:
            return self._weights()
        return self._weighted(type(self)._curvature, self._image(point))

    def _usual_curvature(self, point: Point) -> Array:
        """Return the loss's mean curvature for each output, or one where every row is flat."""
        curvatures = self._curvatures(point)
        total, weight = (
            jnp.sum(by_row(a, curvatures), 0, keepdims=True) for a in (curvatures, self._weights())
        )
        usual = total / weight
        return jnp.where(usual > 0, usual, 1)

    def _diagonal(self, point: Point) -> Tree | None:
        return (
            self._column_sums(self._curvatures(point), point.x)
            if isinstance(self.A, Matrix)
            else None
        )

    def _usual_diagonal(self, point: Point) -> Tree:
        if self._traits.quadratic or not isinstance(self.A, Matrix):
            return super()._usual_diagonal(point)
        usual = self._usual_curvature(point)[0]
        sums = self._column_sums(self._weights(), point.x)
        return jax.tree.map(lambda d: d * jnp.broadcast_to(usual, d.shape), sums)

    def _column_sums(self, rows: Array, x: Tree) -> Tree:
        """Return the diagonal of Aᵀ·diag(rows)·A, shaped as x."""
        assert isinstance(self.A, Matrix)
        coef = self._coef(x)
        squares = jnp.broadcast_to(by_row(self.A.squared().adjoint(rows, rows), coef), coef.shape)
        if not self.intercept:
            return squares
        return Coefficients(squares, jnp.broadcast_to(jnp.sum(rows, axis=0), self.target.shape[1:]))


def regression(term: Smooth, x: Tree) -> Any:
    """Return the term if it is a real data term on one matrix and one array x, and else None."""
    if not (isinstance(term, DataTerm) and isinstance(term.A, Matrix)) or term.intercept:
        return None
    return None if any(map(jnp.iscomplexobj, jax.tree.leaves((x, term._data())))) else term


@jax.custom_jvp
def _with_influence(weighted: Array, weights: Array, rows: Array) -> Array:
    """Return `weighted`, and give a weight of zero the derivative `rows`, where that is finite."""
    return weighted


@functools.partial(_with_influence.defjvp, symbolic_zeros=True)
def _with_influence_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (weighted, weights, rows), (change, d_weights, _) = primals, tangents
    change = change if tree.moves(change) else jnp.zeros_like(weighted)
    if tree.moves(d_weights):
        influence = tree.times(d_weights, jnp.where(jnp.isfinite(rows), rows, 0))
        change = jnp.where(weights == 0, influence, change)
    return _with_influence(*primals), change
