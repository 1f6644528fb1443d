"""The set Cx = d."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfista._base.input import Checks, as_real, cast
from jaxfista._jax.node import assign
from jaxfista._jax.precision import full_precision
from jaxfista._jax.tree import Tree, epsilon, finite_part, matmul
from jaxfista._linear import Sparse, as_real_matrix, factor, is_sparse
from jaxfista.prox._base import Penalty, Set, no_exact_prox
from jaxfista.prox._block import Block
from jaxfista.prox._checks import one_array
from jaxfista.prox._composed import Composed
from jaxfista.prox._entrywise import Box

_LARGEST_DENSE = 2**22  # entries of a sparse C, zeros included, up to which it is factorised


class AffineSet(Set):
    """The set $Cx = d$, for a real vector x. Rows may repeat, so long as they agree.

    A sparse `C` whose shape holds over four million entries stays sparse. It then has no exact
    prox, and serves `solve` and `path` alone.
    """

    C: Any  # an array, or `Sparse`
    d: Array

    def __init__(self, C: Any, d: ArrayLike) -> None:
        C, d = as_real_matrix(C, "C"), as_real(d, "d")
        if np.ndim(C) != 2 or np.shape(d) != np.shape(C)[:1]:
            raise ValueError(
                f"`C` must be a matrix and `d` have one entry for each of its rows, but their "
                f"shapes are {np.shape(C)} and {np.shape(d)}."
            )
        if is_sparse(C):
            is_large = math.prod(C.shape) > _LARGEST_DENSE
            C = Sparse.convert(C) if is_large else as_real(C.todense(), "C")
        assign(self, C=C, d=d)

    def prox(self, v: Tree, step: Tree) -> Tree:
        if isinstance(self.C, Sparse):
            raise no_exact_prox("`prox`")
        return self._fitted(v).prox(v, step)

    def _split(self, x: Tree) -> tuple[Penalty, list[Block]]:
        if isinstance(self.C, Sparse):
            return Composed(Box(self.d, self.d), self.C)._split(x)
        return self, []

    def _fitted(self, x: Tree) -> "_Orthonormal":
        if one_array(x, self, 1, real=True).shape != self.C.shape[1:]:
            raise ValueError(f"`C` has {self.C.shape[1]} columns, but x has shape {x.shape}.")
        C, d = finite_part(cast((self.C, self.d), x.dtype))
        return _orthonormal(C, d) if len(C) else _Orthonormal(C, d)

    def _checks(self, x: Tree) -> Checks:
        C, d = cast((self.C, self.d), x.dtype)
        nearest, eps = self.prox(jnp.zeros_like(x), 1.0), epsilon(x)
        terms = matmul(jnp.abs(C), jnp.abs(nearest)) + jnp.abs(d)
        rounding = 64 * eps * jnp.linalg.norm(C, axis=1) * jnp.linalg.norm(nearest)
        usable = jnp.all(jnp.abs(matmul(C, nearest) - d) - eps**0.6 * terms <= rounding)
        return [("The affine set is empty or not finite: no x has `C` x = `d`.", usable)]


class _Orthonormal(Set):
    """The same set, written with rows that are orthonormal or zero."""

    rows: Array
    levels: Array

    def prox(self, v: Tree, step: Tree) -> Tree:
        for _ in range(2):  # The first leaves x off the set by the rounding of v, however small x.
            v = v - matmul(matmul(self.rows, v) - self.levels, self.rows)
        return v


@jax.jit
@full_precision
def _orthonormal(C: Array, d: Array) -> _Orthonormal:
    fixed = jax.lax.stop_gradient(C)
    mixing, kept = _independent(fixed)
    # With the largest columns first, Householder's method keeps the digits of the smallest.
    order = jnp.argsort(-jnp.max(jnp.abs(mixed := mixing @ fixed), axis=0))
    basis, triangle = factor.qr(mixed[:, order].T)
    dropped = jnp.diag(~kept).astype(C.dtype)
    mixing = factor.solve_lower((triangle + dropped).T, mixing)
    rows = jnp.where(kept[:, None], basis[jnp.argsort(order)].T, 0) + mixing @ (C - fixed)
    # These rows are orthonormal already. Making them so again gives them their derivatives.
    root = factor.smooth_cholesky(rows @ rows.T + dropped)
    return _Orthonormal(*(factor.solve_lower(root, a) for a in (rows, mixing @ d)))


def _independent(C: Array) -> tuple[Array, Array]:
    """Return combinations of the rows that span them, followed by zeros, and which are not zero.

    A combination is dropped only if rounding the entries could cancel it, whatever the units of
    the rows and columns, and however many columns there are.
    """
    rows = factor.power_of_two(jnp.max(jnp.abs(C), axis=1))
    for _ in range(2):
        columns = factor.power_of_two(jnp.max(jnp.abs(C) * rows[:, None], axis=0))
        rows = factor.power_of_two(jnp.linalg.norm(C * columns[None, :], axis=1))
    scaled = C * rows[:, None] * columns[None, :]
    left = factor.svd(scaled)[0].T
    # The singular values err by more the longer the rows are. A second factorisation does not.
    sizes = jnp.abs(jnp.diag(factor.qr((left @ scaled).T, mode="r")))
    rounding = 8 * epsilon(C) * jnp.linalg.norm(jnp.abs(left) @ jnp.abs(scaled), axis=1)
    kept = (
        jnp.cumsum((sizes <= jnp.maximum(rounding, epsilon(C) * sizes[0])).astype(jnp.int32)) == 0
    )
    return jnp.where(kept[:, None], left * rows[None, :], 0), kept
