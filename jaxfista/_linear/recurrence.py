"""Running sums and maxima by doubling: small loops, of a depth logarithmic in the length."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax.batching import repeat
from jaxfista._jax.node import Node


class _Span(Node):
    """For each place, the result over the stretch that ends there, and what it passes on."""

    result: Array
    carry: Array


def _doubled(first: _Span, join: Callable[[Array, Array, Array], Array]) -> Array:
    """Join each stretch to the one before it. The first carry must be zero."""

    def double(level: Array, last: _Span) -> _Span:
        result, carry = (jnp.roll(a, 1 << level) for a in (last.result, last.carry))
        return _Span(join(last.result, last.carry, result), last.carry * carry)

    return repeat((len(first.result) - 1).bit_length(), double, first).result


@jax.jit
def running_max(values: Array, continues: Array) -> Array:
    """Return the largest so far, starting anew wherever a run does not `continue`."""
    first = _Span(jax.lax.stop_gradient(values), continues.astype(values.dtype))
    return _doubled(
        first, lambda own, carry, other: jnp.where(carry > 0, jnp.maximum(own, other), own)
    )


@jax.jit
def running_sum(values: Array, decays: Array) -> Array:
    """Return sᵢ = decaysᵢ·sᵢ₋₁ + valuesᵢ, where the first decay is zero and all are constant."""
    decays = jax.lax.stop_gradient(decays)

    def summed(values: Array, decays: Array) -> Array:
        return _doubled(_Span(values, decays), lambda own, carry, other: own + carry * other)

    return jax.lax.custom_linear_solve(
        lambda s: s - decays * jnp.roll(s, 1),
        values,
        lambda _, v: summed(v, decays),
        lambda _, v: summed(v[::-1], jnp.roll(decays, -1)[::-1])[::-1],
    )
