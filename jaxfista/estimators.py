"""Penalised linear models as scikit-learn estimators. They need the `sklearn` extra.

They compute in float32 if X is float32, and otherwise in float64.
"""

import numbers
from typing import Any, Self

import jax
import numpy as np
import scipy.sparse
import scipy.special
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.model_selection import check_cv
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from jaxfista._api.cv import cv
from jaxfista._api.path import path
from jaxfista._base.labels import labels_of, require_aligned, rows_in
from jaxfista._base.solution import Solution
from jaxfista._base.status import Status, announce
from jaxfista.prox import L1, Penalty
from jaxfista.smooth import Gamma, Huber, LeastSquares, Logistic, Multinomial, Poisson

__all__ = ["Classifier", "Regressor"]

_LOSSES = {"squared": LeastSquares, "huber": Huber, "poisson": Poisson, "gamma": Gamma}
_FEWEST_ROWS = 64  # after padding. Fewer would save no time.
_INPUT: dict[str, Any] = {"accept_sparse": ["csr", "csc", "coo"], "dtype": [np.float64, np.float32]}

# A plain call might compile twice: without its fallback, and then with it.
_path = jax.jit(path)


class _LinearModel(BaseEstimator):
    penalty: Penalty | None
    alpha: float | None
    cv: Any
    fit_intercept: bool
    standardize: bool

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _validated(self, X: Any, y: Any, sample_weight: Any, **options: Any) -> tuple[Any, ...]:
        require_aligned(rows_in(labels_of({"X": X, "y": y, "sample_weight": sample_weight})))
        X, y = validate_data(self, X, y, **_INPUT, **options)
        if sample_weight is None:
            return X, y, np.ones(len(y))
        weights = check_array(
            sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight"
        )
        if weights.shape != y.shape or (weights < 0).any() or not weights.any():
            raise ValueError(
                f"`sample_weight` must have a non-negative weight for each of the {len(y)} rows, "
                "and they must not all be zero."
            )
        return X, y, weights

    def _fit(self, loss: Any, X: Any, y: Any, weights: Any) -> tuple[Any, Any]:
        """Return the coefficients and the intercept, in the units of X."""
        if not (self.alpha is None or (isinstance(self.alpha, numbers.Real) and self.alpha >= 0)):
            raise ValueError(f"`alpha` must be None or a non-negative number, not {self.alpha!r}.")
        means, units = self._moments(X, weights)
        A = X.multiply(1 / units[None]) if scipy.sparse.issparse(X) else (X - means) / units
        rows = max(_FEWEST_ROWS, 1 << (len(y) - 1).bit_length())
        A, target, padded = (_padded(a.astype(X.dtype), rows) for a in (A, y, weights))
        target[len(y) :] = target[0]
        with jax.enable_x64(X.dtype == np.float64):
            term = loss(A, target, sample_weight=padded, intercept=bool(self.fit_intercept))
            x = jax.tree.map(np.float64, self._solved(term, X, y, weights).x)
        coef = (x.coef if self.fit_intercept else x).T / units
        return coef, (x.intercept if self.fit_intercept else 0) - coef @ means

    def _moments(self, X: Any, weights: Any) -> tuple[Any, Any]:
        """Return what to take from each column, and what to divide it by."""
        shares, is_sparse = weights / weights.sum(), scipy.sparse.issparse(X)
        means, units = shares @ X, np.ones(X.shape[1])
        if self.standardize:
            # A constant column has only the rounding of its mean, or of its mean square.
            rounding = len(weights) * np.finfo(float).eps
            if is_sparse:
                variances = shares @ X.astype(float).power(2) - means**2
            else:
                variances, rounding = shares @ (X - means) ** 2, rounding**2
            units = np.sqrt(np.where(variances > rounding * means**2, variances, 1))
        return means * (self.fit_intercept and not is_sparse), units

    def _solved(self, term: Any, X: Any, y: Any, weights: Any) -> Solution:
        penalty = L1(1.0) if self.penalty is None else self.penalty
        if self.alpha is None:
            result = cv(term, penalty, folds=self._folds(X, y, weights, len(term.target)))
            self.cv_result_, self.alpha_ = jax.device_get(result), float(result.best)
            solution = result.solution
        else:
            self.cv_result_, self.alpha_ = None, float(self.alpha)
            scales = np.full(1, self.alpha, X.dtype)
            solution = jax.tree.map(lambda a: a[0], jax.device_get(_path(term, penalty, scales)))
            if solution.status == Status.INVALID_INPUT:
                path(term, penalty, scales)  # Only a plain call can say what is invalid.
            announce(solution.status, list)
        self.n_iter_, self.converged_ = int(solution.iterations), bool(solution.converged)
        return solution

    def _folds(self, X: Any, y: Any, weights: Any, rows: int) -> Any:
        """Return a count, or a label for each of so many rows."""
        if isinstance(self.cv, numbers.Integral):
            if int(self.cv) > (count := np.count_nonzero(weights)):
                raise ValueError(f"`cv` is {self.cv}, which is more folds than n_samples={count}.")
            return self.cv
        splitter = check_cv(self.cv, y, classifier=isinstance(self, ClassifierMixin))
        splits, labels = [*splitter.split(X, y)], np.zeros(rows, int)
        tested = np.sort(np.concatenate([test for _, test in splits]))
        is_whole = all(len(train) + len(test) == len(y) for train, test in splits)
        if not (is_whole and np.array_equal(tested, np.arange(len(y)))):
            raise ValueError(
                "`cv` must hold out each row exactly once, and train on all the others. For any "
                "other splitter, use GridSearchCV over `alpha`."
            )
        for label, (_, test) in enumerate(splits):
            labels[test] = label
        return labels

    def _linear(self, X: Any) -> Any:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **_INPUT) @ self.coef_.T + self.intercept_


def _padded(a: Any, rows: int) -> Any:
    """Add rows of zeros, and to a sparse matrix stored zeros, so that like sizes become equal."""
    if not scipy.sparse.issparse(a):
        return np.pad(a, [(0, rows - len(a))] + [(0, 0)] * (a.ndim - 1))
    a = a.tocoo()
    values, *places = (_padded(v, 1 << a.nnz.bit_length()) for v in (a.data, a.row, a.col))
    return scipy.sparse.coo_array((values, places), (rows, a.shape[1]))


class Regressor(RegressorMixin, _LinearModel):
    """Minimise the mean loss plus `alpha` times the penalty.

    Args:
        loss: `"squared"`, `"huber"`, `"poisson"` or `"gamma"`. Or any function that makes a term as
            those of `jaxfista.smooth` are made, such as `partial(smooth.Tweedie, power=1.5)`.
        penalty: A term of `jaxfista.prox`. By default `L1(1.0)`.
        alpha: The scale of the penalty, as on a [`path`][jaxfista.path]. By default
            [`cv`][jaxfista.cv] chooses it.
        cv: The number of folds for that, or a splitter that holds out each row once.
        fit_intercept: Whether to fit an intercept, which is not penalised.
        standardize: Whether the penalty sees the coefficients of columns that are scaled to a
            variance of 1. `coef_` is in the units of X either way.

    Attributes:
        coef_: One for each column.
        intercept_: A number.
        alpha_: The scale that was used.
        cv_result_: What `cv` returned for the centred and scaled columns, or None.
        converged_: Whether the last fit did. If any did not, `fit` warns.
        n_iter_: The steps that it took.

    Examples:
        >>> from jaxfista.estimators import Regressor
        >>> model = Regressor(alpha=0.0).fit([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0])
        >>> model.predict([[3.0]]).round(3).tolist()
        [7.0]
    """

    def __init__(
        self,
        loss: Any = "squared",
        penalty: Penalty | None = None,
        alpha: float | None = None,
        cv: Any = 5,
        fit_intercept: bool = True,
        standardize: bool = False,
    ) -> None:
        self.loss, self.penalty, self.alpha, self.cv = loss, penalty, alpha, cv
        self.fit_intercept, self.standardize = fit_intercept, standardize

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss in ("poisson", "gamma")
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit a dense or sparse matrix, or a data frame, whose column names are kept."""
        if not callable(loss := _LOSSES.get(self.loss, self.loss)):
            raise ValueError(f"`loss` must be one of {[*_LOSSES]} or a function, not {loss!r}.")
        X, y, weights = self._validated(X, y, sample_weight, y_numeric=True)
        self.coef_, intercept = self._fit(loss, X, y, weights)
        self.intercept_ = float(intercept)
        self._link = loss(np.ones((1, 1)), np.ones(1))
        return self

    def predict(self, X: Any) -> Any:
        """Return the mean response of each row."""
        z = self._linear(X)
        with jax.enable_x64(True):
            return np.array(self._link._mean(z))


class Classifier(ClassifierMixin, _LinearModel):
    """Logistic regression, or for more than two classes multinomial, on labels of any type.

    Its arguments and attributes are those of [`Regressor`][jaxfista.estimators.Regressor], but
    `coef_` and `intercept_` have a row for each of `classes_`, or one row if there are two. The
    intercepts of three or more classes sum to zero.
    """

    def __init__(
        self,
        penalty: Penalty | None = None,
        alpha: float | None = None,
        cv: Any = 5,
        fit_intercept: bool = True,
        standardize: bool = False,
    ) -> None:
        self.penalty, self.alpha, self.cv = penalty, alpha, cv
        self.fit_intercept, self.standardize = fit_intercept, standardize

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit a dense or sparse matrix, or a data frame, whose column names are kept."""
        X, y, weights = self._validated(X, y, sample_weight)
        check_classification_targets(y)
        self.classes_ = np.unique(y[weights > 0])
        if len(self.classes_) < 2:
            raise ValueError("`y` must have at least two classes with a weight, but has one class.")
        labels = np.searchsorted(self.classes_, np.where(weights > 0, y, self.classes_[0]))
        is_binary = len(self.classes_) == 2
        coef, intercept = self._fit(Logistic if is_binary else Multinomial, X, labels, weights)
        if not is_binary:  # A shift that all classes share changes no probability.
            intercept = intercept - np.mean(intercept)
        self.coef_, self.intercept_ = np.atleast_2d(coef), np.atleast_1d(intercept)
        return self

    def decision_function(self, X: Any) -> Any:
        """Return the score of each class, or if there are two, the log odds of the second."""
        z = self._linear(X)
        return z[:, 0] if len(self.classes_) == 2 else z

    def predict_log_proba(self, X: Any) -> Any:
        """Return the logarithm of `predict_proba`."""
        z = self.decision_function(X)
        return scipy.special.log_softmax(np.c_[0 * z, z] if z.ndim == 1 else z, axis=1)

    def predict_proba(self, X: Any) -> Any:
        """Return the probability of each of `classes_`, for each row."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> Any:
        """Return the likeliest class of each row."""
        likeliest = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[likeliest]
