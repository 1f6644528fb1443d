"""A penalty that is bound to the solver's x: all that a method or a verdict may ask of Ψ and X."""

from typing import Self

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._base.input import cast
from jaxfista._base.traits import PenaltyTraits
from jaxfista._jax import tree
from jaxfista._jax.node import Node, replace
from jaxfista._jax.tree import Tree
from jaxfista._linear.layout import LastRow, Layout
from jaxfista.prox._base import ContinuationStage, Penalty, project
from jaxfista.prox._combine import ByPart
from jaxfista.prox._piecewise import Piecewise

_VALUE_ROUNDINGS = 16  # by which two values of Ψ may be off
# The fields of a piecewise penalty, for an entry that it leaves free.
_FREE = {"left": 0, "right": 0, "curvature": 0, "lower": -jnp.inf, "upper": jnp.inf}


class Memo(Node):
    """What the difference of two values of Ψ needs to know of each point."""

    value: Array
    subgradient: Array


class Prox(Node):
    """The penalty on one array. Calling it takes the prox."""

    term: Penalty
    layout: Layout = Layout()

    @classmethod
    def of(cls, term: Penalty, x: Tree, layout: Layout) -> Self:
        """Bind a penalty that is fitted to x. An entrywise one then never splits the array."""
        whole = None if tree.is_complex(x) else _as_piecewise(term, x)
        return cls(term, layout) if whole is None else cls(whole.mapped(layout.join))

    def __call__(self, v: Array, steps: Array) -> Array:
        """Return the prox in a pooled metric, given as its reciprocal."""
        return self.layout.join(self.term._prox(self.layout.split(v), self.layout.split(steps)))

    @property
    def traits(self) -> PenaltyTraits:
        """What is known of it."""
        return self.term._traits

    @property
    def piecewise(self) -> Piecewise | None:
        """The penalty as slopes, curvatures and bounds on the array itself, if it has that form."""
        is_plain = isinstance(self.term, Piecewise) and type(self.layout) is Layout
        return self.term if is_plain else None  # type: ignore[return-value]

    @property
    def is_empty(self) -> bool:
        """Whether it is known to be zero everywhere."""
        return self.traits.unconstrained and not jax.tree.leaves(self.term)

    def value(self, x: Array) -> Array:
        """Return Ψ(x), for x in X."""
        return cast(self.term.value(self.layout.split(x)), tree.real_dtype(x))

    def project(self, v: Array) -> Array:
        """Return the point of X nearest to v."""
        if self.traits.unconstrained:
            return v
        return self.layout.join(project(self.term, self.layout.split(v)))

    def duals(self, x: Array, slope: Array) -> list[tuple[int, Tree]]:
        """Return the multipliers of its orthogonal `Composed` terms, given its subgradient."""
        return self.term._duals(self.layout.split(x), self.layout.split(slope))

    def pooled(self, diagonal: Array) -> Array:
        """Return the least metric above `diagonal` in which the prox is exact."""
        return self.layout.join(self.term._pooled(self.layout.split(diagonal)))

    def tilted(self, v: Array, slope: Array, steps: Array) -> Array:
        """Return the prox of Ψ − ⟨slope, ·⟩."""
        if self.piecewise is not None and not tree.is_complex(v):
            return self.piecewise.tilted(v, slope, steps)
        return self(optax.tree.add(v, tree.weighted(steps, slope)), steps)

    def memo(self, x: Array, subgradient: Array) -> Memo | None:
        """Return what `change` needs to remember of a point."""
        return None if isinstance(self.term, Piecewise) else Memo(self.value(x), subgradient)

    def change(self, x: Array, memo: Memo | None, before: Array, earlier: Memo | None) -> Tree:
        """Return summands of Ψ(x) − Ψ(before), free of cancellation.

        Once the values agree with it to within rounding, the trapezoid of the two subgradients
        stands in. On a set, it also cancels the work done against the constraint by rounding in x.
        """
        if memo is None or earlier is None:
            return self.increase(x, before)
        twice, size = tree.totals(
            tree.products(memo.subgradient + earlier.subgradient, x - before),
            abs(memo.subgradient) * abs(x),
        )
        rounding = (
            _VALUE_ROUNDINGS * tree.epsilon(x) * (abs(memo.value) + abs(earlier.value) + size)
        )
        measured = memo.value - earlier.value
        agrees = (abs(measured - twice / 2) <= rounding) | (not self.traits.has_value)
        return jnp.where(agrees, twice / 2, measured)

    def increase(self, x: Array, before: Array) -> Tree:
        """Return such summands for points that are far apart."""
        if isinstance(self.term, Piecewise):
            return self.term.change(self.layout.split(x), self.layout.split(before))
        return self.value(x) - self.value(before)

    def at_stage(self, stage: ContinuationStage) -> Self:
        """Return it as it is at one stage of a continuation."""
        slope, diagonal = map(self.layout.split, (stage.slope, stage.diagonal))
        return replace(
            self, term=self.term._at_stage(replace(stage, slope=slope, diagonal=diagonal))
        )

    @property
    def empties_rows(self) -> bool:
        """Whether it sets whole rows of x to zero, and so suits a working set."""
        return (self._on_coef() or self.term)._empties_rows

    def on_rows(self, indices: Array, x: Array) -> Self:
        """Return the penalty on x[indices], whose last row is that of x. The rest is zero."""
        if (coef := self._on_coef()) is None:
            return replace(self, term=self.term._rows(indices, x))
        coef = coef._rows(indices[:-1], x[:-1])
        parts = self.term.parts._replace(coef=coef)  # type: ignore[attr-defined]
        layout = replace(self.layout, shape=(len(indices) - 1, *x.shape[1:]))
        return type(self)(ByPart(parts), layout)

    def _on_coef(self) -> Penalty | None:
        has_intercept = isinstance(self.layout, LastRow) and isinstance(self.term, ByPart)
        return self.term.parts.coef if has_intercept else None  # type: ignore[attr-defined]


def _as_piecewise(term: Penalty, x: Tree) -> Piecewise | None:
    """Return the penalty as one that has the structure of x, if all its parts are piecewise."""
    if not isinstance(term, ByPart):
        return term if isinstance(term, Piecewise) else None
    shares = term._shares(x)
    parts = [*map(_as_piecewise, term._terms, shares)]
    if any(part is None for part in parts):
        return None
    fields = {}
    for name, free in _FREE.items():
        given = [getattr(part, name) for part in parts]
        if any(field is not None for field in given):
            fill = jnp.asarray(free, tree.real_dtype(x))
            pairs = zip(given, shares, strict=True)
            filled = [tree.fill(own, fill) if field is None else field for field, own in pairs]
            fields[name] = jax.tree.unflatten(jax.tree.structure(x), jax.tree.leaves(filled))
    return Piecewise(**fields)
