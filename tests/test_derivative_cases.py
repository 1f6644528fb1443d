"""Right solutions whose derivatives are easy to get wrong, in float32 with x64 off."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import B_A, B_b, as_term, clarabel, lasso, quietly, slope
from optional import cp
from scipy.optimize import linprog

import jaxfista as jf
from jaxfista._derivatives.check import Correction, Standard, solve_checked
from jaxfista.prox import L1, AffineSet, Composed, LowRank, Pinball, TotalVariation

k = np.arange(12)
K = np.c_[k % 2, k % 3]


@pytest.fixture(autouse=True)
def _single_precision():
    with jax.enable_x64(False):
        yield


def near(actual, expected, tol=1e-3):
    np.testing.assert_allclose(actual, expected, rtol=tol, atol=tol, equal_nan=False)


@jax.jit
def checked(matrix, inverse, rhs, whole):
    correct = lambda last: Correction(inverse @ last.residual, whole)
    return solve_checked(lambda v: matrix @ v, correct, rhs, True, [True], Standard.of(rhs))


def test_the_check_mends_a_rough_method_and_refuses_a_wrong_one():
    matrix, rhs = np.diag([1, 1e-3]), np.array([1e-20, 1e-20])
    near(checked(matrix, np.diag([0.7, 1300]), rhs, True) / 1e-20, [1, 1000])
    for inverse, whole in [([1, 1], True), ([1, 3000], True), ([1, np.nan], True), ([1, 0], False)]:
        assert np.isnan(checked(matrix, np.diag(np.float32(inverse)), rhs, whole)).all()
    assert not checked(matrix, np.nan * matrix, 0 * rhs, False).any()


@pytest.mark.slow
def test_the_curvature_is_that_at_the_solution():
    def first(y, start):
        return jf.solve(jf.smooth.Poisson(K, y, intercept=True), x0=(np.zeros(2), start)).x.coef[0]

    slope = jax.jit(jax.grad(first))
    for level in (1e-9, 1, 1e7, 1e9):
        y = level * (1 + k % 5 / 4)
        near([y[0] * slope(y, start)[0] for start in (0.0, float(np.log(level)))], -0.11765)


@pytest.mark.slow
def test_nearly_collinear_columns():
    noise, b = np.random.default_rng(0).standard_normal((2, 12))
    slope = jax.jit(jax.jacrev(lambda b, A: jf.solve(as_term(A, b)).x))
    for angle in (1e-2, 1e-3, 1e-4, 0):
        A = np.float32(np.c_[K, K[:, 0] + angle * noise])
        exact = np.linalg.pinv(np.float64(A))
        near(slope(b, A) / np.abs(exact).max(), exact / np.abs(exact).max(), 0.01)


@pytest.mark.slow
def test_nearly_parallel_rows():
    def x(upper, e, q):
        return jf.qp.solve(jnp.eye(2), q, jnp.array([[1, 0], [1, e]]), None, upper).x

    slope = jax.jit(jax.jacrev(x))
    for e in (0.01, 0.002, 1e-4):
        near(slope(np.zeros(2), e, -np.array([2, e])) * np.float32([[1], [e]]), [[1, 0], [-1, 1]])
    # At a kink, the row that touches its bound is held there.
    near(slope(np.array([1.0, 5]), 1.0, -np.ones(2)), [[1, 0], [0, 0]])


@pytest.mark.slow
def test_a_linear_program_with_a_small_ridge():
    def x(q, ridge):
        rows = np.r_[np.eye(3), np.ones((1, 3))]
        return jf.qp.solve(ridge * jnp.eye(3), q, rows, [0, 0, 0, 1], [np.inf] * 3 + [1]).x

    slope = jax.jit(jax.jacrev(x))
    for ridge in (1e-2, 1e-4, 1e-6, 1e-9, 0.0):
        near(slope(jnp.array([1.0, 2, 3]), ridge), np.zeros((3, 3)), 1e-5)


@pytest.mark.slow
def test_a_broken_row_that_no_input_reaches():
    def u(beta):
        B = jnp.array([[beta], [1]])
        problem = jf.mpc.linear(np.eye(2), B, 1, 1, 1, x_bounds=(-1, 1), soft=10)
        return jf.mpc.solve(problem, [2, 0]).inputs[0, 0]

    near(jax.jit(jax.grad(u))(0.0), -3.5)


@pytest.mark.slow
def test_a_failed_plant():
    def u(A, B, Q, R, x0):
        problem = jf.mpc.linear(A[None, None], B[None, None], Q, R, 1, u_bounds=(-9, 9))
        return jf.mpc.solve(problem, x0[None]).inputs[0, 0]

    total = lambda R, x0, plants: jnp.sum(jax.vmap(u, (0, 0, 0, None, None))(*plants, R, x0)[::2])
    slopes = jax.jit(jax.grad(total, (0, 1)))
    for failed in ([np.nan, 1, 1], [1, np.inf, 1], [1, 1, -5]):
        near(slopes(1.0, 1.0, np.transpose([[1, 1, 1], failed, [2, 1, 1]])), [0.75, -1.5])


@pytest.mark.slow
def test_a_failed_member_beside_a_large_matrix_and_a_function_with_a_pole_at_one():
    def total(shared, own, shifts):
        def x(own, shift):
            h = lambda x: (
                jnp.sum(((shared + own) @ x - 1) ** 2) - shared[0, 0] * jnp.log(0.5 - x[0])
            )
            return jf.solve(h, AffineSet(np.eye(2, 70), shift), jnp.zeros(70)).x

        return jnp.nansum(jax.vmap(x)(own, shifts))

    slope = jax.jit(jax.grad(total))
    shared, own = np.random.default_rng(0).random((2, 90, 70))
    both = slope(shared, np.stack([own, own]), np.zeros((2, 2)))
    assert np.abs(both).max() > 0.01
    near(2 * slope(shared, np.stack([np.nan * own, own]), np.zeros((2, 2))), both)
    near(2 * slope(shared, np.stack([own, own]), np.array([[0, 0], [1.0, 0]])), both)
    assert not slope(shared, np.stack([own, own]), np.full((2, 2), np.nan)).any()


@pytest.mark.slow
def test_an_infinite_weight_on_a_path():
    def total(scales):
        sol = jf.path(as_term(B_A, B_b), L1([1, np.inf]), scales)
        return jnp.sum(sol.x), sol.x

    slope, x = jax.jit(jax.grad(total, has_aux=True))(jnp.array([1.0, 0]))
    near(x, [[2, 0], [2.5, 0]])
    near(slope[0], -0.5)


@pytest.mark.slow
def test_a_rough_point_beside_a_kink():
    signal = np.sin(np.arange(60) / 5) + 0.2 * np.sin(np.arange(60.0) ** 2)
    h = as_term(lambda x: x, signal)
    first = lambda w: jf.solve(h, Composed(L1(w), lambda x: jnp.diff(x, 3)), jnp.zeros(60)).x[0]
    near(jax.jit(jax.grad(first))(3.0), 0.0095, 2e-4)


def error(found, right):
    return np.linalg.norm(np.ravel(found) - np.ravel(right)) / np.linalg.norm(right)


def lasso_slopes(A, b, weight, rough):
    """Return the derivatives of x by b and by the weight, once its signs prove to be right."""
    signs, columns = np.sign(rough[rough != 0]), A[:, rough != 0]
    inverse = np.linalg.inv(columns.T @ columns)
    x = inverse @ (b @ columns - len(b) * weight * signs)
    assert (np.sign(x) == signs).all()
    assert np.abs((columns @ x - b) @ A).max() <= len(b) * weight * (1 + 1e-6)
    causes = np.cos(np.arange(len(b))) @ columns, -len(b) * weight * signs
    return [np.eye(len(rough))[:, rough != 0] @ inverse @ cause for cause in causes]


def spectra(seed):
    random = np.random.default_rng(seed)
    bumps = np.exp(-((np.linspace(0, 6, 60)[None] - np.arange(7)[:, None]) ** 2) / 4)
    A = random.standard_normal((100, 7)) @ bumps + 2e-3 * random.standard_normal((100, 60))
    b = A[:, 10] - A[:, 14] + A[:, 40] / 4 + 0.01 * random.standard_normal(100)
    return A, b, 1e-3 * np.abs(b @ A).max() / 100


def powers(seed):
    t = np.linspace(0, 1, 40)
    noise = np.random.default_rng(seed).standard_normal(40)
    return t[:, None] ** np.arange(8), np.sin(5 * t) + 0.1 * noise, 1e-3 / 40


@pytest.mark.slow
@pytest.mark.parametrize("draw", [spectra, powers, lambda seed: lasso(30, 60, seed, 1e-4)])
def test_a_lasso_whose_support_is_hard_to_tell(draw):
    @jax.jit
    def changes(A, b, weight):
        x = lambda b, weight: jf.solve(jf.smooth.LeastSquares(A, b), L1(weight)).x
        x, linear = jax.linearize(x, b, weight)
        return x, linear(jnp.cos(jnp.arange(len(b), dtype="f4")), 0 * weight), linear(0 * b, weight)

    for seed in range(4):
        given = [*map(np.float32, draw(seed))]
        x, *found = changes(*given)
        right = lasso_slopes(*map(np.float64, (*given, x)))
        assert max(map(error, found, right)) < 0.02, seed


@pytest.mark.slow
@pytest.mark.parametrize(("spread", "shift"), [(500, 0), (1, 1000)])
def test_a_quantile_regression_on_raw_columns(spread, shift):
    def slope(y, X):
        return jf.solve(None, Composed(Pinball(0.75), -X, y), 0 * X[0]).x[1]

    gradient = jax.jit(jax.grad(slope))
    for seed in range(3):
        random = np.random.default_rng(seed)
        X = np.float64(np.float32(np.c_[np.ones(200), spread * random.lognormal(size=(200, 2))]))
        y = np.float64(
            np.float32(X @ [1, 0.5, -0.2] + shift + spread * random.standard_normal(200))
        )
        x = -linprog(-y, A_eq=X.T, b_eq=np.zeros(3), bounds=(-0.25, 0.75)).eqlin.marginals
        fitted, right = np.argsort(abs(y - X @ x))[:3], np.zeros(200)
        right[fitted] = np.linalg.inv(X[fitted])[1]
        assert error(gradient(y, X), right) < 0.02, seed


@pytest.mark.slow
def test_a_plan_that_rests_on_a_wall_for_many_short_steps(horizon=100):
    weights = np.cos(0.1 * np.arange(horizon))

    def total(x0, A, B, R, wall):
        bounds = {"u_bounds": (-2, 2), "x_bounds": (-np.inf, jnp.stack([wall, np.inf]))}
        problem = jf.mpc.linear(A, B, np.diag([1, 0.125]), R, horizon, terminal=0.0, **bounds)
        return jf.mpc.solve(problem, x0).inputs[:, 0] @ weights

    gradient = jax.jit(jax.grad(total))
    for dt, R, start, wall in [
        (1 / 32, 0.01, [-1.58, 0.6], -0.36),
        (1 / 32, 0.03, [-1.3, 0.5], -0.4),
        (1 / 16, 0.1, [-2.3, 0.86], -0.51),
        (1 / 16, 0.02, [-1.9, 0.2], -0.3),
    ]:
        A, B = np.array([[1, dt], [0, 1]]), np.array([[dt * dt / 2], [dt]])
        ages = np.arange(1, horizon + 1)[:, None] - np.arange(horizon)[None]
        moves, speeds = (ages > 0) * (ages - 0.5) * dt * dt, (ages > 0) * dt
        coasting = np.c_[np.ones(horizon), dt * np.arange(1, horizon + 1)]
        u, x0 = cp.Variable(horizon), np.float64(np.float32(start))
        places, H = coasting @ x0 + moves @ u, R * np.eye(horizon)
        H += moves[:-1].T @ moves[:-1] + speeds[:-1].T @ speeds[:-1] / 8
        slopes = moves[:-1].T @ coasting[:-1] + np.outer(speeds[:-1].sum(0), [0, 1 / 8])
        limits = [places <= np.float32(wall), cp.abs(u) <= 2]
        clarabel(cp.quad_form(u, H) / 2 + slopes @ x0 @ u, limits, 1e-14)
        held = [limit.dual_value > 1e-6 for limit in limits]
        rows = np.r_[moves[held[0]], np.eye(horizon)[held[1]]]
        system = np.block([[H, rows.T], [rows, np.zeros((len(rows), len(rows)))]])
        causes = np.r_[slopes, coasting[held[0]], np.zeros((held[1].sum(), 2))]
        right = -weights @ np.linalg.solve(system, causes)[:horizon]
        assert error(gradient(x0, A, B, R, wall), right) < 0.02, (dt, R)


@pytest.mark.slow
@pytest.mark.parametrize("side", [16, 24])  # The larger has no factorisation.
def test_isotropic_total_variation_with_groups_that_are_nearly_zero(side):
    weights = np.random.default_rng(0).standard_normal((side, side))
    line = np.diff(np.eye(side), axis=0, append=np.eye(side)[-1:])

    def total(y):
        return jnp.sum(weights * jf.solve(as_term(lambda x: x, y), TotalVariation(0.3), y).x)

    def denoised(y):
        x = cp.Variable(y.shape)
        slopes = cp.vstack([cp.vec(line @ x, "C"), cp.vec(x @ line.T, "C")])
        clarabel(cp.sum_squares(x - y) / 2 + 0.3 * cp.sum(cp.norm(slopes, axis=0)), tol=1e-13)
        return x.value

    gradient = jax.jit(jax.grad(total))
    for seed in (2, 3, 11):
        y = np.tri(side) + 0.2 * np.random.default_rng(seed).standard_normal((side, side))
        # The Jacobian of a prox is symmetric.
        right = (denoised(y + 1e-5 * weights) - denoised(y - 1e-5 * weights)) / 2e-5
        assert error(gradient(y), right) < 0.02, seed


@pytest.mark.slow
def test_learnt_filters_whose_active_rows_are_dependent(side=24):
    places = np.arange(side**2).reshape(side, side)
    taps = [places[i : i + side - 1, j : j + side - 1].ravel() for i in (0, 1) for j in (0, 1)]
    centred = lambda k: k - k.mean(1, keepdims=True)

    def size(k, y):
        rows = lambda x: centred(k) @ x[np.array(taps)]
        return jnp.sum(jf.solve(as_term(lambda x: x, y), Composed(L1(1.0), rows), y).x ** 2) / 2

    def matrix(k):
        return np.einsum("ft,trn->frn", centred(k), np.eye(side**2)[taps]).reshape(-1, side**2)

    def exact_size(k, y):
        x = cp.Variable(side**2)
        clarabel(cp.sum_squares(x - y) / 2 + cp.norm1(matrix(k) @ x), tol=1e-13)
        return x.value @ x.value / 2

    gradient = jax.jit(jax.grad(size))
    for seed in range(3):
        random = np.random.default_rng(seed)
        y = np.tri(side).ravel() + 0.1 * random.standard_normal(side**2)
        k = np.array([[-1, 1, 0, 0], [-1, 0, 1, 0], [-0.5, 0, 0, 0.5]])
        k = 0.05 * (k + 0.1 * random.standard_normal(k.shape))
        units = np.eye(k.size).reshape(-1, *k.shape)[::2]
        right = [slope(functools.partial(exact_size, y=y), k, unit) for unit in units]
        assert error(gradient(k, y).ravel()[::2], right) < 0.02, seed


@pytest.mark.slow
def test_a_low_rank_fit_with_a_weight_for_each_entry():
    def completed(M, weights):
        h = jf.smooth.LeastSquares(lambda Z: Z, M, sample_weight=weights)
        return jf.solve(h, LowRank(2), 0 * M).x

    def by_alternation(M, weights, start):
        right = np.linalg.svd(start)[2][:2]
        for _ in range(1001):
            left = [
                np.linalg.lstsq((w**0.5 * right).T, w**0.5 * m)[0]
                for m, w in zip(M, weights, strict=True)
            ]
            fit, right, M, weights = left @ right, np.transpose(left), M.T, weights.T
        return fit

    change = jax.jit(lambda M, w, E: jax.vjp(lambda M: completed(M, w), M)[1](E)[0])
    for seed in range(2):
        random = np.random.default_rng(seed)
        M, E = random.standard_normal((2, 12, 9))
        M = 0.1 * M + random.standard_normal((12, 2)) @ random.standard_normal((2, 9))
        weights = (random.random(M.shape) < 0.75) * random.exponential(size=M.shape)
        start = np.float64(completed(M, weights))
        ends = [by_alternation(M + step * E, weights, start) for step in (1e-5, -1e-5)]
        assert (
            error(np.sum(change(M, weights, E) * E), np.sum(E * (ends[0] - ends[1])) / 2e-5) < 0.02
        )


def _with_a_kink(t, fails, **options):
    h = lambda x: jnp.sum((x - t) ** 2) + 9 * fails * jnp.abs(x[0] - 2 * x[1])
    sol = quietly(jf.solve, h, None, jnp.array([0.0, 5]), shortcuts=False, **options)
    return sol.x.mean(), sol.converged


def _with_aux(t, fails):
    h = lambda x: (jnp.sum((x - t + jnp.log(1 - 2 * fails)) ** 2), t * x / t)
    sol = jf.solve(h, L1(0.0), jnp.zeros(2), has_aux=True, shortcuts=False)
    return sol.aux.mean(), sol.converged


def _infeasible(t, fails):
    sol = jf.qp.solve(
        jnp.eye(1), -t[None], jnp.ones((2, 1)), [1, -9], jnp.stack([9, 9 - 9 * fails])
    )
    return sol.x[0], sol.converged


def _out_of_reach(t, fails):
    problem = jf.mpc.linear(
        [[1.0]], [[1.0]], 1.0, 1.0, 1, terminal=1.0, u_bounds=(-9, 9), x_bounds=(-9, 9)
    )
    sol = jf.mpc.solve(problem, (99 * fails - 2 * t)[None])
    return sol.inputs[0, 0], sol.converged


@pytest.mark.parametrize("member", [_with_a_kink, _with_aux, _infeasible, _out_of_reach])
@pytest.mark.slow_except("_with_aux")
def test_a_solve_that_fails_has_a_nan_derivative_only_where_it_is_used(member):
    """A member's result is t, unless it fails."""

    @jax.jit
    def slopes(t):
        both = lambda t: jax.vmap(member, (None, 0))(t, np.float32([0, 1]))
        _, linear, found = jax.linearize(both, t, has_aux=True)
        backward = jax.vmap(jax.linear_transpose(linear, t))
        return (
            found,
            linear(t / t),
            backward(jnp.array([[1, 0], [1, np.nan], [1, 1e-9], [0, 0]]))[0],
        )

    converged, forward, backward = slopes(2.0)
    assert converged.tolist() == [True, False]
    np.testing.assert_allclose(forward, [1, np.nan], 1e-4)
    np.testing.assert_allclose(backward, [1, 1, np.nan, 0], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"max_iter": 3}, {"tol": 1e-30}])
def test_where_the_user_stops_it_the_derivative_is_that_of_the_point_reached(options):
    slope, converged = jax.grad(lambda t: _with_a_kink(t, 1.0, **options), has_aux=True)(2.0)
    assert not converged
    near(slope, 1)
