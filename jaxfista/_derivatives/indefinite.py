"""Symmetric systems in x and multipliers, which are indefinite and may be singular."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfista._derivatives.check import Linear
from jaxfista._jax import tree
from jaxfista._jax.batching import while_loop
from jaxfista._jax.node import Node
from jaxfista._jax.scalars import one_kernel
from jaxfista._jax.slices import mapped
from jaxfista._linear.nullspace import NullSpace

_PROX_ROUNDINGS = 4  # by which the derivative of a prox may differ from zero


class DenseSaddle(Node):
    """Such a matrix, formed and factorised."""

    hard: Array  # the multipliers of constraints. The others are those of penalties.
    rest: Array  # the matrix without them
    split: NullSpace

    @classmethod
    def of(cls, matrix: Linear, like: Array, size: int, batches: bool) -> Self:
        """Form a matrix whose first `size` rows are those of x. It may take `batches` or not."""
        units = jnp.eye(len(like), dtype=like.dtype) + 0 * like[None]
        dense = mapped(matrix, units) if batches else jax.lax.map(matrix, units)
        stiff = jnp.abs(jnp.diag(dense)) <= _PROX_ROUNDINGS * tree.epsilon(like)
        hard = stiff & (jnp.arange(len(like), dtype=jnp.int32) >= size)
        rest = jnp.where(hard[:, None] | hard[None], 0, dense)
        rows = jnp.where(hard[size:, None], dense[size:, :size], 0)
        return cls(hard, rest, NullSpace.of(rest, rows))

    def solve(self, rhs: Array) -> Array:
        """Multiply by the pseudo-inverse."""
        size = len(rhs) - self.split.inverse.shape[1]
        u, v = self.split.solve(lambda u: tree.matmul(u, self.rest), rhs, rhs[size:])
        return jnp.where(self.hard, jnp.pad(v, (size, 0)), u)


class _Rotations(Node):
    """The scalars of MINRES. Each pair holds the latest and the one before."""

    residual: Array  # its length, with a sign
    beta: Array  # the latest entry beside the diagonal
    cosines: tuple[Array, Array]
    sines: tuple[Array, Array]


class _Minres(Node):
    count: Array
    u: Array
    lanczos: tuple[Array, Array]
    directions: tuple[Array, Array]
    rotations: _Rotations


def minres(matrix: Linear, rhs: Array, tol: ArrayLike, max_iter: ArrayLike) -> Array:
    """Return a solution with this relative residual, or NaN if none was reached.

    It is Paige and Saunders' method: Lanczos vectors, with a rotation for each that keeps R upper.
    """
    norm = tree.norm(rhs, 1.0)

    def advance(old: _Minres) -> _Minres:
        (v, v_old), (w, w_old) = old.lanczos, old.directions
        image = matrix(v) - old.rotations.beta * v_old
        (alpha,) = tree.totals(v * image)
        image -= alpha * v
        rotations, weights, stride, unit = _rotated(old.rotations, alpha, *tree.totals(image**2))
        direction = weights[0] * v - weights[1] * w - weights[2] * w_old
        u = old.u + stride * direction
        return _Minres(old.count + 1, u, (unit * image, v), (direction, w), rotations)

    def is_unsolved(state: _Minres) -> Array:
        return jnp.abs(state.rotations.residual) > tol * norm

    zeros, zero, one = jnp.zeros_like(rhs), jnp.zeros_like(norm), jnp.ones_like(norm)
    vectors = (rhs / jnp.where(norm == 0, 1, norm), zeros), (zeros, zeros)
    first = _Minres(jnp.int32(0), zeros, *vectors, _Rotations(norm, zero, (one, one), (zero, zero)))
    last = while_loop(lambda state: is_unsolved(state) & (state.count < max_iter), advance, first)
    return tree.nan_unless(~is_unsolved(last), last.u)


@one_kernel
def _rotated(
    old: _Rotations, alpha: Array, square: Array
) -> tuple[_Rotations, list[Array], Array, Array]:
    """Return also the weights of the next direction, the step along it, and 1/β."""
    (c, c_old), (s, s_old), beta = old.cosines, old.sines, old.beta
    following, pivot = jnp.sqrt(square), c * alpha - s * c_old * beta
    length = jnp.hypot(pivot, following)
    length = jnp.where(length == 0, jnp.inf, length)
    cosine, sine = pivot / length, following / length
    weights = [a / length for a in (1, s * alpha + c * c_old * beta, s_old * beta)]
    new = _Rotations(-sine * old.residual, following, (cosine, c), (sine, s))
    return new, weights, cosine * old.residual, 1 / jnp.where(following == 0, 1, following)
