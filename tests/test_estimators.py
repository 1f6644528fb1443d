"""The estimators keep scikit-learn's contract, and give its answers."""

import functools
import pickle

import numpy as np
import pytest
import scipy.sparse
from common import close, lasso
from optional import needs, pd

import jaxfista as jf

linear_model, selection = needs("sklearn.linear_model"), needs("sklearn.model_selection")
checks, estimators = needs("sklearn.utils.estimator_checks"), needs("jaxfista.estimators")
Classifier, Regressor = estimators.Classifier, estimators.Regressor

pytestmark = pytest.mark.usefixtures("lenient")
A, b, _ = lasso(90, 6)
X, WEIGHTS = A * np.geomspace(0.01, 100, 6) + 50, 1 + np.cos(np.arange(90)) / 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxfista.ConvergenceWarning")
@pytest.mark.parametrize("model", [Regressor(), Classifier(), Classifier(alpha=0.01)], ids=repr)
def test_the_checks_of_scikit_learn(model):
    results = checks.check_estimator(model, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 50


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_matrix], ids=["dense", "sparse"])
@pytest.mark.slow_except("dense")
def test_a_standardised_lasso_with_weights(form):
    units = np.sqrt(np.cov(X.T, aweights=WEIGHTS, bias=True).diagonal())
    right = linear_model.Lasso(0.1, tol=1e-14).fit(X / units, b, WEIGHTS)
    model = Regressor(alpha=0.1, standardize=True).fit(form(X), b, WEIGHTS)
    close(model.coef_ * units, right.coef_, 1e-6)
    close(pickle.loads(pickle.dumps(model)).predict(form(X)), right.predict(X / units), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("edges", [[0], [-1, 1]])
def test_labels_of_any_type_in_a_frame(edges):
    frame = pd.DataFrame(A, columns=list("uvwxyz"))
    labels = pd.Series(np.array(["low", "medium", "high"])[np.digitize(b + A[:, 5], edges)])
    model = Classifier(jf.prox.SquaredL2(1.0), cv=selection.StratifiedKFold(3)).fit(frame, labels)
    right = linear_model.LogisticRegression(C=1 / 90 / model.alpha_, tol=1e-12, max_iter=9999)
    close(model.predict_proba(frame), right.fit(frame, labels).predict_proba(frame), 1e-5)
    assert (model.predict(frame) == right.predict(frame)).all() and model.converged_
    assert [*model.feature_names_in_] == [*frame] and model.cv_result_.losses.shape == (3, 50)
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame.iloc[:, ::-1])
    with pytest.raises(ValueError, match="in another order"):
        model.fit(frame, labels[::-1])


@pytest.mark.slow
def test_a_loss_of_the_catalogue_predicts_its_mean():
    y, loss = np.exp(b / 3), functools.partial(jf.smooth.Tweedie, power=1.5)
    right = linear_model.TweedieRegressor(power=1.5, alpha=0.1, tol=1e-12).fit(A, y)
    model = Regressor(loss, jf.prox.SquaredL2(1.0), alpha=0.1).fit(np.float32(A), y)
    close(model.predict(A), right.predict(A), 1e-4)
    with pytest.raises(ValueError, match="`y` must be non-negative"):
        model.fit(np.float32(A), -y)


@pytest.mark.slow
def test_a_grid_search_compiles_at_most_twice():
    before, (A, b, _) = estimators._path._cache_size(), lasso(161, 7)
    selection.GridSearchCV(Regressor(), {"alpha": [1, 0.1, np.float32(0.01)]}).fit(A, b)
    assert 0 < estimators._path._cache_size() - before <= 2


@pytest.mark.slow
def test_a_fit_that_does_not_converge_warns():
    with pytest.warns(jf.ConvergenceWarning, match="UNBOUNDED"):
        assert not Classifier(alpha=0.0).fit(A, A[:, 0] > 0).converged_


def test_a_splitter_that_leaves_rows_out_is_refused():
    with pytest.raises(ValueError, match="exactly once"):
        Regressor(cv=selection.TimeSeriesSplit(3)).fit(A, b)
