"""A program with sparse matrices, which is solved as a quadratic with a penalty on Ax."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxfista._api.solve import Options, solve_gathered
from jaxfista._base.input import is_traced
from jaxfista._base.solution import WarmStart
from jaxfista._base.status import RUNNING, has_point
from jaxfista._jax import tree
from jaxfista._jax.masking import zero_unless
from jaxfista._linear import Sparse, is_sparse
from jaxfista._linear.conjugate import conjugate_gradients
from jaxfista._linear.sparse import Entries
from jaxfista._methods.base import Setting
from jaxfista._multipliers.matrices import Matrices
from jaxfista._multipliers.program import PrimalDual
from jaxfista._problem.terms import gather
from jaxfista._programs.program import INFINITE, Program, ProgramState
from jaxfista.prox import Box, Composed
from jaxfista.restart import LCR
from jaxfista.smooth._quadratic import Gram

_WIDEST_BAND = 64  # Beyond it, a factorisation costs more than conjugate gradients usually do.
_BAND_STEP = 4  # Each band compiles, so there are only a few.
_CURVATURE_STEPS = 200  # of conjugate gradients, in search of a direction in which P is negative


class SparseMatrices(Matrices):
    """P and A. None stands for the identity."""

    P: Sparse
    A: Sparse | None

    def curvature(self, x: Array) -> Array:
        return self.P.symmetric(x)

    def rows(self, x: Array) -> Array:
        return x if self.A is None else self.A.apply(x)

    def adjoint(self, y: Array) -> Array:
        return y if self.A is None else self.A.adjoint(y, y)


class Ordered(NamedTuple):
    """The matrices, with the variables in an order that brings the Hessian near its diagonal."""

    P: Sparse
    A: Sparse | None
    order: Any
    band: int  # or zero if it is too wide, or not known while tracing

    @classmethod
    def of(cls, P: Any, A: Any) -> "Ordered":
        """Find the order by reverse Cuthill–McKee."""
        P, A = _entries(P), None if A is None else _entries(A)
        order, band = np.arange(P.shape[0]), 0
        if A is not None and not (is_traced(P.rows) or is_traced(A.rows)):
            order, band = _narrowest(P, A)
        if band:
            places = np.argsort(order)
            P = P._replace(rows=places[P.rows], columns=places[P.columns])
            A = A and A._replace(columns=places[A.columns])
        return cls(Sparse.of(P), A and Sparse.of(A), order, band)


def _entries(matrix: Any) -> Entries:
    if is_traced(matrix):
        rows, columns = np.indices(matrix.shape).reshape(2, -1)
        return Entries(matrix.ravel(), rows, columns, matrix.shape)
    return Entries.of(matrix if is_sparse(matrix) else scipy.sparse.coo_array(np.asarray(matrix)))


def _narrowest(P: Entries, A: Entries) -> tuple[Any, int]:
    given = np.arange(P.shape[0])
    if np.bincount(A.rows, minlength=1).max() > _WIDEST_BAND:  # AᵀA would have a dense block.
        return given, 0
    cost, rows = (
        scipy.sparse.csr_array((np.ones(len(own.rows), bool), (own.rows, own.columns)), own.shape)
        for own in (P, A)
    )
    pattern = (cost + cost.T + rows.T @ rows).tocsr()
    entries, orders = pattern.tocoo(), [given, reverse_cuthill_mckee(pattern, True)]
    places = map(np.argsort, orders)
    bands = [int(np.abs(own[entries.row] - own[entries.col]).max(initial=0)) for own in places]
    if min(bands) > _WIDEST_BAND:
        return given, 0
    return orders[np.argmin(bands)], min(bands) // _BAND_STEP * _BAND_STEP + _BAND_STEP - 1


def is_symmetric(P: Sparse) -> Array:
    """Say whether a product with P and with its transpose agree to within their rounding."""
    v = tree.probe(P.diagonal(), 0)
    terms = P.mapped(lambda values, *_: jnp.abs(values)).symmetric(jnp.ones_like(v))
    return jnp.all(jnp.abs(P.apply(v) - P.adjoint(v, v)) <= tree.epsilon(v) ** 0.5 * terms)


def is_semidefinite(P: Sparse) -> Array:
    """Say whether each 2 × 2 minor is, and conjugate gradients find no negative curvature."""
    diagonal = P.diagonal()
    slack, roots = tree.epsilon(diagonal) ** 0.5, jnp.sqrt(diagonal)
    excess = P.mapped(
        lambda a, i, j: jnp.where(abs(a) <= (1 + slack) * roots[i] * roots[j], 0, 1 + 0 * a)
    )
    units = jnp.where(roots > 0, 1 / roots, 0)

    def product(v: Array) -> Array:
        return units * P.symmetric(units * v) + slack * v

    most = jnp.int32(_CURVATURE_STEPS)
    is_negative = conjugate_gradients(product, tree.probe(units, 0), slack, most)[1].curvature < 0
    return ~is_negative & ~jnp.any(excess.forward.values > 0)


def with_sparse_rows(
    setting: Setting, program: Program, first: ProgramState, options: Options
) -> ProgramState:
    """Go on if the status is RUNNING."""
    matrices, bounds, start = program.matrices, program.bounds, first.point
    assert isinstance(matrices, SparseMatrices)
    ends = (bounds.lower, bounds.upper)
    box = Box(
        *(jnp.where(jnp.abs(end) < INFINITE, end, jnp.copysign(jnp.inf, end)) for end in ends)
    )
    cost, rows = Gram(P=matrices.P, q=program.q), Composed(box, matrices.A)
    warm_start = WarmStart.of(jnp.ones_like(start.x[0]), [start.y])
    inner = solve_gathered(setting, *gather(cost, rows, start.x, LCR(), None), options, warm_start)
    point = PrimalDual(*zero_unless(has_point(inner.status), (inner.x, *inner.dual)))
    status = jnp.where(first.status == RUNNING, inner.status, first.status)
    return ProgramState(status, point, inner.iterations)
