"""Random wide regressions, which take working sets and Newton models: `converged` means optimal."""

import itertools
import random

import jax
import numpy as np
import pytest
import scipy.sparse
from common import close, quietly, slope
from scipy.optimize import isotonic_regression
from scipy.special import expit, softmax

import jaxfista as jf
from jaxfista import prox, smooth
from jaxfista._linear import Dense

pytestmark = pytest.mark.x64
HEIGHT, WIDTH = 60, 1030
SLOPES = {
    "LeastSquares": lambda z, y: z - y,
    "Huber": lambda z, y: np.clip(z - y, -1, 1),
    "Logistic": lambda z, y: expit(z) - y,
    "Poisson": lambda z, y: np.exp(z) - y,
}
PENALTIES = ["L1", "groups", "sparse groups", "SLOPE"]


def pytest_generate_tests(metafunc):
    if "penalty" in metafunc.fixturenames:
        forms = list(itertools.product(SLOPES, ["dense", "sparse"], ["float64", "float32"]))
        rounds = min(max(metafunc.config.getoption("--cases") // 800, 1), len(forms))
        kinds = [(p, *form) for p in PENALTIES for form in random.Random(p).sample(forms, rounds)]
        metafunc.parametrize(("penalty", "loss", "form", "dtype"), kinds)
        metafunc.parametrize("count", [len(kinds)], ids=[""])


def soft(v, weight):
    return np.sign(v) * np.maximum(np.abs(v) - weight, 0)


def sorted_prox(v, weights):
    order, sizes = np.argsort(-np.abs(v)), np.zeros_like(v)
    sizes[order] = isotonic_regression(np.abs(v)[order] - weights, increasing=False).x
    return np.sign(v) * np.maximum(sizes, 0)


def penalty_and_prox(name, rng, weight):
    """Return a penalty, and its prox for a unit step in NumPy."""
    if name == "L1":
        return prox.L1(weight), lambda v: soft(v, weight)
    if name == "SLOPE":
        weights = weight * np.sort(rng.uniform(0.5, 1, WIDTH))[::-1]
        return prox.SortedL1(weights), lambda v: sorted_prox(v, weights)
    groups, l1 = rng.integers(WIDTH // 4, size=WIDTH), weight / 2 * (name == "sparse groups")
    lengths = lambda v: np.sqrt(np.bincount(groups, v * v))[groups] + 1e-300
    shrink = lambda v: v * soft(lengths(v), weight) / lengths(v)
    penalty = prox.GroupL2(weight, groups)
    return penalty + prox.L1(l1) if l1 else penalty, lambda v: shrink(soft(v, l1))


@pytest.mark.slow
def test_a_wide_regression(penalty, loss, form, dtype, count, draws):
    for rng, record in draws("wide regressions", dtype, 0.05 / count, floor=1):
        A = rng.standard_normal((HEIGHT, WIDTH)) + rng.choice([0, 1]) * rng.random((HEIGHT, 1))
        A = (A * (rng.permutation(A.size).reshape(A.shape) % 8 == 0) * 2).astype(dtype)
        z = A[:, :20] @ rng.standard_normal(20) / 3
        y = {"Logistic": rng.random(HEIGHT) < expit(z), "Poisson": rng.poisson(np.exp(z))}
        y = y.get(loss, 3 * z + rng.standard_t(2, HEIGHT)).astype(dtype)
        weights = rng.random(HEIGHT).astype(dtype)
        shares = np.float64(weights) / np.float64(weights).sum()
        largest = np.abs(shares * (y - shares @ y) @ A).max()
        term, in_numpy = penalty_and_prox(penalty, rng, float(largest * 10 ** rng.uniform(-2.5, 0)))
        matrix = scipy.sparse.csr_array(A) if form == "sparse" else A
        h = getattr(smooth, loss)(matrix, y, sample_weight=weights, intercept=True)
        sol = quietly(jf.solve, h, term)
        if record(sol):
            x = np.float64(sol.x.coef)
            slopes = shares * SLOPES[loss](A @ x + float(sol.x.intercept), y)
            error = np.append(x - in_numpy(x - slopes @ A), slopes.sum())
            assert np.abs(error).max() <= {"float64": 1e-8, "float32": 1e-3}[dtype] * largest


@pytest.mark.slow
@pytest.mark.parametrize("penalty_name", ["sparse groups", "SLOPE"])
def test_folds_and_their_gradient(penalty_name):
    rng = np.random.default_rng(0)
    A, folds = rng.standard_normal((HEIGHT, WIDTH)), np.arange(HEIGHT) % 3 != np.c_[:3]
    y, (penalty, in_numpy) = A[:, :5].sum(1) > 0, penalty_and_prox(penalty_name, rng, 0.1)

    def fits(offset):
        term = lambda fold: smooth.Logistic(A, y, offset=offset, sample_weight=fold)
        xs = jax.vmap(lambda fold: jf.solve(term(fold), penalty).x)(folds)
        return (xs**2).sum(), xs

    both, (offset, direction) = jax.jit(jax.value_and_grad(fits, has_aux=True)), A.T[-2:]
    (_, xs), gradient = both(offset)
    for x, fold in zip(np.asarray(xs), folds, strict=True):
        close(x, in_numpy(x - fold * (expit(A @ x + offset) - y) @ A / fold.sum()))
    close(gradient @ direction, slope(lambda o: both(o)[0][0], offset, direction, 1e-5), 1e-5)
    assert np.abs(gradient).max() > 1e-3


@pytest.mark.parametrize("threshold", [0.2, 3.0], ids=["most survive", "few survive"])
def test_the_sorted_prox_of_a_long_vector(threshold):
    rng = np.random.default_rng(0)
    v, weights = rng.standard_normal(5000), threshold * np.sort(rng.uniform(0.6, 1, 5000))[::-1]
    close(prox.SortedL1(weights).prox(v, 1.0), sorted_prox(v, weights), 1e-12)
    assert np.count_nonzero(sorted_prox(v, weights)) > 5


@pytest.mark.slow
def test_newton_steps_do_not_mind_collinear_columns():
    rng = np.random.default_rng(0)
    A = np.cumsum(np.cumsum(rng.standard_normal((5000, 60)), axis=1), axis=1)
    y = rng.random(5000) < expit(A[:, 30] / 100)
    sol = jf.solve(smooth.Logistic(A, y))
    p = expit(A @ sol.x)
    assert np.abs(np.linalg.solve(A.T * p * (1 - p) @ A, (p - y) @ A)).max() < 1e-7
    assert sol.iterations < 100


@pytest.mark.slow
def test_newton_steps_couple_the_classes():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((200, 6))
    y = softmax(4 * A[:, :4], axis=1)
    sol = jf.solve(smooth.Multinomial(A, y), prox.SquaredL2(1e-4), trace=True, max_iter=1000)
    close(A.T @ (softmax(A @ sol.x, axis=1) - y) / 200, -1e-4 * sol.x, 1e-11)
    close(sol.trace.value[sol.iterations - 1], sol.value)
    assert np.isfinite(sol.trace.value[: sol.iterations]).all()


@pytest.mark.slow
def test_a_tall_sparse_matrix_is_never_made_dense():
    def memory(height):
        levels = np.random.default_rng(0).integers(60, size=(height, 2)) + np.array([0, 60])
        A = scipy.sparse.csr_array((np.ones(2 * height), levels.ravel(), 2 * np.arange(height + 1)))
        h = smooth.Poisson(A, np.ones(height), intercept=True)
        lowered = jax.jit(lambda h: jf.solve(h, prox.L1(1e-3))).lower(h)
        return lowered.compile().memory_analysis().temp_size_in_bytes

    assert memory(100_000) < 8 * 100_000 * 120


@pytest.mark.slow
def test_a_sparse_working_set_grows_with_the_rows():
    groups = prox.GroupL2(1e-3, np.arange(4000) // 10)

    def memory(height):
        A = scipy.sparse.random_array(
            (height, 4000), density=0.01, random_state=np.random.default_rng(0)
        )
        h = smooth.LeastSquares(A, np.ones(height))
        return jax.jit(jf.solve).lower(h, groups).compile().memory_analysis().temp_size_in_bytes

    assert memory(20_000) < 12 * memory(2_000)


@pytest.mark.parametrize("height", [2**15, 40_001])
def test_a_large_matrix_is_taken_in_blocks_that_count_each_row_once(height):
    rng = np.random.default_rng(0)
    A, weights = 5 + rng.normal(size=(height, 32)), rng.random(height)

    def measured(A, weights):
        A = Dense(A)
        sums = A.squared().adjoint(weights, weights), A.centred(weights / weights.sum(), False)[1]
        return A.gram(weights), *sums

    expected = A.T * weights @ A, weights @ A**2, np.average(A, 0, weights)
    for got, want in zip(jax.jit(measured)(A, weights), expected, strict=True):
        np.testing.assert_allclose(got, want, 1e-12)
    on_cpu = jax.jit(measured).lower(*jax.device_put((A, weights), jax.devices("cpu")[0])).compile()
    assert on_cpu.memory_analysis().temp_size_in_bytes < 0.75 * A.nbytes
