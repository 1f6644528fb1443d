"""What duality says of a sparse model: when it is empty, and how far a point is from optimal."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxfista._api.solve import solve
from jaxfista._base.input import is_traced
from jaxfista._base.tolerances import guarantee
from jaxfista._jax import tree
from jaxfista._jax.context import in_solver_context
from jaxfista._jax.tree import Tree
from jaxfista._linear import by_row, factor
from jaxfista._problem.problem import prepare
from jaxfista._problem.terms import Terms, fit, gather
from jaxfista.prox import L1, MCP, SCAD, GroupL2, Nuclear, Penalty, Pinball, SortedL1
from jaxfista.prox._combine import ByPart
from jaxfista.prox._piecewise import Piecewise
from jaxfista.restart import Never
from jaxfista.smooth import LeastSquares, Multinomial, Smooth
from jaxfista.smooth._base import Multiple
from jaxfista.smooth._data import DataTerm
from jaxfista.smooth._rows import RowSum


def lambda_max(
    smooth: Smooth | Callable[[Tree], Array], penalty: Penalty = L1(1.0), x0: Tree = None
) -> Array:
    r"""Return the least multiple of `penalty` at which every penalised entry is zero.

    An intercept, and any entry whose weight is zero, is fitted first.

    Args:
        smooth: As for [`solve`][jaxfista.solve].
        penalty: `L1`, `GroupL2`, `SortedL1`, `Nuclear`, `MCP` or `SCAD`. `L1` may have
            a `SquaredL2` added.
        x0: Gives the shape of x, where `smooth` does not.

    Examples:
        >>> h = jf.smooth.LeastSquares([[1, 0], [0, 1], [1, 1]], [1, 2, 4], reduction="sum")
        >>> float(jf.lambda_max(h))
        6.0
    """
    return _lambda_max(*gather(smooth, _symmetric(penalty), x0, Never(), None))


@in_solver_context
def _lambda_max(given: Terms, x0: Tree) -> Array:
    problem, layout, _, valid = prepare(given, x0 := jax.tree.map(jnp.asarray, x0))
    terms = fit(given, x0)[0]
    norm, coef = _on_coef(terms, x0)
    if isinstance(norm, MCP | SCAD):  # Near zero they are L1.
        norm = L1(norm.weight)._fitted(coef)._times(norm._factor)
    _dual_norm(norm, coef)  # Refuses an unknown penalty before any work.
    x, free = optax.tree.zeros_like(x0), _unpenalised(norm, coef)
    anything_free = ~tree.every(jnp.logical_not, free)
    # Rounded up by the error of the gradient, so that a solve there gives exact zeros.
    margin = jnp.where(anything_free | (coef is not x0), guarantee(x) / 2, 8 * tree.epsilon(x))
    if coef is not x0 or is_traced(anything_free) or anything_free:
        pinned = L1(jax.tree.map(lambda unweighted: jnp.where(unweighted, 0.0, jnp.inf), free))
        x = solve(given.smooth, pinned, x).x
    slope = _on_coef(terms, layout.split(problem.smooth.gradient_at(layout.join(x))))[1]
    slope = jax.tree.map(lambda g, unweighted: jnp.where(unweighted, 0, g), slope, free)
    least = _dual_norm(norm, slope)
    if isinstance(norm, Piecewise) and coef is x0:
        exact = tree.every(lambda g, w: (w > 0) & (jnp.abs(g) <= least * w), slope, norm.right)
        margin = jnp.where(exact, 0, margin)
    return jnp.where(valid, least * (1 + margin.astype(least.dtype)), jnp.nan)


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
    return _duality_gap(*gather(smooth, _symmetric(penalty), x, Never(), None))


@in_solver_context
def _duality_gap(given: Terms, x: Tree) -> Array:
    problem, _, joined, valid = prepare(given, x := jax.tree.map(jnp.asarray, x))
    terms, rows = fit(given, x)[0], problem.smooth
    term, (norm, coef) = terms.smooth, _on_coef(terms, x)
    assert isinstance(term, DataTerm) and isinstance(rows, RowSum)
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
    shrink = 1 / jnp.maximum(_dual_norm(norm, unsmoothed), 1)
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


def _symmetric(penalty: Penalty) -> Penalty:
    """Refuse a penalty that would be taken for `L1` once it is bound."""
    if tree.nodes_of(Pinball, penalty):
        raise TypeError("`penalty` must be a norm here, which Pinball is not.")
    return penalty


def _on_coef(terms: Terms, x: Tree) -> tuple[Penalty, Tree]:
    if getattr(terms.smooth, "intercept", False) and isinstance(terms.penalty, ByPart):
        return terms.penalty.parts.coef, x.coef
    return terms.penalty, x


def _ratio(size: Array, weight: Array) -> Array:
    return jnp.where(size == 0, 0, size / jnp.where(size == 0, 1, weight))


def _dual_norm(norm: Penalty, v: Tree) -> Array:
    if isinstance(norm, Piecewise) and norm.right is not None and norm.lower is None:
        return tree.largest(jax.tree.map(lambda a, w: _ratio(jnp.abs(a), w), v, norm.right))
    if isinstance(norm, GroupL2):
        return jnp.max(_ratio(tree.safe_sqrt(norm._sums(tree.product(v, v))), norm._weights(v)))
    if isinstance(norm, SortedL1):
        return jnp.max(_ratio(jnp.cumsum(jnp.sort(jnp.abs(v))[::-1]), jnp.cumsum(norm.weight)))
    if isinstance(norm, Nuclear):
        return _ratio(factor.svd(v, compute_uv=False)[0], norm.weight)
    raise TypeError("`penalty` must be L1, L1 + SquaredL2, GroupL2, SortedL1 or Nuclear here.")


def _unpenalised(norm: Penalty, coef: Tree) -> Tree:
    if isinstance(norm, Piecewise):
        return jax.tree.map(lambda w: w == 0, norm.right)
    if isinstance(norm, GroupL2):
        return jnp.broadcast_to(norm._spread(norm._weights(coef), coef) == 0, coef.shape)
    return jnp.bool_(False)


def _balanced(term: DataTerm, slope: Array) -> Array:
    """Make the weighted slopes sum to zero, as an intercept requires of a dual point."""
    weights = by_row(term._weights(), slope)
    if isinstance(term, LeastSquares):
        shares = _ratio(weights, jnp.sum(weights, axis=0, keepdims=True))
        return slope - jnp.sum(tree.times(shares, slope), axis=0, keepdims=True)
    if isinstance(term, Multinomial):
        # Mix the probabilities with the least of a constant row that restores each class's share.
        labels, weights = term._used(term.target, 0), weights / jnp.sum(weights)
        excess, shares = (jnp.sum(weights * a, axis=0, keepdims=True) for a in (slope, labels))
        odds = jnp.max(_ratio(jnp.maximum(excess, 0), shares))
        mixed = (slope - excess + odds * (shares - labels)) / (1 + odds)
        return jnp.where(odds < jnp.inf, mixed, shares - labels)
    # Shrinking the heavier side keeps every slope in the domain of the conjugate.
    up, down = (
        jnp.sum(weights * jnp.maximum(side, 0), axis=0, keepdims=True) for side in (slope, -slope)
    )
    return slope * _ratio(jnp.minimum(up, down), jnp.where(slope > 0, up, down))
