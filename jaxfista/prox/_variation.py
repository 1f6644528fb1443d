"""Total variation: an exact prox along one axis, and differences with their own prox otherwise."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfista._base.input import Checks, as_axes, as_real, cast, spread, working_dtype
from jaxfista._jax import tree
from jaxfista._jax.node import Node, assign, replace, static
from jaxfista._jax.slices import mapped
from jaxfista._jax.tree import Tree
from jaxfista._linear.structured import Differences
from jaxfista.prox._base import Combination, Penalty, Weighted, no_exact_prox
from jaxfista.prox._block import Affine, Block
from jaxfista.prox._checks import fitted_axes, non_negative, one_array
from jaxfista.prox._entrywise import L1, Box, NonNegative
from jaxfista.prox._piecewise import Piecewise
from jaxfista.prox._sorted import block_means


class TotalVariation(Weighted):
    r"""$\Psi(x) = \sum_i w_i \|(\nabla x)_i\|$, for an array x of any rank.

    $\nabla$ takes forward differences, which are zero at the far edge. For a real x and one axis
    the prox is exact. Otherwise there is none, and the term serves `solve` and `path` alone.

    Args:
        weight: A non-negative scalar, or an array shaped as x. Then $w_i$ weighs the differences
            from entry $i$ to the next.
        axes: The axes to take differences along. By default all.
        isotropic: Whether the norm over those axes is the 2-norm, or else the 1-norm.

    Examples:
        >>> jf.prox.TotalVariation(1.0).prox(jnp.array([0.0, 0.0, 3.0, 3.0]), 1.0).tolist()
        [0.5, 0.5, 2.5, 2.5]
    """

    weight: Array
    axes: tuple[int, ...] | None = static(default=None, kw_only=True)
    isotropic: bool = static(default=True, kw_only=True)

    _exact_before = (L1, Box, NonNegative)

    def __init__(
        self, weight: ArrayLike, *, axes: int | Sequence[int] | None = None, isotropic: bool = True
    ) -> None:
        assign(self, weight=as_real(weight, "weight"), axes=as_axes(axes, "axes"))
        if not isinstance(isotropic, bool | np.bool_):
            raise TypeError(f"`isotropic` must be True or False, not {isotropic!r}.")
        assign(self, isotropic=bool(isotropic))

    def prox(self, v: Tree, step: Tree) -> Tree:
        if self._split(v)[1]:
            raise no_exact_prox("`prox`")
        v = jnp.asarray(v)
        (axis,), reach = self._axes(v), jnp.broadcast_to(step * self._weights(v), v.shape)
        if v.ndim == 1:
            return _on_a_line(v, reach)
        moved = [jnp.moveaxis(a, axis, -1) for a in (v, reach)]
        lines = mapped(
            lambda line: _on_a_line(*line), [a.reshape(-1, v.shape[axis]) for a in moved]
        )
        return jnp.moveaxis(lines.reshape(moved[0].shape), -1, axis)

    def value(self, x: Tree) -> Array:
        x = one_array(x, self)
        if self._split(x)[1]:
            return self._split(x)[1][0].value(x)
        (steps,) = Differences(self._axes(x)).apply(x)
        return jnp.sum(self._weights(x) * (jnp.sign(steps) * steps))

    def _weights(self, x: Array) -> Array:
        return cast(spread(self.weight, x, "weight"), working_dtype(x))

    def _split(self, x: Tree) -> tuple[Penalty, list[Block]]:
        axes = self._axes(x)
        if len(axes) == 1 and not jnp.iscomplexobj(x):
            return self, []
        lengths = _Lengths(self._weights(x), self.isotropic)
        return _Uniform(Piecewise()), [Block(lengths, (Affine(Differences(axes)),))]

    def _checks(self, x: Tree) -> Checks:
        return non_negative(self.weight, "weight")

    def _axes(self, x: Tree) -> tuple[int, ...]:
        """Return the axes, at least one, without those too short to have a difference."""
        shape = one_array(x, self).shape
        axes = fitted_axes(self.axes, shape, "`axes` of TotalVariation")
        return tuple([axis for axis in axes if shape[axis] > 1] or axes[:1])


class _Uniform(Combination):
    """A penalty on entries that share their units, as pixels do, and so should share a step."""

    penalty: Penalty

    def _prox(self, v: Tree, steps: Tree) -> Tree:
        return self.penalty._prox(v, steps)

    def value(self, x: Tree) -> Array:
        return self.penalty.value(x)

    @property
    def _summands(self) -> tuple[Penalty, ...]:
        return self.penalty._summands

    def _around(self, exact: Penalty) -> Penalty:
        return exact if isinstance(exact, _Uniform) else _Uniform(exact)


class _Lengths(Weighted):
    """Σwᵢ‖zᵢ‖, where the vectors zᵢ have one entry in each array of a list."""

    weight: Array
    isotropic: bool = static()
    is_uniform: bool = static(default=True)  # Whether all vectors share a step.

    def _pooled(self, diagonal: Tree) -> Tree:
        if self.is_uniform:
            return super()._pooled(diagonal)
        return tree.fill(diagonal, functools.reduce(jnp.maximum, diagonal))

    def _prox(self, v: Tree, steps: Tree) -> Tree:
        return self.prox(v, steps[0])

    def prox(self, v: Tree, step: Tree) -> Tree:
        reach = step * self.weight

        # Both sides of each choice agree at the tie: XLA may round one test twice, differently.
        def factor(square: Array) -> Array:
            least = jnp.maximum(reach**2, float(jnp.finfo(square.dtype).tiny) ** 0.66)
            return 1 - reach * jax.lax.rsqrt(jnp.where(square > least, square, least))

        factors = [*map(factor, self._squares(v))] * (len(v) if self.isotropic else 1)
        return jax.tree.map(tree.times, factors, v)

    def value(self, x: Tree) -> Array:
        return tree.total(lambda square: self.weight * tree.safe_sqrt(square), self._squares(x))

    def _checks(self, x: Tree) -> Checks:
        return non_negative(self.weight, "weight")

    def _squares(self, z: list[Array]) -> list[Array]:
        squares = tree.products(z, z)
        return [sum(squares[1:], squares[0])] if self.isotropic else squares


def by_pixel(terms: Tree) -> Tree:
    """Let each pixel have a step of its own, for an h whose curvature depends on the image."""

    def changed(term: _Uniform | _Lengths) -> Penalty:
        return term.penalty if isinstance(term, _Uniform) else replace(term, is_uniform=False)

    def is_pooled(node: Tree) -> bool:
        return isinstance(node, _Uniform | _Lengths)

    return jax.tree.map(lambda a: changed(a) if is_pooled(a) else a, terms, is_leaf=is_pooled)


def _on_a_line(v: Array, reach: Array) -> Array:
    # Once the jumps are known the prox is affine, which gives its derivatives of every order.
    reach = jnp.pad(reach[:-1].astype(v.dtype), 1)  # of the difference before each entry
    jumps = _taut_string(*jax.lax.stop_gradient((v, reach)))
    shift = jnp.diff(reach * jnp.pad(jumps, (0, 1)))
    return block_means(v + shift, (jumps != 0) | (reach[:-1] == 0))


class _Walk(Node):
    """A flat piece of the answer that begins at `start` and has been followed up to `end`."""

    start: Array
    end: Array
    total: Array  # Σ v over the piece, less the pull of the jump that began it
    low: Array  # the range of levels that the piece may still take
    high: Array
    low_end: Array  # where each end of that range was last tightened
    high_end: Array
    jumps: Array


def _taut_string(v: Array, reach: Array) -> Array:
    """Return the sign of xᵢ − xᵢ₋₁ in the answer, and 0 for i = 0.

    The running sum of x is the shortest path that stays within `reach` of the running sum of v.
    Each piece is extended until no level fits, and then ends where the path touched the tube.
    """
    n = len(v)

    def advance(walk: _Walk) -> _Walk:
        end, total = walk.end + 1, walk.total + v[walk.end]
        length, radius = (end - walk.start).astype(v.dtype), reach[end]
        low, high = (total - radius) / length, (total + radius) / length
        falls, rises = high < walk.low, low > walk.high
        breaks, corner = falls | rises, jnp.where(falls, walk.low_end, walk.high_end)
        sign = jnp.where(falls, -1, 1).astype(v.dtype)
        return _Walk(
            start=jnp.where(breaks, corner, walk.start),
            end=jnp.where(breaks, corner, end),
            total=jnp.where(breaks, -sign * reach[corner], total),
            low=jnp.where(breaks, -jnp.inf, jnp.maximum(low, walk.low)),
            high=jnp.where(breaks, jnp.inf, jnp.minimum(high, walk.high)),
            low_end=jnp.where(low >= walk.low, end, walk.low_end),
            high_end=jnp.where(high <= walk.high, end, walk.high_end),
            jumps=walk.jumps.at[jnp.where(breaks, corner, n)].set(sign, mode="drop"),
        )

    reach = jnp.abs(reach)  # A negative weight is reported elsewhere; here the loop must end.
    jumps = jnp.zeros_like(v + reach[1:])
    zero, first = jumps[0], jumps[0].astype(jnp.int32)
    walk = _Walk(first, first, zero, zero - jnp.inf, zero + jnp.inf, first, first, jumps)
    return jax.lax.while_loop(lambda walk: walk.end < n, advance, walk).jumps
