"""Penalties and functions that are not convex: converged means stationary, and no higher."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from common import as_term, close, quietly, slope, status_of
from scipy.special import expit

import jaxfista as jf
from jaxfista import Status, prox, smooth

pytestmark = pytest.mark.x64
GRID = np.linspace(-8, 8, 32_001)


def mcp(a, w, gamma=3.0):
    return np.where(a < gamma * w, w * a - a * a / (2 * gamma), gamma * w * w / 2)


def scad(a, w, gamma=3.7):
    middle = (2 * gamma * w * a - a * a - w * w) / (2 * (gamma - 1))
    return np.where(a <= w, w * a, np.where(a < gamma * w, middle, (gamma + 1) * w * w / 2))


FORMULAS = {prox.MCP: mcp, prox.SCAD: scad, prox.L0: lambda a, w: w * (a != 0)}


def planted(seed, height, width, count=5):
    rng = np.random.default_rng(seed)
    A, x = rng.standard_normal((height, width)), np.zeros(width)
    x[rng.permutation(width)[:count]] = rng.choice([-1, 1], count) * rng.uniform(1, 2, count)
    return A, A @ x + 0.05 * rng.standard_normal(height), x


@pytest.mark.parametrize("term", FORMULAS)
def test_the_prox_is_the_least_on_a_grid_at_every_step(term):
    rng = np.random.default_rng(0)
    v, steps = rng.uniform(-7, 7, 200), np.r_[2.7, 3, 10 ** rng.uniform(-2, 2, 198)]
    cost = lambda x: FORMULAS[term](np.abs(x), 0.8) + (x - v) ** 2 / (2 * steps)
    close(term(0.8).value(v), FORMULAS[term](np.abs(v), 0.8).sum())
    for penalty, grid in [(term(0.8), GRID), (term(0.8) + prox.Box(-1, 2), np.clip(GRID, -1, 2))]:
        x = np.asarray(jax.jit(penalty.prox)(v, steps))
        assert grid[0] <= x.min() and x.max() <= grid[-1]
        assert np.all(cost(x) <= cost(grid[:, None]).min(0) + 1e-12)
    close((2 * term(0.8)).prox(v, steps / 2), term(0.8).prox(v, steps))
    extremes = term(np.array([0, np.inf])), jnp.array([0.1, 5.0])
    close(extremes[0].prox(extremes[1], 9.0), [0.1, 0])
    assert extremes[0].prox(jnp.float32(extremes[1]), 9.0).dtype == np.float32


def test_the_projections_keep_the_largest():
    tree = {"a": jnp.array([1.0, -3]), "b": jnp.array(2j)}
    assert jax.tree.map(np.count_nonzero, prox.TopK(2).prox(tree, 1.0)) == {"a": 1, "b": 1}
    close(
        jax.vmap(lambda k: prox.TopK(k).prox(jnp.ones(3), 1.0).sum())(np.arange(5)), [0, 1, 2, 3, 3]
    )
    V, direction = np.random.default_rng(0).standard_normal((2, 3, 5))
    left, values, right = np.linalg.svd(V, full_matrices=False)
    project = jax.jit(lambda V: prox.LowRank(2).prox(V, 1.0))
    X, change = jax.jvp(project, (V,), (direction,))
    close([X, change], [left * values * [1, 1, 0] @ right, slope(project, V, direction)], 1e-7)


def test_what_cannot_be_solved_is_refused():
    for penalty, message in [
        (prox.Composed(prox.MCP(1), jnp.diff), "not convex"),
        (prox.TopK(1) + prox.L2Ball(1), "not convex"),
        (prox.SCAD(1, 1.0), "`gamma`"),
    ]:
        with pytest.raises(ValueError, match=message):
            jf.prox_step(as_term(), penalty, np.zeros(2), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "width"),
    [
        (prox.MCP, 600),
        (prox.SCAD, 80),
        (lambda w: prox.L0(w / 10), 80),
        (lambda w: prox.TopK(5), 80),
    ],
    ids=["MCP", "SCAD", "L0", "TopK"],
)
def test_a_planted_signal_is_found_without_bias(make, width):
    @jax.jit
    def fit(A, b, direction):
        solve = lambda b: (
            (sol := jf.solve(smooth.LeastSquares(A, b), make(0.15))).x,
            sol.converged,
        )
        return jax.jvp(solve, (b,), (direction,), has_aux=True)

    for seed in range(5):
        A, b, truth = planted(seed, 60, width)
        (x, change, converged), used = fit(A, b, A[:, 0]), truth != 0
        assert converged and np.array_equal(x != 0, used)
        close(np.c_[x, change][used], np.linalg.lstsq(A[:, used], np.c_[b, A[:, 0]])[0], 1e-7)


@pytest.mark.slow
def test_derivatives_where_the_penalty_is_curved():
    A, b, _ = planted(0, 40, 8)

    def total(numbers):
        penalty = prox.MCP(*numbers[:2]) + prox.SquaredL2(numbers[2])
        x = jf.solve(smooth.LeastSquares(A, b, intercept=True), penalty).x.coef
        return jnp.abs(x).sum()

    both, numbers = jax.jit(jax.value_and_grad(total)), np.array([0.5, 4.0, 0.1])
    differences = [slope(lambda a: both(a)[0], numbers, e, 1e-5) for e in np.eye(3)]
    close(both(numbers)[1], differences, 1e-6)
    assert np.abs(differences).min() > 0.01


@pytest.mark.slow
def test_a_path_moves_the_weight_and_parts_equal_columns():
    A, b, truth = planted(1, 60, 20)
    h = smooth.LeastSquares(np.c_[A, A], b)
    weights = np.asarray(jf.lambda_max(h, prox.MCP(1.0))) * np.geomspace(1, 0.05, 15)
    path = jf.path(h, prox.MCP(1.0), weights)
    close(
        path.value, [h(x) + mcp(np.abs(x), w).sum() for x, w in zip(path.x, weights, strict=True)]
    )
    assert not path.x[0].any() and np.count_nonzero(path.x[-1]) == np.count_nonzero(truth)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "loss", "dtype"), [(prox.MCP, "Logistic", "float32"), (prox.SCAD, "Huber", "float64")]
)
def test_a_drawn_fit_is_stationary(term, loss, dtype, draws):
    for rng, record in draws("fits that are not convex", dtype, 0.05, floor=0.9):
        A = rng.standard_normal((150, 20)) + rng.choice([0, 1]) * rng.standard_normal((150, 1))
        A = (A * 10 ** (rng.choice([0, 1]) * rng.uniform(-1, 1, 20))).astype(dtype)
        z, weight = (A / A.std(0))[:, :3].sum(1) / 2, 10 ** rng.uniform(-2, -0.5)
        y = rng.random(150) < expit(z) if loss == "Logistic" else z + rng.standard_t(2, 150)
        h = getattr(smooth, loss)(A, y.astype(dtype))
        if record(sol := quietly(jf.solve, h, term(weight))):
            x = np.float64(sol.x)
            slopes = expit(A @ x) - y if loss == "Logistic" else np.clip(A @ x - y, -1, 1)
            gradient, sizes = slopes @ A / 150, np.abs(x)
            pull = slope(lambda a, w=weight: FORMULAS[term](a, w), sizes + 1e-8, 1, 1e-8)
            error = np.where(
                x == 0, np.abs(gradient) - weight, np.abs(gradient + np.sign(x) * pull)
            )
            assert (error / A.std(0)).max() < (1e-4 if dtype == "float32" else 1e-6)
            assert sol.value <= h(np.zeros(20, dtype)) * (1 + 1e-6)


@pytest.mark.slow
def test_a_matrix_of_low_rank_is_completed():
    rng = np.random.default_rng(0)
    M, seen = rng.normal(size=(12, 2)) @ rng.normal(size=(2, 10)), rng.random((12, 10)) < 0.7

    def complete(c):
        h = smooth.LeastSquares(lambda X: X, c * M, sample_weight=seen)
        return jf.solve(h, prox.LowRank(2), 0 * M).x

    close(jax.jvp(complete, (1.0,), (1.0,)), [M, M], 1e-7)


@pytest.mark.slow
def test_f_falls_from_one_restart_to_the_next():
    valley = lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    start = np.array([-1.2, 1.0, 0.5])
    sol = jf.solve(valley, None, start, convex=False, trace=True, max_iter=20_000)
    close(sol.x, np.ones(3), 1e-6)
    at_restarts = np.r_[valley(start), sol.trace.value[sol.trace.restarts]]
    assert len(at_restarts) > 2 and np.all(np.diff(at_restarts) <= 1e-20)


@pytest.mark.slow
def test_a_function_that_curves_downward_converges_only_if_that_is_accepted():
    wells = lambda x: (x**2 - 1) ** 2
    assert status_of(quietly(jf.solve, wells, x0=0.1)) == Status.NOT_CONVEX
    close(jf.solve(wells, x0=0.1, convex=False).x, 1)


@pytest.mark.slow
def test_a_small_network_with_a_group_penalty(lenient):
    def loss(p, X, y):
        return jnp.mean((jnp.tanh(X @ p["W"]) @ p["v"] - y) ** 2) / 2

    penalty = {"W": prox.GroupL2(0.01), "v": prox.SquaredL2(0.01)}
    for seed in range(3):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(200, 6)).astype("float32")
        y = np.tanh(X[:, 0] - X[:, 1]) + np.sin(X[:, 2]) / 2
        start = {
            "W": np.float32(rng.normal(size=(6, 4)) / 3),
            "v": np.float32(rng.normal(size=4) / 3),
        }
        sol = jf.solve(smooth.Function(loss, X, y), penalty, start, convex=False)
        assert np.flatnonzero(np.any(sol.x["W"], axis=1)).tolist() == [0, 1, 2]

        def f(flat, X=X, y=y):
            W, v = flat[:12].reshape(3, 4), flat[12:]
            misfit = np.mean((np.tanh(X[:, :3] @ W) @ v - y) ** 2) / 2
            return misfit + 0.01 * (np.linalg.norm(W, axis=1).sum() + v @ v / 2)

        polished = scipy.optimize.minimize(f, np.float64(np.append(sol.x["W"][:3], sol.x["v"])))
        assert sol.value <= polished.fun * 1.001
