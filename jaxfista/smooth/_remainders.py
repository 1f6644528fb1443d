"""Taylor remainders f(z + step) − f(z) − f′(z)·step that do not cancel when the step is short."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax.tree import epsilon


def of_any(
    value: Array, base_value: Array, linear: Array, secant: Array, *, convex: bool = True
) -> Array:
    """Return the remainder of any f, where `secant` is (f′(z + step) − f′(z))·step."""
    measured = value - base_value - linear
    # Convexity puts the answer between 0 and `secant`. Half of it, the trapezoid rule, is exact
    # to second order and stands in once the values differ by little more than their rounding.
    rounding = 16 * epsilon(secant) * (jnp.abs(value) + jnp.abs(base_value))
    clipped = jnp.clip(measured, jnp.minimum(secant, 0), jnp.maximum(secant, 0))
    result = jnp.where(
        jnp.abs(measured - secant / 2) <= rounding, secant / 2, clipped if convex else measured
    )
    return jnp.where(jnp.isfinite(measured + secant), result, jnp.inf)


def of_exp(z: Array, step: Array) -> Array:
    """Return the remainder of eᶻ."""
    far = jnp.exp(z + step) - jnp.exp(z) * (1 + step)
    return jnp.where(step < 1, jnp.exp(z) * of_expm1(jnp.minimum(step, 1)), far)


def of_softplus(z: Array, step: Array) -> Array:
    """Return the remainder of log(1 + eᶻ)."""
    # It is the same on either side, so take that whose probability is small.
    z, step = -jnp.abs(z), jnp.where(z > 0, -step, step)
    p, near, end = jax.nn.sigmoid(z), jnp.minimum(step, 1), jnp.minimum(z + step, 40)
    # log(1 + eᶻ) rises by log(1 + growth), and linearly past `end`. One logarithm serves all cases.
    growth = jnp.where(step < 1, p * jnp.expm1(near), jnp.exp(end) * (1 - p) - p)
    far = jnp.log1p(growth) + (z + step - end) - p * step
    return jnp.where(jnp.abs(step) < 1, p * of_expm1(near) - of_log1p(growth), far)


def of_expm1(t: Array) -> Array:
    """Return eᵗ − 1 − t."""
    return _near_zero(t, [1 / math.factorial(k) for k in range(2, 8)], jnp.expm1(t) - t)


def of_log1p(t: Array) -> Array:
    """Return t − log(1 + t)."""
    return _near_zero(t, [(-1) ** k / k for k in range(2, 8)], t - jnp.log1p(t))


def _near_zero(t: Array, coefficients: list[float], direct: Array) -> Array:
    """Use the series t²(c₀ + c₁t + …) where the direct formula cancels."""
    series = jnp.zeros_like(t)
    for coefficient in reversed(coefficients):
        series = series * t + coefficient
    return jnp.where(jnp.abs(t) < 0.01, t * t * series, direct)
