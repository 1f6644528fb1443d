"""Compile time follows the number of kernels, so each ordinary program has a ceiling on those."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from common import close

import jaxfista as jf
from jaxfista._jax import tree
from jaxfista._jax.scalars import one_kernel
from jaxfista.prox import L1, Composed, NonNegative, TotalVariation
from jaxfista.smooth import LeastSquares, Logistic


@pytest.fixture(autouse=True)
def _on_a_cpu():
    """The counts are those of its compiler."""
    with jax.default_device(jax.devices("cpu")[0]):
        yield


def ones(*shape):
    return np.ones(shape, np.float32)


def lasso(A, b, shortcuts=True):
    return jf.solve(LeastSquares(A, b), L1(0.1), shortcuts=shortcuts).x


def function(X, y):
    def loss(x):
        rate = jax.nn.softplus(X @ x)
        return jnp.mean(rate - y * jnp.log(rate))

    return jf.solve(loss, L1(0.02), jnp.zeros(100)).x


def layer(D, B):
    return jnp.mean((jax.vmap(lasso, (None, 0))(D, B) @ D.T - B) ** 2)


def logistic(X, y, shortcuts=True):
    return jf.solve(Logistic(X, y, intercept=True), L1(0.02), shortcuts=shortcuts).x


def fold(X, y, weights):
    term = LeastSquares(X, y, sample_weight=weights, intercept=True)
    return jf.path(term, L1(1.0), np.geomspace(1, 0.02, 30)).x


def denoised(weight, noisy):
    misfit = LeastSquares(lambda x: x, noisy, reduction="sum")
    return jnp.sum(jf.solve(misfit, TotalVariation(weight), noisy).x ** 2)


def qp(P, q, A):
    return jf.qp.solve(P, q, A, -1.0, 0.5).x


def text():
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array((5000, 8000), density=0.002, random_state=rng)
    return Logistic(A, ones(5000))


def plant():
    return jf.mpc.linear(np.eye(6), ones(6, 2), 1, 1, 30, u_bounds=(-1, 1))


def constrained(penalty):
    return lambda A, b: jf.solve(LeastSquares(A, b), penalty).x


# Each program and its arguments, and its ceiling, which is up to 3% above its count on either JAX.
PROGRAMS = {
    "lasso": (lasso, lambda: (ones(50, 200), ones(50)), 137),
    "function": (function, lambda: (ones(2000, 100), ones(2000)), 394),
    "layer": (jax.grad(layer), lambda: (ones(64, 128), ones(128, 64)), 425),
    "tiny batch": (
        jax.vmap(constrained(NonNegative())),
        lambda: (ones(4096, 24, 12), ones(4096, 24)),
        301,
    ),
    "logistic": (logistic, lambda: (ones(72, 7129), ones(72)), 455),
    "no shortcuts": (
        lambda X, y: logistic(X, y, False),
        lambda: (ones(72, 7129), ones(72)),
        246,
    ),
    "sparse logistic": (lambda h: jf.solve(h, L1(2e-4)).x, lambda: (text(),), 343),
    "folds": (
        jax.vmap(fold, (None, None, 0)),
        lambda: (ones(500, 1000), ones(500), ones(5, 500)),
        552,
    ),
    "monotone": (
        constrained(Composed(NonNegative(), jnp.diff)),
        lambda: (ones(40, 12), ones(40)),
        208,
    ),
    "image gradient": (jax.grad(denoised), lambda: (0.2, ones(32, 32)), 520),
    "qp": (qp, lambda: (ones(15, 15), ones(15), ones(44, 15)), 181),
    "qp layer": (
        jax.grad(lambda *data: jnp.sum(jax.vmap(qp, (None, 0, None))(*data) ** 2), (0, 1, 2)),
        lambda: (ones(20, 20), ones(256, 20), ones(30, 20)),
        660,
    ),
    "mpc": (
        lambda problem, x: jf.mpc.solve(problem, x).inputs,
        lambda: (plant(), ones(6)),
        199,
    ),
}


@pytest.mark.slow_except("lasso", "function", "monotone")
@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_stays_under_its_ceiling(name, lenient):
    fn, arguments, ceiling = PROGRAMS[name]
    with jax.enable_x64(False):
        text = jax.jit(fn).lower(*arguments()).compile().as_text()
    # Since jaxlib 0.12.2 a matrix product, which the ceilings leave out, is printed as a fusion.
    kernels = text.count(" fusion(") - text.count("calls=%wrapped_dot_computation")
    assert 20 < kernels <= ceiling


def decision(a, b, k):
    size = jnp.sqrt(a * a + b * b)
    return {
        "ratio": a / size,
        "next": jnp.where(size > 1, k + 1, 0),
        "flags": [a < b, jnp.isnan(a)],
    }


def test_a_function_of_scalars_is_one_kernel_with_the_same_values():
    a, b, k = (
        np.float32([3, 0.1, np.nan, -np.inf]),
        np.float32([4, 0.2, 1, 1]),
        np.int32([5, 6, 7, 8]),
    )
    ours, plain = (jax.jit(jax.vmap(fn))(a, b, k) for fn in (one_kernel(decision), decision))
    jax.tree.map(
        lambda *pair: np.testing.assert_allclose(*pair, rtol=1e-6, strict=True), ours, plain
    )
    lowered = jax.jit(one_kernel(decision)).lower(a[0], b[0], k[0])
    assert lowered.compile().as_text().count(" fusion(") == 1
    hastily = lowered.compile({"xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE"})
    close(hastily(a[0], b[0], k[0])["ratio"], 0.6, 1e-6)


@pytest.mark.parametrize("size", [0, 1, 20, 200, 5000, 70_000])
def test_sums_and_peaks_of_every_size(size):
    a, b = np.random.default_rng(0).standard_normal((2, size))
    found = jax.jit(lambda a, b: tree.totals(a, (b, 2.0), a > 0, peaks=[b, -(a**2)]))(a, b)
    close(found, [a.sum(), b.sum() + 2, np.sum(a > 0), b.max(initial=0), 0])
    spoilt = np.tile(np.append(a, np.nan), (max(5000 // (size + 1), 1), 1))
    assert not np.isfinite([tree.peak(spoilt[0]), *jax.vmap(tree.peak)(spoilt)[:3]]).any()
