"""The losses of a residual, and the user's own."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfista._base.input import Checks, as_real, as_scalar, cast, lost_digits
from jaxfista._base.traits import SmoothTraits
from jaxfista._jax import jaxprs, tree
from jaxfista._jax.closure import Closure
from jaxfista._jax.node import assign, replace, static
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import Tree, product
from jaxfista._linear.layout import Layout
from jaxfista._linear.maps import mean
from jaxfista.smooth._base import Smooth
from jaxfista.smooth._data import DataTerm
from jaxfista.smooth._oracle import Point
from jaxfista.smooth._rows import RowSum


class _Residual(DataTerm):
    """A loss of z − target alone, which is a parabola near zero."""

    # The digits that float32 took from the targets, which centring restores.
    _lost: Array | None = dataclasses.field(default=None, kw_only=True)

    _traits = DataTerm._traits._replace(has_minimum=True)
    _curvature_bound = 1.0

    def _assign(self, *arguments: Any) -> None:
        super()._assign(*arguments)
        assign(self, _lost=lost_digits(self.target) if self.intercept else None)

    def _fitted(self, x: Tree) -> Self:
        term = super()._fitted(x)
        if term.offset is None:
            return term
        # The offset moves into the targets, but for what that rounds away (Knuth's two-sum).
        target = term.target - term.offset.astype(term.target.dtype)
        moved = (term.target - target).real
        lost = (term.offset - moved) - (term.target.real - (target.real + moved))
        return replace(term, target=target, offset=lost)

    def _centred(self, shares: Array) -> tuple[Self, Array]:
        fixed = jax.lax.stop_gradient(self)

        def of_output(target: Array, weights: Array) -> Array:
            shares = tree.finite_part(weights / jnp.sum(weights))
            return replace(fixed, target=target, sample_weight=weights)._location(shares)

        if self._weighs_entries:
            columns = (a.reshape(len(a), -1) for a in (fixed.target, fixed._weights()))
            location = tree.finite_part(jax.vmap(of_output, 1)(*columns)).reshape(
                self.target.shape[1:]
            )
        else:
            location = fixed._location(shares)
        target = self.target - location[None]
        target = target if self._lost is None else target + self._lost
        return replace(self, target=target, _lost=None), location

    def _location(self, shares: Array) -> Array:
        return mean(self._used(self.target), shares)

    def _conjugate(self, slope: Array) -> Array:
        return product(slope, slope / 2 + self.target.astype(slope.dtype))


class LeastSquares(_Residual):
    r"""$h(x) = \|Ax - b\|^2 / (2N)$, where $N$ is `len(b)`.

    Args:
        A: A dense array, a SciPy or JAX sparse matrix, or a linear function of x.
        b: One target for each row of A, or a column of them for each output.
        offset: A known, real part of the prediction $z = Ax + \mathrm{offset}$: a number, one for
            each row, or an array shaped as the targets.
        sample_weight: A non-negative weight for each row, whose sum replaces $N$. Or a weight or a
            mask shaped as the targets, whose sum over the number of outputs does.
        intercept: Whether to add an unpenalised constant to $Ax$. Then x is a
            [`Coefficients`][jaxfista.smooth.Coefficients] pair.
        reduction: `"mean"`, or `"sum"` to leave out the division by $N$.

    Examples:
        >>> h = jf.smooth.LeastSquares([[1, 0], [0, 1], [1, 1]], [1, 2, 4], reduction="sum")
        >>> jf.solve(h, jf.prox.L1(1.0)).x.round(3).tolist()
        [1.0, 2.0]
    """

    def __init__(
        self,
        A: Any,
        b: ArrayLike,
        *,
        offset: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        intercept: bool = False,
        reduction: str = "mean",
    ) -> None:
        self._assign(A, b, "b", offset, sample_weight, intercept, reduction)

    _traits = _Residual._traits._replace(quadratic=True)
    _has_null_fit = True

    def _null_fit(self) -> Array:
        return self._average(self.target)

    def _loss(self, z: Array) -> Array:
        error = self._slope(z)
        return product(error, error) / 2

    def _slope(self, z: Array) -> Array:
        return z - self.target.astype(z.dtype)

    def _remainder(self, z: Array, step: Array) -> Array:
        return product(step, step) / 2


class Huber(_Residual):
    r"""The mean of $r^2/2$ where $|r| \le \delta$, else $\delta(|r| - \delta/2)$, for $r = Ax - b$.

    `delta` is positive. The other arguments are those of
    [`LeastSquares`][jaxfista.smooth.LeastSquares].
    """

    delta: Array

    def __init__(
        self,
        A: Any,
        b: ArrayLike,
        delta: ArrayLike = 1.0,
        *,
        offset: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        intercept: bool = False,
        reduction: str = "mean",
    ) -> None:
        self._assign(A, as_real(b, "b"), "b", offset, sample_weight, intercept, reduction)
        assign(self, delta=as_scalar(delta, "delta"))

    def _checks(self, x: Tree) -> Checks:
        return [*super()._checks(x), ("`delta` must be positive.", self.delta > 0)]

    def _location(self, shares: Array) -> Array:
        # The median: subtracting a mean that outliers have drawn away would round the other rows.
        order = jnp.argsort(self.target, axis=0)
        middle = jnp.argmax(jnp.cumsum(shares[order], axis=0) >= 0.5, axis=0, keepdims=True)
        return jnp.take_along_axis(self.target, jnp.take_along_axis(order, middle, 0), 0)[0]

    def _loss(self, z: Array) -> Array:
        slope = self._slope(z)
        return slope * (z - self.target - slope / 2)

    def _slope(self, z: Array) -> Array:
        return jnp.clip(z - self.target, -self.delta, self.delta)

    def _curvature(self, z: Array) -> Array:
        # The secant through zero: the true curvature vanishes wherever the fit is still poor.
        return 1 / jnp.maximum(jnp.abs(z - self.target) / self.delta, 1)

    def _remainder(self, z: Array, step: Array) -> Array:
        slope = self._slope(z)
        reach = z - self.target - slope + step
        turn = jnp.clip(reach, -self.delta - slope, self.delta - slope)
        return turn * (reach - turn / 2)


class _OwnRows(RowSum):
    """The user's loss may have no second derivative, or a negative one."""

    def loss_hessian(self, point: Point) -> Callable[[Array], Array]:
        curvatures = self.loss._weighted(Loss._second_derivative, self.image(point))
        return lambda change: curvatures * change


class Loss(DataTerm):
    r"""The mean of $\mathrm{fn}(z_i, y_i)$: a loss of your own, as fast as the built-in ones.

    `fn(z, y)` gets two arrays shaped as `y` and acts on each entry alone. It must be convex and
    differentiable in z, and finite at `x0`. The other arguments are those of
    [`LeastSquares`][jaxfista.smooth.LeastSquares].

    Examples:
        >>> expectile = lambda z, y: jnp.where(y > z, 0.8, 0.2) * (y - z) ** 2
        >>> h = jf.smooth.Loss(expectile, [[1.0], [1.0]], [0.0, 10.0])
        >>> jf.solve(h).x.round(3).tolist()
        [8.0]
    """

    function: Closure
    _traits: SmoothTraits = static(default=SmoothTraits(linear_cache=True), kw_only=True)

    _sum_of_rows = _OwnRows

    def __init__(
        self,
        fn: Callable[[Array, Array], Array],
        A: Any,
        y: ArrayLike,
        *,
        offset: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        intercept: bool = False,
        reduction: str = "mean",
    ) -> None:
        if not callable(fn):
            raise TypeError(f"`fn` must be a function of z and y, not {type(fn).__name__}.")
        self._assign(A, as_real(y, "y"), "y", offset, sample_weight, intercept, reduction)
        assign(self, function=Closure(fn))

    def _traced(self, x: Tree) -> Smooth:
        rows = varying_like(cast(self.target, tree.real_dtype(x)), lambda: (x, self))
        return replace(super()._traced(x), function=self.function.traced(rows, rows))

    def _fitted(self, x: Tree) -> Self:
        return replace(DataTerm._fitted(replace(self, function=None), x), function=self.function)

    def _checks(self, x: Tree) -> Checks:
        # The Jacobian of an entrywise function is diagonal.
        z, v = varying_like([tree.probe(self.target, seed) for seed in (0, 1)], lambda: x)
        pullback = jax.vjp(self._loss, jnp.abs(z))[1]
        (slope,), (image,) = pullback(jnp.ones_like(v)), pullback(v)
        mixes = jnp.any(jnp.abs(image - v * slope) > 0.01 * jnp.max(jnp.abs(slope)))
        message = "`fn` must act on each entry alone. Use smooth.Function for any other."
        return [*super()._checks(x), (message, ~mixes)]

    def _oracle(self, layout: Layout, convex: bool) -> RowSum:
        traits = self._traits._replace(taken_as_convex=convex)
        return DataTerm._oracle(replace(self, _traits=traits), layout, convex)

    def _second_derivative(self, z: Array) -> Array:
        try:
            return super()._second_derivative(z)
        except jaxprs.NO_DERIVATIVE:  # A difference is enough for a metric and a Newton model.
            step = tree.epsilon(z) ** (1 / 3) * (1 + jnp.abs(z))
            return (self._slope(z + step) - self._slope(z - step)) / (2 * step)

    def _loss(self, z: Array) -> Array:
        rows = self.function(*varying_like((z, self.target), lambda: (z, self)))
        if not isinstance(rows, jax.Array) or rows.shape != z.shape or jnp.iscomplexobj(rows):
            raise TypeError(
                f"`fn` must return a real loss for each entry, of shape {z.shape}, but it returned "
                f"{jax.tree.map(jax.typeof, rows)}. Do not sum or average it."
            )
        return rows.astype(z.dtype)
