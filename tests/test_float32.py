"""Inputs on which a float32 solve is easily wrong, or slow to say that it is right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from common import clarabel, close, quietly, status_of
from optional import cp

import jaxfista as jf
from jaxfista import Status, prox
from jaxfista.smooth import Function, LeastSquares, Logistic, Poisson

k = np.arange(12)
K = np.c_[k % 2, k % 3].astype(float)


@pytest.fixture(autouse=True)
def _as_most_users_run(lenient):
    with jax.enable_x64(False):
        yield


def denoised(y, penalty):
    return jf.solve(LeastSquares(np.eye(len(y)), y, reduction="sum"), penalty)


@pytest.mark.slow
def test_integers_beyond_32_bits():
    column = 10**9 * np.arange(1, 5)
    close(1e9 * jf.solve(LeastSquares(column[:, None], [1, 2, 3, 4])).x, [1])
    close(1e-9 * jf.solve(LeastSquares(column[:, None] / 1e9, column)).x, [1])
    close(1e-9 * prox.Box(column, 10**10).prox(jnp.zeros(4), 1.0), [1, 2, 3, 4])


@pytest.mark.slow
def test_a_function_is_run_as_it_is_written():
    seen, t = np.array([[1, 0], [0, 0], [0, 1]], bool), np.array([1.0, 100, 3])
    misfit = lambda x: jnp.sum(jnp.where(jnp.asarray(seen).max(axis=1), (x - t) ** 2, 0))
    close(jf.solve(misfit, x0=0.0).x, 2)


@pytest.mark.slow
def test_a_weight_far_below_lambda_max():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(80, 1200)).cumsum(1)
    h = LeastSquares(A, A[:, ::150].sum(1) + rng.normal(size=80))
    assert not (sol := quietly(jf.solve, h, prox.L1(0.0402375))).converged or sol.value < 0.36
    assert jf.solve(h, prox.L1(40.0)).converged


@pytest.mark.slow
def test_multipliers_that_diverge_excuse_no_broken_bound():
    lower, upper = (np.r_[0, 0, np.full(196, end), 1, 1] for end in (-np.inf, np.inf))
    bent = lambda most: prox.Composed(prox.Box(-most, most), lambda x: jnp.diff(x, 2))
    solve = lambda most: quietly(denoised, np.zeros(200), prox.Box(lower, upper) + bent(most))
    assert status_of(solve(5e-5)) == Status.INFEASIBLE
    assert (sol := solve(1e-3)).converged and np.abs(np.diff(sol.x, 2)).max() < 1.01e-3


@pytest.mark.slow
def test_one_extreme_entry():
    y = np.where(k == 0, 0, 1 + k % 5 + 2 * (k % 2))
    fit = lambda A, offset: jf.solve(Poisson(A, y, offset=offset, intercept=True)).x.coef
    close(fit(K, -1e9 * (k == 0)), [0.4471, -0.1439])
    for row in ([-1e5, 0], [-1e9, 0], [0, 1e9]):
        close(fit(np.r_[[row], K[1:]], 0.0 * k), [0.4471, -0.1439])


@pytest.mark.slow
def test_a_plan_far_from_the_origin():
    def plan(p):
        bounds = {"u_bounds": (-8, 8), "x_bounds": ([-np.inf, -2], [p + 1, 2])}
        plant = [[1, 1 / 32], [0, 1]], [[1 / 2048], [1 / 32]], np.diag([100, 1]), 1e-3
        return jf.mpc.solve(jf.mpc.linear(*plant, 30, **bounds), [p, 1], x_ref=[p + 1.25, 0])

    near = plan(0.0)
    for p in (1e4, 1e6):
        close(plan(p).inputs, near.inputs)
        assert np.abs(plan(p).states[:, 1]).max() <= 2.002


@pytest.mark.slow
def test_a_sparse_path_is_as_exact_as_a_dense_one():
    rng = np.random.default_rng(3)
    X = scipy.sparse.csr_array(np.eye(3)[1 * (rng.random(1200) < 0.01)])
    h, penalty = Logistic(X, rng.random(1200) < 0.5, intercept=True), prox.L1(0.5)
    scales = 2 * jf.lambda_max(h) * np.geomspace(1, 1e-4, 20)
    close(jf.path(h, penalty + prox.SquaredL2(0.5), scales).x.coef[-1], [-0.174, 0.174, 0], 2e-3)


@pytest.mark.slow
def test_an_answer_that_is_zero_to_rounding():
    t = np.linspace(2000, 2010, 2000)
    h, plane = LeastSquares(lambda x: x, t - 2005), prox.AffineSet([0 * t + 1, t], [0, 0])
    assert np.abs(jf.solve(h, plane, 0 * t).x).max() < 2e-3


@pytest.mark.slow
def test_a_solve_ends_soon_after_its_residual_reaches_the_floor():
    rng = np.random.default_rng(0)
    M, seen = rng.normal(size=(200, 5)) @ rng.normal(size=(5, 150)), rng.random((200, 150)) < 0.3
    for factor in 1 + 1e-6 * np.arange(4):  # Each rounds in its own way.
        h = LeastSquares(lambda X: seen * X, factor * seen * M, reduction="sum")
        assert jf.solve(h, prox.Nuclear(2.0), 0 * M).iterations <= 150


@pytest.mark.slow
def test_a_barrier_beside_multipliers():
    for seed in range(6):
        rng, x = np.random.default_rng(seed), cp.Variable(20)
        C, c = np.r_[np.ones((1, 20)), rng.normal(size=(3, 20))], rng.normal(size=20)
        d = C @ rng.dirichlet(np.full(20, 3))
        clarabel(c @ x - cp.sum(cp.entr(x)), [C @ x == d])
        h = Function(lambda x, c: x @ (jnp.log(x) + c), c)
        start = np.full(20, [0.05, 1][seed % 2])
        close(jf.solve(h, prox.Composed(prox.Box(d, d), C), start).x, x.value)


@pytest.mark.slow
def test_constraints_that_draw_the_first_steps_out_of_the_domain():
    @jax.jit
    def solve(c, C, d):
        h = Function(lambda x, c: x @ (jnp.log(x) + c), c)
        return jf.solve(h, prox.Composed(prox.Box(d, d), C), np.ones(20))

    rng, misses = np.random.default_rng(0), []
    for _ in range(100):
        C, c = np.r_[np.ones((1, 20)), rng.normal(size=(3, 20))], rng.normal(size=20)
        if (sol := solve(c, C, d := C @ rng.dirichlet(np.full(20, 3)))).converged:
            slope = np.log(sol.x) + c  # At the minimiser it is a combination of the rows.
            unbalanced = slope - C.T @ np.linalg.lstsq(C.T, slope)[0]
            misses.append(np.abs(np.r_[C @ sol.x - d, sol.x * unbalanced]).max())
    assert len(misses) >= 94 and max(misses) < 1e-2


@pytest.mark.slow
def test_third_differences():
    j, x, D = np.arange(60), cp.Variable(60), np.diff(np.eye(60), 3, axis=0)
    y = np.sin(j / 5) + 0.2 * np.sin(j**2)
    for weight in (10, 100, 300, 1000):
        clarabel(cp.sum_squares(x - y) / 2 + weight * cp.norm1(D @ x))
        close(denoised(y, prox.Composed(prox.L1(weight), D)).x, x.value, 1e-3)


@pytest.mark.slow
def test_convex_regression():
    rng, x = np.random.default_rng(2), cp.Variable(200)
    # On an uneven grid, the rounding of x hides a kink between the closest points.
    for t, tol in ((np.linspace(-1, 1, 200), 1e-3), (np.sort(rng.uniform(-1, 1, 200)), 2e-2)):
        y = t**2 + 0.1 * rng.normal(size=200)
        D = np.diff(np.diff(np.eye(200), axis=0) / np.diff(t)[:, None], axis=0)
        clarabel(cp.sum_squares(x - y), [D @ x >= 0])
        close(denoised(y, prox.Composed(prox.NonNegative(), D)).x, x.value, tol)


@pytest.mark.slow
def test_monotone_coefficients_of_scaled_columns():
    for seed in range(4):
        rng, x = np.random.default_rng(seed), cp.Variable(30)
        A = rng.normal(size=(100, 30)) * np.geomspace(1, 1000, 30)
        b = A @ (np.sort(rng.normal(size=30)) + 0.3 * rng.normal(size=30)) + rng.normal(size=100)
        clarabel(cp.sum_squares(A @ x - b) / 200, [cp.diff(x) >= 0])
        sol = jf.solve(LeastSquares(A, b), prox.Composed(prox.NonNegative(), jnp.diff))
        close(sol.x, x.value, 1e-2)


@pytest.mark.slow
def test_a_member_is_not_harmed_by_rows_that_only_another_uses():
    rng = np.random.default_rng(0)
    A, b = np.r_[np.full((2, 3), 1e9), rng.normal(size=(30, 3))], rng.normal(size=32)
    weights = np.arange(32) >= np.c_[[0, 2, 5]]
    batch = jax.vmap(lambda w: jf.solve(LeastSquares(A, b, sample_weight=w, intercept=True)))(
        weights
    )
    assert batch.converged[1:].all()
    for coef, used in zip(batch.x.coef[1:], weights[1:], strict=True):
        close(coef, np.linalg.lstsq(np.c_[A, np.ones(32)][used], b[used])[0][:3])
