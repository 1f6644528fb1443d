"""Penalties as the user writes and combines them. Binding one gives a `Prox`."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfista._base.input import Checks, as_factor, cast, multiplied, owned, refuse_overrides
from jaxfista._base.labels import Labelled
from jaxfista._base.traits import PenaltyTraits, shared
from jaxfista._jax import tree
from jaxfista._jax.closure import Closure
from jaxfista._jax.leaves import hide, reveal
from jaxfista._jax.node import Node, assign, replace, static
from jaxfista._jax.precision import platform_precision
from jaxfista._jax.sharding import varying_like
from jaxfista._jax.tree import Tree
from jaxfista.prox._block import Block
from jaxfista.prox._checks import non_negative

T = TypeVar("T")


class ContinuationStage(Node):
    """One stage of the way from x = 0, at which a penalty that is not convex is relaxed."""

    left: Array  # the share of the way that is left after it
    stride: Array  # the share that each stage takes
    slope: Tree  # ∇h(0)
    diagonal: Tree  # of the Hessian there


class Penalty(Labelled):
    r"""A function $\Psi$, a closed set $X$, or both. They are convex unless `solve` is told not.

    To add one, subclass this, declare its arrays as fields and define `prox` and `value`.

    Attributes:
        separable: Whether the penalty acts on each entry alone. If so, `step` arrives with the
            structure of x and may differ from entry to entry; if not, it is a scalar.

    Examples:
        >>> class Hinge(jf.prox.Penalty):
        ...     weight: jax.Array
        ...     separable = True
        ...     def value(self, x):
        ...         return self.weight * jnp.sum(jnp.maximum(x, 0))
        ...     def prox(self, v, step):
        ...         return v - jnp.clip(v, 0, step * self.weight)
        >>> h = jf.smooth.Quadratic(jnp.eye(2), jnp.array([-3.0, 1.0]))
        >>> jf.solve(h, Hinge(1.0)).x.round(3).tolist()
        [2.0, -1.0]
    """

    separable: ClassVar[bool] = False
    _traits = PenaltyTraits()
    _formulas: ClassVar[tuple[str, ...]] = "prox", "value"

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls._is_catalogued():
            refuse_overrides(cls, cls._formulas, "prox.Penalty")

    @classmethod
    def _is_catalogued(cls) -> bool:
        return cls._checks is not Penalty._checks  # Only the terms of the catalogue have any.

    def prox(self, v: Tree, step: Tree) -> Tree:
        r"""Return $\arg\min_{x \in X} \Psi(x) + \|x - v\|^2 / (2\,\mathrm{step})$."""
        raise NotImplementedError

    def value(self, x: Tree) -> Array:
        r"""Return $\Psi(x)$ for $x \in X$. For a set alone that is zero."""
        raise NotImplementedError

    def __add__(self, other: "Penalty") -> "Penalty":
        if not isinstance(other, Penalty):
            return NotImplemented
        return other._added_to(self)

    def _added_to(self, other: "Penalty") -> "Penalty":
        return InexactSum((other, self))

    def __mul__(self, c: ArrayLike) -> "Penalty":
        return self._times(as_factor(c))

    def __rmul__(self, c: ArrayLike) -> "Penalty":
        return self * c

    __array_ufunc__ = None  # so that NumPy leaves `c * term` to these

    def _times(self, factor: Array) -> "Penalty":
        """Return factor·Ψ on the same set X."""
        return self._as_functions()._times(factor)

    # Before solving.

    def __post_init__(self) -> None:
        assign(self, **owned(vars(self)))

    def _split(self, x: Tree) -> tuple["Penalty", list[Block]]:
        """Return the part that has an exact prox on an x like this one, and the rest."""
        return self, []

    def _traced(self, x: Tree) -> "Penalty":
        """Return the penalty with nothing hidden in Python, where a method may read anything."""
        return self if self._is_catalogued() else self._as_functions()._traced(x)

    def _as_functions(self) -> "Functions":
        def fitted(term: Penalty, x: Tree) -> Penalty:
            return reveal(hide(term)._fitted(x))

        proximal = Closure(lambda v, step, term: fitted(term, v).prox(v, step), (self,), False)
        value = Closure(lambda x, term: fitted(term, x).value(x), (self,), False)
        return Functions(_proximal=proximal, _penalty=value, separable=self.separable)

    def _fitted(self, x: Tree) -> "Penalty":
        """Return the form to iterate with, at the precision of x."""
        dtype = tree.real_dtype(x)
        return jax.tree.map(
            lambda a: cast(a, dtype) if jnp.issubdtype(jnp.result_type(a), jnp.inexact) else a, self
        )

    def _checks(self, x: Tree) -> Checks:
        return []

    def _at_scale(self, scale: Array) -> "Penalty":
        """Return a fitted penalty at one scale of a path."""
        return self._times(scale)

    def _at_stage(self, stage: ContinuationStage) -> "Penalty":
        """Return a fitted penalty as it is at a stage. It is itself at the last, or if convex."""
        return self

    def _duals(self, x: Tree, slope: Tree) -> list[tuple[int, Tree]]:
        """Return the multipliers of each `Composed` in a fitted penalty with this subgradient."""
        return []

    # The metric.

    def _pooled(self, diagonal: Tree) -> Tree:
        """Return the least metric above `diagonal` in which the prox is exact."""
        return diagonal if self.separable else tree.fill(diagonal, tree.largest(diagonal))

    def _prox(self, v: Tree, steps: Tree) -> Tree:
        """Return the prox in a pooled metric, given as its reciprocal with the structure of v."""
        return self.prox(v, steps if self.separable else tree.largest(steps))

    def _prox_within(self, v: Tree, steps: Tree, clip: Callable[[Tree], Tree]) -> Tree:
        """Return the prox of a sum, given that of the terms that can be applied afterwards."""
        return clip(self._prox(v, steps))

    # Working sets, for a penalty that sets whole rows of x to zero.

    _empties_rows = False

    def _rows(self, indices: Array, x: Array) -> "Penalty":
        """Return the penalty on x[indices], whose last row is that of x. The rest is zero."""
        raise NotImplementedError

    # Sums: the entrywise penalties whose prox may be applied before, or after, this one's.

    _exact_after: ClassVar[tuple[type["Penalty"], ...]] = ()
    _exact_before: ClassVar[tuple[type["Penalty"], ...]] = ()
    # Of a sum with no exact prox, the first terms of least rank keep theirs: sets, and then L1.
    _rank: ClassVar[int] = 2

    @property
    def _summands(self) -> tuple["Penalty", ...]:
        return (self,)

    def _around(self, exact: "Penalty") -> "Penalty":
        """Return the exact part of a sum, with whatever this part of it asks of the metric."""
        return exact


def is_penalty(node: Any) -> bool:
    """Say whether a node of a tree is one."""
    return isinstance(node, Penalty)


class Combination(Penalty):
    """A penalty with others among its fields. It passes each step of binding on to them."""

    _formulas = ("value",)  # Its `prox` is only a default.

    def prox(self, v: Tree, step: Tree) -> Tree:
        return self._prox(v, jax.tree.broadcast(step, v))

    def _shares(self, x: Tree) -> list[Tree]:
        """Return what each of them acts on."""
        return [x for _ in self._terms]

    @property
    def _terms(self) -> list[Penalty]:
        return tree.nodes_of(Penalty, self._fields)

    @property
    def _fields(self) -> dict[str, Tree]:
        return {name: own for name, own in vars(self).items() if tree.nodes_of(Penalty, own)}

    def _each(self, change: Callable[..., Penalty], *trees: Tree) -> Self:
        """Replace each term by `change(term, *shares)`, given its share of each tree like x."""
        new = map(change, self._terms, *map(self._shares, trees))
        fields = jax.tree.map(
            lambda old: next(new) if is_penalty(old) else old, self._fields, is_leaf=is_penalty
        )
        return replace(self, **fields)

    @property
    def _traits(self) -> PenaltyTraits:  # type: ignore[override]
        return shared(PenaltyTraits, (term._traits for term in self._terms))

    def _times(self, factor: Array) -> Penalty:
        return self._each(lambda term: term._times(factor))

    def _at_scale(self, scale: Array) -> Penalty:
        return self._each(lambda term: term._at_scale(scale))

    def _traced(self, x: Tree) -> Penalty:
        return self._each(lambda term, own: term._traced(own), x)

    def _fitted(self, x: Tree) -> Penalty:
        return self._each(lambda term, own: term._fitted(own), x)

    def _checks(self, x: Tree) -> Checks:
        pairs = zip(self._terms, self._shares(x), strict=True)
        return [check for term, own in pairs for check in term._checks(own)]

    def _duals(self, x: Tree, slope: Tree) -> list[tuple[int, Tree]]:
        shares = zip(self._terms, self._shares(x), self._shares(slope), strict=True)
        return [dual for term, *own in shares for dual in term._duals(*own)]

    def _at_stage(self, stage: ContinuationStage) -> Penalty:
        def relaxed(term: Penalty, slope: Tree, diagonal: Tree) -> Penalty:
            return term._at_stage(replace(stage, slope=slope, diagonal=diagonal))

        return self._each(relaxed, stage.slope, stage.diagonal)


class InexactSum(Combination):
    """A sum that has no exact prox. As much as has one keeps it, and each other part is a block."""

    terms: tuple[Penalty, ...]

    def prox(self, v: Tree, step: Tree) -> Tree:
        raise no_exact_prox("`prox`")

    def value(self, x: Tree) -> Array:
        return jnp.asarray(sum(term.value(x) for term in self.terms))

    @property
    def _summands(self) -> tuple[Penalty, ...]:
        return tuple(own for term in self.terms for own in term._summands)

    def _split(self, x: Tree) -> tuple[Penalty, list[Block]]:
        parts, blocks = zip(*(term._split(x) for term in self._summands), strict=True)
        groups: list[Penalty] = []
        for term in sorted(InexactSum(parts)._summands, key=lambda term: term._rank):
            for i, group in enumerate(groups):
                if not isinstance(joined := group + term, InexactSum):
                    groups[i] = joined
                    break
            else:
                groups.append(term)
        exact, *others = groups or parts[:1]
        for part in parts:
            exact = part._around(exact)
        return exact, [*map(Block, others), *(block for own in blocks for block in own)]


class Set(Penalty):
    """A constraint, whose prox is the projection."""

    _traits, _rank = PenaltyTraits(is_set=True), 0

    def value(self, x: Tree) -> Array:
        return jnp.zeros((), tree.real_dtype(x))

    def _times(self, factor: Array) -> Penalty:
        return self


class Weighted(Penalty):
    """A penalty that is proportional to its field `weight`."""

    _traits = PenaltyTraits(unconstrained=True)

    def _times(self, factor: Array) -> Penalty:
        weight = self.weight  # type: ignore[attr-defined]
        return replace(self, weight=jax.tree.map(lambda w: multiplied(factor, w), weight))


class Functions(Penalty):
    """A penalty given by its prox, and perhaps its value."""

    _proximal: Closure
    _penalty: Closure | None
    separable: bool = static()  # type: ignore[misc]
    _factor: Array | None = dataclasses.field(default=None, kw_only=True)

    @platform_precision
    def prox(self, v: Tree, step: Tree) -> Tree:
        return cast(self._proximal(v, self._scaled(self._steps(v, step))), tree.real_dtype(v))

    @platform_precision
    def value(self, x: Tree) -> Array:
        if self._penalty is None:
            return jnp.full((), jnp.nan, tree.real_dtype(x))
        return self._scaled(cast(self._penalty(x), tree.real_dtype(x)))

    @property
    def _traits(self) -> PenaltyTraits:  # type: ignore[override]
        return PenaltyTraits(has_value=self._penalty is not None)

    def _scaled(self, numbers: Tree) -> Tree:
        if self._factor is None:
            return numbers
        return jax.tree.map(lambda a: tree.times(tree.finite_part(self._factor), a), numbers)

    def _times(self, factor: Array) -> Penalty:
        return replace(
            self, _factor=factor if self._factor is None else multiplied(factor, self._factor)
        )

    def _checks(self, x: Tree) -> Checks:
        return [] if self._factor is None else non_negative(self._factor, "c")

    def _steps(self, v: Tree, step: Tree) -> Tree:
        """Give the step the one type that the function was traced with."""
        if not self.separable:
            return varying_like(jnp.zeros((), tree.real_dtype(v)), lambda: v) + step
        return jax.tree.map(lambda a, s: jnp.zeros_like(a.real) + s, v, jax.tree.broadcast(step, v))

    def _traced(self, x: Tree) -> Penalty:
        proximal = self._proximal.traced(x, self._steps(x, 1.0))
        return replace(self, _proximal=proximal, _penalty=self._penalty and self._penalty.traced(x))

    def _fitted(self, x: Tree) -> Penalty:
        return self


def project(penalty: Penalty, v: Tree) -> Tree:
    """Return the point of X nearest to v: the prox of a step too short for Ψ to matter."""
    if penalty._traits.unconstrained:
        return v
    info = jnp.finfo(tree.real_dtype(v))
    return penalty._prox(v, tree.fill(v, jnp.asarray(info.tiny / info.eps, info.dtype)))


def on_rows(penalty: T, indices: Array, x: Array) -> T:
    """Return an entrywise penalty on x[indices]."""
    return jax.tree.map(
        lambda a: jnp.broadcast_to(a, x.shape)[indices] if jnp.ndim(a) else a, penalty
    )


def no_exact_prox(caller: str) -> ValueError:
    """Explain why something cannot take a penalty."""
    return ValueError(
        f"`penalty` has no exact prox, which {caller} needs, and jaxfista will not approximate "
        "one: it holds prox.Composed without orthogonal=True, total variation that is complex or "
        "along several axes, or a sum that the catalogue does not list as exact. Use jf.solve or "
        "jf.path with the default `metric` and `adjoint`, or supply the prox with prox.Custom."
    )
