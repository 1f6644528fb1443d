"""Problems built to fool a stopping test, and problems that have no answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import B_A, as_function, as_term, close, converged, lasso, quietly, status_of, violation

import jaxfista as jf
from jaxfista import Status
from jaxfista.prox import L1, NonNegative
from jaxfista.smooth import LeastSquares, Logistic, Quadratic

ZERO = np.zeros(2)
SEPARABLE = np.array([[1.0, 0.2], [2, -1], [-1, 0.5], [-0.5, -0.3]]), np.array([1.0, 1, -1, -1])


@pytest.mark.slow
def test_a_flat_direction():
    close(
        jf.solve(lambda x: 1e8 * (x[0] - 1) ** 2 + 1e-8 * (x[1] - 5) ** 2, x0=ZERO).x, [1, 5], 1e-6
    )


@pytest.mark.slow
@pytest.mark.x64
def test_a_rotated_flat_direction():
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    A = np.diag([1, 1e-4]) @ turn
    close(jf.solve(as_term(A, A @ [1, 5])).x, [1, 5], 1e-6)
    family = {flat: np.diag([1, flat]) @ turn for flat in (1e-1, 1e-2, 1e-3, 1e-4)}
    solve = lambda A: quietly(jf.solve, as_function(A, A @ [1, 5]), x0=ZERO)
    for sol in converged({flat: solve(A) for flat, A in family.items()}, floor=4).values():
        assert np.allclose(sol.x, [1, 5], atol=1e-3)


@pytest.mark.slow
def test_a_large_constant():
    close(jf.solve(lambda x: as_function()(x) + 1e15, L1(1.0), ZERO).x, [1, 2])


@pytest.mark.slow
@pytest.mark.parametrize("form", [as_term, as_function])
def test_a_far_start(form):
    close(jf.solve(form(), L1(1.0), np.array([1e12, -1e12])).x, [1, 2])
    assert not jf.solve(form(b=np.zeros(3)), x0=np.array([1e3, 1.0])).x.any()


def test_a_far_start_along_the_null_space():
    h = as_function(np.ones((1, 2)), np.array([3.0]))
    solve = lambda far: quietly(jf.solve, h, L1(1.0), np.array([far, -far]), max_iter=2000)
    for sol in converged({far: solve(far) for far in (1e1, 1e3, 1e6, 1e15)}, floor=3).values():
        assert abs(sol.value - 2.5) < 1e-4


@pytest.mark.slow
def test_a_start_where_the_curvature_is_misleading():
    h = lambda x: jnp.sum(jnp.exp(x) - 3 * x)
    close(jf.solve(h, x0=np.array([60.0, -20.0])).x, np.log([3, 3]))
    close(jf.solve(lambda x: jnp.sum(jnp.sqrt(1 + (x - 1e4) ** 2)), x0=ZERO).x, [1e4, 1e4])


def test_tiny_steps():
    sol = quietly(jf.solve, as_term(), L1(1.0), np.ones(2), metric=1e20)
    assert status_of(sol) == Status.STALLED and sol.iterations < 100


@pytest.mark.slow
def test_a_warm_start_ends_at_once():
    A, b, weight = lasso(200, 300)
    for h, scale in ((LeastSquares(A, b), 1), (Logistic(A, b > 0), 0.2)):
        x = jf.solve(h, L1(scale * weight), np.zeros(300)).x
        assert jf.solve(h, L1(scale * weight), np.asarray(x)).iterations <= 1


@pytest.mark.slow
def test_an_intercept_of_zero_beside_an_empty_model():
    A, b, weight = lasso(50, 5)
    sol = jf.solve(LeastSquares(A, b - b.mean(), intercept=True), L1(20 * weight))
    assert sol.iterations < 10 and not sol.x.coef.any()


@pytest.mark.slow
@pytest.mark.parametrize("metric", [None, 6.0])
def test_a_tolerance_of_zero_stalls_early(metric):
    A, b, weight = lasso(200, 300)
    sol = quietly(jf.solve, LeastSquares(A, b), L1(weight), metric=metric, tol=0.0)
    assert status_of(sol) == Status.STALLED and sol.iterations < 2000
    close(violation(A, b, weight, sol.x), 0, 1e-12)


def test_out_of_iterations_gives_the_best_point():
    options = {"restart": jf.restart.Never(), "metric": 30.0, "trace": True, "max_iter": 30}
    with pytest.warns(jf.ConvergenceWarning, match="Raise `max_iter`"):
        sol = jf.solve(as_term(), L1(1.0), **options)
    assert sol.trace.value[-1] > sol.value
    close(sol.value, sol.trace.value.min(), 1e-12)


@pytest.mark.slow_except("separable")
@pytest.mark.parametrize(
    ("h", "penalty"),
    [
        (lambda x: x[0] ** 2 - 2 * x[1], L1(1.0)),
        (Quadratic([[1, -1], [-1, 1]], [-1, 0]), NonNegative()),
        (Logistic(*SEPARABLE), None),
        (lambda x: jnp.sum(jax.nn.softplus(-SEPARABLE[1] * (SEPARABLE[0] @ x))), None),
    ],
    ids=["linear", "singular", "separable", "separable function"],
)
def test_no_minimiser(h, penalty):
    sol = quietly(jf.solve, h, penalty, ZERO)
    assert status_of(sol) == Status.UNBOUNDED and np.isnan(sol.x).all() and sol.iterations < 10_000


@pytest.mark.slow
def test_a_flat_valley_that_has_a_floor_is_not_unbounded():
    close(jf.solve(Quadratic([[1, -1], [-1, 1]], [-1, 0]), jf.prox.Box(0, 1e4)).x, [1e4, 1e4])
    assert jf.solve(Logistic(*SEPARABLE), L1(1e-4)).converged
    assert jf.solve(lambda x: jnp.sum(jax.nn.relu(1 - x) ** 2), x0=ZERO).value < 1e-10


@pytest.mark.slow_except("indefinite")
@pytest.mark.parametrize(
    ("h", "x0"),
    [
        (lambda x: jnp.sum((x**2 - 1) ** 2), np.array([0.1, -0.2])),
        (lambda x: jnp.sum((x**2 - 1) ** 2), ZERO),
        (lambda x: x[0] ** 2 - x[1] ** 2, np.array([1.0, 0.0])),
        (Quadratic([[1, 2], [2, 1]], [-1, -1]), ZERO),
    ],
    ids=["double well", "on its maximum", "towards a saddle", "indefinite"],
)
def test_a_function_that_is_not_convex(h, x0):
    assert status_of(quietly(jf.solve, h, jf.prox.Box(-2, 2), x0)) == Status.NOT_CONVEX


def test_a_function_that_is_not_smooth():
    sol = quietly(
        jf.solve,
        lambda x: jnp.sum(jnp.abs(B_A @ x - 1)) + jnp.sum((x - 0.9) ** 2),
        x0=np.array([0.3, 0.0]),
    )
    assert sol.converged and sol.iterations < 5000
    close(sol.x, [0.9, 0.9], 1e-4)


def test_a_metric_that_is_too_small():
    sol = quietly(jf.solve, as_term(), L1(1.0), metric=0.5)
    assert status_of(sol) == Status.METRIC_TOO_SMALL and sol.iterations < 2000
