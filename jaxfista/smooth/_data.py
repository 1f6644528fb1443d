"""Terms that sum a loss over the rows of Ax: their arguments, weights and shapes."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfista._base.input import (
    Checks,
    as_array,
    as_real,
    as_tree,
    cast,
    with_precision,
    working_dtype,
)
from jaxfista._base.labels import Labels, columns_in, labels_of, require_aligned, rows_in
from jaxfista._jax import tree
from jaxfista._jax.node import assign, replace, static
from jaxfista._jax.precision import full_precision
from jaxfista._jax.tree import Tree
from jaxfista._linear import LinearMap, Matrix, as_map, by_row
from jaxfista._linear.layout import LastRow, Layout, Through
from jaxfista.smooth._base import Smooth
from jaxfista.smooth._row_loss import RowLoss
from jaxfista.smooth._rows import Coefficients, RowSum, WithIntercept


class DataTerm(RowLoss):
    """The loss of the rows z = Ax + offset, perhaps with an intercept."""

    A: LinearMap
    intercept: bool = static()

    _sum_of_rows: ClassVar[type[RowSum]] = RowSum
    _centres = False  # Whether its columns are centred even with no intercept.
    _is_entrywise = True  # The loss of a row is a sum over its outputs.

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
        A, target = as_map(A, is_centred=bool(intercept) or self._centres), as_array(target, name)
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
        return self._value_by_oracle(x)

    def predict(self, x: Tree, A: Any = None, offset: ArrayLike | None = None) -> Array:
        """Return the mean response: the probabilities of classes, or `Cox`'s relative hazard.

        Args:
            x: The coefficients, such as `solve(...).x`.
            A: New rows, in any form that the term accepts. By default its own.
            offset: That of those rows. By default the term's own, unless that has an entry for
                each of its own rows and `A` is given.

        Examples:
            >>> h = jf.smooth.Logistic([[1.0], [-1.0]], [1, 0])
            >>> h.predict(jnp.zeros(1), [[2.0]]).tolist()
            [0.5]
        """
        require_aligned(
            rows_in(labels_of({"A": A, "offset": offset})) + self._own_labels() * (A is None)
        )
        require_aligned(
            columns_in(labels_of({"A": A})) + labels_of({"x": x}) + self._shared_labels()
        )
        if offset is None:
            is_shared = self.offset is None or not np.ndim(self.offset)
            offset = self.offset if A is None or is_shared else None
        term, x = self if A is None else replace(self, A=as_map(A)), as_tree(x, "x")
        dtype = working_dtype((x, term._data()))
        x = cast(term._start(x, dtype, "x"), dtype)
        linear = term.A.traced(self._coef(x)).cast(dtype)
        z = full_precision((WithIntercept(linear) if self.intercept else linear).apply)(x)
        if offset is not None:
            offset = cast(as_real(offset, "offset"), dtype)
            if offset.shape not in ((), z.shape[:1], z.shape):
                raise ValueError(f"`offset` has shape {offset.shape}, but there are {len(z)} rows.")
            z = z + jnp.broadcast_to(by_row(offset, z), z.shape).astype(z.dtype)
        return self._mean(z)

    def _mean(self, z: Array) -> Array:
        """Return the response that a prediction z stands for."""
        return z

    @property
    def _has_null_fit(self) -> bool:
        """Whether the best intercept has a closed form, if the coefficients are zero."""
        return False

    def _null_fit(self) -> Array:
        """Return that intercept, for a fitted term."""
        raise NotImplementedError

    def _average(self, rows: Array) -> Array:
        """Return the weighted mean for each output."""
        weights = by_row(self._weights(), rows)
        return jnp.sum(
            tree.times(weights / jnp.sum(weights, 0, keepdims=True), self._used(rows, 0)), 0
        )

    def _classes(self) -> list[Array]:
        """Return any numbers by which folds are stratified."""
        return []

    def _own_labels(self) -> Labels:
        return rows_in(super()._own_labels())

    def _shared_labels(self) -> Labels:
        return columns_in(super()._own_labels())

    def _data(self) -> Tree:
        return (self.A if isinstance(self.A, Matrix) else None), self.target

    def _start(self, x0: Tree, dtype: Any, name: str = "x0") -> Tree:
        if x0 is None:
            return self._default_start(dtype) if isinstance(self.A, Matrix) else None
        outputs = self.target.shape[1:]
        if self.intercept:
            if not (isinstance(x0, tuple) and len(x0) == 2 and np.shape(x0[1]) == outputs):
                raise ValueError(
                    f"With intercept=True, `{name}` must be a pair (coef, intercept) whose "
                    f"intercept has shape {outputs}."
                )
            x0 = Coefficients(*x0)
        coef = x0.coef if self.intercept else x0
        if isinstance(self.A, Matrix):
            want, have = (self.A.shape[1], *outputs), jax.tree.map(np.shape, coef)
            if have != want:
                raise ValueError(
                    f"`{name}` has shape {have}, but A {self.A.shape} and the targets "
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

    def _fitted(self, x: Tree) -> Self:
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

    def _oracle(self, layout: Layout, convex: bool) -> RowSum:
        A = self.A
        if isinstance(A, Matrix) and isinstance(layout, LastRow):
            A = A.with_ones() if self.intercept else A
        elif self.intercept or not isinstance(A, Matrix):
            A = Through(WithIntercept(A) if self.intercept else A, layout)
        return self._sum_of_rows(self._traits, A, replace(self, A=None))

    def _coef(self, x: Tree) -> Tree:
        return x.coef if self.intercept else x

    def _centred(self, shares: Array) -> tuple[Self, Array]:
        """Return the term with the level of its data taken out, and the intercept that took it."""
        if self.offset is None:
            return self, jnp.zeros_like(self.target[0])
        # Taking out the smallest rounds no other, even if some are so large as to mask their rows.
        offset = jax.lax.stop_gradient(self._used(self.offset, jnp.inf))
        level = jnp.take_along_axis(offset, jnp.argmin(jnp.abs(offset), 0, keepdims=True), 0)[0]
        return replace(self, offset=self.offset - level[None]), -level
