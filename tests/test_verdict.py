"""Inputs on which a stopping test is easily flattered, each with its right answer."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from common import clarabel, close, converged, quietly, status_of
from optional import cp
from scipy.special import softmax

import jaxfista as jf
from jaxfista import Status, prox
from jaxfista.smooth import Function, LeastSquares, Poisson

k = np.arange(8)
sparse = scipy.sparse.csr_array


def fit32(A, b, form, **options):
    return jf.solve(LeastSquares(form(np.float32(A)), np.float32(b), intercept=True, **options)).x


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, sparse])
def test_offsets_of_columns_and_targets(form):
    for shift in (2000, 1e5):
        close(fit32(np.c_[shift + k % 4 / 4, k % 3], k % 4 / 2 - k % 3, form).coef, [2, -1], 1e-4)
    A = np.c_[k % 4, k % 4 + k % 3 / 4]
    x = fit32(A, 1e5 + A @ [2, -1], form)
    close(x.coef, [2, -1], 1e-4)
    close(x.intercept, 1e5, 1e-7)


@pytest.mark.slow
def test_a_column_of_ones_beside_an_offset_is_right_or_not_converged():
    A = np.float32(np.c_[k % 4, k % 4 + k % 3 / 4, np.ones(8)])
    solve = lambda offset: quietly(jf.solve, LeastSquares(A, A @ np.float32([2, -1, offset])))
    for sol in converged({c: solve(c) for c in (1, 10, 1e2, 1e3, 1e5)}, floor=4).values():
        assert np.allclose(sol.x[:2], [2, -1], atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("term", "slope"), [(LeastSquares, 1.5), (Poisson, np.log(2))])
def test_a_row_of_weight_zero_changes_no_value_and_no_derivative(term, slope):
    def fit(A, b, weights=None):
        h = lambda A, b: term(A, b, sample_weight=weights, intercept=True)
        return jax.value_and_grad(lambda *data: jf.solve(h(*data)).x.coef[0], (0, 1))(A, b)

    A, b = np.array([[0.0], [1], [2]]), np.array([1.0, 2, 4])
    _, expected = fit(A, b)
    for junk in (9999, 1e9, np.nan):
        value, by_data = fit(np.r_[A, [[junk]]], np.r_[b, junk], np.array([1.0, 1, 1, 0]))
        close(value, slope)
        for ours, right in zip(by_data, expected, strict=True):
            close(ours, np.concatenate([right, 0 * right[:1]]))


@pytest.mark.slow
def test_curvature_without_bound():
    v = np.array([1, 0, -1, 0.5])
    h = functools.partial(Function, lambda x, t: t * jnp.sum(x * jnp.log(x)) - v @ x)
    solve = lambda t: quietly(jf.solve, h(t), prox.Simplex(), np.full(4, 0.25))
    for t, sol in converged({t: solve(t) for t in (1.0, 0.3, 0.2, 0.05)}, floor=3).items():
        assert np.allclose(sol.x, softmax(v / t), atol=1e-6)


def test_nearly_parallel_constraints_both_count():
    t = np.linspace(2000, 2010, 2000, dtype="float32")
    plane = prox.AffineSet(np.stack([np.ones_like(t), t]), np.zeros(2, "float32"))
    assert np.abs(plane.prox(jnp.asarray(t - 2005), 1.0)).max() < 2e-3


def test_riccati_in_mixed_units():
    plant = (np.diag(np.float32(d)) for d in ([0.1, 1], [0.01, 1], [1e4, 1e-4], [1, 1]))
    sol = jf.mpc.solve(jf.mpc.linear(*plant, 10, terminal="riccati"), [0.01, 100])
    close(sol.inputs[0], [-0.0501, -0.9950], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("angle", [0, 0.7])
def test_an_unstable_mode_that_the_cost_does_not_see(angle):
    T = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    B, Q = T @ [[1], [0.5]], T @ np.diag([1.69, 0]) @ T.T

    def first_input(growth, terminal="riccati"):
        A = T @ (np.array([[0.8, 0], [0.3, 0]]) + growth * np.diag([0.0, 1])) @ T.T
        if terminal is None:
            terminal = scipy.linalg.solve_discrete_are(A, B, Q, 1.0)
        problem = jf.mpc.linear(A, B, Q, 1.0, 8, terminal=terminal, u_bounds=(-1, 1))
        return jf.mpc.solve(problem, T @ [1, -0.5]).inputs[0, 0]

    value, derivative = jax.value_and_grad(first_input)(1.2)
    close(value, -0.2184, 1e-4)
    close(derivative, (first_input(1.201, None) - first_input(1.199, None)) / 0.002, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("growth", [1.0, 1.5], ids=["marginal", "out of reach"])
def test_an_unseen_mode_that_cannot_be_stabilised_costs_nothing(growth):
    A, B, Q = np.diag([1, growth]), np.array([[1], [float(growth == 1)]]), np.diag([1.0, 0])
    sol = jf.mpc.solve(jf.mpc.linear(A, B, Q, 1.0, 3, terminal="riccati"), [1.0, 1])
    close(sol.inputs[0], [(1 - 5**0.5) / 2])


def two_masses(step, horizon, R, dtype):
    rates = np.zeros((6, 6))
    rates[0, 1] = rates[2, 3] = rates[4, 2] = rates[1, 5] = 1
    rates[1, :4], rates[3, :4] = [-60, -0.6, 60, 0.5], [60, 0.5, -60, -0.6]
    A, B = np.hsplit(scipy.linalg.expm(step * rates)[:5].astype(dtype), [5])
    most, Q = np.array([np.inf, 0.3, np.inf, 0.3, np.inf]), np.diag([0, 0, 100, 1, 10])
    bounds = {"u_bounds": (-2, 2), "x_bounds": (-most, most)}
    return A, B, jf.mpc.linear(A, B, Q.astype(dtype), R, horizon, terminal="riccati", **bounds)


@pytest.mark.slow
@pytest.mark.x64
def test_a_plan_keeps_its_state_bounds_or_says_that_it_does_not():
    plans = []
    for dtype in ("float64", "float32"):
        A, B, problem = two_masses(0.05, 60, 1e-6, dtype)
        plans.append(plan := quietly(jf.mpc.solve, problem, [1.0, 0, 1, 0, 0]))
        close(plan.states[1:], plan.states[:-1] @ A.T + plan.inputs @ B.T, 1e-5)
        if plan.converged:
            assert np.abs(plan.states[:, [1, 3]]).max() <= 0.3003
            close(plan.inputs, plans[0].inputs, 0.05)
    assert plans[0].converged


@pytest.mark.slow
@pytest.mark.x64
def test_the_two_masses_over_a_long_horizon():
    A, B, problem = two_masses(0.02, 300, 1e-3, "float64")
    plan = jf.mpc.solve(problem, [1.0, 0, 1, 0, 0])
    Q, x, u = np.diag([0, 0, 100, 1, 10.0]), cp.Variable((301, 5)), cp.Variable((300, 1))
    terminal = cp.psd_wrap(scipy.linalg.solve_discrete_are(A, B, Q, 1e-3))
    cost = cp.sum_squares(x[:-1] @ Q**0.5) + cp.sum_squares(u) / 1000
    cost += cp.quad_form(x[-1], terminal)
    dynamics = [x[0] == [1, 0, 1, 0, 0], x[1:] == x[:-1] @ A.T + u @ B.T]
    best = clarabel(cost, [*dynamics, cp.abs(u) <= 2, cp.abs(x[:, [1, 3]]) <= 0.3])
    x.value, u.value = np.asarray(plan.states), np.asarray(plan.inputs)
    close(cost.value, best, 1e-5)  # Clarabel gains 1e-6 by breaking a bound.
    assert plan.iterations < 2000 and np.abs(x.value[:, [1, 3]]).max() <= 0.3 + 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.x64)])
def test_a_small_row_beside_large_ones(dtype):
    A, upper = np.array([[1e6, 1e6, 0], [0, 1, 1e-3], [0, 0, 1]], dtype), [1e12, 2e-3, 1e-6]
    q = -np.array([2e6, 1e6 + 1e3, 1e4], dtype)
    for factor in np.linspace(1, 1.1, 12, dtype=dtype):  # Each rounds in its own way.
        sol = jf.qp.solve(np.eye(3, dtype=dtype), factor * q, A, None, upper)
        assert sol.converged and np.all(A @ np.float64(sol.x) <= np.multiply(upper, 1.001))


@pytest.mark.slow
@pytest.mark.parametrize("fault", [np.inf, np.nan])
def test_nothing_that_is_not_finite_reaches_a_factorisation(fault):
    random = np.random.default_rng(0)
    A, B = random.standard_normal((20, 6)), random.standard_normal((20, 6))
    B[3, 2] = fault
    for penalty, b in [(prox.Nuclear(0.1), B[:, :5]), (prox.PositiveSemidefinite(), B)]:
        assert status_of(quietly(jf.solve, LeastSquares(A, b), penalty)) == Status.NON_FINITE
    affine = lambda C: jf.solve(LeastSquares(A, A[:, 0]), prox.AffineSet(C, np.ones(4))).converged
    assert not jax.jit(affine)(B[:4])
    assert np.isnan(jf.lambda_max(LeastSquares(A, B), prox.Nuclear(1.0)))


@pytest.mark.slow
def test_exact_zeros_at_lambda_max():
    random = np.random.default_rng(0)
    for _ in range(5):
        h = Poisson(random.standard_normal((30, 3)), random.poisson(3, 30), intercept=True)
        weights = jf.lambda_max(h, prox.L1([1, 1, 0])) * np.array([1.0, 1, 0])
        assert not jf.solve(h, prox.L1(weights)).x.coef[:2].any()
        assert jf.solve(h, prox.L1(0.999 * weights)).x.coef[:2].any()
