"""Metrics R in which a smooth term is known to be smooth."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._base.input import cast, working_dtype
from jaxfista._jax import tree
from jaxfista._jax.context import in_solver_context
from jaxfista._jax.node import replace
from jaxfista._jax.tree import Tree
from jaxfista._linear import Dense, Matrix, Sparse, by_row
from jaxfista.smooth._base import Multiple, Smooth, Sum
from jaxfista.smooth._data import DataTerm
from jaxfista.smooth._quadratic import Quadratic
from jaxfista.smooth._rows import Coefficients

__all__ = ["gershgorin"]


def gershgorin(term: Smooth) -> Tree:
    r"""Return the paper's diagonal metric, $R_{ii} = \sum_j |H_{ij}|$.

    Args:
        term: A `Quadratic`; a `LeastSquares`, `Huber`, `Logistic` or `Multinomial` term whose A is
            a matrix; or a sum of those. $H$ is its Hessian, or a bound that holds everywhere.

    Returns:
        The diagonal of R, shaped as x. Where a row of H is zero any positive entry would do, and
        the largest is used.

    Examples:
        >>> h = jf.smooth.Quadratic(jnp.array([[2.0, -1.0], [-1.0, 3.0]]), jnp.zeros(2))
        >>> jf.metric.gershgorin(h).tolist()
        [3.0, 4.0]
    """
    return _gershgorin(term)


@in_solver_context
def _gershgorin(term: Smooth) -> Tree:
    sums = _row_sums(term)
    top = tree.largest(sums)
    return jax.tree.map(lambda r: jnp.where(r == 0, jnp.where(top > 0, top, 1), r), sums)


def _row_sums(term: Smooth) -> Tree:
    if isinstance(term, Sum):
        return jax.tree.map(lambda *rows: sum(rows), *map(_row_sums, term.terms))
    if isinstance(term, Multiple):
        sums = _row_sums(term.term)
        return jax.tree.map(lambda r: tree.times(term.factor, r), sums)
    if isinstance(term, Quadratic) and isinstance(term.P, Sparse):
        sizes = term.P.cast(dtype := working_dtype(term._data())).mapped(lambda a, *_: jnp.abs(a))
        return sizes.symmetric(jnp.ones(len(term.q), dtype))
    if isinstance(term, Quadratic):
        P = cast(term.P, working_dtype(term._data()))
        return jnp.sum(jnp.abs(P + P.T), axis=1) / 2
    if isinstance(term, DataTerm) and isinstance(term.A, Matrix) and term._curvature_bound:
        return _data_row_sums(term, term.A, term._curvature_bound)
    raise TypeError(
        "`term` has no matrix that bounds its Hessian, so it has no Gershgorin metric. Pass "
        "metric=None to have one chosen, or a Lipschitz constant of your own."
    )


def _data_row_sums(term: DataTerm, A: Matrix, bound: float) -> Tree:
    dtype = working_dtype(term._data())
    A, width = A.cast(dtype), A.shape[1]
    weights = bound * cast(replace(term, A=None), dtype)._weights()
    weights = jnp.max(weights, tuple(range(1, weights.ndim)))
    zero = jnp.zeros(width, jax.tree.leaves(A)[0].dtype)

    def row_sum(column: Array) -> Array:
        row = A.adjoint(tree.times(weights, column), zero)
        return jnp.sum(jnp.abs(row)) + float(term.intercept) * jnp.abs(
            jnp.sum(tree.times(weights, column))
        )

    def column(i: Array) -> Array:
        return A.array[:, i] if isinstance(A, Dense) else A.apply(zero.at[i].set(1))

    # A few rows of H at a time, since all of it may not fit.
    sums = jax.lax.map(lambda i: row_sum(column(i)), jnp.arange(width), batch_size=min(width, 200))
    outputs = term.target.shape[1:]
    coef = jnp.broadcast_to(by_row(sums, term.target), (width, *outputs))
    if not term.intercept:
        return coef
    return Coefficients(coef, jnp.full(outputs, row_sum(jnp.ones(A.shape[0], zero.dtype))))
