"""Cross-validation, predictions, paths of any penalty, and the scale that empties a model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from common import clarabel, close, lasso, slope
from optional import Optional, cp
from scipy.special import expit, softmax

import jaxfista as jf
from jaxfista import prox, smooth
from jaxfista._api.cv import _dealt
from jaxfista.prox import L1

pytestmark = pytest.mark.x64
linear_model = Optional("sklearn.linear_model")
A, b, WEIGHT = lasso(60, 8)
A, b, FOLDS, SCALES = A + 3, b + 5, np.arange(60) % 4, np.geomspace(1, 0.01, 6)
COUNTS, CLASSES = np.round(np.exp((b - 5) / 4)), np.digitize(b, np.quantile(b, [0.2, 0.5]))
GROUPS, OFFSET = np.arange(8) // 2, np.sin(np.arange(60.0))


@pytest.mark.parametrize(
    "form", [np.asarray, pytest.param(scipy.sparse.csr_array, marks=pytest.mark.slow)]
)
def test_the_lasso_agrees_with_scikit_learn(form):
    weights, splits = 1 + np.cos(np.arange(60)) / 2, [(k != FOLDS, k == FOLDS) for k in range(4)]
    right = linear_model.LassoCV(alphas=SCALES, cv=splits, tol=1e-13).fit(A, b, weights)
    term = smooth.LeastSquares(form(A), b, sample_weight=weights, intercept=True)
    found = jf.cv(term, L1(1.0), SCALES, folds=np.array(list("abcd"))[FOLDS])
    assert found.converged and found.best == right.alpha_
    close(found.losses, right.mse_path_.T / 2, 1e-7)
    close(term.predict(found.solution.x), right.predict(A), 1e-7)
    close(found.path.x.coef[np.argmax(right.alpha_ == SCALES)], right.coef_, 1e-7)
    curve, lines = jf.plot.cv(found), jf.plot.path(found, names="abcdefgh")
    close(curve.lines[0].get_ydata(), right.mse_path_.mean(1) / 2, 1e-7)
    assert lines.get_legend().texts[0].get_text() == "abcdefgh"[np.abs(right.coef_).argmax()]


MODELS = {
    "logistic groups": (
        lambda A, i: smooth.Logistic(A, b[i] > 5, intercept=True),
        prox.GroupL2(0.1, GROUPS),
    ),
    "multinomial ridge": (
        lambda A, i: smooth.Multinomial(A, CLASSES[i], intercept=True),
        prox.SquaredL2(1.0),
    ),
    "poisson": (
        lambda A, i: smooth.Poisson(A, COUNTS[i], offset=OFFSET[i], intercept=True),
        L1(0.3),
    ),
    "cox": (lambda A, i: smooth.Cox(A, np.exp(-b[i] / 9 + OFFSET[i]), CLASSES[i] > 0), L1(0.2)),
    "fused": (lambda A, i: smooth.Huber(A, b[i]), prox.Composed(L1(1.0), jnp.diff)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_fold_is_a_fit_to_the_other_rows(name):
    term, penalty = MODELS[name]
    found = jf.cv(term(A, ...), penalty, folds=FOLDS)
    train, test = FOLDS != 1, FOLDS == 1
    fits = jax.jit(jf.path)(term(A[train], train), penalty, found.scales)
    assert found.converged and len(found.scales) == 50
    close(found.losses[1], jax.vmap(term(A[test], test))(fits.x), 1e-5)
    assert found.best == found.scales[found.losses.mean(0).argmin()] < found.scales[0]


@pytest.mark.slow
def test_the_losses_have_derivatives_under_jit():
    @jax.jit
    def total(weights):
        result = jf.cv(smooth.LeastSquares(A, b, intercept=True), lambda s: L1(s * weights), SCALES)
        return result.losses.sum()

    weights, direction = np.linspace(0.5, 1, 8), np.cos(np.arange(8.0))
    close(jax.grad(total)(weights) @ direction, slope(total, weights, direction), 1e-6)


@pytest.mark.parametrize("make", [smooth.Logistic, smooth.Multinomial])
def test_a_count_of_folds_shares_out_each_class(make):
    labels = np.minimum(CLASSES, 1 + (make is smooth.Multinomial))
    folds = np.asarray(_dealt(make(A, labels), jnp.ones(60), 7))
    table = np.array([np.bincount(folds[labels == k], minlength=7) for k in set(labels)])
    assert np.ptp(table, axis=1).max() == 1 == np.ptp(table.sum(0))
    padded = make(np.r_[A, A], np.r_[labels, labels])
    close(_dealt(padded, 1.0 * (np.arange(120) < 60), 7)[:60], folds)


@pytest.mark.slow
def test_a_fold_that_fails_is_reported_and_leaves_the_choice_to_the_others():
    term = smooth.Logistic(A, np.arange(60) == 0, intercept=True)  # One fold has one class.
    with pytest.warns(jf.ConvergenceWarning, match="UNBOUNDED"):
        found = jf.cv(term, L1(1.0), SCALES[::-1], folds=FOLDS)
    assert not found.converged and found.solution.converged and np.isnan(found.losses[0]).all()
    assert found.best == SCALES[::-1][found.losses[1:].mean(0).argmin()]


@pytest.mark.slow
def test_the_folds_share_the_matrix():
    def memory(folds):
        losses = lambda A, b: jf.cv(smooth.LeastSquares(A, b), L1(1.0), [0.1], folds=folds).losses
        compiled = jax.jit(losses).lower(np.ones((4000, 100)), np.ones(4000)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert memory(20) - memory(2) < 8 * 4000 * 100 / 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"folds": 61}, "only 60 rows"),
        ({"folds": 1}, "between 2"),
        ({"folds": FOLDS[1:]}, "each of the 60 rows"),
        ({"folds": 0 * FOLDS}, "two different"),
        ({"folds": np.where(FOLDS, FOLDS, np.nan)}, "none missing"),
        ({"term": smooth.LeastSquares(lambda x: x, b)}, "dense or sparse matrix"),
        ({"penalty": L1, "scales": None}, "`scales` is needed"),
        ({"penalty": prox.NonNegative(), "scales": None}, "no value to scale"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jf.cv(**{"term": smooth.LeastSquares(A, b), "penalty": L1(1.0), "scales": SCALES} | change)


@pytest.mark.slow
def test_a_path_of_a_function_of_the_scale():
    def penalty(s):
        return prox.Composed(L1(s), jnp.diff) + prox.L1Ball(1 / s) + prox.SquaredL2(0.1)

    found = jf.path(smooth.LeastSquares(A, b, intercept=True), penalty, [1.0, 0.5, 0.1])
    for scale, coef in zip([1.0, 0.5, 0.1], found.x.coef, strict=True):
        x, level = cp.Variable(8), cp.Variable()
        cost = cp.sum_squares(A @ x + level - b) / 120 + 0.05 * cp.sum_squares(x)
        clarabel(cost + scale * cp.norm1(cp.diff(x)), [cp.norm1(x) <= 1 / scale])
        close(coef, x.value, 1e-5)


def test_a_function_of_the_scale_is_read_anew_at_each_call(compilations):
    def fit(top):
        return jf.path(
            smooth.LeastSquares(np.eye(2), [6.0, -6], reduction="sum"),
            lambda s: prox.Box(-s * top, s),
            [1.0, 2.0],
            shortcuts=False,
        ).x

    close(fit(np.array([1.0, 1])), [[1, -1], [2, -2]])
    compilations.clear()
    close(fit(np.array([1.0, 2])), [[1, -2], [2, -4]])
    assert not compilations


PREDICTIONS = {
    "LeastSquares": (smooth.LeastSquares, b, lambda z: z),
    "Logistic": (smooth.Logistic, b > 5, expit),
    "Poisson": (smooth.Poisson, COUNTS, np.exp),
    "softplus": (
        lambda *a, **k: smooth.Poisson(*a, link="softplus", **k),
        COUNTS,
        lambda z: np.logaddexp(0, z),
    ),
    "Gamma": (smooth.Gamma, 1 + COUNTS, np.exp),
    "Tweedie": (lambda *a, **k: smooth.Tweedie(*a, 1.5, **k), COUNTS, np.exp),
    "NegativeBinomial": (lambda *a, **k: smooth.NegativeBinomial(*a, 2.0, **k), COUNTS, np.exp),
    "Multinomial": (smooth.Multinomial, CLASSES, lambda z: softmax(z, -1)),
}


@pytest.mark.parametrize("name", PREDICTIONS)
def test_predictions(name):
    make, y, mean = PREDICTIONS[name]
    outputs = (3,) * (name == "Multinomial")
    x = smooth.Coefficients(
        np.cos(np.arange(8.0 * (outputs or [1])[0])).reshape(8, *outputs), np.ones(outputs)
    )
    z, term = A @ x.coef + 1, make(A, y, offset=OFFSET, intercept=True)
    close(term.predict(x), mean((z.T + OFFSET).T))
    close(term.predict(x, scipy.sparse.csr_array(A[:5])), mean(z[:5]))
    close(term.predict(x, A[:5].tolist(), 2.0), mean(z[:5] + 2))
    with pytest.raises(ValueError, match="`x` has shape"):
        term.predict(x, A[:, 1:])


def test_cox_predicts_the_relative_hazard():
    close(smooth.Cox(A, np.arange(60), b > 5).predict(np.ones(8) / 9), np.exp(A.sum(1) / 9))


@pytest.mark.parametrize("name", PREDICTIONS)
@pytest.mark.slow_except("Logistic")
def test_an_intercept_needs_no_solve_for_lambda_max(name):
    make, y, _ = PREDICTIONS[name]
    options = {"offset": OFFSET} if name in ("LeastSquares", "Poisson") else {}
    term = make(A, y, sample_weight=2 + OFFSET, intercept=True, **options)
    assert "while" not in str(jax.make_jaxpr(jf.lambda_max)(term))
    null = jf.solve(term, L1(np.inf), shortcuts=False).x
    close(jf.lambda_max(term), np.abs(jax.grad(term)(null).coef).max(), 1e-8)


SUMS = {
    "sparse groups": (
        prox.GroupL2(0.7, GROUPS) + L1(0.3),
        lambda x: 0.7 * cp.sum(cp.norm(cp.reshape(x, (4, 2), "C"), axis=1)) + 0.3 * cp.norm1(x),
        [],
    ),
    "positive": (
        L1(2.0) + prox.NonNegative() + prox.SquaredL2(5.0),
        lambda x: 2 * cp.norm1(x),
        [1],
    ),
}


@pytest.mark.parametrize("name", SUMS)
def test_lambda_max_of_a_sum_is_its_dual_norm(name):
    (penalty, norm, cone), x = SUMS[name], cp.Variable(8)
    top = lambda b: jf.lambda_max(smooth.LeastSquares(A, b, intercept=True), penalty)
    right = -clarabel((b.mean() - b) @ A / 60 @ x, [norm(x) <= 1, *(x >= 0 for _ in cone)])
    close(top(b), right, 1e-8)
    close(jax.grad(top)(b) @ OFFSET, slope(top, b, OFFSET), 1e-6)
