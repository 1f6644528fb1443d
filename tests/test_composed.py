"""Penalties on Dx and sums with no exact prox, against Clarabel and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from common import clarabel, close, distance_to, lasso, quietly, slope, status_of
from optional import Optional, cp

import jaxfista as jf
from jaxfista import Status, prox
from jaxfista._linear.banded import BAND, Banded
from jaxfista.prox import L1, Box, Composed, NonNegative, TotalVariation
from jaxfista.smooth import LeastSquares

isotonic = Optional("sklearn.isotonic")
pytestmark = pytest.mark.x64
A, B, _ = lasso(40, 12)
STEPS = np.diff(np.eye(12), axis=0)
ROWS = np.random.default_rng(0).standard_normal((5, 12))
MEMBERS = np.r_[0:5, 3:9, 7:12]
GROUPS = np.repeat([0, 1, 2], [5, 6, 5])
UNITS = np.array([1e-4, 1, 1e4, 1e2, 1e-2])

# Each penalty, and the same for cvxpy as a cost and constraints.
CASES = {
    "monotone": (Composed(NonNegative(), STEPS), lambda x: (0, [cp.diff(x) >= 0])),
    "overlapping groups": (
        Composed(prox.GroupL2(0.4, GROUPS), scipy.sparse.eye_array(12).tocsr()[MEMBERS]),
        lambda x: (0.4 * sum(cp.norm(x[MEMBERS[g == GROUPS]]) for g in range(3)), []),
    ),
    "rows in their own units": (
        Composed(Box(-0.1 * UNITS, 0.2 * UNITS), UNITS[:, None] * ROWS)
        + Composed(L1(1e-7), lambda x: 1e6 * jnp.diff(x), 5e4)
        + L1(0.05),
        lambda x: (
            0.1 * cp.norm1(cp.diff(x) + 0.05) + 0.05 * cp.norm1(x),
            [ROWS @ x >= -0.1, ROWS @ x <= 0.2],
        ),
    ),
    "a sum of four": (
        prox.GroupL2(0.1, np.arange(12) // 6) + TotalVariation(0.1) + prox.Simplex() + Box(0, 0.2),
        lambda x: (
            0.1 * (cp.norm(x[:6]) + cp.norm(x[6:]) + cp.tv(x)),
            [cp.sum(x) == 1, x >= 0, x <= 0.2],
        ),
    ),
    "nested": (
        Composed(Composed(prox.L2Ball(0.3), ROWS[:, 1:], 0.1) + L1(0.1), STEPS, 0.2),
        lambda x: (
            0.1 * cp.norm1(cp.diff(x) + 0.2),
            [cp.norm(ROWS[:, 1:] @ (cp.diff(x) + 0.2) + 0.1) <= 0.3],
        ),
    ),
}


def best(cost, rest):
    x = cp.Variable(12)
    extra, constraints = rest(x)
    return clarabel(cost(x) + extra, constraints), x.value


@pytest.mark.slow_except("monotone")
@pytest.mark.parametrize("name", CASES)
def test_agrees_with_clarabel(name):
    value, x = best(lambda x: cp.sum_squares(A @ x - B) / 80, CASES[name][1])
    sol = jf.solve(LeastSquares(A, B), CASES[name][0])
    close(sol.x, x, 2e-6)
    close(sol.value, value, 1e-7)


@pytest.mark.slow
def test_float32_with_a_trace():
    x = best(lambda x: cp.sum_squares(A @ x - B) / 80, CASES["monotone"][1])[1]
    h = LeastSquares(np.float32(A), np.float32(B))
    sol = jf.solve(h, CASES["monotone"][0], trace=True, max_iter=3000)
    assert sol.x.dtype == sol.value.dtype == np.float32
    close(sol.x, x, 1e-3)
    assert np.isfinite(sol.trace.value).sum() == int(sol.iterations)
    close(sol.trace.value[sol.iterations - 1], sol.value, 1e-5)


@pytest.mark.slow
def test_a_logistic_path_with_an_intercept():
    y, shifted = np.sign(B), A + 10
    penalty = Composed(L1(1.0), STEPS) + CASES["monotone"][0]
    path = jf.path(jf.smooth.Logistic(shifted, y, intercept=True), penalty, [1.0, 0.01])
    for weight, coef, intercept in zip([1.0, 0.01], *path.x, strict=True):
        level = cp.Variable()
        loss = lambda x, level=level: cp.sum(cp.logistic(-cp.multiply(y, shifted @ x + level))) / 40
        close(coef, best(loss, lambda x, w=weight: (w * cp.tv(x), [cp.diff(x) >= 0]))[1], 1e-5)
        close(intercept, level.value, 1e-4)


@pytest.mark.slow
def test_trend_filtering():
    signal = np.abs(np.linspace(-1, 2, 200)) + 0.1 * np.random.default_rng(1).standard_normal(200)
    x = cp.Variable(200)
    clarabel(cp.sum_squares(x - signal) / 2 + 30 * cp.norm1(cp.diff(x, 2)))
    h = LeastSquares(lambda x: x, signal, reduction="sum")
    sol = jf.solve(h, Composed(L1(30.0), lambda x: jnp.diff(x, 2)), np.zeros(200))
    close(sol.x, x.value, 1e-6)
    assert sol.iterations < 5000


@pytest.mark.slow
def test_trend_filtering_on_a_circle_which_is_not_banded():
    signal = np.abs(np.linspace(-1, 1, 520)) + 0.1 * np.random.default_rng(0).standard_normal(520)
    x, order = cp.Variable(520), np.arange(522) % 520
    clarabel(cp.sum_squares(x - signal) / 2 + 10 * cp.norm1(cp.diff(x[order], 2)))
    h = LeastSquares(lambda x: x, signal, reduction="sum")
    sol = jf.solve(h, Composed(L1(10.0), lambda x: jnp.diff(x[order], 2)), np.zeros(520))
    close(sol.x, x.value, 1e-6)
    assert sol.iterations < 10_000


@pytest.mark.slow
def test_a_long_trend_and_its_derivative_on_its_knots():
    places = np.arange(2100)
    clean = np.abs(np.sin(places / 350))
    signal = clean + 0.1 * np.random.default_rng(0).standard_normal(2100)
    h = LeastSquares(lambda x: x, signal, reduction="sum")
    fit = lambda w: jf.solve(h, Composed(L1(w), lambda x: jnp.diff(x, 2)), 0 * signal).x
    x, change = jax.jvp(fit, (60.0,), (1.0,))
    trend = cp.Variable(2100)
    clarabel(cp.sum_squares(trend - signal) / 2 + 60 * cp.norm1(cp.diff(trend, 2)))
    close(x, trend.value, 1e-5)

    bends = np.diff(x, 2)
    signs = np.where(np.abs(bends) > 1e-8, np.sign(bends), 0)
    hinges = np.maximum(places[:, None] - 1 - np.flatnonzero(signs), 0)
    basis = np.linalg.qr(np.c_[np.ones(2100), places, hinges])[0]
    exact = -basis @ (basis.T @ np.convolve(signs, [1, -2, 1]))
    assert np.linalg.norm(change - exact) < 1e-3 * np.linalg.norm(exact)


@pytest.mark.parametrize("size", [48, 101])
def test_the_banded_solver_knows_when_it_is_right(size):
    @jax.jit
    def solve(H, b):
        factors, banded = Banded.of(lambda v: H @ v, b, BAND)
        return factors.solve(b), banded

    rng = np.random.default_rng(0)
    for band in (1, BAND, 2 * BAND + 1, size):
        root, b = np.triu(np.tril(rng.normal(size=(size, size)), band)), rng.normal(size=size)
        H = root.T @ root + np.eye(size)
        x, banded = solve(H, b)
        assert banded == (band <= BAND) == np.allclose(x, np.linalg.solve(H, b))


@pytest.mark.slow
def test_a_long_isotonic_regression():
    signal = np.linspace(0, 30, 5000) + np.random.default_rng(2).standard_normal(5000)
    sol = jf.solve(distance_to(signal), Composed(NonNegative(), jnp.diff), np.zeros(5000))
    close(sol.x, isotonic.isotonic_regression(signal), 1e-5)


@pytest.mark.slow
def test_the_derivative_of_a_long_isotonic_regression_in_float32():
    noise, v = np.random.default_rng(1).standard_normal((2, 3000), np.float32)
    signal, rising = (
        np.linspace(0, 3, 3000, dtype=np.float32) + noise,
        Composed(NonNegative(), jnp.diff),
    )
    fit = lambda y: jf.solve(LeastSquares(lambda x: x, y), rising, 0 * y).x
    pieces = np.unique(isotonic.isotonic_regression(np.float64(signal)), return_inverse=True)[1]
    means = (np.bincount(pieces, v) / np.bincount(pieces))[pieces]
    change = np.asarray(jax.jvp(fit, (signal,), (v,))[1])
    assert np.linalg.norm(change - means) < 0.1 * np.linalg.norm(means)


@pytest.mark.slow
@pytest.mark.parametrize("risk", [1.0, 0.0], ids=["quadratic", "linear"])
def test_a_portfolio(risk):
    P, q, held = risk * 1e-4 * A.T @ A / 40, -1e-4 * A[0], np.full(12, 1 / 12)
    sectors = np.kron(np.eye(3), np.ones(4))
    penalty = (
        prox.Simplex() + Composed(Box(0.2, 0.4), sectors) + Composed(L1(2e-5), lambda x: x, -held)
    )
    limits = lambda x: [cp.sum(x) == 1, x >= 0, sectors @ x >= 0.2, sectors @ x <= 0.4]
    cost = lambda x: 1e4 * (cp.quad_form(x, P) / 2 + q @ x)
    x = best(cost, lambda x: (0.2 * cp.norm1(x - held), limits(x)))[1]
    close(jf.solve(jf.smooth.Quadratic(P, q), penalty).x, x, 1e-6)


def variation(x, isotropic):
    down, across = cp.vstack([cp.diff(x), 0 * x[:1]]), cp.hstack([cp.diff(x, axis=1), 0 * x[:, :1]])
    both = cp.vstack([cp.vec(down, "C"), cp.vec(across, "C")])
    return cp.sum(cp.norm(both, 2 if isotropic else 1, axis=0))


IMAGE = np.kron(np.random.default_rng(3).random((4, 4)), np.ones((8, 8)))
IMAGE += 0.2 * np.random.default_rng(4).standard_normal((32, 32))


@pytest.mark.slow
@pytest.mark.parametrize("isotropic", [True, False])
def test_an_image_in_a_box(isotropic):
    x = cp.Variable((32, 32))
    cost = cp.sum_squares(x - IMAGE) / 2 + 0.2 * variation(x, isotropic)
    value = clarabel(cost, [x >= 0.2, x <= 0.8])
    penalty = TotalVariation(0.2, isotropic=isotropic) + Box(0.2, 0.8)
    sol = jf.solve(LeastSquares(lambda x: x, IMAGE, reduction="sum"), penalty, 0 * IMAGE)
    close(sol.x, x.value, 1e-4)
    close(sol.value, value, 1e-7)
    close(penalty.value(IMAGE), 0.2 * variation(cp.Constant(IMAGE), isotropic).value)
    assert sol.x.min() == 0.2


@pytest.mark.slow
def test_one_axis_has_an_exact_prox():
    lines = [TotalVariation(0.2).prox(jnp.array(line), 1.0) for line in IMAGE.T]
    close(TotalVariation(0.2, axes=-2).prox(jnp.array(IMAGE), 1.0), np.transpose(lines))


@pytest.mark.slow
def test_complex_parts_of_a_pytree():
    unitary = np.fft.fft(np.eye(12), norm="ortho")
    centre = {"spectrum": A[0] + 1j * A[1], "image": 1j * IMAGE[:5, :5], "free": np.ones(2)}
    penalty = {"spectrum": Composed(L1(1.0), unitary), "image": TotalVariation(9), "free": None}
    sol = jf.solve(distance_to(centre), penalty, jax.tree.map(np.zeros_like, centre))
    z = unitary @ centre["spectrum"]
    close(sol.x["spectrum"], unitary.conj().T @ (z * np.maximum(1 - 1 / np.abs(z), 0)), 1e-7)
    close(sol.x["image"], np.full((5, 5), centre["image"].mean()), 1e-7)


@pytest.mark.slow
def test_entropy_keeps_to_its_domain():
    entropy = lambda x: jnp.sum(x * jnp.log(x) + A[0] * x)
    sol = jf.solve(entropy, Composed(Box(1, 1), np.ones((1, 12))) + NonNegative(), np.ones(12))
    close(sol.x, jax.nn.softmax(-A[0]), 1e-7)


@pytest.mark.slow
def test_derivatives_by_everything_in_a_batch():
    def loss(b, D, offset, weight, most):
        penalty = Composed(L1(weight), D, offset) + Composed(Box(-most, most), ROWS) + L1(0.05)
        sol = jf.solve(LeastSquares(A, b), penalty)
        return jnp.sum(jnp.sin(sol.x)) + sol.value

    data = B, STEPS, 0.1 * A[0, 1:], 0.1, 0.5
    both = jax.jit(jax.vmap(jax.value_and_grad(loss, range(5)), (0, *4 * [None])))
    values, gradients = both(np.stack([B, np.nan * B]), *data[1:])
    assert np.isnan(values[1]) and all(np.isnan(own[1]).all() for own in gradients)
    for i, gradient in enumerate(gradients):
        along = np.cos(np.arange(np.size(data[i]))).reshape(np.shape(data[i]))

        def moved(value, i=i):
            b, *rest = *data[:i], np.float64(value), *data[i + 1 :]
            return both(np.stack([b, b]), *map(np.float64, rest))[0][0]

        close(np.vdot(gradient[0], along), slope(moved, data[i], along, 1e-4), 1e-4)


@pytest.mark.slow
def test_forward_and_second_derivatives_on_an_image():
    def loss(weight):
        h = LeastSquares(lambda x: x, IMAGE[4:12, 4:12], reduction="sum")
        return jnp.sum(jf.solve(h, TotalVariation(weight), np.zeros((8, 8))).x ** 3)

    derivatives = jax.jit(lambda w: jax.jvp(jax.value_and_grad(loss), (w,), (1.0,)))
    (_, reverse), changes = derivatives(0.05)
    close(changes[0], reverse, 1e-6)
    close(np.array(changes), slope(lambda w: derivatives(w)[0], 0.05, 1.0, 1e-5), 1e-3)


def test_each_member_ends_with_its_true_status():
    def status(curvature, least, most, D):
        h = jf.smooth.Quadratic(curvature * jnp.eye(2), jnp.array([-1.0, -2]))
        return jf.solve(h, Composed(Box(least, most), D) + NonNegative()).status

    sums, inf = np.array([[1.0, 1], [1, 1]]), np.inf
    endings = [
        (Status.CONVERGED, (1, [1, 1], [1, 1], sums)),
        (Status.CONVERGED, (0, [0, 0], [1e6, 1e7], sums)),
        (Status.INFEASIBLE, (1, [2, 0], [3, 1], sums)),
        (Status.INFEASIBLE, (1, [1, 1.001], [1, 1.001], sums)),
        (Status.INFEASIBLE, (1, [-inf, -inf], [-1, inf], sums)),
        (Status.INFEASIBLE, (1, [1, 0], [2, 0], 0 * sums)),
        (Status.UNBOUNDED, (0, [0, 0], [1, 1], sums * [1, -1])),
        (Status.INVALID_INPUT, (1, [2, 0], [1, 1], sums)),
        (Status.NON_FINITE, (1, [0, 0], [1, 1], sums * [1, np.nan])),
    ]
    expected, problems = zip(*endings, strict=True)
    codes = jax.vmap(status)(*(np.array(part, float) for part in zip(*problems, strict=True)))
    assert tuple(map(Status, codes.tolist())) == expected


@pytest.mark.slow
def test_a_limit_or_a_tolerance_out_of_reach_is_not_convergence():
    solve = lambda **limits: quietly(jf.solve, LeastSquares(A, B), CASES["monotone"][0], **limits)
    assert status_of(solve(tol=1e-9, max_iter=3)) == Status.MAX_ITER
    assert status_of(solve(tol=1e-30)) == Status.STALLED


@pytest.mark.slow
@pytest.mark.parametrize(
    "penalty", [TotalVariation(1.0) + L1(1.0), Composed(L1(1.0), A), prox.Nuclear(1.0) + L1(1.0)]
)
def test_whatever_needs_an_exact_prox_refuses(penalty):
    x, h = jnp.ones((12, 3)), lambda x: jnp.sum(x**2)
    for call in (
        lambda: penalty.prox(x, 1.0),
        lambda: jf.init(h, penalty, x),
        lambda: jf.step(h, penalty, jf.init(h, None, x)),
        lambda: jf.prox_step(h, penalty, x, 2.0),
        lambda: jf.algorithms.fista(h, penalty, x, metric=2.0),
        lambda: jf.optim.fista(0.1, penalty).init(x),
        lambda: jf.solve(h, penalty, x, metric=2.0),
        lambda: jf.solve(h, penalty, x, adjoint=jf.Unrolled(3)),
    ):
        with pytest.raises(ValueError, match="no exact prox"):
            call()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (lambda: Composed(L1(1), np.ones((3, 5))), "`D` has 5 columns"),
        (lambda: Composed(L1(1), np.ones(12)), "`D` must be a matrix"),
        (lambda: Composed(L1(1), STEPS, np.ones(12)), "`offset` has shape"),
        (lambda: Composed(L1(1), lambda x: x + 1), "`D` must be linear"),
        (lambda: Composed(L1(-1), STEPS), "`weight`"),
        (lambda: TotalVariation(1, axes=1), "`axes`"),
    ],
)
def test_bad_input_names_the_argument(penalty, message):
    with pytest.raises(ValueError, match=message):
        jf.solve(LeastSquares(A, B), penalty())
