"""The contract that every smooth term keeps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from common import close, slope

import jaxfista as jf
from jaxfista import smooth
from jaxfista._jax import tree as _tree
from jaxfista._linear.layout import Layout

pytestmark = pytest.mark.x64
RANDOM = np.random.default_rng(0)
A, b, S = RANDOM.uniform(0.1, 1, (9, 4)), 2 * RANDOM.standard_normal(9), RANDOM.random(9)
LABELS, COUNTS, P = np.arange(9) % 3, RANDOM.poisson(1.5, 9), A.T @ A


def huber(r):
    return np.where(np.abs(r) < 0.8, r * r / 2, 0.8 * (np.abs(r) - 0.4))


def multinomial(z):
    return np.mean(np.log(np.exp(z).sum(1)) - z[np.arange(9), LABELS])


# Each term beside its formula, and the shape of x.
CASES = {
    "LeastSquares": (smooth.LeastSquares(A, b), lambda x: np.mean((A @ x - b) ** 2) / 2, (4,)),
    "weighted": (
        smooth.LeastSquares(A, b, sample_weight=S),
        lambda x: S @ (A @ x - b) ** 2 / 2 / S.sum(),
        (4,),
    ),
    "outputs": (
        smooth.LeastSquares(scipy.sparse.csr_array(A), A[:, :2], reduction="sum"),
        lambda x: np.sum((A @ x - A[:, :2]) ** 2) / 2,
        (4, 2),
    ),
    "Logistic": (
        smooth.Logistic(A, b > 0),
        lambda x: np.mean(np.log1p(np.exp(-np.sign(b) * (A @ x)))),
        (4,),
    ),
    "Multinomial": (smooth.Multinomial(A, LABELS), lambda x: multinomial(A @ x), (4, 3)),
    "Poisson": (
        smooth.Poisson(A, COUNTS),
        lambda x: np.mean(np.exp(A @ x) - COUNTS * (A @ x)),
        (4,),
    ),
    "identity link": (
        smooth.Poisson(A, COUNTS, link="identity"),
        lambda x: np.mean(A @ x - COUNTS * np.log(A @ x)),
        (4,),
    ),
    "softplus link": (
        smooth.Poisson(A, COUNTS, link="softplus", offset=b),
        lambda x: np.mean((rate := np.logaddexp(0, A @ x + b)) - COUNTS * np.log(rate)),
        (4,),
    ),
    "Gamma": (smooth.Gamma(A, S), lambda x: np.mean(A @ x + S * np.exp(-A @ x)), (4,)),
    "Tweedie": (
        smooth.Tweedie(A, COUNTS, 1.25),
        lambda x: np.mean(np.exp(0.75 * A @ x) / 0.75 + COUNTS * np.exp(-A @ x / 4) * 4),
        (4,),
    ),
    "NegativeBinomial": (
        smooth.NegativeBinomial(A, COUNTS, 0.5),
        lambda x: np.mean((COUNTS + 2) * np.log1p(np.exp(A @ x) / 2) - COUNTS * (A @ x)),
        (4,),
    ),
    "Loss": (
        smooth.Loss(lambda z, y: jnp.cosh(z - y), A, A[:, :2], offset=S),
        lambda x: np.sum(np.cosh(A @ x + S[:, None] - A[:, :2])) / 9,
        (4, 2),
    ),
    "Cox": (
        smooth.Cox(A, S, COUNTS > 0),
        lambda x: np.mean((COUNTS > 0) * (np.log((S[:, None] <= S) @ np.exp(A @ x)) - A @ x)),
        (4,),
    ),
    "LogDet": (
        smooth.LogDet(P[:1, :1]),
        lambda x: np.sum(P[0, 0] * x - np.log(x)),
        (1, 1),
    ),
    "Huber": (smooth.Huber(A, b, 0.8), lambda x: np.mean(huber(A @ x - b)), (4,)),
    "Quadratic": (
        smooth.Quadratic(2 * np.triu(P) - np.diag(np.diag(P)), b[:4]),
        lambda x: x @ P @ x / 2 + b[:4] @ x,
        (4,),
    ),
    "Function": (
        smooth.Function(lambda x, c: 1e6 + jnp.sum(jnp.cosh(x - c)), 0.3),
        lambda x: 1e6 + np.sum(np.cosh(x - 0.3)),
        (4,),
    ),
    "sum": (
        smooth.Huber(A, b, 0.8) + (lambda x: jnp.sum(x**4)),
        lambda x: np.mean(huber(A @ x - b)) + np.sum(x**4),
        (4,),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_contract(name):
    term, formula, shape = CASES[name]
    y, direction = np.random.default_rng(1).uniform(0.2, 1, (2, *shape))
    close(term(jnp.array(y)), formula(y), 1e-13)

    @jax.jit
    def measure(y, x):
        oracle = term._fitted(y)._oracle(Layout(), True)
        base = oracle.at(y)
        return oracle.gradient(base), _tree.totals(oracle.divergence(oracle.at(x), base))[0]

    gradient, far = measure(y, y + 2 * direction)
    along = np.sum(gradient * direction)
    close(along, slope(formula, y, direction, 1e-4), 1e-5)
    close(far, formula(y + 2 * direction) - formula(y) - 2 * along)

    # Far below the rounding of h, the divergence is still ½·step²·curvature.
    curvature = slope(lambda y: np.sum(measure(y, y)[0] * direction), y, direction)
    for dtype, step, tol in (("float64", 1e-10, 1e-4), ("float32", 1e-4, 2e-2)):
        near = measure(y.astype(dtype), (y + step * direction).astype(dtype))[1]
        assert near.dtype == dtype
        assert float(near) / step**2 == pytest.approx(curvature / 2, rel=tol)


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
def test_gershgorin(convert):
    signed = A - 0.5
    with_ones = np.c_[signed, np.ones(9)]
    rows = np.abs(with_ones.T * S @ with_ones / S.sum() / 4).sum(1)
    R = jf.metric.gershgorin(
        smooth.Logistic(convert(signed), b > 0, sample_weight=S, intercept=True)
    )
    close(np.append(*R), rows)


def test_gershgorin_needs_a_bound():
    with pytest.raises(TypeError, match="metric=None"):
        jf.metric.gershgorin(smooth.Poisson(A, COUNTS))


def test_logistic_labels():
    x = jnp.ones(4)
    values = [smooth.Logistic(A, y)(x) for y in (b > 0, (b > 0).astype(int), np.sign(b))]
    assert values[0] == values[1] == values[2]
    for wrong in (LABELS, LABELS - 1, LABELS % 2 + 1):
        with pytest.raises(ValueError, match="`y`"):
            smooth.Logistic(A, wrong)
    assert (
        jax.jit(lambda y: jf.solve(smooth.Logistic(A, y)).status)(LABELS)
        == jf.Status.INVALID_INPUT.value
    )
