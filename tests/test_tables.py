"""Data as it stands in a table: labelled, or with more digits than float32 has."""

import jax
import numpy as np
import pytest
import scipy.sparse
from common import close, lasso
from optional import pd

import jaxfista as jf
from jaxfista import prox, smooth

A, b, _ = lasso(40, 5)
NAMES, SECONDS = list("vwxyz"), 5.0 * np.arange(40)

# X is a frame, and y and w agree with its rows and its columns. `turned` reverses one.
CALLS = {
    "b": lambda X, y, w, turned: smooth.LeastSquares(X, turned(y)),
    "offset": lambda X, y, w, turned: smooth.Poisson(X, y, offset=turned(y)),
    "sample_weight": lambda X, y, w, turned: smooth.Huber(A, y, sample_weight=turned(y)),
    "strata": lambda X, y, w, turned: smooth.Cox(X, y, y > 1, strata=turned(y > 2)),
    "q": lambda X, y, w, turned: smooth.Quadratic(X.cov(), turned(w)),
    "S": lambda X, y, w, turned: smooth.LogDet(turned(X.cov())),
    "upper": lambda X, y, w, turned: prox.Box(-w, turned(w)),
    "weight": lambda X, y, w, turned: jf.lambda_max(
        smooth.LeastSquares(X, y), prox.L1(turned(w)) + prox.SquaredL2(1.0)
    ),
    "x0": lambda X, y, w, turned: jf.lambda_max(smooth.LeastSquares(X, y), x0=turned(w)),
    "x": lambda X, y, w, turned: smooth.LeastSquares(X, y).predict(turned(w)),
    "A": lambda X, y, w, turned: smooth.LeastSquares(X, y).predict(np.ones(5), turned(X.T).T),
    "folds": lambda X, y, w, turned: jax.eval_shape(
        lambda: jf.cv(smooth.LeastSquares(X, y), None, [1], folds=turned(y > 1))
    ),
    "lower": lambda X, y, w, turned: jax.eval_shape(lambda: jf.qp.solve(X.cov(), w, X, turned(-y))),
    "B": lambda X, y, w, turned: jax.eval_shape(
        lambda: jf.mpc.linear(X.cov(), turned(X.T.iloc[:, :1]), 1, 1, 2)
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_same_labels_in_another_order_are_refused(name):
    X = pd.DataFrame(A, columns=NAMES).sample(frac=1, random_state=0)
    given = X, X["v"].abs(), pd.Series(1.0, NAMES)
    CALLS[name](*given, lambda a: a)
    with pytest.raises(ValueError, match=rf"`{name}`.* in another order.*reindex"):
        CALLS[name](*given, lambda a: a.iloc[::-1])


def test_other_labels_are_paired_by_position():
    X, y = pd.DataFrame(A[:5]).iloc[::-1], pd.Series(b[:5], range(100, 105))
    close(smooth.LeastSquares(X, y)(np.ones(5)), np.mean((A[4::-1].sum(1) - b[:5]) ** 2) / 2)


TIMES = np.c_[A, 1.7e9 + SECONDS]
FORMS = {
    "dense": lambda: (TIMES, 0),
    "targets": lambda: (TIMES, 1.7e9),
    "integers": lambda: (pd.DataFrame(TIMES).astype({5: "int64"}), 0),
    "sparse": lambda: (scipy.sparse.csr_array(TIMES), 0),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow_except("targets")
def test_unix_times_are_centred_before_they_are_rounded(form):
    (X, level), y, plain = FORMS[form](), b + 0.05 * SECONDS, np.c_[A, SECONDS]
    with jax.enable_x64(False):
        sol = jf.solve(smooth.LeastSquares(X, y + level, intercept=True), shortcuts=False)
    close(sol.x.coef, np.linalg.lstsq(plain - plain.mean(0), y - y.mean())[0], 1e-4)


@pytest.mark.slow
def test_so_they_are_for_hazards_and_held_out_losses():
    def results(X):
        hazards = jf.solve(smooth.Cox(X, np.exp(A[:, 0] - SECONDS / 50 + b / 3), b < 2)).x
        losses = jf.cv(
            smooth.Logistic(X, b + SECONDS / 20 > 5, intercept=True), prox.L1(1.0), [0.1]
        ).losses
        return np.r_[hazards, losses.ravel()]

    with jax.enable_x64(False):
        close(results(TIMES), results(np.c_[A, SECONDS]), 1e-3)


def test_a_result_beyond_memory_is_refused_at_once():
    wide = smooth.LeastSquares(scipy.sparse.eye_array(200, 250_000), np.ones(200))
    for call in (
        lambda: jf.path(wide, prox.L1(1.0), np.ones(100_000)),
        lambda: jf.cv(wide, prox.L1(1.0), np.ones(500), folds=200),
        lambda: smooth.Multinomial(A, np.arange(40), num_classes=2**30),
    ):
        with pytest.raises(ValueError, match="the limit is 8 GiB"):
            call()
