"""One-dimensional total variation."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfista._input import Checks, as_scalar
from jaxfista._jax.node import Node, assign
from jaxfista._jax.tree import Tree
from jaxfista.prox._base import Penalty, non_negative, one_array
from jaxfista.prox._sorted import block_means


class TotalVariation(Penalty):
    r"""$\Psi(x) = w \sum_i |x_{i+1} - x_i|$ for a real vector x. The prox is exact.

    Examples:
        >>> jf.prox.TotalVariation(1.0).prox(jnp.array([0.0, 0.0, 3.0, 3.0]), 1.0).tolist()
        [0.5, 0.5, 2.5, 2.5]
    """

    weight: Array

    _constrains = False
    _exact_before = frozenset({"L1", "Box", "NonNegative"})

    def __init__(self, weight: ArrayLike) -> None:
        assign(self, weight=as_scalar(weight, "weight"))

    def prox(self, v: Tree, step: Tree) -> Tree:
        # Once the jumps are known the prox is affine, which gives its derivatives of every order.
        reach = step * self.weight
        jumps = _taut_string(*jax.lax.stop_gradient((v, jnp.asarray(reach, v.dtype))))
        pull = reach * (jnp.append(jumps[1:], jumps[:1]) - jumps)
        return block_means(v + pull, ((jumps != 0) | (reach == 0)).at[0].set(True))

    def value(self, x: Tree) -> Array:
        steps = jnp.diff(x)
        return self.weight * jnp.sum(jnp.sign(steps) * steps)

    def _checks(self, x: Tree) -> Checks:
        one_array(x, self, 1, real=True)
        return non_negative(self.weight, "weight")


class _Walk(Node):
    """A flat piece of the answer that begins at `start` and has been followed up to `end`."""

    start: Array
    end: Array
    total: Array  # Σ v over the piece, less the pull of the jump that began it
    low: Array  # the range of levels that the piece may still take
    high: Array
    low_end: Array  # where each end of that range was last tightened
    high_end: Array
    jumps: Array


def _taut_string(v: Array, reach: Array) -> Array:
    """Return the sign of xᵢ − xᵢ₋₁ in the answer, and 0 for i = 0.

    The running sum of x is the shortest path that stays within `reach` of the running sum of v.
    Each piece is extended until no level fits, and then ends where the path touched the tube.
    """
    n = len(v)

    def advance(walk: _Walk) -> _Walk:
        end, total = walk.end + 1, walk.total + v[walk.end]
        length, room = (end - walk.start).astype(v.dtype), jnp.where(end == n, 0, reach)
        low, high = (total - room) / length, (total + room) / length
        falls, rises = high < walk.low, low > walk.high
        breaks, corner = falls | rises, jnp.where(falls, walk.low_end, walk.high_end)
        sign = jnp.where(falls, -1, 1).astype(v.dtype)
        return _Walk(
            start=jnp.where(breaks, corner, walk.start),
            end=jnp.where(breaks, corner, end),
            total=jnp.where(breaks, -sign * reach, total),
            low=jnp.where(breaks, -jnp.inf, jnp.maximum(low, walk.low)),
            high=jnp.where(breaks, jnp.inf, jnp.minimum(high, walk.high)),
            low_end=jnp.where(low >= walk.low, end, walk.low_end),
            high_end=jnp.where(high <= walk.high, end, walk.high_end),
            jumps=walk.jumps.at[jnp.where(breaks, corner, n)].set(sign, mode="drop"),
        )

    reach = jnp.abs(reach)  # A negative weight is reported elsewhere; here the loop must end.
    jumps = jnp.zeros_like(v + reach)
    zero, first = jumps[0], jumps[0].astype(jnp.int32)
    walk = _Walk(first, first, zero, zero - jnp.inf, zero + jnp.inf, first, first, jumps)
    return jax.lax.while_loop(lambda walk: walk.end < n, advance, walk).jumps
