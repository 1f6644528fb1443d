"""Inputs on which a small gradient says little, each with its answer from elsewhere.

They are in float32 unless they say otherwise.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from common import close, quietly, status_of
from optional import needs, sm

import jaxfista as jf
from jaxfista import Status, prox, smooth

pytestmark = [pytest.mark.x64, pytest.mark.usefixtures("lenient")]
rng, f32 = np.random.default_rng, np.float32


def error(x, right):
    return np.linalg.norm(np.float64(x) - right) / np.linalg.norm(right)


def spectra(seed):
    """Sixty channels of a few broad peaks: neighbours are correlated to six digits."""
    random, channels = rng(seed), np.linspace(0, 1, 60)
    peaks = np.exp(-((channels - np.linspace(0, 1, 9)[:, None]) ** 2) / 0.1)
    amounts = random.standard_normal((150, 9)) + 3 * random.standard_normal((150, 1))
    X = amounts @ peaks + 1e-3 * random.standard_normal((150, 60))
    X, y = (X - X.mean(0)) / X.std(0), amounts[:, 2] - amounts[:, 5] + random.normal(0, 0.1, 150)
    return f32(X), f32(y - y.mean())


def lars(A, b, weight):
    path = needs("sklearn.linear_model").lars_path
    # It takes a weight below 1e-7 for zero.
    A, b = np.float64(A), 1e4 * np.float64(b)
    return path(A, b, method="lasso", alpha_min=1e4 * float(weight), max_iter=5000)[2][:, -1] / 1e4


@pytest.mark.slow_except("True")
@pytest.mark.parametrize("shortcuts", [True, False])
def test_a_lasso_on_spectra_has_the_right_columns_and_exact_zeros(shortcuts):
    for seed in range(3):
        X, y = spectra(seed)
        for share in (0.1, 0.01, 0.003):
            weight = f32(share * np.abs(y @ X).max() / len(y))
            sol = jf.solve(smooth.LeastSquares(X, y), prox.L1(weight), shortcuts=shortcuts)
            x, right = np.abs(sol.x), lars(X, y, weight)
            assert error(sol.x, right) < 0.01
            assert not np.any((x > 0) & (x < 1e-6 * x.max()))


@pytest.mark.slow
def test_steps_of_ones_own_are_converged_only_near_the_minimiser():
    X, y = spectra(0)
    h, weight = smooth.LeastSquares(X, y), f32(0.01 * np.abs(y @ X).max() / len(y))
    right, l1 = lars(X, y, weight), prox.L1(weight)

    def step(state, _):
        state = jf.step(h, l1, state)
        return state, (state.x, state.converged)

    xs, converged = jax.lax.scan(step, jf.init(h, l1), length=4000)[1]
    errors = np.array([error(x, right) for x in np.asarray(xs)])
    assert errors[1000] > 0.01 and np.all(errors[np.asarray(converged)] < 0.01)
    assert jf.step(h, l1, jf.init(h, l1, f32(right))).converged


@pytest.mark.slow
@pytest.mark.parametrize("constant", [0, 1, 1e4])
def test_a_constant_does_not_hide_a_weak_penalty(constant):
    A = f32(rng(0).standard_normal((30, 60)))
    b = A[:, :4] @ f32([3, -2, 1.5, 1])
    h = smooth.Function(lambda x, c: jnp.mean((A @ x - b) ** 2) / 2 + c, f32(constant))
    assert error(jf.solve(h, prox.L1(1e-5), np.zeros(60, f32)).x, lars(A, b, 1e-5)) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_two_decays_reach_the_certified_minimum(dtype):
    """NIST's MGH17 (Osborne, 1972), from its second start."""
    y = [844, 908, 932, 936, 925, 908, 881, 850, 818, 784, 751, 718, 685, 658, 628, 603, 580]
    y += [558, 538, 522, 506, 490, 478, 467, 457, 448, 438, 431, 424, 420, 414, 411, 406]
    t, y = np.arange(0, 330, 10, dtype), np.array(y, dtype) / 1000
    h = lambda p: jnp.sum((p[0] + p[1] * jnp.exp(-t * p[3]) + p[2] * jnp.exp(-t * p[4]) - y) ** 2)
    box = prox.Box([0, 0, -10, 0, 0], [10, 10, 0, 1, 1])
    sol = jf.solve(h, box, np.array([0.5, 1.5, -1, 0.01, 0.02], dtype), convex=False)
    close(sol.value / 5.4648946975e-5, 1, 1e-3)
    assert sol.iterations < 1000


@pytest.mark.slow
def test_equal_columns_of_an_operator_all_have_curvature():
    random, weight = rng(2), 0.1 / 40**0.5
    M = random.standard_normal((40, 3)) @ random.standard_normal((3, 40))
    M = f32(M + (random.random(M.shape) < 0.05) * random.uniform(-20, 20, M.shape))
    h = smooth.LeastSquares(lambda parts: parts[0] + parts[1], M, reduction="sum")
    sol = jf.solve(h, (prox.Nuclear(0.1), prox.L1(weight)), (0 * M, 0 * M))
    L = ahead = np.zeros(M.shape)
    for k in range(1000):
        U, values, V = np.linalg.svd(ahead + np.clip(M - ahead, -weight, weight))
        new = U * np.maximum(values - 0.1, 0) @ V
        L, ahead = new, new + k / (k + 3) * (new - L)
    assert error(sol.x[0], L) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("start", [[0.1, 0.1, 0.1], [2.0, 0.0, 2.0], [0.0, 0.0, 0.0]])
@pytest.mark.parametrize("side", [1, -1])
def test_no_entry_rests_on_a_maximum_at_its_bound(start, side):
    half = prox.Box(*np.sort([0, side * np.inf]))
    wells = lambda x: jnp.sum((x**2 - 4) ** 2)
    close(jf.solve(wells, half, side * np.array(start), convex=False).x, np.full(3, 2 * side))


@pytest.mark.slow
def test_a_saddle_is_left_along_its_negative_curvature():
    h = lambda x: (x[0] + x[1]) ** 2 + ((x[0] - x[1]) ** 2 - 1) ** 2
    close(np.abs(jf.solve(h, x0=f32([1, 1]), convex=False).x), [0.5, 0.5], 1e-4)


def covariance(seed, size):
    """That of variables in units from 0.01 to 100, most of which a few factors explain."""
    random = rng(seed)
    X = random.standard_normal((300, 3)) @ random.standard_normal((3, size))
    X += 10 ** random.uniform(-1.5, 0, size) * random.standard_normal(X.shape)
    return np.cov((X * 10 ** random.uniform(-2, 2, size)).T)


def precision_by_admm(S, weights):
    """Return it in the units of the correlations, and those units."""
    units = np.sqrt(np.outer(np.diag(S), np.diag(S)))
    S, weights, Z, U, rho = S / units, weights / units, np.eye(len(S)), 0 * S, 0.1
    for k in range(100_000):
        values, Q = np.linalg.eigh(rho * (Z - U) - S)
        X, before = Q * ((values + np.sqrt(values**2 + 4 * rho)) / 2 / rho) @ Q.T, Z
        U = np.clip(V := X + U, -weights / rho, weights / rho)
        Z = V - U
        gap, change = np.abs(X - Z).max() / np.abs(Z).max(), rho * np.abs(Z - before).max()
        if max(gap, change) < 1e-11:
            return Z, units
        if k % 20 == 0 and k < 5000:
            factor = np.clip((gap / change) ** 0.5, 0.5, 2)
            rho, U = rho * factor, U / factor
    pytest.fail("The reference did not converge.")


@pytest.mark.slow
@pytest.mark.parametrize("size", [10, 24])
def test_a_graphical_lasso_in_raw_units(size):
    for seed in range(3):
        S, weights = f32(covariance(seed, size)), f32(0.01 * (1 - np.eye(size)))
        right, units = precision_by_admm(np.float64(S), weights)
        assert error(jf.solve(smooth.LogDet(S), prox.L1(weights)).x * units, right) < 0.01


@pytest.mark.slow
def test_a_graphical_lasso_with_a_column_of_totals_in_float64():
    X, weights = 100 * rng(0).standard_normal((200, 9)), 0.1 * (1 - np.eye(10))
    S = np.cov(np.c_[X, X.sum(1)].T)
    right, units = precision_by_admm(S, weights)
    assert error(jf.solve(smooth.LogDet(S), prox.L1(weights)).x * units, right) < 1e-5


@pytest.mark.slow
def test_a_cox_model_whose_covariate_nearly_orders_the_events():
    t = np.arange(100.0)
    a = t + rng(0).standard_normal(100) / 2
    loss = lambda b: np.sum(np.logaddexp.accumulate(b * a[::-1]) - b * a[::-1])
    sol = jf.solve(smooth.Cox(a[:, None], t, np.ones(100, bool)))
    close(sol.x[0], scipy.optimize.minimize_scalar(loss, (-1, -2), tol=1e-12).x, 1e-6)
    assert sol.iterations < 100


@pytest.mark.slow
def test_a_cox_model_on_closely_matched_sets():
    random, sets = rng(1), np.arange(160) // 4
    within = random.standard_normal((160, 2)) * [0.1, 1]
    X = f32(within + random.uniform(30, 85, 40)[sets, None] * [1, 0])
    t, event = random.exponential(np.exp(-X @ [0.08, 0.5])), random.random(160) < 0.7
    right = sm.PHReg(t, within, 1.0 * event, strata=sets).fit().params
    assert error(jf.solve(smooth.Cox(X, t, f32(event), strata=sets)).x, right) < 0.01


def rare_category(dtype, reference):
    """All four rows of one category are positive. It has a column, or is the one that has none."""
    random = rng(0)
    A, y, rare = random.standard_normal((40, 4)), random.random(40) < 0.5, np.arange(40) < 4
    A[:, 2], A[:, 3], y[rare] = rare ^ reference, 1, True
    return A.astype(dtype), y.astype(dtype)


def logistic(x, A, y):
    return jnp.mean(jax.nn.softplus((1 - 2 * y) * (A @ x)))


def constant_column(dtype):
    X = rng(1).standard_normal((100, 12))
    X[:, 3] = 7
    return smooth.LogDet(np.cov(X.T).astype(dtype)), prox.L1(0.1 * (1 - np.eye(12)))


WITHOUT_MINIMISER = {
    "a rare category": lambda dtype: (smooth.Logistic(*rare_category(dtype, False)),),
    "the reference category": lambda dtype: (smooth.Logistic(*rare_category(dtype, True)),),
    "an unpenalised category": lambda dtype: (
        smooth.Logistic(*rare_category(dtype, False)),
        prox.L1([0.01, 0.01, 0, 0]),
    ),
    "a function": lambda dtype: (
        smooth.Function(logistic, *rare_category(dtype, True)),
        None,
        np.zeros(4, dtype),
    ),
    "a category with no counts": lambda dtype: (
        smooth.Poisson((data := rare_category(dtype, False))[0], 3 * (1 - data[1])),
    ),
    "a class with its own category": lambda dtype: (
        smooth.Multinomial(
            rare_category(dtype, False)[0], (np.arange(40) >= 4) * np.arange(40) % 3
        ),
    ),
    "one arm that dies first": lambda dtype: (
        smooth.Cox((np.arange(20)[:, None] < 10).astype(dtype), np.arange(20), np.ones(20, dtype)),
    ),
    "a constant column": constant_column,
    "a singular covariance": lambda dtype: (
        smooth.LogDet(np.cov(rng(0).standard_normal((8, 5))).astype(dtype)),
    ),
}


@pytest.mark.slow_except("a rare category-float32")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", WITHOUT_MINIMISER)
def test_no_minimiser_is_reported(name, dtype):
    assert status_of(quietly(jf.solve, *WITHOUT_MINIMISER[name](dtype))) == Status.UNBOUNDED


def along_the_ones(seed, tied):
    """Equal coefficients leave so many rows at zero, and take all the others below it."""
    A = np.round(8 * (random := rng(seed)).standard_normal((60, 6))) / 8
    A[:tied, 0] -= A[:tied].sum(1)
    A[tied:] *= -np.sign(A[tied:].sum(1, keepdims=True))
    return A, (np.arange(60) < tied) & (random.random(60) < 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("term", [smooth.Logistic, smooth.Poisson])
def test_nor_is_there_one_where_a_penalty_on_dx_is_blind(term, dtype):
    def solve(A, y, weak):
        fused = prox.Composed(prox.L1(0.02), jnp.diff) + prox.L1(np.asarray(weak, dtype))
        return status_of(quietly(jf.solve, term(A.astype(dtype), y.astype(dtype)), fused))

    found = [solve(*along_the_ones(seed, 40), 0) for seed in range(20)]
    assert Status.CONVERGED not in found and found.count(Status.UNBOUNDED) >= 16
    for seed in range(20):
        assert solve(*along_the_ones(seed, 0), 0) != Status.CONVERGED, seed
        assert solve(*along_the_ones(seed, 40), 1e-3) == Status.CONVERGED, seed
        assert solve(*along_the_ones(seed, 40), 1e-7) != Status.UNBOUNDED, seed
        A, y = along_the_ones(seed, 40)
        A[0, 0], y[0] = A[0, 0] + 1e-3, False  # One row barely objects.
        assert solve(A, y, 0) != Status.UNBOUNDED, seed


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_precision_that_runs_off_beside_a_penalty_on_dx_does_not_converge(dtype):
    penalty = prox.Composed(prox.L1(0.1), lambda X: jnp.diff(jnp.diag(X)))
    for seed in range(4):
        X = rng(seed).standard_normal((5, 6))
        h = smooth.LogDet(np.cov((X - X.mean(1, keepdims=True)).T).astype(dtype))
        assert not quietly(jf.solve, h, penalty, max_iter=2000).converged, seed


@pytest.mark.slow
def test_a_singular_covariance_has_no_minimiser_however_it_rounds():
    status = jax.jit(lambda S: jf.solve(smooth.LogDet(S)).status)
    for seed in range(30):
        S = np.cov(rng(seed).standard_normal((8, 5 + seed % 3)), dtype="f4")
        assert status(S) == Status.UNBOUNDED.value, seed
        assert status(S + np.eye(8, dtype="f4") / 10_000) != Status.UNBOUNDED.value, seed


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_distant_minimiser_is_not_taken_for_none(dtype):
    for reference in (False, True):
        h = smooth.Logistic(*rare_category(dtype, reference))
        for weak in (1e-4, 1e-7, 1e-10):
            for penalty in (prox.L1(weak), prox.SquaredL2(weak), prox.Box(-1 / weak, 1 / weak)):
                assert status_of(quietly(jf.solve, h, penalty)) != Status.UNBOUNDED
            assert jf.solve(h, prox.L1(1e-3)).converged
    for start in (1e-12, 1500):
        sol = jf.solve(lambda x: x + 1 / x, prox.Box(1e-12, np.inf), np.array(start, dtype))
        close(sol.x, 1, 1e-5)


@pytest.mark.slow
def test_steps_that_run_off_never_converge():
    A = f32(rng(0).standard_normal((50, 10)))
    h = smooth.Logistic(A, A[:, 0] > 0)
    step = lambda state, _: (new := jf.step(h, None, state), new.converged)
    last, converged = jax.lax.scan(step, jf.init(h), length=5000)
    assert np.abs(last.x).max() > 100 and not converged.any()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_collinear_columns_converge_to_a_small_minimiser(dtype):
    for seed in range(5):
        random = rng(seed)
        A = np.c_[np.eye(4)[random.integers(4, size=2000)], np.ones(2000)].astype(dtype)
        y = random.poisson(2, 2000).astype(dtype)
        means = y @ A[:, :4] / A[:, :4].sum(0)
        for term, right in ((smooth.LeastSquares, means), (smooth.Poisson, np.log(means))):
            x = np.asarray(jf.solve(term(A, y)).x)
            close(x[:4] + x[4], right, 1e-4)
            assert np.abs(x).max() <= 10 * right.max()


@pytest.mark.slow_except("LeastSquares")
@pytest.mark.parametrize("name", ["LeastSquares", "Logistic", "function"])
def test_data_beyond_the_range_of_the_dtype_is_never_misjudged(name):
    A, y = rng(0).standard_normal((50, 5)), f32(rng(1).random(50) < 0.5)
    term = getattr(smooth, name, lambda A, y: smooth.Function(logistic, A, y))
    solve = lambda units: quietly(jf.solve, term(f32(A * units), y), x0=np.zeros(5, f32))
    for units in (1e-15, 1e15):
        assert error(units * np.float64(solve(units).x), solve(1).x) < 1e-4
    for units in (4e-21, 1e21, np.r_[1e-24, np.ones(4)]):
        if name == "function":
            assert not solve(units).converged
        else:
            with pytest.raises(ValueError, match="beyond the range of the dtype"):
                solve(units)


@pytest.mark.slow
def test_a_quadratic_whose_gradient_rounds_along_its_flat_direction():
    for seed in range(10):
        Q = np.linalg.qr(rng(seed).standard_normal((8, 8)))[0]
        P = f32(Q * np.geomspace(1, 2e-6, 8) @ Q.T)
        P, q = np.maximum(P, P.T), f32(P @ Q.sum(1))
        assert error(jf.solve(smooth.Quadratic(P, q)).x, np.linalg.solve(np.float64(P), -q)) < 0.01
