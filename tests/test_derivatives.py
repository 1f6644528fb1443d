"""Implicit and unrolled derivatives, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import B_A, as_term, check_derivatives, close, lasso, slope
from jax.experimental import sparse

import jaxfista as jf
from jaxfista.prox import L1, Box, GroupL2, L2Ball, SquaredL2
from jaxfista.smooth import LeastSquares, Logistic

pytestmark = pytest.mark.x64
A, b, WEIGHT = lasso(12, 6, seed=1)


def lasso_in_a_box(A, b, w):
    return LeastSquares(A, b), L1(w) + Box(-4 * w, 4 * w)


def closure_in_a_ball(A, b, w):
    return lambda x: jnp.sum(jnp.cosh((A @ x - b) / 4)), L2Ball(3 * w)


def group_logistic(A, t, w):
    h = Logistic(A, b > 0, sample_weight=1 + t**2, intercept=True)
    return h, GroupL2(w / 3, [0, 1, 2] * 2) + SquaredL2(w)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "order"), [(lasso_in_a_box, 2), (closure_in_a_ball, 2), (group_logistic, 1)]
)
def test_check_grads(terms, order, lenient):
    def solve(*data):
        h, penalty = terms(*data)
        sol = jf.solve(h, penalty, None if isinstance(h, jf.smooth.Smooth) else jnp.zeros(6))
        return sol.x, sol.value

    check_derivatives(solve, (A, b, WEIGHT), order)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(60, 80), (40, 700)], ids=["plain", "working set"])
def test_the_lasso_gradient_matches_its_closed_form(shape):
    A, b, weight = lasso(*shape)
    weights, direction = np.full(shape[1], weight), np.cos(np.arange(shape[1]))
    x, pullback = jax.vjp(lambda w: jf.solve(LeastSquares(A, b), L1(w)).x, weights)
    on, expected = np.flatnonzero(x), np.zeros(shape[1])
    expected[on] = -np.sign(x[on]) * np.linalg.solve(A[:, on].T @ A[:, on] / len(b), direction[on])
    (gradient,) = pullback(direction)
    close(gradient, expected, 1e-9)
    assert not np.delete(np.asarray(gradient), on).any()


@pytest.mark.slow
@pytest.mark.x64
@pytest.mark.parametrize(
    ("shape", "dtype", "accuracy"),
    [((600, 520), "f8", 1e-7), ((3000, 50), "f8", 1e-7), ((3000, 50), "f4", 1e-2)],
    ids=["float32 copy", "gram", "gram in float32"],
)
def test_a_cheaper_hessian_costs_the_gradient_no_digits(shape, dtype, accuracy):
    """The first two columns come ever closer, until that Hessian cannot tell them apart."""
    random, penalty = np.random.default_rng(0), Box(-9.0, 9.0)
    A, direction = random.standard_normal(shape), np.cos(np.arange(shape[1])).astype(dtype)

    @jax.jit
    def gradient(A, b):
        return jax.grad(lambda b: jf.solve(LeastSquares(A, b), penalty).x @ direction)(b)

    for gap in [1, 1e-2, 1e-4, 0] if dtype == "f8" else [1, 1e-2, 0]:
        near = np.column_stack([A[:, 1] + gap * A[:, 0], A[:, 1:]]).astype(dtype)
        expected = np.linalg.pinv(near.astype(float)).T @ direction
        found = np.asarray(gradient(near, near @ direction))
        assert np.linalg.norm(found - expected) <= accuracy * np.linalg.norm(expected), gap


@pytest.mark.slow
def test_the_value_obeys_the_envelope_theorem():
    close(jax.grad(lambda w: jf.solve(as_term(), L1(w)).value)(1.0), 3)


@pytest.mark.slow
def test_inside_scan_and_checkpoint():
    @jax.checkpoint
    def layer(total, weight):
        return total + jnp.sum(jf.solve(as_term(), L1(weight)).x), None

    gradient = jax.jit(jax.grad(lambda weights: jax.lax.scan(layer, 0.0, weights)[0]))
    close(gradient(jnp.array([1.0, 5.0, 7.0])), [-2 / 3, -0.5, 0])


@pytest.mark.slow
def test_a_term_is_a_pytree_to_differentiate_by():
    h, penalty = jax.grad(lambda *terms: jnp.sum(jf.solve(*terms).x), (0, 1))(as_term(), L1(1.0))
    close(penalty.weight, -2 / 3)
    close(h.target, np.array([1, 1, 2]) / 3)


@pytest.mark.slow
def test_by_the_entries_of_a_sparse_matrix():
    pattern = sparse.BCOO.fromdense(B_A)
    loss = lambda A: jnp.sum(jf.solve(as_term(A), L1(1.0)).x ** 2)
    by_entry = jax.grad(lambda data: loss(sparse.BCOO((data, pattern.indices), shape=(3, 2))))(
        pattern.data
    )
    close(by_entry, jax.grad(loss)(B_A)[B_A != 0])


@pytest.mark.slow
def test_a_complex_solution():
    C, target = A[:, :3] + 1j * A[:, 3:], b + 1j * b[::-1]
    loss = jax.jit(lambda b: jnp.sum(jnp.abs(jf.solve(LeastSquares(C, b), L1(WEIGHT)).x - 1j) ** 2))
    direction = np.exp(1j * np.arange(12))
    close(np.sum(jax.grad(loss)(target) * direction).real, slope(loss, target, direction), 1e-5)


@pytest.mark.slow
def test_an_unconverged_linear_solve_gives_nan():
    solve = lambda w: jf.solve(LeastSquares(A, b), L1(w), adjoint=jf.Implicit(max_iter=1))
    value, gradient = jax.value_and_grad(lambda w: jnp.sum(solve(w).x))(WEIGHT / 10)
    assert np.isfinite(value) and np.isnan(gradient)


@pytest.mark.slow
def test_bad_data_in_one_member_spares_a_large_shared_matrix():
    A, b, weight = lasso(80, 60)
    loss = lambda A, B: jnp.nansum(
        jax.vmap(lambda b: jf.solve(LeastSquares(A, b), L1(weight)).x)(B)
    )
    gradient = jax.jit(jax.grad(loss))
    close(2 * gradient(A, np.stack([b, np.nan * b])), gradient(A, np.stack([b, b])))


def scratch(fn, *args):
    return jax.jit(fn).lower(*args).compile().memory_analysis().temp_size_in_bytes


@pytest.mark.slow
def test_implicit_memory_does_not_depend_on_the_iterations():
    loss = lambda max_iter: (
        lambda w: jnp.sum(jf.solve(LeastSquares(A, b), L1(w), max_iter=max_iter).x)
    )
    assert scratch(jax.grad(loss(10**6)), WEIGHT) <= 1.1 * scratch(jax.grad(loss(100)), WEIGHT)


@pytest.mark.slow
def test_unrolled_is_fista_as_written():
    def by_hand(rate, x):
        y, t = x, 0.0
        for k in range(7):
            v = y - rate * A.T @ (A @ y - b) / len(b)
            new, next_t = (
                jnp.sign(v) * jnp.maximum(jnp.abs(v) - rate * WEIGHT, 0),
                (1 + np.sqrt(1 + 4 * t * t)) / 2,
            )
            x, y, t = new, new + (k > 0) * (t - 1) / next_t * (new - x), next_t
        return x

    def ours(rate, x):
        options = {"metric": 1 / rate, "restart": jf.restart.Never(), "adjoint": jf.Unrolled(7)}
        return jf.solve(LeastSquares(A, b), L1(WEIGHT), x, **options).x

    x0 = jnp.ones(6)
    close(ours(0.2, x0), by_hand(0.2, x0))
    for got, expected in zip(
        *(jax.jacrev(f, (0, 1))(0.2, x0) for f in (ours, by_hand)), strict=True
    ):
        close(got, expected)


@pytest.mark.slow
def test_unrolled_with_a_chosen_metric():
    def loss(steps):
        solve = lambda A: jf.solve(
            LeastSquares(A, b), L1(WEIGHT), adjoint=jf.Unrolled(steps) if steps else jf.Implicit()
        )
        return jax.jit(lambda A: jnp.sum(solve(A).x))

    close(np.sum(jax.grad(loss(10))(A) * np.cos(A)), slope(loss(10), A, np.cos(A)), 1e-6)
    close(jax.grad(loss(1000))(A), jax.grad(loss(None))(A), 1e-6)


@pytest.mark.slow
def test_unrolled_memory_grows_as_the_root_of_the_steps():
    A, b, weight = lasso(20, 2000)
    loss = lambda w: jnp.sum(jf.solve(LeastSquares(A, b), L1(w), adjoint=jf.Unrolled(1000)).x)
    assert scratch(jax.grad(loss), weight) < 1000 * 2000 * 8 / 2  # half of one x for each step


@pytest.mark.slow
def test_a_weight_near_the_rounding_of_the_gradient_keeps_its_support():
    """The fit is nearly exact, so a fresh float32 gradient is above the weight in many columns."""

    @jax.jit
    def change(A, b, weight, direction):
        return jax.jvp(lambda b: jf.solve(LeastSquares(A, b), L1(weight)).x, (b,), (direction,))

    for seed in range(10):
        random = np.random.default_rng(seed)
        A, b, weight = lasso(24, 48, seed, share=1e-6)
        data = [np.float32(a) for a in (A, b, weight, random.standard_normal(24))]
        x, dx = map(np.float64, change(*data))
        expected = np.zeros(48)
        expected[x != 0] = np.linalg.lstsq(np.float64(data[0])[:, x != 0], data[3])[0]
        assert np.linalg.norm(dx - expected) <= 0.02 * np.linalg.norm(expected), seed
