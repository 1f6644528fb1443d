"""Random problems with offsets, extreme weights and mixed units: `converged` means right.

Each is judged in float64, by a closed form or by another solver. `--cases N` sets how many are
drawn over this file, `test_wide.py` and `test_properties.py` together.
"""

import functools
import itertools
import random

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from common import clarabel, quietly, status_of
from optional import cp
from scipy.special import expit, softmax

import jaxfista as jf
from jaxfista import Status, prox, smooth

pytestmark = pytest.mark.x64
DTYPES = ["float64", "float32"]
ACCURACY = {"float64": 1e-5, "float32": 2e-2}
SMALL_WEIGHT_FLOORS = {"float64": 0.9, "float32": 0.5}  # Rounding can outweigh the penalty.
LOSSES = ["LeastSquares", "Huber", "Logistic", "Poisson", "Multinomial"]
LOSSES += ["Gamma", "Tweedie", "NegativeBinomial", "softplus", "Loss"]
TERMS = {
    "Tweedie": functools.partial(smooth.Tweedie, power=1.5),
    "NegativeBinomial": functools.partial(smooth.NegativeBinomial, dispersion=0.5),
    "softplus": functools.partial(smooth.Poisson, link="softplus"),
    "Loss": functools.partial(smooth.Loss, lambda z, y: jnp.exp(z) - y * z),
}


def pytest_generate_tests(metafunc):
    if "loss" in metafunc.fixturenames:
        # Each kind compiles, so a short run takes every loss once and the rest at random.
        forms = list(itertools.product(["dense", "sparse"], DTYPES, ["none", "ridge", "L1"]))
        rounds = min(max(metafunc.config.getoption("--cases") // 800, 1), len(forms))
        kinds = [(loss, *f) for loss in LOSSES for f in random.Random(loss).sample(forms, rounds)]
        metafunc.parametrize(("loss", "form", "dtype", "penalty"), kinds)
        metafunc.parametrize("groups", [len(kinds)], ids=[""])


def derivatives(loss, z, y):
    """The slope of each row's loss, and its Hessian in that row of z."""
    if loss == "Multinomial":
        p = softmax(z, axis=1)
        return p - y, p[:, :, None] * (np.eye(z.shape[1]) - p[:, None, :])
    slope, curvature = {
        "LeastSquares": lambda: (z - y, np.ones_like(z)),
        "Huber": lambda: (np.clip(z - y, -1, 1), 1 / np.maximum(np.abs(z - y), 1)),
        "Logistic": lambda: (expit(z) - y, expit(z) * expit(-z)),
        "Gamma": lambda: (1 - y / np.exp(z), y / np.exp(z)),
        "Tweedie": lambda: ((m := np.exp(z / 2)) - y / m, (m + y / m) / 2),
        "NegativeBinomial": lambda: (
            ((m := np.exp(z)) - y) / (1 + m / 2),
            m * (1 + y / 2) / (1 + m / 2) ** 2,
        ),
        "softplus": lambda: (
            (p := expit(z)) * (1 - y / (m := np.logaddexp(0, z))),
            p * expit(-z) * (1 - y / m) + y * (p / m) ** 2,
        ),
    }.get(loss, lambda: (np.exp(z) - y, np.exp(z)))()
    return slope, curvature[:, :, None]


def newton(loss, A, y, weights, ridge, l1, offset, x):
    """Proximal Newton's method, trying every sign pattern. The last row of x is not penalised."""
    outputs, shape = x.shape[1], x.shape
    ridge, l1 = (np.repeat(np.append(w, 0), outputs) for w in (ridge, l1))
    patterns = np.array(list(itertools.product(*[(1, 0, -1) if w else (1,) for w in l1])))
    for _ in range(100 if loss == "Huber" else 6):
        slope, curvature = derivatives(loss, A @ x + offset, y)
        gradient = (A.T @ (weights[:, None] * slope)).ravel() + ridge * x.ravel()
        hessian = np.einsum("i,ia,ib,ikl->akbl", weights, A, A, curvature).reshape(x.size, -1)
        hessian, x, faults = hessian + np.diag(ridge), x.ravel(), {}
        for signs in sorted(patterns, key=lambda s: np.sum(s != np.sign(x))):
            free, step = signs != 0, -x * (signs == 0)
            rhs = (gradient + hessian @ step + l1 * signs)[free]
            step[free] = -np.linalg.lstsq(hessian[np.ix_(free, free)], rhs, 1e-14)[0]
            wrong = np.where(free, -signs * (x + step), np.abs(gradient + hessian @ step) - l1)
            faults[fault := wrong[l1 > 0].max(initial=0)] = x + step
            if not fault:
                break
        x = faults[min(faults)].reshape(shape)
    return x


def regression(rng, loss, dtype, height=40, width=3):
    """Return A, the targets, the weights, and the spread of each column."""
    digits = -np.log10(np.finfo(dtype).eps) - 2
    offsets = lambda size: rng.choice([0, 1, -1], size) * 10 ** rng.uniform(0, digits, size)
    plain = rng.standard_normal((height, width))
    plain[:, 1] += rng.choice([0, 3]) * plain[:, 0]
    z = plain @ rng.standard_normal((width, 3)) / 4
    y = {
        "Logistic": lambda: rng.random(height) < expit(z[:, 0]),
        "Gamma": lambda: rng.gamma(2, np.exp(z[:, 0] + rng.uniform(-6, 6))),
        "Multinomial": lambda: softmax(z + rng.standard_normal(z.shape), axis=1),
        **dict.fromkeys(LOSSES[:2], lambda: 4 * z[:, 0] + rng.standard_normal(height) + offsets(1)),
    }.get(loss, lambda: rng.poisson(np.exp(z[:, 0] + rng.uniform(1, 6))))().astype(dtype)
    units = 10 ** (rng.choice([0, 4]) * rng.uniform(-1, 1, width))
    A = ((plain + offsets(width)) * units).astype(dtype)
    weights = 10 ** (rng.choice([0, 3, 9]) * rng.uniform(-0.5, 0.5, height))
    if rng.random() < 0.3:
        weights[:4], A[:4] = 0, rng.choice([1e9, -9999, np.nan])
    return A, y, weights.astype(dtype), units * plain.std(axis=0)


@pytest.mark.slow
def test_a_regression(loss, form, dtype, penalty, groups, draws):
    penalty = "ridge" if (loss, penalty) == ("Multinomial", "L1") else penalty
    for rng, record in draws("regressions", dtype, 0.25 / groups, floor=1):
        A, y, weights, spread = regression(rng, loss, dtype)
        strength = 10 ** rng.uniform(-4, -0.5)
        ridge = (strength * spread**2 * (penalty == "ridge")).astype(dtype)
        l1 = (strength * spread * (penalty == "L1")).astype(dtype)
        column = lambda w: w[:, None] if loss == "Multinomial" else w
        term = {"none": None, "ridge": prox.SquaredL2(column(ridge)), "L1": prox.L1(l1)}[penalty]
        matrix = scipy.sparse.csr_array(A) if form == "sparse" else A
        known = (rng.choice([0, 1]) * rng.uniform(-1, 1, y.shape)).astype(dtype)
        make = TERMS.get(loss) or getattr(smooth, loss)
        h = make(matrix, y, offset=known, sample_weight=weights, intercept=True)
        sol = quietly(jf.solve, h, term, max_iter=20_000)
        if not record(sol):
            continue

        used = weights > 0
        known = np.float64(known.reshape(len(y), -1)[used])
        A, y, weights = (np.float64(a[used]) for a in (A, y.reshape(len(y), -1), weights))
        coef, intercept = np.float64(sol.x.coef).reshape(3, -1), np.float64(sol.x.intercept)
        centre, shift = A[0], y[0] * (loss in LOSSES[:2])
        x = np.vstack([coef * spread[:, None], intercept - shift + centre @ coef])
        design = np.c_[(A - centre) / spread, np.ones(len(A))]
        # The intercept is rounded where it is large, so it is judged apart from the slopes.
        rounding = 8 * np.finfo(dtype).eps * (np.abs(intercept) + np.abs(centre) @ np.abs(coef))
        problem = loss, design, y - shift, weights / weights.sum(), ridge / spread**2, l1 / spread
        right = newton(*problem, known, x)
        allowed = ACCURACY[dtype] * np.abs(right).max()
        assert np.abs(x - right)[:-1].max() <= allowed
        assert np.all(np.abs(x - right)[-1] <= allowed + rounding)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_small_weight_on_a_correlated_design(dtype, draws):
    for rng, record in draws("small weights", dtype, 0.025, floor=SMALL_WEIGHT_FLOORS[dtype]):
        A = np.round(100 * rng.standard_normal((30, 100)).cumsum(1)).astype(dtype)
        b = (A[:, ::20].sum(1) + 100 * rng.standard_normal(30)).astype(dtype)
        weight = np.abs(A.T @ b).max() / 30 * 10 ** rng.uniform(-6, -1)
        sol = quietly(jf.solve, smooth.LeastSquares(A, b), prox.L1(float(weight)), max_iter=20_000)
        if record(sol):
            x = cp.Variable(100)
            cost = cp.sum_squares(np.float64(A) / 100 @ x - b / 100) / 60 + weight / 1e4 * cp.norm1(
                x
            )
            least, x.value = clarabel(cost), np.float64(sol.x)
            assert cost.value <= least * (1 + 2 * ACCURACY[dtype])


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_row_that_one_extreme_entry_masks(dtype, draws):
    for rng, record in draws("extreme entries", dtype, 0.025, floor=0.8):
        A = rng.integers(-3, 4, (40, 3))
        y, offset = rng.poisson(3 * np.exp(A @ [0.3, -0.2, 0.2])), np.zeros(40, dtype)
        y[0], huge = 0, int(10 ** rng.uniform(3, 11))
        if (column := rng.integers(4)) == 3:
            offset[0] = -huge
        else:
            A[0, column] = huge * [-1, 1, -1][column]
        h = smooth.Poisson(A, y.astype(dtype), offset=offset, intercept=True)
        if record(sol := quietly(jf.solve, h)):
            x, zeros = np.append(np.float64(sol.x.coef), sol.x.intercept)[:, None], np.zeros(3)
            rest = np.c_[A, np.ones(40)][1:], y[1:, None], np.ones(39)
            assert np.abs(x - newton("Poisson", *rest, zeros, zeros, 0, x)).max() <= ACCURACY[dtype]


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_constraints_on_the_edge_of_feasibility(dtype, draws, size=24):
    D, x = np.diff(np.eye(size), 2, axis=0), cp.Variable(size)
    for rng, record in draws("barely feasible", dtype, 0.025, floor=0.95):
        ends, y = rng.standard_normal(4), rng.standard_normal(size).astype(dtype)
        lower, upper = (np.insert(ends, 2, np.full(size - 4, end)) for end in (-np.inf, np.inf))
        least = clarabel(cp.norm_inf(D @ x), [x[[0, 1, -2, -1]] == ends])
        sets = lambda most, box=prox.Box(lower, upper): (
            box + prox.Composed(prox.Box(-most, most), D)
        )
        h, margin = smooth.LeastSquares(np.eye(size, dtype=dtype), y), 10 ** rng.uniform(-2, -0.5)
        assert not quietly(jf.solve, h, sets(least * (1 - margin)), max_iter=5000).converged
        sol = quietly(jf.solve, h, sets(most := least * (1 + margin)))
        assert sol.status != jf.Status.INFEASIBLE.value
        if record(sol):
            found = np.float64(sol.x)
            assert np.abs(D @ found).max() <= most * (1 + ACCURACY[dtype] / 4)
            best = clarabel(
                cp.sum_squares(x - y), [x[[0, 1, -2, -1]] == ends, cp.abs(D @ x) <= most]
            )
            assert np.sum((found - y) ** 2) <= best * (1 + ACCURACY[dtype])


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_distant_plan_is_the_near_one(dtype, draws):
    A, B = np.array([[1, 1 / 16], [0, 1]], dtype), np.array([[1 / 512], [1 / 16]], dtype)
    for rng, record in draws("distant plans", dtype, 0.025, floor=1):
        # Quarters are exact at every offset.
        wall, goal, speed = rng.integers(2, 9, 3) / 4
        Q, plans = np.diag(10 ** rng.uniform(-1, 2, 2)).astype(dtype), []
        for p in (0, np.round(10 ** rng.uniform(2, 6))):
            bounds = {"u_bounds": (-8, 8), "x_bounds": ([-np.inf, -speed], [p + wall, speed])}
            problem = jf.mpc.linear(A, B, Q, 0.01, 20, **bounds)
            plans.append(quietly(jf.mpc.solve, problem, [p, 0.25], x_ref=[p + goal, 0]))
        if record(plans[1]):
            assert np.abs(plans[1].states[:, 1]).max() <= speed * (1 + ACCURACY[dtype] / 10)
            assert np.abs(plans[1].inputs - plans[0].inputs).max() <= ACCURACY[dtype]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("barrier", ["entropy", "logarithm"])
def test_a_barrier(barrier, dtype, draws):
    def entropy(x, v, temperature):
        return temperature * jnp.sum(x * jnp.log(x)) - v @ x

    rounds_to_a_pole = (barrier, dtype) == ("entropy", "float32")  # if the softmax is cold
    floor = 0.6 if rounds_to_a_pole else {"entropy": 0.9, "logarithm": 0.95}[barrier]
    for rng, record in draws("barriers", dtype, 0.025, floor=floor):
        if barrier == "entropy":
            v, temperature = rng.standard_normal(5).astype(dtype), 10 ** rng.uniform(-1.5, 1)
            h = smooth.Function(entropy, v, np.asarray(temperature, dtype))
            sol = quietly(jf.solve, h, prox.Simplex(), np.full(5, 0.2, dtype))
            right, scale = softmax(np.float64(v) / temperature), 1
            assert status_of(sol) not in (Status.NOT_CONVEX, Status.UNBOUNDED)
        else:
            w, c = (10 ** (rng.uniform(0, 4) * rng.uniform(-1, 1, (2, 5)))).astype(dtype)
            h = smooth.Function(lambda x, w, c: c @ x - w @ jnp.log(x), w, c)
            sol = quietly(jf.solve, h, prox.NonNegative(), np.ones(5, dtype), max_iter=5000)
            right = scale = np.float64(w) / c
        if record(sol):
            assert np.all(np.abs(np.float64(sol.x) - right) <= ACCURACY[dtype] * scale)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_quadratic_program(dtype, draws, size=6, count=9):
    for rng, record in draws("quadratic programs", dtype, 0.075, floor=1):
        # The solution is chosen first, with three rows at a bound.
        root, A = rng.standard_normal((size, size)), rng.standard_normal((count, size))
        A *= (rng.random(A.shape) < rng.choice([0.3, 1])) | np.eye(count, size, dtype=bool)
        P = root.T @ root / size + np.eye(size) / 4
        x = rng.standard_normal(size) * 10 ** (rng.choice([0, 3]) * rng.uniform(-1, 0, size))
        own = np.abs(A) @ np.abs(x)
        y = (np.arange(count) < 3) * rng.standard_normal(count) * 10 ** rng.uniform(-2, 2, count)
        lower = A @ x - np.where(y < 0, 0, own * rng.choice([0.1, 10], count))
        upper = A @ x + np.where(y > 0, 0, own * rng.choice([0.1, 1e3], count))
        rows, units = (10 ** (rng.choice([0, 5]) * rng.uniform(-1, 1, n)) for n in A.shape)
        cost, q = 10 ** rng.uniform(-4, 4), -P @ x - A.T @ y
        data = (
            *(cost * P * np.outer(units, units), cost * q * units, A * np.outer(rows, units)),
            *(lower * rows, upper * rows),
        )
        sol = quietly(jf.qp.solve, *(a.astype(dtype) for a in data))
        if record(sol):
            found = np.float64(sol.x) * units
            assert np.abs(found - x).max() <= ACCURACY[dtype] * np.abs(x).max()
            violation = np.abs(A @ found - np.clip(A @ found, lower, upper))
            assert np.all(violation <= ACCURACY[dtype] / 10 * own)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_composed_terms(dtype, draws, size=8):
    for rng, record in draws("composed terms in random units", dtype, 0.05, floor=1):
        A = rng.standard_normal((16, size)) + rng.choice([0, 3]) * rng.standard_normal((16, 1))
        inside = rng.standard_normal(size) + rng.choice([0, 30])
        b = A @ (inside + rng.standard_normal(size)) + rng.standard_normal(16)
        rows, kinks, grouped = rng.standard_normal((3, 6, size)) * (rng.random((3, 6, size)) < 0.6)
        rows[5], weights = rows[4], 10 ** rng.uniform(-2, 1, 3)
        lower, upper = rows @ inside + rng.choice([0, 0.3, 1e3], 6) * [[-1], [1]]
        x, offset = cp.Variable(size), -grouped @ inside
        cost = cp.sum_squares(A @ x - b) / 32 + weights[0] * cp.norm1(kinks @ (x - inside))
        cost += weights[1] * sum(cp.norm(grouped[i::2] @ x + offset[i::2]) for i in (0, 1))
        clarabel(cost + weights[2] * cp.norm1(x), [rows @ x >= lower, rows @ x <= upper])

        own, units = (10 ** (rng.choice([0, 3]) * rng.uniform(-1, 1, n)) for n in rows.shape)
        level, one, other = 10 ** rng.uniform(-3, 3, 3)
        weights *= level**2
        terms = [
            prox.Composed(prox.Box(lower * own, upper * own), rows * np.outer(own, units)),
            prox.Composed(prox.L1(weights[0] / one), one * kinks * units, -one * kinks @ inside),
            prox.Composed(
                prox.GroupL2(weights[1] / other, [0, 1] * 3),
                other * grouped * units,
                other * offset,
            ),
        ]
        h = smooth.LeastSquares((level * A * units).astype(dtype), (level * b).astype(dtype))
        sol = quietly(jf.solve, h, sum(terms, prox.L1(weights[2] * units)))
        assert sol.status != jf.Status.INFEASIBLE.value
        if record(sol):
            error = np.abs(np.float64(sol.x) * units - x.value).max()
            assert error <= ACCURACY[dtype] * np.abs(x.value).max()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("bounds", ["inputs", "states"])
def test_a_plant(bounds, dtype, draws, n=3, m=2, horizon=8):
    for rng, record in draws("plants", dtype, 0.0375, floor=0.99):
        # The last state acts on no other, so with no weight of its own the cost does not see it.
        A, B = rng.standard_normal((n, n)) * [1, 1, 0] / 2, rng.standard_normal((n, m))
        A[-1, -1] = rng.choice([0.5, 1.2])
        Q = np.diag(10 ** rng.uniform(-2, 2, n) * [1, 1, rng.choice([0, 1])])
        R, x0 = np.diag(10 ** rng.uniform(-3, 1, m)), 2 * rng.standard_normal(n)
        x, u = cp.Variable((horizon + 1, n)), cp.Variable((horizon, m))
        plant = [x[0] == x0, x[1:] == x[:-1] @ A.T + u @ B.T, cp.abs(u) <= 1]
        limit = np.inf
        if bounds == "states":  # a little above the least that the inputs can hold
            limit = 1.1 * clarabel(cp.max(cp.abs(x[1:, 0])), plant) + 0.1
            plant.append(cp.abs(x[1:, 0]) <= limit)
        terminal = cp.psd_wrap(scipy.linalg.solve_discrete_are(A, B, Q, R))
        cost = cp.sum_squares(x[:-1] @ Q**0.5) + cp.sum_squares(u @ R**0.5)
        clarabel(cost + cp.quad_form(x[-1], terminal), plant)

        units, scale = (10 ** (rng.choice([0, 3]) * rng.uniform(-1, 1, size)) for size in (n, m))
        T = np.diag(units)
        if bounds == "inputs":
            T = T @ np.linalg.qr(rng.standard_normal((n, n)))[0]
        back, most = np.linalg.inv(T), np.array([limit, np.inf, np.inf]) * units
        data = T @ A @ back, T @ B / scale, back.T @ Q @ back, R / np.outer(scale, scale)
        problem = jf.mpc.linear(
            *(a.astype(dtype) for a in data),
            horizon,
            terminal="riccati",
            u_bounds=(-scale, scale),
            x_bounds=(-most, most),
        )
        sol = quietly(jf.mpc.solve, problem, T @ x0)
        if record(sol):
            inputs, states = np.float64(sol.inputs) / scale, np.float64(sol.states) @ back.T
            rounding = 100 * np.finfo(dtype).eps * np.abs(states).max()
            assert np.abs(states[1:] - states[:-1] @ A.T - inputs @ B.T).max() <= rounding
            assert np.abs(states[1:, 0]).max() <= limit * (1 + ACCURACY[dtype] / 10)
            assert np.abs(inputs - u.value).max() <= max(ACCURACY[dtype], 1e-3)
