"""Whole models, against scikit-learn and cvxpy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from common import clarabel, close, lasso
from optional import Optional, cp

import jaxfista as jf
from jaxfista import prox, smooth

datasets, linear_model = Optional("sklearn.datasets"), Optional("sklearn.linear_model")
pytestmark = pytest.mark.x64
RANDOM = np.random.default_rng(0)
A = RANDOM.standard_normal((60, 8)) * (RANDOM.random((60, 8)) < 0.6) + np.eye(8)[0] * 5
Z = (A - A.mean(0)) @ RANDOM.standard_normal((8, 3)) / 2 + RANDOM.standard_normal((60, 3)) + 0.5
y, S, GROUPS = Z[:, 0], RANDOM.random(60) + 0.1, np.array([0, 1, 2, 0, 0, 1, 3, 2])
COUNTS, ONE_HOT = RANDOM.poisson(np.exp(y / 2)), np.eye(3)[Z.argmax(1)]


def squares(z):
    return (z - y) ** 2 / 2


def l1(x):
    return 0.05 * cp.sum(cp.abs(x))


# The term, its targets and its loss in cvxpy; then the penalty in both forms.
MODELS = {
    "lasso": (smooth.LeastSquares, y, squares, prox.L1(0.05), l1),
    "elastic net": (
        smooth.LeastSquares,
        y,
        squares,
        prox.L1(0.05) + prox.SquaredL2(0.2),
        lambda x: l1(x) + 0.1 * cp.sum_squares(x),
    ),
    "multi-task": (
        smooth.LeastSquares,
        Z,
        lambda z: cp.sum((z - Z) ** 2, axis=1) / 2,
        prox.GroupL2(0.3),
        lambda x: 0.3 * cp.sum(cp.norm(x, axis=1)),
    ),
    "group": (
        smooth.LeastSquares,
        y,
        squares,
        prox.GroupL2(0.2, GROUPS),
        lambda x: 0.2 * sum(cp.norm(x[g == GROUPS]) for g in range(4)),
    ),
    "logistic": (
        smooth.Logistic,
        y > 0,
        lambda z: cp.logistic(cp.multiply(-np.sign(y), z)),
        prox.L1(0.05),
        l1,
    ),
    "multinomial": (
        smooth.Multinomial,
        ONE_HOT,
        lambda z: cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(ONE_HOT, z), axis=1),
        prox.L1(0.05),
        l1,
    ),
    "poisson": (
        smooth.Poisson,
        COUNTS,
        lambda z: cp.exp(z) - cp.multiply(COUNTS, z),
        prox.L1(0.05),
        l1,
    ),
    "huber": (smooth.Huber, y, lambda z: cp.huber(z - y) / 2, prox.L1(0.05), l1),
}


@pytest.mark.slow_except("lasso-True")
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_agrees_with_cvxpy(name, intercept):
    term, target, loss, penalty, in_cvxpy = MODELS[name]
    matrix = scipy.sparse.csc_array(A) if name in ("elastic net", "logistic", "multi-task") else A
    h = term(matrix, target, sample_weight=S, intercept=intercept)
    sol = jf.solve(h, penalty)
    x = cp.Variable((8 + intercept, *target.shape[1:]))
    design = np.c_[A, np.ones(60)] if intercept else A
    best = clarabel(S @ loss(design @ x) / S.sum() + in_cvxpy(x[:8]))
    close(sol.value, best, 1e-7)
    objective = jax.jit(lambda x: h(x) + penalty.value(x.coef if intercept else x))
    close(objective(sol.x), best, 1e-7)
    assert sol.iterations < 500

    if term in (smooth.LeastSquares, smooth.Logistic):
        gap = jax.jit(lambda x: jf.duality_gap(h, penalty, x))
        off = jax.tree.map(lambda a: 0.9 * a, sol.x)
        assert gap(sol.x) < 1e-9 and 0 < objective(off) - best <= gap(off) < sol.value


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [1.0, 0.1, 0.001])
def test_agrees_with_scikit_learn_on_diabetes(alpha):
    X, target = datasets.load_diabetes(return_X_y=True)
    theirs = linear_model.Lasso(alpha, tol=1e-14, max_iter=10**6).fit(X, target)
    ours = jf.solve(smooth.LeastSquares(X, target, intercept=True), prox.L1(alpha)).x
    close(ours.coef, theirs.coef_, 1e-7)
    close(ours.intercept, theirs.intercept_)


@pytest.mark.slow
def test_a_path_agrees_with_scikit_learn_and_has_derivatives():
    X, target, _ = lasso(30, 12)
    h = smooth.LeastSquares(X, target)
    scales = jf.lambda_max(h) * np.geomspace(1.001, 0.01, 12)
    sol = jf.path(h, prox.L1(1.0), scales)
    close(
        sol.x, linear_model.lasso_path(X, target, alphas=np.asarray(scales), tol=1e-14)[1].T, 1e-7
    )
    by_scale = jax.grad(lambda scales: jnp.sum(jf.path(h, prox.L1(1.0), scales).value))(scales)
    close(by_scale, np.abs(sol.x).sum(1))


@pytest.mark.slow
def test_a_path_scales_no_constraint_and_survives_a_bad_scale():
    h = smooth.LeastSquares(np.eye(3), [4.0, 0, -4], reduction="sum")
    penalty = prox.TotalVariation(1.0) + prox.Box(-2.5, 2.5)
    sol = jax.jit(lambda scales: jf.path(h, penalty, scales))(jnp.array([3.0, -1, 0]))
    assert sol.converged.tolist() == [True, False, True]
    close(sol.x[::2], [[1, 0, -1], [2.5, 0, -2.5]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("h", "penalty"),
    [
        (smooth.Logistic(A, y > 0, intercept=True), prox.GroupL2(1.0, GROUPS)),
        (smooth.LeastSquares(A, y), prox.L1(np.arange(8.0))),
        (smooth.LeastSquares(A, y), prox.SortedL1(np.linspace(2, 1, 8))),
        (smooth.LeastSquares(A, Z), prox.Nuclear(1.0)),
    ],
    ids=["intercept", "a free entry", "SLOPE", "nuclear"],
)
def test_lambda_max_is_where_the_model_empties(h, penalty):
    x = jf.path(h, penalty, jf.lambda_max(h, penalty) * np.array([1.001, 0.999])).x
    above, below = (penalty.value(coef) for coef in getattr(x, "coef", x))
    assert above == 0 < below


@pytest.mark.slow
def test_a_log_barrier_survives_leaving_its_domain():
    cost = np.geomspace(1, 1e4, 5)
    h = lambda x: cost @ x - jnp.sum(jnp.log(x))
    close(jf.solve(h, x0=np.full(5, 100.0)).x * cost, np.ones(5))


@pytest.mark.slow
def test_poisson_with_an_identity_link():
    design, x = np.abs(A), cp.Variable(8)
    sol = jf.solve(smooth.Poisson(design, COUNTS, link="identity"), prox.NonNegative())
    close(
        sol.value, clarabel((cp.sum(design @ x) - COUNTS @ cp.log(design @ x)) / 60, [x >= 0]), 1e-7
    )


def psnr(image, truth):
    return -10 * np.log10(np.mean(np.abs(np.asarray(image) - truth) ** 2))


@pytest.mark.slow
def test_deblurring_a_photograph_in_float32(lenient):
    photo = (datasets.load_sample_image("china.jpg") / 255).astype("float32")
    rows, columns = np.fft.fftfreq(photo.shape[0]), np.fft.rfftfreq(photo.shape[1])
    response = np.exp(-40 * (rows[:, None] ** 2 + columns**2))[..., None].astype("float32")
    blur = lambda x: jnp.fft.irfft2(response * jnp.fft.rfft2(x, axes=(0, 1)), axes=(0, 1))
    seen = blur(photo) + 0.005 * np.random.default_rng(1).standard_normal(photo.shape).astype(
        "float32"
    )
    penalty = prox.Box(0, 1) + prox.SquaredL2(5e-3)
    sol = jf.solve(smooth.LeastSquares(blur, seen, reduction="sum"), penalty, seen, tol=0.02)
    assert sol.x.dtype == np.float32 and psnr(sol.x, photo) > psnr(seen, photo) + 1


@pytest.mark.slow
def test_complex_recovery_from_a_subsampled_fft():
    random = np.random.default_rng(1)
    truth = (
        random.standard_normal((32, 32, 2)) @ [1, 1j] * (random.random((32, 32)) < 0.05)
    ).astype("complex64")
    kept = np.flatnonzero(random.random(32 * 32) < 0.35)
    sample = lambda x: jnp.fft.fft2(x, norm="ortho").ravel()[kept]
    h = smooth.LeastSquares(sample, sample(truth), reduction="sum")
    sol = jf.solve(h, prox.L1(2e-3), np.zeros_like(truth))
    zero_filled = jax.linear_transpose(sample, truth)(sample(truth).conj())[0].conj()
    assert sol.x.dtype == np.complex64 and psnr(sol.x, truth) > psnr(zero_filled, truth) + 30
