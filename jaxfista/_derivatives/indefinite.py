"""MINRES, for a symmetric system in x and multipliers, which is indefinite and may be singular."""

import jax.numpy as jnp
from jax import Array

from jaxfista._jax import tree
from jaxfista._jax.batching import while_loop
from jaxfista._jax.node import Node
from jaxfista._jax.scalars import one_kernel
from jaxfista._linear.conjugate import Product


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
    preconditioned: Array  # the latest of those
    directions: tuple[Array, Array]
    rotations: _Rotations


def minres(
    matrix: Product, precondition: Product, rhs: Array, tols: tuple[Array, Array], max_iter: int
) -> Array:
    """Return a solution with this relative or absolute residual, or NaN if none was reached.

    It is Paige and Saunders' method: Lanczos vectors, with a rotation for each that keeps R upper.
    """

    def advance(old: _Minres) -> _Minres:
        (v, v_old), z, (w, w_old) = old.lanczos, old.preconditioned, old.directions
        image = matrix(z) - old.rotations.beta * v_old
        (alpha,) = tree.totals(z * image)
        image -= alpha * v
        following = precondition(image)
        (square,) = tree.totals(image * following)
        rotations, weights, stride, unit = _rotated(old.rotations, alpha, square)
        direction = weights[0] * z - weights[1] * w - weights[2] * w_old
        vectors = (unit * image, v), unit * following, (direction, w)
        return _Minres(old.count + 1, old.u + stride * direction, *vectors, rotations)

    def is_unsolved(state: _Minres) -> Array:
        return jnp.abs(state.rotations.residual) > enough

    z = precondition(rhs)
    norm, zeros = jnp.sqrt(tree.dot(rhs, z)), jnp.zeros_like(rhs)
    zero, one, unit = jnp.zeros_like(norm), jnp.ones_like(norm), 1 / jnp.where(norm == 0, 1, norm)
    enough = jnp.maximum(tols[0] * norm, tols[1])
    vectors = (unit * rhs, zeros), unit * z, (zeros, zeros)
    first = _Minres(jnp.int32(0), zeros, *vectors, _Rotations(norm, zero, (one, one), (zero, zero)))
    last = while_loop(lambda state: is_unsolved(state) & (state.count < max_iter), advance, first)
    return tree.nan_unless(jnp.abs(last.rotations.residual) <= enough, last.u)


@one_kernel
def _rotated(
    old: _Rotations, alpha: Array, square: Array
) -> tuple[_Rotations, list[Array], Array, Array]:
    """Return also the weights of the next direction, the step along it, and 1/β."""
    (c, c_old), (s, s_old), beta = old.cosines, old.sines, old.beta
    following, pivot = jnp.sqrt(jnp.abs(square)), c * alpha - s * c_old * beta
    length = jnp.hypot(pivot, following)
    length = jnp.where(length == 0, jnp.inf, length)
    cosine, sine = pivot / length, following / length
    weights = [a / length for a in (1, s * alpha + c * c_old * beta, s_old * beta)]
    new = _Rotations(-sine * old.residual, following, (cosine, c), (sine, s))
    return new, weights, cosine * old.residual, 1 / jnp.where(following == 0, 1, following)
