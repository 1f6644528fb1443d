"""Orthogonal transforms, masks and weight maps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from common import as_term, clarabel, close, distance_to, slope, status_of
from optional import cp

import jaxfista as jf
from jaxfista import Status, prox, smooth

RANDOM = np.random.default_rng(0)
IMAGE = np.tri(32) + np.sin(np.arange(32) / 5)
Q = np.linalg.qr(RANDOM.standard_normal((6, 6)))[0][:4]


def haar(x):
    for axis in (0, 1):
        even, odd = (jax.lax.slice_in_dim(x, k, None, 2, axis) for k in (0, 1))
        x = jnp.concatenate([even + odd, even - odd], axis) / 2**0.5
    return x


def blur(x):
    for axis in (0, 1):
        x = (jnp.roll(x, 1, axis) + 3 * x + jnp.roll(x, -1, axis)) / 5
    return x


@pytest.mark.slow
def test_wavelet_deblurring_takes_the_steps_of_its_rewriting_by_hand():
    blurred, back = blur(IMAGE), lambda c: jax.linear_transpose(haar, IMAGE)(c)[0]
    penalty = prox.Composed(prox.L1(0.01), haar, orthogonal=True)
    for options in ({}, {"metric": 1.0, "tol": 1e-4}, {"metric": 1.0, "adjoint": jf.Unrolled(9)}):
        ours = jf.solve(as_term(blur, blurred), penalty, blurred, **options)
        by_hand = as_term(lambda c: blur(back(c)), blurred), prox.L1(0.01), haar(blurred)
        by_hand = jf.solve(*by_hand, **options)
        close(ours.x, back(by_hand.x), 1e-6)
        assert 2 * ours.iterations <= 3 * by_hand.iterations


def test_a_transform_that_is_not_orthogonal_is_invalid():
    penalty = lambda c: prox.Composed(prox.L1(1), c * Q, orthogonal=True)
    with pytest.raises(ValueError, match="`orthogonal`"):
        jf.init(distance_to(np.ones(6)), penalty(1.01), np.zeros(6))


@pytest.mark.slow
@pytest.mark.x64
def test_a_derivative_in_an_orthogonal_transform_holds_in_every_direction():
    v, direction = 2 * RANDOM.standard_normal(6), RANDOM.standard_normal(Q.shape)

    def x(D, orthogonal=False):
        return jf.solve(as_term(np.eye(6), v), prox.Composed(prox.L1(1), D, orthogonal=orthogonal))

    ours = jax.jvp(lambda D: x(D, True).x, (Q,), (direction,))[1]
    close(ours, slope(lambda D: x(D).x, Q, direction, 1e-4), 1e-4)
    assert status_of(jax.jit(x, static_argnums=1)(2 * Q, True)) == Status.INVALID_INPUT


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "form"),
    [
        (smooth.LeastSquares, np.asarray),
        (smooth.Huber, scipy.sparse.csr_array),
        (smooth.Poisson, np.asarray),
    ],
)
def test_a_weight_for_each_entry_is_a_fit_for_each_output(term, form):
    A, Y = RANDOM.standard_normal((30, 3)), RANDOM.poisson(3.0, (30, 2)).astype(float)
    weights = RANDOM.random(Y.shape) * (RANDOM.random(Y.shape) < 0.7)
    Y[weights == 0] = np.nan

    def fit(Y, weights, reduction, weight):
        h = term(form(A), Y, sample_weight=weights, intercept=True, reduction=reduction)
        coef = jf.solve(h, prox.L1(weight)).x.coef
        return jnp.sum(coef), coef

    both = jax.grad(fit, has_aux=True)
    ours = both(Y, weights, "mean", 1 / weights.sum(0).mean())
    apart = jax.vmap(lambda y, w: both(y, w, "sum", 1.0), 1, 1)(Y, weights)
    jax.tree.map(lambda a, b: close(a, b, 1e-6), ours, apart)


def test_a_mask_of_ones_changes_nothing_and_classes_take_none():
    A, Y, x = RANDOM.standard_normal((3, 3, 3))
    close(smooth.LeastSquares(A, Y, sample_weight=np.isfinite(Y))(x), smooth.LeastSquares(A, Y)(x))
    with pytest.raises(ValueError, match="`sample_weight`"):
        smooth.Multinomial(A, [0, 1, 2], sample_weight=np.ones((3, 3)))


@pytest.mark.slow
@pytest.mark.x64
def test_total_variation_with_a_weight_for_each_pixel():
    noisy, weights, x = RANDOM.standard_normal((5, 4)), RANDOM.random((5, 4)), cp.Variable((5, 4))
    down = cp.vstack([cp.diff(x, axis=0), np.zeros((1, 4))])
    across = cp.hstack([cp.diff(x, axis=1), np.zeros((5, 1))])
    lengths = cp.norm(cp.vstack([cp.vec(down, "C"), cp.vec(across, "C")]), axis=0)
    least = clarabel(cp.sum_squares(x - noisy) / 2 + weights.ravel() @ lengths / 2)
    value = lambda w: jf.solve(as_term(lambda x: x, noisy), prox.TotalVariation(w), noisy).value
    ours, gradient = jax.value_and_grad(value)(weights / 2)
    close(ours, least, 1e-7)
    close(gradient.ravel(), lengths.value, 1e-4)
