"""Kinked losses on raw columns, sets that cannot be met, multipliers and cones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import as_term, clarabel, close, lasso, quietly, slope, status_of
from optional import Optional, cp, sm
from scipy import optimize

import jaxfista as jf
from jaxfista import Status, prox, smooth
from jaxfista.prox import L1, Box, Composed, NonNegative, SecondOrderCone

datasets = Optional("sklearn.datasets")
pytestmark = pytest.mark.x64
A, B, _ = lasso(40, 12)
ROWS = np.random.default_rng(0).standard_normal((6, 12))
STEPS = np.diff(np.eye(12), axis=0)


def rents():
    rng = np.random.default_rng(3)
    area, year = rng.integers(20, 160, 3000), rng.integers(1918, 1998, 3000)
    rent = 4 * area + 0.04 * (year - 1930) ** 2 + area * rng.standard_normal(3000)
    return np.c_[np.ones(3000), area, year], rent


def incomes():
    rng = np.random.default_rng(4)
    plain = rng.standard_normal((200, 3))
    raw = plain * [5, 1e4, 1] + [2010, 5e4, 0]
    return np.c_[np.ones(200), raw], plain @ [1, -2, 0.5] + rng.standard_normal(200)


def investments():
    firms = sm.datasets.grunfeld.load_pandas().data
    return np.c_[np.ones(len(firms)), firms[["value", "capital", "year"]]], firms.invest.to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "share", "dtype"),
    [(rents, 0.3, "float32"), (incomes, 0.9, "float64"), (investments, 0.5, "float32")],
)
def test_a_quantile_regression_on_calendar_years(data, share, dtype):
    X, y = (a.astype(dtype) for a in data())
    sol = jf.solve(None, Composed(prox.Pinball(share), -X, y), 0 * X[0])
    basis = np.linalg.qr(np.float64(X))[0]
    found = optimize.linprog(-y, A_eq=basis.T, b_eq=0 * X[0], bounds=(share - 1, share))
    best = np.linalg.lstsq(np.float64(X), -basis @ found.eqlin.marginals)[0]
    np.testing.assert_allclose(sol.x[1:], best[1:], rtol=0.01)


def machine(margins):
    ridge = np.r_[np.ones(margins.shape[1] - 1), 0].astype(margins.dtype)
    penalty = Composed(prox.Hinge(), margins) + prox.SquaredL2(ridge)
    return quietly(jf.solve, None, penalty, 0 * ridge)


@pytest.mark.slow
def test_a_support_vector_machine_on_raw_columns():
    X, labels = datasets.load_breast_cancer(return_X_y=True)
    margins, w = np.where(labels, 1, -1)[:, None] * np.c_[X, np.ones(len(X))], cp.Variable(31)
    cost = cp.sum(cp.pos(1 - margins @ w)) + cp.sum_squares(w[:-1]) / 2
    least, sol = clarabel(cost), machine(np.float32(margins))
    w.value = np.float64(sol.x)
    assert sol.converged and cost.value < 1.001 * least


@pytest.mark.slow
def test_a_feature_that_all_rows_share_is_an_intercept():
    for shared in (9, 999, 99_999):
        sol = machine(np.float32([[-1, -shared, -1], [2, shared, 1]]))
        assert sol.converged or shared > 999
        assert not sol.converged or abs(sol.x[0] - 1) < 0.01


@pytest.mark.slow
def test_a_long_convex_regression_in_float32():
    t = np.linspace(-1, 1, 1000)
    y = np.float32(np.exp(2 * t) + 0.1 * np.random.default_rng(1).standard_normal(1000))
    bends = np.c_[t**0, -(t**0), t, -t, np.maximum(t[:, None] - t[None, 1:-1], 0)]
    convex = Composed(NonNegative(), lambda x: jnp.diff(x, 2))
    sol = jf.solve(smooth.LeastSquares(lambda x: x, y), convex, y)
    close(sol.x, bends @ optimize.nnls(bends, y, maxiter=50_000)[0], 1e-3)


@pytest.mark.slow
def test_counts_from_an_image_with_a_dark_background():
    places = np.linspace(-1, 1, 32)
    radii = np.hypot(places[:, None], 1.3 * places[None])
    image = np.select([radii < 0.3, radii < 0.7, radii < 0.8], [0, 20, 100])
    K = np.float32(sum(np.eye(32, k=k) / 2 ** abs(k) for k in range(-2, 3)) / 2.5)
    counts = np.float32(np.random.default_rng(0).poisson(K @ image @ K + 0.01))
    h = smooth.Poisson(lambda x: K @ x @ K, counts, link="identity", offset=0.01, reduction="sum")
    sol = jf.solve(h, prox.TotalVariation(0.05) + NonNegative(), np.full_like(K, counts.mean()))

    x = cp.Variable((32, 32), nonneg=True)
    edges = cp.vstack([cp.diff(x), 0 * x[:1]]), cp.hstack([cp.diff(x, axis=1), 0 * x[:, :1]])
    variation = cp.sum(cp.norm(cp.vstack([cp.vec(own, "C") for own in edges]), axis=0))
    cost = cp.sum(cp.kl_div(counts, K @ x @ K + 0.01)) + 0.05 * variation
    least, best = clarabel(cost), x.value
    x.value = np.float64(sol.x)
    assert cost.value < 1.001 * least
    assert np.linalg.norm(x.value - best) < 0.02 * np.linalg.norm(best)


@pytest.mark.slow
def test_a_large_row_hides_no_small_one():
    b, D = np.float32(np.r_[0.5, 10 * np.arange(1, 10)]), np.zeros((3, 10), np.float32)
    D[:2, 0] = D[2, 1:] = 1
    for most, status in {0.93: Status.INFEASIBLE, 1.01: Status.CONVERGED}.items():
        box = Box(np.float32([1, -np.inf, 0]), np.float32([np.inf, most, 400]))
        sol = quietly(jf.solve, as_term(np.eye(10, dtype=np.float32), b), Composed(box, D))
        assert status_of(sol) == status
    close(sol.x[0], 1, 1e-4)


LEVERS = np.float32(ROWS + 1)  # No mix of the columns cancels.
LIMITS = {
    "ball": (lambda t: Composed(prox.L2Ball(t), LEVERS), 2),
    "diamond": (lambda t: Composed(prox.L1Ball(t), LEVERS), 1),
    "cone": (
        lambda t: Composed(
            SecondOrderCone(), np.r_[0 * LEVERS[:1], LEVERS], jnp.pad(t[None], (0, 6))
        ),
        2,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LIMITS)
def test_a_limit_just_below_the_least_possible_is_infeasible(name):
    (limit, order), w, prices = LIMITS[name], cp.Variable(12, nonneg=True), np.float32(A[0])
    least = clarabel(cp.norm(LEVERS @ w, order), [cp.sum(w) == 1])

    def status(most):
        weights = prox.Simplex() + limit(most)
        return jf.solve(lambda w: prices @ w, weights, np.full(12, 1 / 12, np.float32)).status

    codes = jax.vmap(status)(np.float32(least * np.array([0.5, 0.9, 0.99, 1.01, 2])))
    assert [*map(Status, codes.tolist())] == 3 * [Status.INFEASIBLE] + 2 * [Status.CONVERGED]


@pytest.mark.slow
def test_no_result_is_worse_than_a_feasible_start():
    X, y = incomes()
    loss = Composed(prox.Pinball(0.9), -X, y)
    start = jf.solve(None, loss, np.zeros(4)).x * 1.001
    for most in (1, 2, 3, 5, 8, 13):
        assert quietly(jf.solve, None, loss, start, max_iter=most).value <= loss.value(start)


def priced(b, most):
    """Two terms with multipliers, between which stands one with an exact prox."""
    penalty = Composed(L1(0.05), STEPS) + prox.SquaredL2(0.1) + Composed(Box(-most, most), ROWS)
    return jf.solve(smooth.LeastSquares(A, b), penalty)


@pytest.mark.slow
def test_the_multipliers_in_a_batch_and_their_derivatives():
    def reference(most):
        x, z = cp.Variable(12), cp.Variable(17)
        links = [STEPS @ x == z[:11], ROWS @ x == z[11:]]
        cost = cp.sum_squares(A @ x - B) / 80 + 0.05 * cp.norm1(z[:11]) + cp.sum_squares(x) / 20
        clarabel(cost, [*links, cp.abs(z[11:]) <= most])
        return np.concatenate([link.dual_value for link in links])

    duals = lambda most: jnp.concatenate(priced(B, most).dual)
    both = jax.jit(jax.vmap(lambda most: jax.jvp(duals, (most,), (1.0,))))
    for most, found, change in zip([0.3, 1.0], *both(np.array([0.3, 1.0])), strict=True):
        close(found, reference(most), 1e-6)
        close(change, slope(reference, most, 1.0, 1e-3), 1e-4)
    close(jax.grad(lambda most: duals(most) @ np.arange(17.0))(1.0), change @ np.arange(17.0), 1e-6)


@pytest.mark.slow
def test_the_multipliers_of_a_path_and_of_a_term_with_an_exact_prox():
    h, turned = smooth.LeastSquares(A, B), np.linalg.qr(ROWS.T)[0].T
    path = jf.path(h, Composed(L1(1.0), STEPS), [0.2, 0.02])
    sol = jf.solve(h, Composed(L1(0.1), turned, 0.3, orthogonal=True))
    cases = [*zip(path.x, path.dual[0], [STEPS] * 2, [0.2, 0.02], strict=True)]
    for x, p, D, weight in [*cases, (sol.x, *sol.dual, turned, 0.1)]:
        close(D.T @ p, A.T @ (B - A @ x) / 40, 1e-7)
        close(np.abs(p).max(), weight, 1e-7)
    assert jf.solve(h, L1(0.1)).dual == ()


@pytest.mark.slow
def test_a_program_with_several_cones_and_its_derivative():
    offsets = np.array([[1, 0.3, 0], [2, -1, 0.5]])

    def fit(offsets):
        cones = Composed(SecondOrderCone(), lambda x: (ROWS @ x).reshape(2, 3), offsets)
        sol = jf.solve(smooth.LeastSquares(A, B), cones)
        return sol.x, sol.dual[0]

    def reference(offsets):
        x = cp.Variable(12)
        z = cp.reshape(ROWS @ x, (2, 3), "C") + offsets
        clarabel(cp.sum_squares(A @ x - B), [cp.norm(z[:, 1:], axis=1) <= z[:, 0]])
        return x.value

    (x, p), (change, _) = jax.jvp(fit, (offsets,), (np.ones((2, 3)),))
    close(x, reference(offsets), 1e-5)
    close(ROWS.T @ p.ravel(), A.T @ (B - A @ x) / 40, 1e-7)
    close(change, slope(reference, offsets, np.ones((2, 3)), 1e-2), 1e-3)
    assert np.abs(p).max() > 0.01
