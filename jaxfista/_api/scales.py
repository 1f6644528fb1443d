"""The scales of a penalty that are worth trying."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxfista._api.norms import NoNorm, as_norm, dual_norm, on_coef, refuse_pinball, unpenalised
from jaxfista._api.solve import solve
from jaxfista._base.input import all_hold, is_traced, refuse_invalid
from jaxfista._base.tolerances import guarantee
from jaxfista._jax import closure, tree
from jaxfista._jax.tree import Tree
from jaxfista._linear import Matrix
from jaxfista._problem.intercept import centre
from jaxfista._problem.problem import bind, layout_for
from jaxfista._problem.terms import Terms, fit, gather, with_intercept
from jaxfista.prox import L1, Penalty
from jaxfista.prox._piecewise import Piecewise
from jaxfista.restart import Never
from jaxfista.smooth import Smooth
from jaxfista.smooth._base import summands
from jaxfista.smooth._curvature import diagonal
from jaxfista.smooth._data import DataTerm

_COUNT = 50  # Neighbours then differ by 15% at most, over which a held-out loss barely changes.
# The least scale, as a share of λ_max. With more columns than rows, a smaller one interpolates.
_TALL, _WIDE = 1e-3, 1e-2
_AROUND_BALANCE = 1e2, 1e-4


def lambda_max(
    smooth: Smooth | Callable[[Tree], Array], penalty: Penalty = L1(1.0), x0: Tree = None
) -> Array:
    r"""Return the least multiple of `penalty` at which every penalised entry is zero.

    An intercept, and any entry whose weight is zero, is fitted first. That takes a solve, unless it
    is only an intercept that the mean of the targets gives.

    Args:
        smooth: As for [`solve`][jaxfista.solve].
        penalty: `L1`, `GroupL2`, `SortedL1`, `Nuclear`, `MCP` or `SCAD`, or a sum of one with `L1`,
            `SquaredL2` or `NonNegative` that has an [exact prox](catalogue.md).
        x0: Gives the shape of x, where `smooth` does not.

    Examples:
        >>> h = jf.smooth.LeastSquares([[1, 0], [0, 1], [1, 1]], [1, 2, 4], reduction="sum")
        >>> float(jf.lambda_max(h))
        6.0
    """
    terms, x0 = gather(smooth, refuse_pinball(penalty), x0, Never(), None)
    if terms.blocks:
        raise NoNorm("`penalty` must have an exact prox here.")
    x = None
    if _needs_solve(terms, x0):
        pinned = jax.tree.map(lambda free: jnp.where(free, 0.0, jnp.inf), _free(terms, x0))
        x = solve(terms.smooth, L1(pinned), optax.tree.zeros_like(x0)).x
    least = _lambda_max(terms, x0, x)
    if not is_traced(least) and math.isnan(least):
        refuse_invalid(fit(terms, jax.tree.map(jnp.asarray, x0))[1])
    return least


def _norm(terms: Terms, x0: Tree) -> tuple[Penalty, Tree]:
    penalty, coef = on_coef(terms, x0)
    return as_norm(penalty, coef), coef


@closure.jit
def _free(terms: Terms, x0: Tree) -> Tree:
    return unpenalised(*_norm(fit(terms, x0)[0], x0))


def _needs_solve(terms: Terms, x0: Tree) -> bool:
    """Say whether anything may be free, but for an intercept that has a closed form."""
    weights = jax.tree.leaves([getattr(own, "weight", ()) for own in _parts(on_coef(terms, x0)[0])])
    if any(np.ndim(w) > 0 if is_traced(w) else not np.all(w) for w in weights):
        return True
    term = with_intercept(terms.smooth)
    return term is not None and not (len(summands(terms.smooth)) == 1 and term._has_null_fit)


def _parts(penalty: Penalty) -> list[Penalty]:
    return [
        *penalty._summands,
        *(own for part in getattr(penalty, "_terms", ()) for own in _parts(part)),
    ]


@closure.jit
def _lambda_max(given: Terms, x0: Tree, solved: Tree) -> Array:
    terms, checks = fit(given, x0)
    (norm, coef), layout = _norm(terms, x0), layout_for(terms, x0)
    terms, variables = centre(terms, x0)
    x = optax.tree.zeros_like(x0) if solved is None else variables.enter(solved)
    if solved is None and coef is not x0:
        assert isinstance(terms.smooth, DataTerm)
        x = x._replace(intercept=terms.smooth._null_fit().astype(x.intercept.dtype))
    slope = layout.split(bind(terms, x0, layout).smooth.gradient_at(layout.join(x)))
    slope, free = slope if coef is x0 else slope.coef, unpenalised(norm, coef)
    descent = jax.tree.map(lambda g, is_free: jnp.where(is_free, 0, -g), slope, free)
    least = dual_norm(norm, descent)
    # Rounded up by the error of the gradient, so that a solve there gives exact zeros.
    is_fitted = ~tree.every(jnp.logical_not, free) | (coef is not x0)
    margin = jnp.where(is_fitted, guarantee(x) / 2, 8 * tree.epsilon(x))
    if isinstance(norm, Piecewise) and coef is x0:
        exact = tree.every(lambda g, w: (w > 0) & (jnp.abs(g) <= least * w), descent, norm.right)
        margin = jnp.where(exact, 0, margin)
    return jnp.where(all_hold(checks), least * (1 + margin.astype(least.dtype)), jnp.nan)


def default_scales(term: DataTerm, matrix: Matrix, penalty: Tree) -> Array:
    """Return those that `cv` documents."""
    if callable(penalty):
        raise TypeError("`scales` is needed if `penalty` is a function of the scale.")
    try:
        top, ends = lambda_max(term, penalty), (1.0, _WIDE if np.less(*matrix.shape) else _TALL)
    except NoNorm:
        top, ends = _balance(*gather(term, penalty, None, Never(), None)), _AROUND_BALANCE
    if not is_traced(top) and math.isinf(top):
        raise ValueError("`penalty` has no value to scale. Pass `scales`, or a penalty that has.")
    return top * np.geomspace(*ends, _COUNT, dtype=top.dtype)


@closure.jit
def _balance(given: Terms, x0: Tree) -> Array:
    """Return the scale at which the penalty costs as much as a first step gains."""
    terms = fit(given, x0)[0]
    layout, (terms, _) = layout_for(terms, x0), centre(terms, x0)
    problem = bind(terms, x0, layout)
    point = problem.smooth.at(x := layout.join(x0))
    slope, curvature = problem.smooth.gradient(point), diagonal(problem.smooth, point)[0]
    step = -tree.finite_part(tree.weighted(1 / curvature, slope))
    if with_intercept(given.smooth):
        step = step.at[-1].set(0)
    cost = problem.penalty.value(x + step) + sum(own.value(x + step) for own in problem.blocks)
    return -tree.dot(slope, step) / cost
