"""Quantiles, hinges, Cox's model and the graphical lasso, against other solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from common import clarabel, close, quietly, slope
from optional import cp, needs, sm

import jaxfista as jf
from jaxfista import Status, prox
from jaxfista.smooth import Cox, LogDet

pytestmark = pytest.mark.x64
RANDOM = np.random.default_rng(0)
A, OFFSET = RANDOM.standard_normal((80, 3)), RANDOM.standard_normal(80) / 3
TIME, EVENT = np.ceil(4 * RANDOM.exponential(np.exp(-A[:, 0]))), RANDOM.random(80) < 0.7
STRATA = RANDOM.choice(["north", "south"], 80)
ACCURACY = {"float64": 1e-5, "float32": 2e-3}


@pytest.mark.slow
@pytest.mark.parametrize(("model", "dtype"), [("quantile", "float32"), ("SVM", "float64")])
def test_a_drawn_loss_with_kinks(model, dtype, draws):
    for rng, record in draws("losses with kinks", dtype, 0.04, floor=1):
        X = np.c_[rng.standard_normal((60, 3)) * 10 ** rng.uniform(-1, 1, 3), np.ones(60)]
        y, x, c = (
            X[:, 0] / X[:, 0].std() + rng.standard_t(3, 60),
            cp.Variable(4),
            rng.uniform(0.1, 0.9),
        )
        if model == "quantile":
            penalty = prox.Composed(prox.Pinball(c), -X, y)
            cost = cp.sum(cp.maximum(c * (y - X @ x), (c - 1) * (y - X @ x)))
        else:
            D = np.sign(y)[:, None] * X
            penalty = prox.Composed(prox.Hinge(c), D) + prox.SquaredL2(1.0)
            cost = c * cp.sum(cp.pos(1 - D @ x)) + cp.sum_squares(x) / 2
        if record(sol := quietly(jf.solve, None, penalty, np.zeros(4, dtype))):
            least, x.value = clarabel(cost), np.float64(sol.x)
            close([cost.value, sol.value], [least, least], ACCURACY[dtype])


@pytest.mark.slow
def test_a_quantile_moves_with_the_points_that_it_passes_through():
    def fit(y):
        return jf.solve(None, prox.Composed(prox.Pinball(0.3), -A, y), np.zeros(3)).x

    x, change = jax.jvp(fit, (OFFSET,), (TIME,))
    touched = np.argsort(np.abs(OFFSET - A @ x))[:3]
    close(change, np.linalg.solve(A[touched], TIME[touched]), 1e-6)


def test_a_stall_points_to_the_terms_with_kinks():
    assert "Pinball" in Status.STALLED.message and "Hinge" in Status.STALLED.message


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_the_partial_likelihood_and_its_gradient(ties):
    model, x = sm.PHReg(TIME, A, EVENT, strata=STRATA, offset=OFFSET, ties=ties), np.ones(3)
    h = Cox(A, TIME, EVENT, ties=ties, strata=STRATA, offset=OFFSET)
    value, gradient = jax.jit(jax.value_and_grad(h))(x)
    close(-80 * np.append(gradient, value), np.append(model.score(x), model.loglike(x)), 1e-10)


def test_hazards_far_apart_neither_overflow_nor_vanish():
    z, time = np.float32([-900, 5, 6, 800, -300, 2]), np.arange(6, 0, -1)
    h = Cox(np.eye(6, dtype="float32"), time, np.ones(6), reduction="sum")
    value, gradient = jax.jit(jax.value_and_grad(h))(z)
    close(value, np.sum(np.logaddexp.accumulate(np.float64(z)) - z), 1e-5)
    close(gradient, [0, 0.2689, -0.2689, 2, -1, -1], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "dtype"), [(np.asarray, "float32"), (scipy.sparse.csr_array, "float64")]
)
def test_a_drawn_cox_model(form, dtype, draws):
    for rng, record in draws("Cox models", dtype, 0.03, floor=1):
        X = (A * 10 ** rng.uniform(-1, 1, 3) + rng.choice([0, 2000], 3)).astype(dtype)
        time = np.ceil(rng.choice([3, 1000]) * rng.exponential(np.exp(-A[:, 0])))
        event, used = rng.random(80) < rng.uniform(0.4, 1), rng.random(80) < 0.9
        given = np.where(used, time, np.nan), event.astype(dtype)
        h = Cox(form(X), *given, strata=STRATA, sample_weight=used)
        if record(sol := quietly(jf.solve, h)):
            centred = np.float64(X) - X[0]
            model = sm.PHReg(
                time[used], centred[used], event[used], strata=STRATA[used], ties="efron"
            )
            close(sol.x * X.std(0), model.fit(tol=1e-12).params * X.std(0), ACCURACY[dtype])


@pytest.mark.slow
def test_a_wide_cox_model_and_its_derivative_in_the_weights():
    X, weights = np.c_[A, RANDOM.standard_normal((80, 600))], RANDOM.integers(1, 4, 80)
    h = lambda weights: Cox(X, TIME, EVENT, ties="breslow", sample_weight=weights)
    repeated = (np.repeat(a, weights, axis=0) for a in (TIME, X, EVENT))
    score = sm.PHReg(*repeated, ties="breslow").score
    top = np.abs(score(np.zeros(603))).max() / weights.sum()
    close(jax.jit(jf.lambda_max)(h(weights)), top)

    fit = lambda weights: jf.solve(h(weights), prox.L1(top / 2)).x
    both = jax.jit(lambda weights: jax.jvp(fit, (weights,), (OFFSET,)))
    x, change = both(1.0 * weights)
    close(x, prox.L1(top / 2).prox(x + score(np.asarray(x)) / weights.sum(), 1.0))
    close(change, slope(lambda w: both(w)[0], 1.0 * weights, OFFSET, 1e-5), 1e-6)
    assert np.count_nonzero(x) > 1


@pytest.mark.slow
def test_invalid_survival_data():
    for time, event, name in [(-TIME, EVENT, "`time`"), (TIME, 0 * TIME, "`event`")]:
        with pytest.raises(ValueError, match=name):
            jf.init(Cox(A, time, event))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_drawn_graphical_lasso(dtype, draws):
    covariance = needs("sklearn.covariance")
    for rng, record in draws("graphical lassos", dtype, 0.03, floor=1):
        X = rng.standard_normal((rng.choice([6, 100]), 8))
        S, weight = np.corrcoef((X + rng.random() * np.roll(X, 1, 1)).T), rng.uniform(0.05, 0.5)
        units = np.outer(*2 * [10 ** (rng.choice([0, 2]) * rng.uniform(-1, 1, 8))])
        penalty = prox.L1(weight * units * (1 - np.eye(8)))
        if record(sol := quietly(jf.solve, LogDet((S * units).astype(dtype)), penalty)):
            right = covariance.graphical_lasso(S, weight, tol=1e-10, enet_tol=1e-12, max_iter=1000)[
                1
            ]
            close(np.float64(sol.x) * units, right, ACCURACY[dtype])
    singular = LogDet(np.cov(X[:4].T).astype(dtype))
    assert not quietly(jf.solve, singular, prox.L1(np.zeros((8, 8)))).converged


@pytest.mark.slow
def test_the_derivative_of_a_precision_matrix():
    S, direction = np.cov(A.T) + 0.3, np.cov(A[:9].T)
    fit = lambda S: jf.solve(LogDet(S), prox.L1(0.25 * (1 - np.eye(3)))).x
    both = jax.jit(lambda S: jax.jvp(fit, (S,), (direction,)))
    close(both(S)[1], slope(lambda S: both(S)[0], S, direction, 1e-5), 1e-6)


def test_a_precision_matrix_is_symmetric_and_definite():
    assert np.isnan(LogDet(np.eye(2))(-jnp.eye(2)))
    with pytest.raises(ValueError, match="symmetric"):
        jf.init(LogDet(np.eye(2)), prox.L1(np.tri(2)))
