"""Constraint sets that couple the entries of x."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxfista._base.input import Checks, as_axes, as_scalar, as_tree, cast
from jaxfista._jax import tree
from jaxfista._jax.node import assign, replace, static
from jaxfista._jax.tree import Tree
from jaxfista.prox._base import Penalty, Set
from jaxfista.prox._block import Block
from jaxfista.prox._checks import fitted_axes, non_negative, one_array, require_real
from jaxfista.prox._entrywise import L1, NonNegative


class _Sliced(Set):
    """A set over all entries of x, or one for each slice."""

    axis: tuple[int, ...] | None = static(default=None, kw_only=True)

    def _project(self, v: Tree) -> Tree:
        raise NotImplementedError

    def prox(self, v: Tree, step: Tree) -> Tree:
        if self.axis is None:
            return self._project(v)
        axes = self._axes(v)
        last = tuple(range(-len(axes), 0))
        moved = jnp.moveaxis(v, axes, last)
        slices = moved.reshape(-1, math.prod(v.shape[axis] for axis in axes))
        return jnp.moveaxis(jax.vmap(self._project)(slices).reshape(moved.shape), last, axes)

    def _pooled(self, diagonal: Tree) -> Tree:
        if self.axis is None or not jnp.ndim(diagonal):
            return super()._pooled(diagonal)
        return jnp.broadcast_to(jnp.max(diagonal, self.axis, keepdims=True), diagonal.shape)

    def _axes(self, x: Tree) -> tuple[int, ...]:
        return fitted_axes(self.axis, one_array(x, self).shape, f"`axis` of {type(self).__name__}")

    def _split(self, x: Tree) -> tuple[Penalty, list[Block]]:
        return self if self.axis is None else replace(self, axis=self._axes(x)), []


class Simplex(_Sliced):
    r"""The set $x \ge 0$, $\sum_i x_i = \mathrm{total}$.

    The sum is over all entries of x. With an `axis`, or several, it runs along those, and each
    slice is in a set of its own.

    Examples:
        >>> jf.prox.Simplex(axis=1).prox(jnp.array([[3.0, 0.0], [1.0, 1.0]]), 1.0).tolist()
        [[1.0, 0.0], [0.5, 0.5]]
    """

    total: Array

    def __init__(self, total: ArrayLike = 1.0, axis: int | Sequence[int] | None = None) -> None:
        assign(self, total=as_scalar(total, "total"), axis=as_axes(axis, "axis"))

    def _project(self, v: Tree) -> Tree:
        flat, unravel = tree.ravel(v)
        return unravel(_onto_simplex(flat, self.total))

    def _checks(self, x: Tree) -> Checks:
        require_real(x, self)
        return non_negative(self.total, "total")


class L1Ball(_Sliced):
    r"""The set $\sum_i |x_i| \le \mathrm{radius}$. `axis` is as for `Simplex`."""

    radius: Array

    _exact_after = (NonNegative,)

    def __init__(self, radius: ArrayLike, axis: int | Sequence[int] | None = None) -> None:
        assign(self, radius=as_scalar(radius, "radius"), axis=as_axes(axis, "axis"))

    def _project(self, v: Tree) -> Tree:
        moduli = jax.tree.map(
            lambda a: tree.safe_sqrt(tree.product(a, a)) if jnp.iscomplexobj(a) else jnp.abs(a), v
        )
        flat, unravel = tree.ravel(moduli)
        inside = jnp.sum(flat) <= self.radius
        shrunk = unravel(_onto_simplex(flat, jnp.where(inside, 1, self.radius)))
        outside = jax.tree.map(
            lambda a, old, new: tree.times(new, tree.times(1 / jnp.where(old == 0, 1, old), a)),
            v,
            moduli,
            shrunk,
        )
        return tree.select(inside, v, outside)

    def _checks(self, x: Tree) -> Checks:
        return non_negative(self.radius, "radius", finite=False)


class L2Ball(_Sliced):
    r"""The set $\|x\|_2 \le \mathrm{radius}$. `axis` is as for `Simplex`."""

    radius: Array

    _exact_after = (L1, NonNegative)

    def __init__(self, radius: ArrayLike, axis: int | Sequence[int] | None = None) -> None:
        assign(self, radius=as_scalar(radius, "radius"), axis=as_axes(axis, "axis"))

    def _project(self, v: Tree) -> Tree:
        # optax gives NaN for a radius of 0 or infinity, and half a derivative on the sphere.
        square, point = tree.dot(v, v), jnp.equal(self.radius, 0)
        inside = square <= self.radius**2
        radius = jnp.where(inside | point, 1, self.radius).astype(square.dtype)
        factor = jnp.where(inside, 1, radius / jnp.sqrt(jnp.where(inside, 1, square)))
        return jax.tree.map(lambda a: jnp.where(point, 0, tree.times(factor, a)), v)

    def _checks(self, x: Tree) -> Checks:
        return non_negative(self.radius, "radius", finite=False)


class SecondOrderCone(_Sliced):
    r"""The set $\|x_{1:}\|_2 \le x_0$, along the last axis of a real x.

    Examples:
        >>> jf.prox.SecondOrderCone().prox(jnp.array([0.0, 6.0, 8.0]), 1.0).round().tolist()
        [5.0, 3.0, 4.0]
    """

    def __init__(self) -> None:
        assign(self, axis=(-1,))

    def _project(self, v: Tree) -> Tree:
        top, radius = v[0], tree.safe_sqrt(jnp.sum(v[1:] ** 2))
        inside, opposite = radius <= top, radius <= -top
        factor = (1 + top / jnp.where(inside | opposite, 1, radius)) / 2
        surface = factor * jnp.concatenate([radius[None], v[1:]])
        return jnp.where(opposite, 0, jnp.where(inside, v, surface))

    def _checks(self, x: Tree) -> Checks:
        require_real(x, self)
        return []


class HalfSpace(Set):
    r"""The set $\langle a, x \rangle \le b$, where `a` is shaped as x and `b` is a scalar."""

    a: Tree
    b: Array

    def __init__(self, a: Tree, b: ArrayLike) -> None:
        assign(self, a=as_tree(a, "a", real=True), b=as_scalar(b, "b"))

    def prox(self, v: Tree, step: Tree) -> Tree:
        a, b = cast((self.a, self.b), tree.real_dtype(v))
        inside = tree.dot(a, v) <= b
        x = v
        for _ in range(2):  # The first leaves x off the plane by the rounding of v.
            x = optax.projections.projection_hyperplane(x, a, jnp.where(inside, 0, b))
        return tree.select(inside, v, x)

    def _checks(self, x: Tree) -> Checks:
        shapes = jax.tree.map(np.shape, x)
        if jax.tree.map(np.shape, self.a) != shapes or tree.is_complex(x):
            raise ValueError(f"`a` must have the shape of x, {shapes}, and x must be real.")
        usable = ~tree.every(lambda a: a == 0, self.a) & (self.b > -jnp.inf)
        return [("A half-space needs a non-zero `a`, and a `b` above minus infinity.", usable)]


def _onto_simplex(v: Array, total: Array) -> Array:
    """Find the support by sorting; on it the projection is affine, and so differentiable.

    optax's projection gives NaN for a total of zero, and fails under strict dtype promotion.
    """
    v = v - jax.lax.stop_gradient(jnp.max(v))  # so that a large common part cannot swamp the total
    ordered = -jnp.sort(-jax.lax.stop_gradient(v))
    levels = (jnp.cumsum(ordered) - total) / jnp.arange(1, v.size + 1, dtype=v.dtype)
    support = (v > jnp.max(levels)) | ~(v < 0)
    x = v - (jnp.sum(jnp.where(support, v, 0)) - total) / jnp.sum(support.astype(v.dtype))
    return jnp.where(~support | (x < 0), 0, x)
