"""Cross-validation along a path."""

import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfista._api.path import Family, along, as_scales, checks_along, gather_family
from jaxfista._api.scales import default_scales
from jaxfista._api.solve import MAX_ITER, Options, make_options, make_setting
from jaxfista._base.input import as_count, as_labels, is_traced, require_room
from jaxfista._base.labels import labels_of, require_aligned
from jaxfista._base.solution import Solution, Summarised
from jaxfista._base.status import RUNNING, Status, announce, has_status
from jaxfista._driver.dispatch import lazily
from jaxfista._jax import closure, tree
from jaxfista._jax.node import replace
from jaxfista._jax.tree import Tree
from jaxfista._linear import Matrix, by_row
from jaxfista._methods.base import Setting
from jaxfista._problem.intercept import centred_once
from jaxfista._problem.terms import Terms
from jaxfista.smooth._data import DataTerm


class CrossValidation(Summarised):
    """The result of [`cv`][jaxfista.cv], a pytree. It has `converged` if all its fits did.

    Attributes:
        status: The [`Status`][jaxfista.Status] of a fit that did not converge, if there is one.
        scales: Those of the penalty.
        losses: The mean loss of the held-out rows, with a row for each fold and a column for each
            scale.
        best: The scale at which the mean over the folds is least.
        solution: The fit to all rows at that scale.
        path: The fits to all rows at every scale, as [`path`][jaxfista.path] gives them.
    """

    scales: Array
    losses: Array
    best: Array
    solution: Solution
    path: Solution


def cv(
    term: DataTerm,
    penalty: Tree | Callable[[Array], Tree],
    scales: ArrayLike | None = None,
    *,
    folds: int | ArrayLike = 5,
    tol: ArrayLike | None = None,
    max_iter: int = MAX_ITER,
    convex: bool = True,
) -> CrossValidation:
    r"""Choose the scale of a penalty by cross-validation, and fit all the rows at that scale.

    A fold's fit gives its held-out rows a weight of zero, so one program serves every fit. It works
    under `jit`, and its losses are differentiable. The last three arguments are those of
    [`solve`][jaxfista.solve].

    Args:
        term: A loss on a dense or sparse matrix, such as `smooth.Logistic(A, y, intercept=True)`.
        penalty: As for [`path`][jaxfista.path].
        scales: By default 50, which fall from [`lambda_max`][jaxfista.lambda_max] to a thousandth
            of it, or to a hundredth if A has more columns than rows. If the penalty has no
            `lambda_max`, they span six orders of magnitude around where it balances the loss.
        folds: A label for each row, or a count. A count deals the rows out in a fixed, shuffled
            order, with an even share of each class, or of the events of `Cox`, in each fold.

    Examples:
        >>> A = jnp.arange(12.0)[:, None] ** jnp.arange(1.0, 3.0)[None]
        >>> h = jf.smooth.LeastSquares(A, 2 * A[:, 0] + 1, intercept=True)
        >>> result = jf.cv(h, jf.prox.L1(1.0), [10.0, 1.0, 0.0], folds=3)
        >>> result.losses.shape, float(result.best)
        ((3, 3), 0.0)
    """
    if not (isinstance(term, DataTerm) and isinstance(term.A, Matrix)):
        raise TypeError(
            "`term` must be one loss on a dense or sparse matrix, such as smooth.Logistic(A, y)."
        )
    labels, count = _as_folds(folds, term)
    scales = default_scales(term, term.A, penalty) if scales is None else as_scales(scales)
    terms, x0, family = gather_family(term, penalty, scales, None, convex=convex)
    require_room(x0, (count + 1) * len(scales), "`scales` and `folds`")
    options, setting = make_options(tol, max_iter), make_setting(terms, True)
    given = terms, x0, family, scales, options, (labels, np.arange(count + 1, dtype=np.int32))
    result: CrossValidation = lazily(_cross_validated, setting, *given)
    announce(result.status, functools.partial(checks_along, *given[:-1]))
    return result


def _as_folds(folds: Any, term: DataTerm) -> tuple[Any, int]:
    """Return the number of each row's fold, or None if they are to be dealt, and their count."""
    rows = len(term.target)
    if is_traced(folds):
        raise TypeError("`folds` sets the shape of the result, and so must be static under jit.")
    if isinstance(folds, numbers.Number):
        if (count := as_count(folds, "folds", least=2)) > rows:
            raise ValueError(f"`folds` is {count}, but there are only {rows} rows.")
        return None, count
    if np.shape(folds) != (rows,):
        raise ValueError(
            f"`folds` must be a count, or a label for each of the {rows} rows, but it has shape "
            f"{np.shape(folds)}."
        )
    require_aligned([*term._own_labels(), *labels_of({"folds": folds})])
    if not (labels := as_labels(folds, "folds")).any():
        raise ValueError("`folds` must hold at least two different labels.")
    return labels, int(labels.max()) + 1


def _dealt(term: DataTerm, weights: Array, count: int) -> Array:
    """Return the fold of each row. Those of weight zero come last, and so move no other."""
    is_unused = jnp.all(weights.reshape(len(weights), -1) == 0, axis=1)
    shuffle = tree.probe(jnp.zeros(len(weights), jnp.float32), 0)
    order = jnp.lexsort((shuffle, *term._classes(), is_unused))
    return jnp.zeros(len(order), jnp.int32).at[order].set(np.arange(len(order), dtype="i4") % count)


@closure.jit
def _cross_validated(
    setting: Setting,
    terms: Terms,
    x0: Tree,
    family: Family,
    scales: Array,
    options: Options,
    folds: tuple[Array | None, Array],
) -> CrossValidation:
    """The last of the folds holds out no row."""
    (labels, members), (terms, variables) = folds, centred_once(terms, x0)
    term = terms.smooth
    assert isinstance(term, DataTerm)
    weights = jnp.ones(len(term.target)) if term.sample_weight is None else term.sample_weight
    weights = weights.astype(tree.real_dtype(x0))
    labels = by_row(_dealt(term, weights, len(members) - 1) if labels is None else labels, weights)

    def fit(_: Any, fold: Array) -> tuple[Any, Any]:
        is_held_out, is_last = labels == fold, fold == members[-1]
        trained = replace(term, sample_weight=jnp.where(is_held_out, 0, weights))
        path = along(setting, replace(terms, smooth=trained), x0, family, scales, options)
        tested = jnp.where(is_held_out | is_last, weights, 0)
        losses = jax.vmap(replace(term, sample_weight=tested, reduction="mean"))(path.x)
        return path, (losses, path.status)

    shapes = jax.eval_shape(lambda: fit(None, members[0])[0])
    path, (losses, statuses) = jax.lax.scan(fit, jax.tree.map(jnp.zeros_like, shapes), members)
    path = replace(path, x=jax.vmap(variables.leave)(path.x))
    best = _least(losses[:-1])
    solution = jax.tree.map(lambda a: a[best], path)
    return CrossValidation(
        _worst(statuses.ravel()), scales, losses[:-1], scales[best], solution, path
    )


def _least(losses: Array) -> Array:
    """Return the place of the best scale. A fold that failed at every scale says nothing."""
    has_failed = jnp.all(jnp.isnan(losses), axis=1, keepdims=True)
    losses = jnp.where(has_failed, 0, jnp.where(jnp.isnan(losses), jnp.inf, losses))
    return jnp.argmin(jnp.sum(losses, axis=0))


def _worst(statuses: Array) -> Array:
    """Return one that is not CONVERGED, and first of all one that calls for a fallback."""
    first = statuses[jnp.argmax(~has_status(statuses, Status.CONVERGED))]
    return jnp.where(jnp.any(statuses == RUNNING), RUNNING, first)
