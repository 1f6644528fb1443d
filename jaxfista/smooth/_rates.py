"""The losses of counts and positive amounts, whose mean is a rate μ."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy
from jax.typing import ArrayLike

from jaxfista._base.input import Checks, as_real, as_scalar
from jaxfista._jax.node import assign, static
from jaxfista._jax.tree import Tree
from jaxfista.smooth import _remainders
from jaxfista.smooth._data import DataTerm


class _Rate(DataTerm):
    def _checks(self, x: Tree) -> Checks:
        usable = ~jnp.any(self._used(self.target) < 0)
        return [*super()._checks(x), ("`y` must be non-negative.", usable)]

    def _mean(self, z: Array) -> Array:
        return jnp.exp(z)

    @property
    def _has_null_fit(self) -> bool:
        return self.offset is None

    def _null_fit(self) -> Array:
        return jnp.log(self._average(self.target))


class Poisson(_Rate):
    r"""The mean of $\mu_i - y_i \log \mu_i$, for counts $y \ge 0$.

    With `link="log"` the rate $\mu$ is $e^z$, so an exposure enters as `offset=log(exposure)`. With
    `link="softplus"` it is $\log(1 + e^z)$. With `link="identity"` it is $z$, which must be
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
        offset: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        intercept: bool = False,
        reduction: str = "mean",
    ) -> None:
        if link not in ("log", "softplus", "identity"):
            raise ValueError(f'`link` must be "log", "softplus" or "identity", not {link!r}.')
        self._assign(A, as_real(y, "y"), "y", offset, sample_weight, intercept, reduction)
        assign(self, link=link)

    def _default_start(self, dtype: Any) -> Tree:
        zeros = super()._default_start(dtype)
        return jax.tree.map(np.ones_like, zeros) if self.link == "identity" else zeros

    def _mean(self, z: Array) -> Array:
        return {"log": jnp.exp, "softplus": jax.nn.softplus, "identity": jnp.asarray}[self.link](z)

    @property
    def _has_null_fit(self) -> bool:
        return self.offset is None or self.link == "log"

    def _null_fit(self) -> Array:
        rate = self._average(self.target)
        if self.link != "log":
            return rate + (jnp.log(-jnp.expm1(-rate)) if self.link == "softplus" else 0)
        return jnp.log(rate if self.offset is None else rate / self._average(jnp.exp(self.offset)))

    def _positive(self, z: Array) -> Array:
        """Return the rate under the identity link: NaN outside the domain, 1 where it is unused."""
        rate = jnp.where(self.target == 0, 1, z)
        return rate * jnp.where(rate > 0, 1, jnp.nan)  # A product, so that the slope is NaN too.

    def _loss(self, z: Array) -> Array:
        if self.link == "log":
            return jnp.exp(z) - self.target * z
        if self.link == "identity":
            return z - self.target * jnp.log(self._positive(z))
        # Far below zero the rate underflows, and its logarithm is z to within rounding.
        least = np.log(jnp.finfo(z.dtype).eps).item()
        log_rate = jnp.where(z < least, z, jnp.log(jax.nn.softplus(jnp.where(z < least, 0, z))))
        return jax.nn.softplus(z) - self.target * log_rate

    def _remainder(self, z: Array, step: Array) -> Array:
        if self.link == "log":
            return _remainders.of_exp(z, step)
        if self.link == "softplus":
            return super()._remainder(z, step)
        ratio = jnp.where(self.target == 0, 0, step / self._positive(z))
        return self.target * _remainders.of_log1p(ratio)

    def _conjugate(self, slope: Array) -> Array:
        if self.link == "softplus":
            return super()._conjugate(slope)
        if self.link == "identity":
            return xlogy(self.target, self.target) - xlogy(self.target, 1 - slope) - self.target
        rate = jnp.maximum(self.target + slope, 0)
        return xlogy(rate, rate) - rate


class NegativeBinomial(_Rate):
    r"""The mean of $(y_i + 1/\theta) \log(1 + \theta e^{z_i}) - y_i z_i$, for counts $y \ge 0$.

    The `dispersion` $\theta$ is positive, and the variance is $\mu + \theta\mu^2$ for $\mu = e^z$.
    The other arguments are those of [`LeastSquares`][jaxfista.smooth.LeastSquares].
    """

    dispersion: Array

    def __init__(
        self,
        A: Any,
        y: ArrayLike,
        dispersion: ArrayLike,
        *,
        offset: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        intercept: bool = False,
        reduction: str = "mean",
    ) -> None:
        self._assign(A, as_real(y, "y"), "y", offset, sample_weight, intercept, reduction)
        assign(self, dispersion=as_scalar(dispersion, "dispersion"))

    def _checks(self, x: Tree) -> Checks:
        usable = (self.dispersion > 0) & (self.dispersion < jnp.inf)
        return [*super()._checks(x), ("`dispersion` must be positive and finite.", usable)]

    def _loss(self, z: Array) -> Array:
        odds = z + jnp.log(self.dispersion)
        return (self.target + 1 / self.dispersion) * jax.nn.softplus(odds) - self.target * z

    def _slope(self, z: Array) -> Array:
        # Automatic differentiation would subtract y from nearly y.
        odds = z + jnp.log(self.dispersion)
        return jax.nn.sigmoid(odds) / self.dispersion - self.target * jax.nn.sigmoid(-odds)

    def _remainder(self, z: Array, step: Array) -> Array:
        odds = z + jnp.log(self.dispersion)
        return (self.target + 1 / self.dispersion) * _remainders.of_softplus(odds, step)

    def _conjugate(self, slope: Array) -> Array:
        total = self.target + 1 / self.dispersion
        some, rest = (jnp.maximum(a, 0) for a in (self.target + slope, 1 / self.dispersion - slope))
        return xlogy(some, some / total / self.dispersion) + xlogy(rest, rest / total)


class Gamma(_Rate):
    r"""The mean of $z_i + y_i e^{-z_i}$, for amounts $y > 0$ whose mean is $e^z$.

    The other arguments are those of [`LeastSquares`][jaxfista.smooth.LeastSquares].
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

    def _checks(self, x: Tree) -> Checks:
        usable = ~jnp.any(self._used(self.target) <= 0)
        return [*DataTerm._checks(self, x), ("`y` must be positive. Tweedie allows zeros.", usable)]

    def _loss(self, z: Array) -> Array:
        return z + self.target * jnp.exp(-z)

    def _remainder(self, z: Array, step: Array) -> Array:
        return self.target * _remainders.of_exp(-z, -step)

    def _conjugate(self, slope: Array) -> Array:
        return xlogy(1 - slope, (1 - slope) / self.target) - (1 - slope)


class Tweedie(_Rate):
    r"""The mean of $e^{(2-p) z_i}/(2 - p) - y_i e^{(1-p) z_i}/(1 - p)$, for amounts $y \ge 0$.

    The `power` $p$ lies strictly between 1 and 2, and the mean is $e^z$. The other arguments are
    those of [`LeastSquares`][jaxfista.smooth.LeastSquares].
    """

    power: Array

    def __init__(
        self,
        A: Any,
        y: ArrayLike,
        power: ArrayLike,
        *,
        offset: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        intercept: bool = False,
        reduction: str = "mean",
    ) -> None:
        self._assign(A, as_real(y, "y"), "y", offset, sample_weight, intercept, reduction)
        assign(self, power=as_scalar(power, "power"))

    def _checks(self, x: Tree) -> Checks:
        message = "`power` must lie strictly between 1 and 2. Use Poisson for 1 and Gamma for 2."
        return [*super()._checks(x), (message, (self.power > 1) & (self.power < 2))]

    def _loss(self, z: Array) -> Array:
        up, down = 2 - self.power, 1 - self.power
        return jnp.exp(up * z) / up - self.target * jnp.exp(down * z) / down

    def _remainder(self, z: Array, step: Array) -> Array:
        up, down = (
            _remainders.of_exp(a * z, a * step) / a for a in (2 - self.power, 1 - self.power)
        )
        return up - self.target * down
