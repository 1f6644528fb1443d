"""The data terms. Each gives a loss, its two derivatives and its Taylor remainder."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfista._input import Checks, as_count, as_real, as_scalar, is_traced, refuse_invalid
from jaxfista._jax.node import assign, static
from jaxfista._jax.tree import Tree, product
from jaxfista._linear.maps import Dense, mean
from jaxfista.smooth._base import Smooth
from jaxfista.smooth._data import DataTerm


class LeastSquares(DataTerm):
    r"""$h(x) = \|Ax - b\|^2 / (2N)$, where $N$ is `len(b)`.

    Args:
        A: A dense array, a SciPy or JAX sparse matrix, or a linear function of x.
        b: One target for each row of A, or a column of them for each output.
        sample_weight: A non-negative weight for each row. Their sum replaces $N$.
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
        sample_weight: ArrayLike | None = None,
        intercept: bool = False,
        reduction: str = "mean",
    ) -> None:
        self._assign(A, b, "b", sample_weight, intercept, reduction)

    _is_quadratic = True
    _has_minimum = True
    _curvature_bound = 1.0

    def _location(self, shares: Array) -> Array:
        return mean(self._used(self.target), shares)

    def _loss(self, z: Array) -> Array:
        error = self._slope(z)
        return product(error, error) / 2

    def _slope(self, z: Array) -> Array:
        return z - self.target.astype(z.dtype)

    def _remainder(self, z: Array, step: Array) -> Array:
        return product(step, step) / 2


def dense_least_squares(term: Smooth, x: Tree) -> Any:
    """Return the term if it is real least squares on one dense matrix, and else None."""
    if not (isinstance(term, LeastSquares) and isinstance(term.A, Dense)) or term.intercept:
        return None
    return None if any(map(jnp.iscomplexobj, (x, term.A.array, term.target))) else term


class Huber(DataTerm):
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
        sample_weight: ArrayLike | None = None,
        intercept: bool = False,
        reduction: str = "mean",
    ) -> None:
        self._assign(A, as_real(b, "b"), "b", sample_weight, intercept, reduction)
        assign(self, delta=as_scalar(delta, "delta"))

    _has_minimum = True
    _curvature_bound = 1.0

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


class Logistic(DataTerm):
    r"""The mean of $\log(1 + \exp(-y_i (Ax)_i))$.

    The labels `y` are all in $\{-1, 1\}$, all in $\{0, 1\}$, or booleans. The other arguments are
    those of [`LeastSquares`][jaxfista.smooth.LeastSquares].
    """

    def __init__(
        self,
        A: Any,
        y: ArrayLike,
        *,
        sample_weight: ArrayLike | None = None,
        intercept: bool = False,
        reduction: str = "mean",
    ) -> None:
        self._assign(A, as_real(y, "y"), "y", sample_weight, intercept, reduction)
        if not any(map(is_traced, (self.target, self.sample_weight))):
            used = slice(None) if sample_weight is None else np.asarray(self.sample_weight) != 0
            refuse_invalid([_binary(np.asarray(self.target, float)[used])])

    _curvature_bound = 0.25

    def _checks(self, x: Tree) -> Checks:
        return [*super()._checks(x), _binary(self._used(self.target))]

    def _against(self, z: Array) -> Array:
        return jnp.where(self.target > 0, -z, z)

    def _loss(self, z: Array) -> Array:
        return jax.nn.softplus(self._against(z))

    def _slope(self, z: Array) -> Array:
        return self._against(jax.nn.sigmoid(self._against(z)))

    def _curvature(self, z: Array) -> Array:
        return jax.nn.sigmoid(z) * jax.nn.sigmoid(-z)

    def _remainder(self, z: Array, step: Array) -> Array:
        # The remainder is the same for either label, so take the side whose probability is small.
        z, step = -jnp.abs(z), jnp.where(z > 0, -step, step)
        p, near = jax.nn.sigmoid(z), jnp.clip(step, -1, 1)
        close = p * _exp_remainder(near) - _log_remainder(p * jnp.expm1(near))
        far = jax.nn.softplus(z + step) - jax.nn.softplus(z) - p * step
        return jnp.where(step == near, close, far)


class Multinomial(DataTerm):
    r"""The mean of $\log \sum_k \exp (Ax)_{ik} - (Ax)_{i y_i}$; x has a column for each class.

    `y` holds class numbers from 0, or a row of class probabilities for each sample. `num_classes`
    is needed only when class numbers are traced. The other arguments are those of
    [`LeastSquares`][jaxfista.smooth.LeastSquares].
    """

    def __init__(
        self,
        A: Any,
        y: ArrayLike,
        *,
        num_classes: int | None = None,
        sample_weight: ArrayLike | None = None,
        intercept: bool = False,
        reduction: str = "mean",
    ) -> None:
        labels = as_real(y, "y")
        if np.ndim(labels) == 1:
            if num_classes is None:
                if is_traced(labels):
                    raise ValueError("Pass `num_classes`: it cannot be read from a traced `y`.")
                num_classes = int(np.nan_to_num(np.asarray(labels, float)).max(initial=1)) + 1
            classes = np.arange(as_count(num_classes, "num_classes", least=2), dtype=np.float32)
            labels = labels.astype(np.float32)[:, None] == classes[None, :]
        self._assign(A, labels, "y", sample_weight, intercept, reduction)

    _curvature_bound = 0.5

    def _checks(self, x: Tree) -> Checks:
        target = self._used(self.target, 1 / self.target.shape[-1])
        usable = jnp.all(target >= 0) & jnp.all(jnp.abs(target.sum(-1) - 1) < 1e-5)
        message = "`y` must hold class numbers from 0 to num_classes - 1, or rows that sum to 1."
        return [*super()._checks(x), (message, usable)]

    def _loss(self, z: Array) -> Array:
        return -self.target * jax.nn.log_softmax(z)

    def _slope(self, z: Array) -> Array:
        return jax.nn.softmax(z) * self.target.sum(-1, keepdims=True) - self.target

    def _curvature(self, z: Array) -> Array:
        p = jax.nn.softmax(z)
        return p * (1 - p)

    def _remainder(self, z: Array, step: Array) -> Array:
        p = jax.nn.softmax(z)
        step = step - jnp.sum(p * step, axis=-1, keepdims=True)
        near = jnp.minimum(step, 30)
        close = jnp.log1p(jnp.sum(p * _exp_remainder(near), axis=-1))
        far = jax.nn.logsumexp(jax.nn.log_softmax(z) + step, axis=-1)
        return jnp.where(jnp.all(step == near, axis=-1), close, far)


class Poisson(DataTerm):
    r"""The mean of $\mu_i - y_i \log \mu_i$, for counts $y \ge 0$.

    With `link="log"` the rate $\mu$ is $\exp(Ax)$. With `link="identity"` it is $Ax$, which must be
    positive at `x0` (by default all ones) wherever $y > 0$; add a constraint to keep the other
    rates non-negative. The other arguments are those of
    [`LeastSquares`][jaxfista.smooth.LeastSquares].
    """

    link: str = static()

    def __init__(
        self,
        A: Any,
        y: ArrayLike,
        *,
        link: str = "log",
        sample_weight: ArrayLike | None = None,
        intercept: bool = False,
        reduction: str = "mean",
    ) -> None:
        if link not in ("log", "identity"):
            raise ValueError(f'`link` must be "log" or "identity", not {link!r}.')
        self._assign(A, as_real(y, "y"), "y", sample_weight, intercept, reduction)
        assign(self, link=link)

    def _default_start(self, dtype: Any) -> Tree:
        zeros = super()._default_start(dtype)
        return zeros if self.link == "log" else jax.tree.map(np.ones_like, zeros)

    def _checks(self, x: Tree) -> Checks:
        usable = ~jnp.any(self._used(self.target) < 0)
        return [*super()._checks(x), ("`y` must be non-negative.", usable)]

    def _rate(self, z: Array) -> Array:
        """Return the rate under the identity link: NaN outside the domain, 1 where it is unused."""
        return jnp.where(self.target == 0, 1, jnp.where(z > 0, z, jnp.nan))

    def _loss(self, z: Array) -> Array:
        if self.link == "log":
            return jnp.exp(z) - self.target * z
        return z - self.target * jnp.log(self._rate(z))

    def _slope(self, z: Array) -> Array:
        return jnp.exp(z) - self.target if self.link == "log" else 1 - self.target / self._rate(z)

    def _curvature(self, z: Array) -> Array:
        return jnp.exp(z) if self.link == "log" else self.target / self._rate(z) ** 2

    def _remainder(self, z: Array, step: Array) -> Array:
        if self.link == "log":
            far = jnp.exp(z + step) - jnp.exp(z) * (1 + step)
            return jnp.where(step < 1, jnp.exp(z) * _exp_remainder(jnp.minimum(step, 1)), far)
        return self.target * _log_remainder(jnp.where(self.target == 0, 0, step / self._rate(z)))


def _binary(y: Any) -> tuple[str, Array]:
    usable = (abs(y) == 1).all() | ((y == 0) | (y == 1)).all()
    return (
        "`y` must be all in {-1, 1}, all in {0, 1}, or booleans. Try y == positive_class.",
        usable,
    )


def _exp_remainder(t: Array) -> Array:
    """Return eᵗ − 1 − t."""
    return _near_zero(t, [1 / math.factorial(k) for k in range(2, 8)], jnp.expm1(t) - t)


def _log_remainder(t: Array) -> Array:
    """Return t − log(1 + t)."""
    return _near_zero(t, [(-1) ** k / k for k in range(2, 8)], t - jnp.log1p(t))


def _near_zero(t: Array, coefficients: list[float], direct: Array) -> Array:
    """Use the series t²(c₀ + c₁t + …) where the direct formula cancels."""
    series = jnp.zeros_like(t)
    for coefficient in reversed(coefficients):
        series = series * t + coefficient
    return jnp.where(jnp.abs(t) < 0.01, t * t * series, direct)
