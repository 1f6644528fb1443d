"""How far a sparse model is from optimal, by duality."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._api.norms import dual_norm, on_coef, ratio, refuse_pinball, require_one_norm
from jaxfista._jax import tree
from jaxfista._jax.context import in_solver_context
from jaxfista._jax.tree import Tree
from jaxfista._linear import by_row
from jaxfista._problem.problem import prepare
from jaxfista._problem.terms import Terms, fit, gather
from jaxfista.prox import Penalty
from jaxfista.prox._piecewise import Piecewise
from jaxfista.restart import Never
from jaxfista.smooth import LeastSquares, Multinomial, Smooth
from jaxfista.smooth._base import Multiple
from jaxfista.smooth._data import DataTerm
from jaxfista.smooth._rows import RowSum


def duality_gap(smooth: Smooth, penalty: Penalty, x: Tree) -> Array:
    r"""Return an upper bound on $f(x) - f^*$ that is zero at a minimiser.

    Args:
        smooth: Any data term whose loss has a conjugate in closed form: all but `Tweedie`, `Loss`,
            `Cox` and the softplus link.
        penalty: `L1`, `L1 + SquaredL2`, `GroupL2`, `SortedL1` or `Nuclear`. An entry with no weight
            at all leaves the bound true but as loose as $f(x)$.
        x: Any point, such as `solve(smooth, penalty).x`.

    Examples:
        >>> h = jf.smooth.LeastSquares([[1, 0], [0, 1], [1, 1]], [1, 2, 4], reduction="sum")
        >>> float(jf.duality_gap(h, jf.prox.L1(1.0), [1.0, 2.0]))
        0.0
    """
    if not isinstance(smooth.term if isinstance(smooth, Multiple) else smooth, DataTerm):
        raise TypeError("`smooth` must be one data term, such as LeastSquares, to have a gap here.")
    return _duality_gap(*gather(smooth, refuse_pinball(penalty), x, Never(), None))


@in_solver_context
def _duality_gap(given: Terms, x: Tree) -> Array:
    problem, _, joined, valid = prepare(given, x := jax.tree.map(jnp.asarray, x))
    terms, rows = fit(given, x)[0], problem.smooth
    term, (norm, coef) = terms.smooth, on_coef(terms, x)
    assert isinstance(term, DataTerm) and isinstance(rows, RowSum)
    require_one_norm(norm)
    if type(term)._conjugate is DataTerm._conjugate:
        term._conjugate(coef)  # This refuses it.
    slope = term._used(term._slope(rows.image(rows.at(joined))), 0)
    if term.intercept:
        slope = _balanced(term, slope)
    correlation = term.A.adjoint(term._weighted(lambda _, own: own, slope), coef)

    # The loss's slope is a dual point once it is shrunk into the domain of Ψ's conjugate.
    conjugate = jnp.zeros((), tree.real_dtype(x))
    ridge = norm.curvature if isinstance(norm, Piecewise) else None
    unsmoothed = (
        correlation
        if ridge is None
        else jax.tree.map(lambda g, c: jnp.where(c > 0, 0, g), correlation, ridge)
    )
    shrink = 1 / jnp.maximum(dual_norm(norm, unsmoothed), 1)
    if isinstance(norm, Piecewise) and ridge is not None:
        conjugate = tree.total(
            lambda g, w, c: (
                jnp.maximum(shrink * jnp.abs(g) - w, 0) ** 2 / jnp.where(c > 0, 2 * c, jnp.inf)
            ),
            correlation,
            norm.right,
            ridge,
        )
    slope = tree.times(shrink, slope)
    dual = -jnp.sum(term._weighted(type(term)._conjugate, slope)) - conjugate
    if term.offset is not None:
        dual += jnp.sum(term._weighted(lambda _, a, b: a.real * b, slope, term.offset))
    return jnp.where(valid, jnp.maximum(problem.value_at(joined) - dual, 0), jnp.nan)


def _balanced(term: DataTerm, slope: Array) -> Array:
    """Make the weighted slopes sum to zero, as an intercept requires of a dual point."""
    weights = by_row(term._weights(), slope)
    if isinstance(term, LeastSquares):
        shares = ratio(weights, jnp.sum(weights, axis=0, keepdims=True))
        return slope - jnp.sum(tree.times(shares, slope), axis=0, keepdims=True)
    if isinstance(term, Multinomial):
        # Mix the probabilities with the least of a constant row that restores each class's share.
        labels, weights = term._used(term.target, 0), weights / jnp.sum(weights)
        excess, shares = (jnp.sum(weights * a, axis=0, keepdims=True) for a in (slope, labels))
        odds = jnp.max(ratio(jnp.maximum(excess, 0), shares))
        mixed = (slope - excess + odds * (shares - labels)) / (1 + odds)
        return jnp.where(odds < jnp.inf, mixed, shares - labels)
    # Shrinking the heavier side keeps every slope in the domain of the conjugate.
    up, down = (
        jnp.sum(weights * jnp.maximum(side, 0), axis=0, keepdims=True) for side in (slope, -slope)
    )
    return slope * ratio(jnp.minimum(up, down), jnp.where(slope > 0, up, down))
