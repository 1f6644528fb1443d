"""The losses of classification."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy
from jax.typing import ArrayLike

from jaxfista._base.input import Checks, as_count, as_real, is_traced, require_room
from jaxfista._jax.tree import Tree, totals
from jaxfista.smooth import _remainders
from jaxfista.smooth._data import DataTerm

_NOT_BINARY = "`y` must be all in {-1, 1}, all in {0, 1}, or booleans. Try y == positive_class."


class _OfClasses(DataTerm):
    @property
    def _has_null_fit(self) -> bool:
        return self.offset is None


class Logistic(_OfClasses):
    r"""The mean of $\log(1 + \exp(-y_i (Ax)_i))$.

    The labels `y` are all in $\{-1, 1\}$, all in $\{0, 1\}$, or booleans. The other arguments are
    those of [`LeastSquares`][jaxfista.smooth.LeastSquares].
    """

    def __init__(
        self,
        A: Any,
        y: ArrayLike,
        *,
        offset: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        intercept: bool = False,
        reduction: str = "mean",
    ) -> None:
        self._assign(A, as_real(y, "y"), "y", offset, sample_weight, intercept, reduction)
        if not any(map(is_traced, (self.target, self.sample_weight))):
            used = slice(None) if sample_weight is None else np.asarray(self.sample_weight) != 0
            if all(map(np.any, _misfits(np.asarray(self.target, float)[used]))):
                raise ValueError(_NOT_BINARY)

    _curvature_bound = 0.25

    def _checks(self, x: Tree) -> Checks:
        y = self._used(self.target)
        not_signs, not_bits = totals(*(misfit.astype(y.dtype) for misfit in _misfits(y)))
        return [*super()._checks(x), (_NOT_BINARY, (not_signs == 0) | (not_bits == 0))]

    def _mean(self, z: Array) -> Array:
        return jax.nn.sigmoid(z)

    def _null_fit(self) -> Array:
        ones, zeros = (
            self._average(own.astype(self.target.dtype))
            for own in (self.target > 0, self.target <= 0)
        )
        return jnp.log(ones / zeros)

    def _classes(self) -> list[Array]:
        return [*jnp.reshape(self.target > 0, (len(self.target), -1)).T[:1]]

    def _against(self, z: Array) -> Array:
        return jnp.where(self.target > 0, -z, z)

    def _loss(self, z: Array) -> Array:
        return jax.nn.softplus(self._against(z))

    def _slope(self, z: Array) -> Array:
        return self._against(jax.nn.sigmoid(self._against(z)))

    def _second_derivative(self, z: Array) -> Array:
        return jax.nn.sigmoid(z) * jax.nn.sigmoid(-z)

    def _remainder(self, z: Array, step: Array) -> Array:
        return _remainders.of_softplus(z, step)

    def _conjugate(self, slope: Array) -> Array:
        p = jnp.abs(slope)
        return xlogy(p, p) + xlogy(1 - p, 1 - p)


class Multinomial(_OfClasses):
    r"""The mean of $\log \sum_k \exp (Ax)_{ik} - (Ax)_{i y_i}$; x has a column for each class.

    `y` holds class numbers from 0, or a row of class probabilities for each sample. `num_classes`
    is needed if class numbers are traced, or some have no row. The other arguments are those of
    [`LeastSquares`][jaxfista.smooth.LeastSquares].
    """

    def __init__(
        self,
        A: Any,
        y: ArrayLike,
        *,
        num_classes: int | None = None,
        offset: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        intercept: bool = False,
        reduction: str = "mean",
    ) -> None:
        labels = as_real(y, "y")
        if np.ndim(labels) == 1:
            if num_classes is None:
                if is_traced(labels):
                    raise ValueError("Pass `num_classes`: it cannot be read from a traced `y`.")
                num_classes = _count_classes(np.asarray(labels, float))
            num_classes = as_count(num_classes, "num_classes", least=2)
            require_room(np.float32(0), len(labels) * num_classes, "`y` and `num_classes`")
            classes = np.arange(num_classes, dtype=np.float32)
            labels = labels.astype(np.float32)[:, None] == classes[None, :]
        self._assign(A, labels, "y", offset, sample_weight, intercept, reduction)

    _curvature_bound = 0.5
    _is_entrywise = False

    def _checks(self, x: Tree) -> Checks:
        target = self._used(self.target, 1 / self.target.shape[-1])
        usable = jnp.all(target >= 0) & jnp.all(jnp.abs(target.sum(-1) - 1) < 1e-5)
        message = "`y` must hold class numbers from 0 to num_classes - 1, or rows that sum to 1."
        return [*super()._checks(x), (message, usable)]

    def _mean(self, z: Array) -> Array:
        return jax.nn.softmax(z)

    def _null_fit(self) -> Array:
        return jnp.log(self._average(self.target))

    def _classes(self) -> list[Array]:
        return [jnp.argmax(self.target, axis=-1)]

    def _loss(self, z: Array) -> Array:
        return -self.target * jax.nn.log_softmax(z)

    def _slope(self, z: Array) -> Array:
        return _balanced(z, jax.nn.softmax(z) * self.target.sum(-1, keepdims=True) - self.target)

    def _second_derivative(self, z: Array) -> Array:
        p = jax.nn.softmax(z)
        return p * jnp.where(_is_likeliest(z), -_balanced(z, p), 1 - p)

    def _remainder(self, z: Array, step: Array) -> Array:
        p = jax.nn.softmax(z)
        step = step - jnp.sum(p * step, axis=-1, keepdims=True)
        near = jnp.minimum(step, 30)
        close = jnp.log1p(jnp.sum(p * _remainders.of_expm1(near), axis=-1))
        far = jax.nn.logsumexp(jax.nn.log_softmax(z) + step, axis=-1)
        return jnp.where(jnp.all(step == near, axis=-1), close, far)

    def _conjugate(self, slope: Array) -> Array:
        p = jnp.maximum(self.target + slope, 0)
        return xlogy(p, p)


def _is_likeliest(z: Array) -> Array:
    return jax.nn.one_hot(jnp.argmax(z, -1), z.shape[-1], dtype=bool)


def _balanced(z: Array, slopes: Array) -> Array:
    """Give the likeliest class minus the sum of the others. Its own 1 − p would round to zero."""
    others = jnp.sum(jnp.where(_is_likeliest(z), 0, slopes), -1, keepdims=True)
    return jnp.where(_is_likeliest(z), -others, slopes)


def _misfits(y: Any) -> tuple[Any, Any]:
    """Say which labels are not in {-1, 1}, and which are not in {0, 1}."""
    return abs(y) != 1, (y != 0) & (y != 1)


def _count_classes(labels: np.ndarray) -> int:
    """Return one more than the largest label, unless the labels do not look like class numbers."""
    used = np.isfinite(labels) & (labels >= 0)
    present = np.unique(labels[used])
    count = int(present.max(initial=1)) + 1
    message = (
        f"`y` has labels up to {count - 1}, which makes {count} classes, but "
        f"{count - len(present)} of them have no row. Number the classes from 0, as "
        "np.unique(y, return_inverse=True)[1] does, or pass `num_classes` if that is intended."
    )
    if 2 * len(present) < count:
        raise ValueError(message)
    if len(present) < present.max(initial=-1) + 1:
        warnings.warn(message, stacklevel=3)
    return count
