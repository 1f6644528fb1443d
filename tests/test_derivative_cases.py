"""Right solutions whose derivatives are easy to get wrong, in float32 with x64 off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import B_A, B_b, as_term

import jaxfista as jf
from jaxfista._derivatives.check import Correction, Standard, solve_checked
from jaxfista.prox import L1, AffineSet, Composed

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
