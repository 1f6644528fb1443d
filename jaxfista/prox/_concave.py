"""Penalties that are concave in the size of each entry, and so shrink large entries less."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfista._base.input import Checks, as_scalar, as_tree, cast, multiplied, spread, working_dtype
from jaxfista._base.traits import PenaltyTraits
from jaxfista._jax import tree
from jaxfista._jax.node import assign, replace
from jaxfista._jax.tree import Tree, multiple
from jaxfista.prox._base import ContinuationStage, Penalty, on_rows
from jaxfista.prox._checks import non_negative, require_real
from jaxfista.prox._entrywise import NonNegative


class Concave(Penalty):
    """c·Σ ψ(|xᵢ|), where ψ is concave, starts with the slope `weight`, and ends level.

    Its prox is one of two local minimisers. They are the same unless the step is long.
    """

    weight: Tree
    gamma: Tree
    _factor: Array = 1.0  # type: ignore[assignment]

    separable = _empties_rows = True
    _traits = PenaltyTraits(convex=False, unconstrained=True)
    _exact_after = (NonNegative,)
    _least_gamma = 0

    def _rise(self, size: Array, before: Array) -> Array:
        """Return ψ(size) − ψ(before) for one leaf, free of cancellation."""
        raise NotImplementedError

    def _minimisers(self, size: Array, step: Array) -> tuple[Array, Array]:
        """Return the smaller and the larger local minimiser of step·ψ + ½(· − size)²."""
        raise NotImplementedError

    def _by_leaf(self, rule: Any, x: Tree, *others: Tree) -> Tree:
        """Apply `rule(term, x, *others)` to each leaf, where the term has that leaf's numbers."""
        term = self._fitted(x)

        def one(weight: Array, gamma: Array, *leaves: Array) -> Array:
            return rule(replace(term, weight=weight, gamma=gamma), *leaves)

        return jax.tree.map(one, term.weight, term.gamma, x, *others)

    def prox(self, v: Tree, step: Tree) -> Tree:
        return self._prox_within(v, jax.tree.broadcast(step, v), lambda x: x)

    def _prox_within(self, v: Tree, steps: Tree, clip: Any) -> Tree:
        def minimiser(which: int, term: Concave, a: Array, step: Array) -> Array:
            size = term._minimisers(jnp.abs(a), term._factor * step)[which]
            return jnp.where(a < 0, -size, size)

        def better(term: Concave, a: Array, step: Array, near: Array, far: Array) -> Array:
            rise = term._factor * step * term._rise(jnp.abs(far), jnp.abs(near))
            return jnp.where(rise + (far - near) * ((far + near) / 2 - a) >= 0, near, far)

        pair = (self._by_leaf(functools.partial(minimiser, i), v, steps) for i in range(2))
        return self._by_leaf(better, v, steps, *map(clip, pair))

    def value(self, x: Tree) -> Array:
        rises = self._by_leaf(lambda term, a: term._rise(jnp.abs(a), jnp.zeros_like(a)), x)
        return tree.total(functools.partial(tree.times, self._factor), rises)

    def _fitted(self, x: Tree) -> Self:
        numbers = {name: spread(getattr(self, name), x, name) for name in ("weight", "gamma")}
        return cast(replace(self, **numbers), working_dtype(x))

    def _checks(self, x: Tree) -> Checks:
        require_real(x, self)
        usable = tree.every(lambda g: (g > self._least_gamma) & (g < jnp.inf), self.gamma)
        message = f"`gamma` must be finite and above {self._least_gamma}."
        checks = non_negative(self.weight, "weight", finite=False)
        return [*checks, *non_negative(self._factor, "c"), (message, usable)]

    def _times(self, factor: Array) -> Self:
        return replace(self, _factor=multiplied(factor, self._factor))

    def _at_scale(self, scale: Array) -> Self:
        return replace(self, weight=jax.tree.map(lambda w: multiple(scale, w), self.weight))

    def _at_stage(self, stage: ContinuationStage) -> Self:
        # γ falls from where the penalty is all but L1, as in Mazumder, Friedman and Hastie (2011).
        return replace(self, gamma=jax.tree.map(lambda g: g / (1 - stage.left) ** 2, self.gamma))

    def _rows(self, indices: Array, x: Array) -> Self:
        return on_rows(self, indices, x)


def _between(size: Array, before: Array, low: Any, high: Any) -> tuple[Array, Array]:
    """Return the length and the middle of the way between two sizes that lies within limits."""
    size, before = (jnp.where(a > high, high, jnp.where(a < low, low, a)) for a in (size, before))
    return size - before, (size + before) / 2


def _area(length: Array, slope: Array) -> Array:
    """Multiply, where an infinite slope adds nothing over no length."""
    return length * jnp.where(length == 0, tree.finite_part(slope), slope)


def _soft(size: Array, threshold: Array) -> Array:
    return jnp.where(size <= threshold, 0, size - threshold)


class MCP(Concave):
    r"""The minimax concave penalty of Zhang (2010). It is not convex.

    Each entry costs $w|x| - x^2/(2\gamma)$ up to $|x| = \gamma w$, and $\gamma w^2/2$ beyond.

    Args:
        weight: As for `L1`. The scales of a [`path`][jaxfista.path] multiply it.
        gamma: A positive number. The larger it is, the nearer the penalty is to `L1`.

    Examples:
        >>> jf.prox.MCP(1.0, 2.0).prox(jnp.array([0.5, 1.5, -3.0]), 1.0).tolist()
        [0.0, 1.0, -3.0]
    """

    def __init__(self, weight: Tree, gamma: ArrayLike = 3.0) -> None:
        assign(self, weight=as_tree(weight, "weight", real=True), gamma=as_scalar(gamma, "gamma"))

    def _rise(self, size: Array, before: Array) -> Array:
        length, middle = _between(size, before, 0, multiple(self.gamma, self.weight))
        return _area(length, self.weight - middle / self.gamma)

    def _minimisers(self, size: Array, step: Array) -> tuple[Array, Array]:
        level, short = size >= multiple(self.gamma, self.weight), step < self.gamma
        firm = _soft(size, multiple(step, self.weight)) / jnp.where(short, 1 - step / self.gamma, 1)
        firm = jnp.where(level, size, firm)
        return jnp.where(short, firm, jnp.where(self.weight == 0, size, 0)), jnp.where(
            short, firm, size
        )


class SCAD(Concave):
    r"""The smoothly clipped absolute deviation of Fan and Li (2001). It is not convex.

    Its slope in $|x|$ is $w$ up to $|x| = w$, and falls linearly to zero at $\gamma w$.

    Args:
        weight: As for `L1`. The scales of a [`path`][jaxfista.path] multiply it.
        gamma: A number above 1.

    Examples:
        >>> jf.prox.SCAD(1.0, 3.0).prox(jnp.array([1.5, 2.5, -4.0]), 1.0).tolist()
        [0.5, 2.0, -4.0]
    """

    _least_gamma = 1

    def __init__(self, weight: Tree, gamma: ArrayLike = 3.7) -> None:
        assign(self, weight=as_tree(weight, "weight", real=True), gamma=as_scalar(gamma, "gamma"))

    def _rise(self, size: Array, before: Array) -> Array:
        weight = tree.finite_part(self.weight)
        length, middle = _between(size, before, weight, self.gamma * weight)
        curved = length * (self.gamma * weight - middle) / (self.gamma - 1)
        return _area(_between(size, before, 0, self.weight)[0], self.weight) + curved

    def _minimisers(self, size: Array, step: Array) -> tuple[Array, Array]:
        end, soft = multiple(self.gamma, self.weight), _soft(size, multiple(step, self.weight))
        share = step / (self.gamma - 1)
        firm = (size - share * tree.finite_part(end)) / jnp.where(share < 1, 1 - share, 1)
        firm = jnp.where(size >= end, size, jnp.where(soft <= self.weight, soft, firm))
        return jnp.where(share < 1, firm, soft), jnp.where(share < 1, firm, size)


class L0(Concave):
    r"""$\Psi(x) = \sum_i w_i [x_i \ne 0]$. It is not convex. The weight is given as for `L1`.

    Examples:
        >>> jf.prox.L0(2.0).prox(jnp.array([1.5, -2.5]), 1.0).tolist()
        [0.0, -2.5]
    """

    _least_gamma = -1

    # Early stages use the MCP that ends at the same level, with γ the inverse of the curvature.
    # It has the same global minimisers and fewer local ones (Soubies, Blanc-Féraud, Aubert, 2015).
    def __init__(self, weight: Tree) -> None:
        assign(self, weight=as_tree(weight, "weight", real=True), gamma=0.0)

    def _relaxed(self) -> tuple[Array, MCP]:
        """Return where this is an early stage, and its MCP."""
        gamma = jnp.where(early := self.gamma > 0, self.gamma, 1)
        return early, replace(
            MCP(jnp.sqrt(2 * jax.lax.stop_gradient(self.weight) / gamma)), gamma=gamma
        )

    def _rise(self, size: Array, before: Array) -> Array:
        early, relaxed = self._relaxed()
        count = (size != 0).astype(size.dtype) - (before != 0).astype(size.dtype)
        return jnp.where(early, relaxed._rise(size, before), _area(count, self.weight))

    def _minimisers(self, size: Array, step: Array) -> tuple[Array, Array]:
        early, relaxed = self._relaxed()
        own = jnp.where(self.weight == 0, size, 0), size
        return tree.select(early, relaxed._minimisers(size, step), own)

    def _at_stage(self, stage: ContinuationStage) -> Self:
        gamma = jax.tree.map(lambda d: jnp.where(d > 0, self._factor / d, 0), stage.diagonal)
        gains = jax.tree.map(
            lambda g, c, w: jnp.where(w > 0, c * (g / self._factor) ** 2 / (2 * w), 0),
            *(stage.slope, gamma, self.weight),
        )
        # The weight falls from where it holds x at zero, and is final by the last early stage.
        left = jnp.maximum(stage.left - stage.stride, 0) / (1 - stage.stride)
        scale = jnp.maximum(tree.finite_part(tree.peak(gains)), 1) ** left
        gamma = jax.tree.map(lambda c: jnp.where(stage.left > 0, tree.finite_part(c), 0), gamma)
        return replace(self._at_scale(scale), gamma=gamma)
