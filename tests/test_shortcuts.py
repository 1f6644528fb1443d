"""Working sets, the Gram matrix, the Newton finish and batches: the same answers, for less."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from common import close, lasso, quietly, status_of, violation
from jax.experimental import sparse

import jaxfista as jf
from jaxfista._linear.inverse import Inverse
from jaxfista._methods import subproblems
from jaxfista.prox import L1, Box, GroupL2
from jaxfista.smooth import LeastSquares, Logistic

pytestmark = pytest.mark.x64


@pytest.mark.slow
def test_a_working_set_grows_as_far_as_it_must():
    A, b, weight = lasso(150, 600)
    sizes = []
    for share in (10.1, 1, 0.001):
        sol = jf.solve(LeastSquares(A, b), L1(share * weight))
        assert violation(A, b, share * weight, sol.x) < 1e-10
        sizes.append(np.count_nonzero(sol.x))
    assert 0 == sizes[0] < sizes[1] < 128 < sizes[2]
    close(jf.solve(LeastSquares(A, b), L1(weight / 1000), np.ones(600)).value, sol.value)
    assert jf.solve(LeastSquares(A, b), L1(weight / 1000), sol.x).iterations <= 1
    short = quietly(jf.solve, LeastSquares(A, b), L1(weight / 1000), max_iter=5)
    assert (status_of(short), short.iterations) == (jf.Status.MAX_ITER, 5)


def test_a_working_set_does_not_hide_a_bad_column():
    A, b, weight = lasso(150, 600)
    A[3, 500] = np.nan
    assert status_of(quietly(jf.solve, LeastSquares(A, b), L1(weight))) == jf.Status.NON_FINITE


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "penalty"),
    [
        (lambda A, b: Logistic(A + 1, b > 0, intercept=True), L1(0.02) + Box(-0.1, np.inf)),
        (lambda A, b: LeastSquares(A, np.c_[b, b**2], intercept=True), GroupL2(0.3)),
    ],
    ids=["logistic", "multi-task"],
)
def test_working_sets_agree_with_the_papers_iteration(term, penalty):
    h = term(*lasso(30, 520)[:2])
    fast, plain = (
        jf.solve(h, penalty),
        jf.solve(h, penalty, metric=jf.metric.gershgorin(h), tol=1e-7),
    )
    close(fast.value, plain.value)
    assert 3 * fast.iterations < plain.iterations


@pytest.fixture
def text(monkeypatch):
    """A sparse matrix with repeated entries, and a target. The test must use a working set."""
    random, (height, width, count) = np.random.default_rng(0), (100, 700, 8000)
    places = random.integers(height, size=count), (width * random.random(count) ** 3).astype(int)
    A = scipy.sparse.coo_array((random.random(count), places), shape=(height, width))
    restricted, calls = subproblems.restricted, []
    monkeypatch.setattr(subproblems, "restricted", lambda *a: calls.append(a) or restricted(*a))
    yield A, 2 + A @ (np.arange(width) < 9) + 0.3 * random.standard_normal(height)
    assert calls


@pytest.mark.slow
@pytest.mark.parametrize("intercept", [False, True])
def test_working_sets_on_a_sparse_matrix(text, intercept):
    A, b = text
    sol = jf.solve(LeastSquares(A, b, intercept=intercept), L1(0.005))
    A, x = A.toarray(), sol.x
    if intercept:
        x, offset = x
        close(offset, np.mean(b - A @ x))
        A, b = A - A.mean(0), b - b.mean()
    assert violation(A, b, 0.005, x) < 1e-10 and np.count_nonzero(x) > 9


@pytest.mark.slow
def test_the_gradient_through_a_sparse_working_set(text):
    A, b = text
    traced = sparse.BCOO((A.data, np.c_[A.row, A.col]), shape=A.shape)
    solve = lambda b, A: jf.solve(LeastSquares(A, b), L1(0.01)).x
    slope, x = jax.jit(jax.grad(lambda *a: (jnp.sum(x := solve(*a)), x), has_aux=True))(b, traced)
    support = A.toarray()[:, np.asarray(x) != 0]
    assert violation(A.toarray(), b, 0.01, x) < 1e-10
    close(slope, np.linalg.pinv(support).sum(0))


@pytest.mark.parametrize("size", [20, 300])
def test_an_inverse_follows_entries_in_and_out(size):
    random = np.random.default_rng(0)
    A, v = random.standard_normal((2 * size, size)), random.standard_normal(size)
    hessian, free = A.T @ A / len(A), np.arange(size) % 3 == 0
    inverse = jax.jit(Inverse.of)(hessian, free)
    toggled = jax.jit(lambda inverse, *args: inverse.toggled(*args).settled())
    inverse = inverse.settled()
    for j, wanted in [(5, False), (1, True), (3, True), (2, True), (1, True), (3, True)]:
        inverse, free[j] = toggled(inverse, hessian, np.int32(j), wanted), free[j] ^ wanted
        expected = np.zeros(size)
        expected[free] = np.linalg.solve(hessian[np.ix_(free, free)], v[free])
        close(inverse.times(v), expected)


@pytest.mark.slow
@pytest.mark.parametrize("width", [60, 300])
def test_one_newton_finish_finds_the_entries_that_are_missing(width):
    random = np.random.default_rng(0)
    A = np.cumsum(random.standard_normal((400, width)), axis=1)
    b = A[:, :: width // 10] @ random.standard_normal(10) + random.standard_normal(400)
    start = jf.solve(LeastSquares(A, b), L1(1.0)).x
    sol = jf.solve(LeastSquares(A, b), L1(0.05), start)
    assert np.count_nonzero((start == 0) & (sol.x != 0)) > 5
    assert violation(A, b, 0.05, sol.x) < 1e-9 and sol.iterations <= width // 4 + 2


def test_the_newton_finish_handles_nearly_equal_columns():
    grid = np.linspace(0, 1, 60)
    A = np.random.default_rng(0).standard_normal((100, 12)) @ np.exp(
        -30 * (grid[::5, None] - grid) ** 2
    )
    b = A[:, 10] - A[:, 14] + 0.01 * np.sin(np.arange(100))
    # The default stops at a step of 1e-12 of x, which here is a violation of about 1e-11.
    for tol, allowed in ((None, 1e-10), (1e-12, 1e-11)):
        sol = jf.solve(LeastSquares(A, b), L1(1e-4), tol=tol)
        assert violation(A, b, 1e-4, sol.x) < allowed and sol.iterations < 1000


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
def test_float32_products_cost_no_accuracy(unit):
    A, b, weight = lasso(400, 600)
    columns = unit * np.geomspace(1e-20, 1e20, 600)
    sol = jf.solve(LeastSquares(A * columns, b / unit), L1(weight * columns / unit))
    assert violation(A, b, weight, sol.x * columns * unit) < 1e-11


@pytest.mark.slow
def test_float32_products_on_an_ill_conditioned_fit():
    random = np.random.default_rng(0)
    A = (
        random.standard_normal((700, 600))
        * np.geomspace(1, 1e-2, 600)
        @ np.linalg.qr(random.standard_normal((600, 600)))[0]
    )
    B, weights = random.standard_normal((700, 2)), random.uniform(0.5, 1, 700)
    root = np.sqrt(weights)[:, None]
    close(
        jf.solve(LeastSquares(A, B, sample_weight=weights)).x,
        np.linalg.lstsq(root * A, root * B)[0],
        1e-4,
    )


@pytest.mark.slow
def test_slow_members_of_a_batch_take_the_same_steps_as_alone():
    A, b, weight = lasso(30, 40)
    weights = weight * np.where(np.arange(160) % 16, 5, 0.05)
    solve = lambda w: jf.solve(LeastSquares(A, b), L1(w), metric=5.0, tol=1e-9)
    batch = jax.vmap(solve)(weights)
    assert batch.iterations[16] > 3 * batch.iterations[1]
    for i in (0, 1, 16, 159):
        assert batch.iterations[i] == solve(weights[i]).iterations
        close(batch.x[i], solve(weights[i]).x, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(300, 400), (100, 2000), (3000, 50)], ids=str)
def test_a_batch_shares_its_matrix(shape):
    def solve(A, b, weights):
        h = LeastSquares(A, b, sample_weight=weights if shape[0] > shape[1] else None)
        return jnp.sum(jf.solve(h, L1(0.1)).x)

    batch = jax.grad(lambda A, B: jnp.sum(jax.vmap(solve, (None, 0, 0))(A, B, B**2)))
    lowered = jax.jit(batch).lower(np.zeros(shape), np.zeros((64, shape[0])))
    copies = lowered.compile().memory_analysis().temp_size_in_bytes / (8 * np.prod(shape))
    assert copies < 64 / 3
    assert len(lowered.as_text()) < 8 * np.prod(shape) * 2  # and it is not written into the program


@pytest.mark.slow
def test_float32_reaches_its_accuracy_on_every_route():
    for shape in [(200, 50), (600, 700), (30, 520)]:
        A, b, weight = lasso(*shape)
        sol = jf.solve(LeastSquares(A.astype("float32"), b.astype("float32")), L1(weight))
        assert violation(A, b, weight, sol.x) < 1e-4 * weight and sol.iterations < 500
