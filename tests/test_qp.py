"""Quadratic programs, against Clarabel and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from common import check_derivatives, clarabel, close, quietly, status_of
from optional import cp

import jaxfista as jf
from jaxfista import Status

pytestmark = pytest.mark.x64
INF = np.inf


def program(seed, rank=8):
    """Equalities, one- and two-sided rows, a duplicate, a row of zeros, and a box."""
    random = np.random.default_rng(seed)
    root, rows = random.standard_normal((rank, 8)), random.standard_normal((8, 8))
    A = np.vstack([rows, rows[:1], rows[3:4], np.zeros((1, 8)), np.eye(8)])
    inside = A @ random.standard_normal(8)
    lower, upper = inside - random.random(19), inside + random.random(19)
    lower[[0, 1, 8]] = upper[[0, 1, 8]] = inside[[0, 1, 8]]
    lower[2], upper[4], upper[10] = -INF, INF, -1e-17
    return root.T @ root, 5 * random.standard_normal(8), A, lower, upper


def reference(P, q, A, lower, upper):
    x, above, below = cp.Variable(len(q)), np.isfinite(lower), np.isfinite(upper)
    constraints = [A[above] @ x >= lower[above], A[below] @ x <= upper[below]]
    return clarabel(cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x, constraints)


@pytest.mark.slow
@pytest.mark.parametrize("rank", [8, 3, 0])
@pytest.mark.parametrize("seed", range(6))
def test_agrees_with_clarabel_in_any_units(seed, rank):
    P, q, A, lower, upper = program(seed, rank)
    best, sol = reference(P, q, A, lower, upper), jf.qp.solve(P, q, A, lower, upper)
    x, y = np.asarray(sol.x), np.asarray(sol.dual)
    close(sol.value, best, 1e-7)
    close(P @ x + q + A.T @ y, np.zeros(8), 1e-7)
    close((A @ x)[y != 0], np.where(y > 0, upper, lower)[y != 0], 1e-7)
    assert sol.primal_residual < 1e-8 and sol.dual_residual < 1e-7

    random = np.random.default_rng(seed)
    columns, rows, cost = (10 ** random.uniform(-4, 4, size) for size in (8, 19, None))
    data = cost * P * np.outer(columns, columns), cost * q * columns, A * np.outer(rows, columns)
    close(jf.qp.solve(*data, rows * lower, rows * upper).value / cost, best, 1e-6)


@pytest.mark.slow
def test_bounds_on_x_and_the_sign_of_the_dual():
    for A in (None, scipy.sparse.eye_array(3)):
        sol = jf.qp.solve(np.eye(3), [-3, 0.5, 4], A, -1, [1, INF, 1])
        close(sol.x, [1, -0.5, -1])
        close(sol.dual, [2, 0, -3])


@pytest.mark.slow
def test_float32():
    data = program(0)
    sol = jf.qp.solve(*(a.astype("float32") for a in data))
    assert sol.x.dtype == sol.dual.dtype == np.float32
    close(sol.x, jf.qp.solve(*data).x, 1e-4)
    close(sol.value, reference(*data), 1e-3)  # The multipliers magnify the rounding of the rows.


@pytest.mark.slow
def test_a_warm_start_ends_at_once():
    cold = jf.qp.solve(*program(1))
    assert jf.qp.solve(*program(1), warm=cold).iterations <= 2 < cold.iterations


EYE, SUM = np.eye(2), np.array([[1.0, 1], [1, 1]])
ENDINGS = [
    (Status.CONVERGED, (EYE, [1, 1], SUM, [1, 1], [1, 1])),
    (Status.INFEASIBLE, (EYE, [1, 1], SUM, [2, -INF], [INF, 1])),
    (Status.INFEASIBLE, (0 * EYE, [1, -1], SUM, [1, 1.001], [1, 1.001])),
    (Status.INFEASIBLE, (EYE, [1, 1], 0 * SUM, [1, 0], [2, 0])),
    (Status.UNBOUNDED, (SUM, [1, -1], SUM, [0, 0], [1, 1])),
    (Status.UNBOUNDED, (0 * EYE, [-1, 0], EYE, [0, 0], [INF, 1])),
    (Status.INVALID_INPUT, (np.diag([1, -1e-3]), [1, 1], EYE, [0, 0], [1, 1])),
    (Status.INVALID_INPUT, (np.triu(SUM), [1, 1], EYE, [0, 0], [1, 1])),
    (Status.INVALID_INPUT, (EYE, [1, 1], EYE, [2, 0], [1, 1])),
    (Status.NON_FINITE, (EYE, [np.nan, 1], EYE, [0, 0], [1, 1])),
]


def test_each_member_ends_with_its_true_status():
    statuses, programs = zip(*ENDINGS, strict=True)
    sol = jax.vmap(jf.qp.solve)(*(np.array(part, float) for part in zip(*programs, strict=True)))
    assert [Status(code) for code in sol.status.tolist()] == list(statuses)
    assert np.isnan(sol.x).all(axis=1).tolist() == [
        status != Status.CONVERGED for status in statuses
    ]


@pytest.mark.slow
def test_failures_with_bounds_alone():
    assert status_of(quietly(jf.qp.solve, SUM, [1, -1], lower=[-INF, 0])) == Status.UNBOUNDED
    with pytest.raises(ValueError, match="`P` must be positive semidefinite"):
        jf.qp.solve(-EYE, [1, -1], lower=[-INF, 0])


def test_running_out_of_iterations_is_not_convergence():
    assert status_of(quietly(jf.qp.solve, *program(0), max_iter=2)) == Status.MAX_ITER


@pytest.mark.slow
@pytest.mark.parametrize("rows", [False, True])
def test_derivatives_by_everything(rows, lenient):
    random = np.random.default_rng(2)
    data = (
        random.standard_normal((4, 4)),
        3 * random.standard_normal(4),
        random.standard_normal((4, 4)),
    )

    @jax.jit
    def solve(root, q, A, lower, upper):
        sol = jf.qp.solve(root.T @ root, q, A if rows else None, lower.at[0].set(-INF), upper)
        return sol.x, sol.dual, sol.value

    arguments = (*map(jnp.array, data), -jnp.ones(4), jnp.ones(4))
    _, dual, _ = check_derivatives(solve, arguments, order=2 if rows else 1)
    assert 0 < np.count_nonzero(dual) < 4


@pytest.mark.slow
def test_derivatives_with_duplicate_equalities_and_a_failed_member():
    x = lambda total, q: jf.qp.solve(EYE, q, SUM, total, total).x[0]
    batch = lambda total: jnp.nansum(
        jax.vmap(x, (None, 0))(total, jnp.array([[1, 0], [np.nan, 0]]))
    )
    close(jax.grad(batch)(2.0), 0.5)


@pytest.mark.slow
def test_a_small_x_beside_a_large_q_in_float32():
    for seed in range(20):
        random = np.random.default_rng(seed)
        A, x = random.standard_normal((9, 6)), random.standard_normal(6) / 100
        y = np.r_[100, 1, np.zeros(7)]
        upper = A @ x + (y == 0) * (np.abs(A) @ np.abs(x)) / 10
        data = np.eye(6), -x - y @ A, A, upper - 0.1, upper
        sol = jf.qp.solve(*(a.astype("float32") for a in data))
        assert np.abs(sol.x - x.astype("float32")).max() < 0.01 * np.abs(x).max()


@pytest.mark.slow
def test_a_batch_factorises_what_it_shares_once():
    P, _, A, lower, upper = program(0)
    costs = 5 * np.random.default_rng(0).standard_normal((77, 8))
    batch = jax.jit(jax.vmap(lambda P, q: jf.qp.solve(P, q, A, lower, upper), (None, 0)))
    assert "77x8x8" not in batch.lower(P, costs).as_text()
    sol = batch(P, costs)
    assert sol.converged.all()
    close(sol.value[::11], [reference(P, q, A, lower, upper) for q in costs[::11]], 1e-7)


@pytest.mark.slow
def test_degenerate_and_nearly_linear_programs():
    for seed in range(8):
        random = np.random.default_rng(seed)
        rows = random.standard_normal((40, 60)) * (random.random((40, 60)) < 0.1)
        rows = np.vstack([rows, rows[:5] + rows[5:10]]) * 10 ** random.uniform(-2, 2, (45, 1))
        # A vertex at which far more rows meet than it takes to fix it.
        x = np.where(random.random(60) < 0.3, 10 ** random.uniform(-1, 3, 60), 0)
        A, equal = np.vstack([rows, np.eye(60)]), random.random(45) < 0.5
        lower, upper = np.r_[rows @ x, np.zeros(60)], np.r_[np.where(equal, rows @ x, INF), x + INF]
        y = np.where(A @ x > lower + 1e-9, 0, -random.random(105) * (random.random(105) < 0.6))
        P = np.diag(1e-3 * (random.random(60) < 0.1))
        q = -P @ x - A.T @ y
        sol = jf.qp.solve(P, q, A, lower, upper)
        close(sol.value, x @ P @ x / 2 + q @ x, 1e-7)
        assert sol.iterations < 500
