"""Penalties on the spectrum of a matrix."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfista._base.input import Checks, as_scalar
from jaxfista._jax.node import assign
from jaxfista._jax.tree import Tree, dot, matmul, times
from jaxfista._linear import factor
from jaxfista.prox._base import Set, Weighted
from jaxfista.prox._checks import non_negative, one_array

# JAX's derivatives of singular vectors are NaN where values repeat, although a function of the
# spectrum is smooth there. The rules below use divided differences instead.


class Nuclear(Weighted):
    r"""$\Psi(X) = w \sum_i \sigma_i(X)$, the sum of the singular values of a matrix."""

    weight: Array

    def __init__(self, weight: ArrayLike) -> None:
        assign(self, weight=as_scalar(weight, "weight"))

    def prox(self, v: Tree, step: Tree) -> Tree:
        reach = jnp.asarray(step * self.weight, v.real.dtype)
        return _threshold(v, reach) if v.shape[0] >= v.shape[1] else _threshold(v.T, reach).T

    def value(self, x: Tree) -> Array:
        return self.weight * _trace_norm(x)

    def _checks(self, x: Tree) -> Checks:
        one_array(x, self, 2)
        return non_negative(self.weight, "weight")


class PositiveSemidefinite(Set):
    """The set of symmetric (or Hermitian) matrices with no negative eigenvalue."""

    def prox(self, v: Tree, step: Tree) -> Tree:
        return _symmetric(_positive_part(_symmetric(v)))

    def _checks(self, x: Tree) -> Checks:
        if one_array(x, self, 2).shape[0] != x.shape[1]:
            raise ValueError(f"`penalty` PositiveSemidefinite needs a square x, not {x.shape}.")
        return []


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.conj().T) / 2


def _ratio(top: Array, bottom: Array) -> Array:
    return top / jnp.where(bottom == 0, 1, bottom)


def _ramp_slopes(values: Array) -> Array:
    """Return the divided differences of max(·, 0) between every two values."""
    a, b = values[:, None], values[None, :]
    mixed = (a > 0) != (b > 0)
    rise = jnp.where(a > 0, a, -b) / jnp.where(mixed, a - b, 1)
    return jnp.where(mixed, rise, (a > 0).astype(values.dtype))


@jax.custom_jvp
def _trace_norm(matrix: Array) -> Array:
    return jnp.sum(factor.svd(matrix, compute_uv=False))


@_trace_norm.defjvp
def _trace_norm_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    left, _, right = factor.svd(primals[0])
    return _trace_norm(*primals), dot(matmul(left, right), tangents[0])


@jax.custom_jvp
def _positive_part(matrix: Array) -> Array:
    values, vectors = factor.eigh(matrix)
    return matmul(times(jnp.maximum(values, 0)[None, :], vectors), vectors.conj().T)


@_positive_part.defjvp
def _positive_part_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values, vectors = factor.eigh(primals[0])
    rotated = matmul(matmul(vectors.conj().T, tangents[0]), vectors)
    change = matmul(matmul(vectors, times(_ramp_slopes(values), rotated)), vectors.conj().T)
    return _positive_part(*primals), change


@jax.custom_jvp
def _threshold(tall: Array, reach: Array) -> Array:
    left, values, right = factor.svd(tall)
    return matmul(times(jnp.maximum(values - reach, 0)[None, :], left), right)


@_threshold.defjvp
def _threshold_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (tall, reach), (d_tall, d_reach) = primals, tangents
    left, values, right = factor.svd(tall)
    kept, slopes = jnp.where(values > reach, values - reach, 0), _ramp_slopes(values - reach)
    change = _spectral_change((left, values, right), kept, slopes, d_tall)
    lowered = times(jnp.where(values > reach, d_reach, 0)[None, :], left)
    return _threshold(tall, reach), change - matmul(lowered, right)


def _spectral_change(svd: tuple[Array, ...], kept: Array, slopes: Array, d_tall: Array) -> Array:
    """Return the change of U·diag(kept)·Vᴴ, given the divided differences of `kept`."""
    left, values, right = svd
    turned = matmul(d_tall, right.conj().T)
    inner = matmul(left.conj().T, turned)
    twist = _ratio(kept[:, None] + kept[None, :], values[:, None] + values[None, :])
    within = times(slopes, _symmetric(inner)) + times(twist, inner - _symmetric(inner))
    across = times(_ratio(kept, values)[None, :], turned - matmul(left, inner))
    return matmul(matmul(left, within) + across, right)


def truncated(matrix: Array, chosen: Array) -> Array:
    """Return the matrix with only the `chosen` singular values, counted from the largest."""
    return (
        _truncated(matrix, chosen)
        if len(matrix) >= matrix.shape[1]
        else _truncated(matrix.T, chosen).T
    )


@jax.custom_jvp
def _truncated(tall: Array, chosen: Array) -> Array:
    left, values, right = factor.svd(tall)
    return matmul(times(jnp.where(chosen, values, 0)[None, :], left), right)


@_truncated.defjvp
def _truncated_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (tall, chosen), svd = primals, factor.svd(primals[0])
    kept, values = jnp.where(chosen, svd[1], 0), svd[1]
    slopes = _ratio(kept[:, None] - kept[None, :], values[:, None] - values[None, :])
    slopes = jnp.where(chosen[:, None] & chosen[None, :], 1, slopes)
    return _truncated(tall, chosen), _spectral_change(tuple(svd), kept, slopes, tangents[0])
