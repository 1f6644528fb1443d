"""Penalties that act on each entry alone, and the sums that they can join."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxfista._base.input import Checks, as_tree, cast, spread
from jaxfista._base.traits import PenaltyTraits
from jaxfista._jax import tree
from jaxfista._jax.node import assign, replace
from jaxfista._jax.tree import Tree
from jaxfista.prox._base import Combination, InexactSum, Penalty, Weighted
from jaxfista.prox._block import Block
from jaxfista.prox._checks import non_negative, require_real
from jaxfista.prox._piecewise import Piecewise


class _Entrywise(Penalty):
    separable = True

    def _fitted(self, x: Tree) -> Piecewise:
        raise NotImplementedError

    @property
    def _summands(self) -> tuple["_Entrywise", ...]:
        return (self,)

    def prox(self, v: Tree, step: Tree) -> Tree:
        return self._fitted(v).prox(v, step)

    def value(self, x: Tree) -> Array:
        return self._fitted(x).value(x)

    def __add__(self, other: Penalty) -> Penalty:
        if not isinstance(other, Penalty):
            return NotImplemented
        return self._added_to(other)

    def _added_to(self, other: Penalty) -> Penalty:
        if isinstance(other, _Entrywise):
            return _Sum(other._summands + self._summands)
        if isinstance(other, Chained):
            return _chain(other.core, other.terms + self._summands)
        return _chain(other, self._summands)


def _like_x(value: Tree, x: Tree, name: str) -> Tree:
    return cast(spread(value, x, name), tree.real_dtype(x))


class L1(_Entrywise, Weighted):
    r"""$\Psi(x) = \sum_i w_i |x_i|$, with the modulus for complex entries.

    Args:
        weight: A non-negative scalar, an array shaped as x, or a pytree of those.

    Examples:
        >>> jf.prox.L1(1.0).prox(jnp.array([3.0, -0.5]), 1.0).tolist()
        [2.0, 0.0]
    """

    weight: Tree

    _traits, _rank = PenaltyTraits(), 1  # An infinite weight is a constraint.

    def __init__(self, weight: Tree) -> None:
        assign(self, weight=as_tree(weight, "weight", real=True))

    def _fitted(self, x: Tree) -> Piecewise:
        weight = _like_x(self.weight, x, "weight")
        return Piecewise(left=jax.tree.map(jnp.negative, weight), right=weight)

    def _checks(self, x: Tree) -> Checks:
        return non_negative(self.weight, "weight", finite=False)


class SquaredL2(_Entrywise, Weighted):
    r"""$\Psi(x) = \tfrac12 \sum_i w_i |x_i|^2$. The weight is given as for `L1`."""

    weight: Tree

    def __init__(self, weight: Tree) -> None:
        assign(self, weight=as_tree(weight, "weight", real=True))

    def _fitted(self, x: Tree) -> Piecewise:
        return Piecewise(curvature=_like_x(self.weight, x, "weight"))

    def _checks(self, x: Tree) -> Checks:
        return non_negative(self.weight, "weight")


class Pinball(_Entrywise, Weighted):
    r"""$\Psi(z) = \sum_i w_i \max(\tau z_i, (\tau - 1) z_i)$, the loss of quantile regression.

    Put it on the residuals $y - Ax$ with `Composed`.

    Args:
        quantile: $\tau$, from 0 to 1: a scalar, or an array shaped as z.
        weight: As for `L1`.

    Examples:
        >>> loss = jf.prox.Composed(jf.prox.Pinball(0.7), -jnp.ones((4, 1)), jnp.arange(4.0))
        >>> jf.solve(None, loss, jnp.zeros(1)).x.round(3).tolist()
        [2.0]
    """

    quantile: Tree
    weight: Tree

    def __init__(self, quantile: Tree, weight: Tree = 1.0) -> None:
        assign(self, quantile=as_tree(quantile, "quantile", real=True))
        assign(self, weight=as_tree(weight, "weight", real=True))

    def _fitted(self, x: Tree) -> Piecewise:
        numbers = _like_x(self.quantile, x, "quantile"), _like_x(self.weight, x, "weight")
        left = jax.tree.map(lambda tau, w: (tau - 1) * w, *numbers)
        return Piecewise(left=left, right=jax.tree.map(jnp.multiply, *numbers))

    def _checks(self, x: Tree) -> Checks:
        require_real(x, self)
        usable = tree.every(lambda tau: (tau >= 0) & (tau <= 1), self.quantile)
        return [*non_negative(self.weight, "weight"), ("`quantile` must be from 0 to 1.", usable)]


class Hinge(Weighted):
    r"""$\Psi(z) = \sum_i w_i \max(0, 1 - z_i)$, the loss of the support vector machine.

    Put it on the margins $y_i (Ax)_i$ with `Composed`. The weight is given as for `L1`.

    Examples:
        >>> jf.prox.Hinge().prox(jnp.array([-1.0, 0.5, 2.0]), 1.0).tolist()
        [0.0, 1.0, 2.0]
    """

    weight: Tree

    separable = True

    def __init__(self, weight: Tree = 1.0) -> None:
        assign(self, weight=as_tree(weight, "weight", real=True))

    @property
    def _beyond_one(self) -> Pinball:
        """The same penalty, as a function of z − 1."""
        return replace(Pinball(0.0), weight=self.weight)

    def prox(self, v: Tree, step: Tree) -> Tree:
        shifted = self._beyond_one.prox(jax.tree.map(lambda a: a - 1, v), step)
        return jax.tree.map(lambda a, moved: jnp.where(a > 1, a, moved + 1), v, shifted)

    def value(self, x: Tree) -> Array:
        return self._beyond_one.value(jax.tree.map(lambda a: a - 1, x))

    def _checks(self, x: Tree) -> Checks:
        require_real(x, self)
        return non_negative(self.weight, "weight")


class Box(_Entrywise):
    r"""The set $\mathrm{lower} \le x \le \mathrm{upper}$.

    Each bound is a scalar, an array shaped as x or a pytree of those, and may be infinite.
    """

    lower: Tree
    upper: Tree

    _rank = 0

    def __init__(self, lower: Tree, upper: Tree) -> None:
        assign(self, lower=as_tree(lower, "lower", real=True))
        assign(self, upper=as_tree(upper, "upper", real=True))

    def _fitted(self, x: Tree) -> Piecewise:
        return Piecewise(
            lower=_like_x(self.lower, x, "lower"), upper=_like_x(self.upper, x, "upper")
        )

    def _checks(self, x: Tree) -> Checks:
        return self._fitted(x)._checks(x)

    def _times(self, factor: Array) -> Penalty:
        return self


class NonNegative(Box):
    r"""The set $x \ge 0$."""

    def __init__(self) -> None:
        assign(self, lower=0.0, upper=np.inf)


class _Sum(_Entrywise, Combination):
    terms: tuple[_Entrywise, ...]

    @property
    def _summands(self) -> tuple[_Entrywise, ...]:
        return self.terms

    def _fitted(self, x: Tree) -> Piecewise:
        return functools.reduce(Piecewise.joined, (t._fitted(x) for t in self.terms), Piecewise())

    def _checks(self, x: Tree) -> Checks:
        return super()._checks(x) + self._fitted(x)._checks(x)


class Chained(Combination):
    """Any other penalty plus entrywise ones, where the prox of the sum is a chain of theirs."""

    core: Penalty
    before: _Sum
    after: _Sum
    ridge: _Sum

    @property
    def terms(self) -> tuple[_Entrywise, ...]:
        return self.before.terms + self.after.terms + self.ridge.terms

    @property
    def _summands(self) -> tuple[Penalty, ...]:
        return self.core._summands + self.terms

    def _split(self, x: Tree) -> tuple[Penalty, list[Block]]:
        core, blocks = self.core._split(x)
        return InexactSum((self,))._split(x) if blocks else (replace(self, core=core), [])

    def _prox(self, v: Tree, steps: Tree) -> Tree:
        # A ridge term is absorbed into the proximal one: it shrinks the point and the step alike.
        v = self.ridge.prox(v, steps)
        steps = self.ridge.prox(cast(steps, tree.real_dtype(v)), steps)
        after = functools.partial(self.after.prox, step=steps)
        return self.core._prox_within(self.before.prox(v, steps), steps, after)

    def value(self, x: Tree) -> Array:
        return sum(
            (term.value(x) for term in (self.before, self.after, self.ridge)), self.core.value(x)
        )

    def _checks(self, x: Tree) -> Checks:
        return self.core._checks(x) + _Sum(self.terms)._checks(x)

    def _duals(self, x: Tree, slope: Tree) -> list[tuple[int, Tree]]:
        if (ridge := getattr(self.ridge, "curvature", None)) is not None:
            slope = optax.tree.sub(slope, tree.weighted(ridge, x))
        return self.core._duals(x, slope)

    def _pooled(self, diagonal: Tree) -> Tree:
        return self.core._pooled(diagonal)

    @property
    def _empties_rows(self) -> bool:  # type: ignore[override]
        return self.core._empties_rows and not jax.tree.leaves(self.after)

    def _rows(self, indices: Array, x: Array) -> Penalty:
        return self._each(lambda term: term._rows(indices, x))


def _chain(core: Penalty, terms: tuple[_Entrywise, ...]) -> Penalty:
    before, after, ridge = [], [], []
    for term in terms:
        uniform = all(
            np.isscalar(v) or getattr(v, "shape", None) == () for v in vars(term).values()
        )
        if isinstance(term, SquaredL2) and uniform:
            ridge.append(term)
        elif type(term) in core._exact_after:
            before.append(term)
        elif (type(term) in core._exact_before and uniform) or (
            isinstance(term, Box) and core.separable
        ):
            after.append(term)
        else:
            return InexactSum((core, *terms))
    return Chained(core, _Sum(tuple(before)), _Sum(tuple(after)), _Sum(tuple(ridge)))
