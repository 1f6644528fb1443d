"""Generalised linear models, offsets and the user's own loss, against statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from common import close, quietly, slope, status_of
from optional import sm

import jaxfista as jf
from jaxfista import Status, prox, smooth

pytestmark = pytest.mark.x64
RANDOM = np.random.default_rng(0)
A, S, OFFSET = RANDOM.standard_normal((80, 4)), RANDOM.random(80) + 0.1, RANDOM.uniform(2, 4, 80)
RATE = np.exp(A @ [0.5, -0.3, 0, 0.1] + OFFSET - 2.5)
COUNTS, AMOUNTS = RANDOM.poisson(RATE).astype(float), RANDOM.gamma(2, RATE / 2)


def softplus_link():
    class Softplus(sm.families.links.Link):
        def __call__(self, rate):
            return np.log(np.expm1(rate))

        def inverse(self, z):
            return np.logaddexp(0, z)

        def deriv(self, rate):
            return -1 / np.expm1(-rate)

    return Softplus()


def configured(term, *args, **fixed):
    return lambda A, y, **options: term(A, y, *args, **fixed, **options)


def own(A, y, **options):
    return smooth.Loss(lambda z, y: jnp.exp(z) - y * z, A, y, **options)


MODELS = {
    "LeastSquares": (smooth.LeastSquares, AMOUNTS, lambda: sm.families.Gaussian()),
    "Logistic": (smooth.Logistic, COUNTS > 1, lambda: sm.families.Binomial()),
    "Poisson": (smooth.Poisson, COUNTS, lambda: sm.families.Poisson()),
    "softplus": (
        configured(smooth.Poisson, link="softplus"),
        COUNTS,
        lambda: sm.families.Poisson(softplus_link(), check_link=False),
    ),
    "Gamma": (smooth.Gamma, AMOUNTS, lambda: sm.families.Gamma(sm.families.links.Log())),
    "Tweedie": (
        configured(smooth.Tweedie, 1.4),
        AMOUNTS * (COUNTS > 0),
        lambda: sm.families.Tweedie(var_power=1.4),
    ),
    "NegativeBinomial": (
        configured(smooth.NegativeBinomial, 0.7),
        COUNTS,
        lambda: sm.families.NegativeBinomial(alpha=0.7),
    ),
    "Loss": (own, COUNTS, lambda: sm.families.Poisson()),
}


@pytest.mark.slow_except("Tweedie")
@pytest.mark.parametrize("name", MODELS)
def test_agrees_with_statsmodels(name):
    term, y, family = MODELS[name]
    model = sm.GLM(1.0 * y, np.c_[A, np.ones(80)], family(), offset=OFFSET, var_weights=S)
    matrix = scipy.sparse.csr_array(A) if name in ("Gamma", "Loss") else A
    sol = jf.solve(term(matrix, y, offset=OFFSET, sample_weight=S, intercept=True))
    close(np.append(*sol.x), model.fit(tol=1e-13, tol_criterion="params").params, 1e-7)


GAPS = {
    **{name: MODELS[name][:2] for name in ("Logistic", "Poisson", "Gamma", "NegativeBinomial")},
    "Huber": (smooth.Huber, AMOUNTS),
    "identity": (configured(smooth.Poisson, link="identity"), COUNTS + 3),
    "Multinomial": (smooth.Multinomial, np.minimum(COUNTS, 2)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", GAPS)
def test_the_gap_bounds_the_excess_and_closes(name):
    term, y = GAPS[name]
    offset = A[:, 1:] if name == "Multinomial" else OFFSET
    h, penalty = term(A / 4, y, offset=offset, sample_weight=S, intercept=True), prox.L1(0.005)
    sol = jf.solve(h, penalty)
    gap = jax.jit(lambda x: (jf.duality_gap(h, penalty, x), h(x) + penalty.value(x.coef)))
    assert gap(sol.x)[0] < 1e-9
    random = np.random.default_rng(1)
    for shift in (0.2, -0.01):
        off = jax.tree.map(lambda a, d=shift: a + d * random.random(a.shape), sol.x)
        bound, value = gap(off)
        assert 0 < value - sol.value <= bound < np.inf


def test_a_loss_with_no_conjugate_has_no_gap_but_a_largest_weight():
    h = smooth.Tweedie(A, COUNTS, 1.5, offset=OFFSET)
    with pytest.raises(TypeError, match="closed form"):
        jf.duality_gap(h, prox.L1(0.1), np.zeros(4))
    close(
        jf.lambda_max(h), np.abs((np.exp(OFFSET / 2) - COUNTS / np.exp(OFFSET / 2)) @ A).max() / 80
    )


@pytest.mark.slow
def test_derivatives_by_the_numbers_of_a_loss():
    def fits(numbers):
        power, dispersion, exposure, tilt = numbers
        options = {"offset": exposure * OFFSET, "intercept": True}
        terms = (
            smooth.Tweedie(A, COUNTS, power, **options),
            smooth.NegativeBinomial(A, COUNTS, dispersion, **options),
            smooth.Loss(lambda z, y: jnp.logaddexp(tilt * (z - y), y - z), A, AMOUNTS, **options),
        )
        return sum(jnp.sum(jnp.append(*jf.solve(h, prox.L1(0.01)).x)) for h in terms)

    both, numbers = jax.jit(jax.value_and_grad(fits)), np.array([1.4, 0.7, 1.0, 2.0])
    close(
        both(numbers)[1], [slope(lambda a: both(a)[0], numbers, e, 1e-5) for e in np.eye(4)], 1e-6
    )


@pytest.mark.slow
def test_a_loss_reads_what_it_captures_afresh(compilations):
    def fit(level):
        levels = np.full(80, level)
        fn = lambda z, y: jnp.where(y > z, levels, 1 - levels) * (y - z) ** 2
        return jf.solve(smooth.Loss(fn, np.ones((80, 1)), AMOUNTS)).x[0]

    close(fit(0.5), AMOUNTS.mean())
    before = len(compilations)
    close(fit(0.9), scipy.stats.expectile(AMOUNTS, 0.9))
    assert len(compilations) == before


@pytest.mark.slow
def test_a_row_with_no_exposure_and_no_weight_is_ignored():
    used = np.arange(80) > 4
    offset = np.where(used, OFFSET, -np.inf)
    sol = jf.solve(smooth.Poisson(A, COUNTS, offset=offset, sample_weight=used, intercept=True))
    model = sm.GLM(COUNTS[5:], np.c_[A, used][5:], sm.families.Poisson(), offset=OFFSET[5:])
    close(np.append(*sol.x), model.fit(tol=1e-13).params)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: smooth.Gamma(A, COUNTS), "`y`"),
        (lambda: smooth.Tweedie(A, -COUNTS, 1.5), "`y`"),
        (lambda: smooth.Tweedie(A, COUNTS, 2), "`power`"),
        (lambda: smooth.NegativeBinomial(A, COUNTS, 0), "`dispersion`"),
        (lambda: smooth.Poisson(A, COUNTS, offset=OFFSET[:, None]), "`offset`"),
        (lambda: smooth.Loss(lambda z, y: jnp.sum((z - y) ** 2), A, COUNTS), "`fn`"),
        (lambda: smooth.Loss(lambda z, y: (z - z.mean() - y) ** 2, A, COUNTS), "`fn`"),
        (lambda: smooth.Loss(A, A, COUNTS), "`fn`"),
    ],
)
def test_bad_input_is_named(make, named):
    with pytest.raises((TypeError, ValueError), match=named):
        jf.solve(make())


@pytest.mark.slow
def test_a_loss_that_curves_down_is_reported():
    h = smooth.Loss(lambda z, y: jnp.log1p((z - y) ** 2), A, AMOUNTS)
    assert status_of(quietly(jf.solve, h)) == Status.NOT_CONVEX


def test_the_identity_link_has_no_slope_outside_its_domain():
    h = smooth.Poisson(np.eye(3), [0, 2, 2], link="identity", reduction="sum")
    np.testing.assert_array_equal(
        h._fitted(jnp.ones(3))._slope(jnp.array([-1.0, 0, 4])), [1, np.nan, 0.5]
    )
