"""What other libraries and training loops pass in."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import B_A, B_b, as_function, as_term, close, lasso, quietly, status_of
from optional import eqx, needs

import jaxfista as jf
from jaxfista import Status, prox
from jaxfista.prox import L1
from jaxfista.smooth import Function, LeastSquares, Poisson, Quadratic

ZERO = np.zeros(2)


def soft(v, step):
    return v - jnp.clip(v, -step, step)


def test_a_host_s_loss_and_prox():
    """It has an auxiliary result, arguments that are not arrays, and a penalty with no value."""

    def loss(x, b, name, square):
        return jnp.sum(square(B_A @ x - b)) / 2, {name: B_A @ x}

    def fitted(c):
        h = Function(loss, B_b, "fit", jnp.square)
        sol = jf.solve(h, c * prox.Custom(soft), ZERO, has_aux=True)
        return jnp.sum(sol.aux["fit"]), sol

    slopes, sol = jax.jit(jax.vmap(jax.grad(fitted, has_aux=True)))(np.array([1.0, 5]))
    close(sol.x, [[1, 2], [0, 0.5]])
    close(slopes, [-4 / 3, -1])
    assert sol.converged.all() and np.isnan(sol.value).all()


@pytest.mark.slow
def test_a_path_with_aux_in_a_sum():
    h = 0.5 * as_term() + (lambda x: (as_function()(x) / 2, (x.sum(), "total")))
    path = jf.path(h, L1(1), [5.0, 1], has_aux=True)
    close(path.aux[0], [0.5, 3])
    assert path.aux[1] == "total"


@pytest.mark.slow
def test_a_prox_with_no_value_takes_about_as_many_steps():
    A, b, weight = (np.float32(a) for a in lasso(40, 80))
    custom = prox.Custom(lambda v, step: soft(v, weight * step), separable=True)
    known, blind = (jf.solve(LeastSquares(A, b), p, shortcuts=False) for p in (L1(weight), custom))
    close(blind.x, known.x, 1e-4)
    assert 2 * blind.iterations <= 3 * known.iterations


@pytest.mark.slow
def test_an_equinox_module_as_the_start():
    class Model(eqx.Module):
        weight: jax.Array
        link: object
        bias: None = None
        gain: float = 2.0
        name: str = "model"

    loss = lambda model: as_function()(model.link(model.gain * model.weight))
    start = Model(jnp.zeros(2), jnp.negative)
    for penalty in (L1(2), jax.tree.map(lambda _: L1(2), eqx.filter(start, eqx.is_array))):
        model = jf.solve(loss, penalty, start).x
        close(model.weight, [-0.5, -1])
        assert (model.link, model.gain, model.name) == (jnp.negative, 2.0, "model")
    state = jf.step(loss, L1(2), jf.init(loss, L1(2), start, metric=12.0), x=model)
    close(state.x.weight, [-0.5, -1])
    assert state.x.link is jnp.negative


@pytest.mark.slow
def test_a_float_in_a_module_of_numbers_alone_is_a_variable():
    class Line(eqx.Module):
        slope: jax.Array
        bias: float

    t = jnp.arange(3.0)
    loss = lambda line: jnp.sum((line.slope * t + line.bias - (2 * t + 1)) ** 2)
    fit = lambda start: jf.solve(loss, None, start).x
    for call in (fit, jax.jit(fit), eqx.filter_jit(fit)):
        line = call(Line(jnp.zeros(()), 0.0))
        close([line.slope, line.bias], [2, 1])


@pytest.mark.slow
def test_no_smooth_term():
    close(jf.solve(None, L1(1) + prox.Box([1, -2], 3), np.full(2, 2.0)).x, [1, 0])
    pursuit = lambda b: jf.solve(None, L1(1) + prox.AffineSet([[1, 2]], b[None]), ZERO).x
    x, slope = jax.jvp(pursuit, (jnp.float_(4),), (jnp.float_(1),))
    close([x, slope], [[0, 2], [0, 0.5]], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "h",
    [as_term(), Function(as_function()), Quadratic(B_A.T @ B_A, -B_b @ B_A)],
    ids=["term", "function", "quadratic"],
)
def test_a_multiple_of_a_smooth_term(h):
    def first(c):
        sol = jf.solve(np.float64(2) * h * c, L1(1), ZERO)
        return sol.x[0], sol.status

    (x, status), slopes = jax.vmap(jax.value_and_grad(first, has_aux=True))(np.array([0.5, 0, -1]))
    close([x[:2], slopes[:2]], [[1, 0], [2 / 3, 0]])
    assert status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.INVALID_INPUT]


def test_a_factor_must_be_one_non_negative_number():
    for term in (as_term(), L1(1), prox.Simplex()):
        with pytest.raises(ValueError, match="non-negative"):
            -1 * term
        with pytest.raises(ValueError, match="scalar"):
            np.ones(2) * term


@pytest.mark.slow
def test_a_step_is_right_for_the_data_that_it_is_given():
    state = jf.init(as_term(), L1(1), metric=4.0)
    other = as_term(2 * B_A[:2], B_b[1:])
    for x in (None, np.array([3.0, -1])):
        new = jf.step(other, L1(2), state, x=x)
        close(new.x, [0.5, 1.5])
        close(new.value, other(new.x) + 4)
        assert new.converged
    assert not jf.step(as_term(), L1(1), new).converged
    assert np.isnan(jf.step(as_term(b=np.nan * B_b), L1(1), new).x).all()
    with pytest.raises(ValueError, match="`weight`"):
        jf.step(as_term(), L1(-1), new)


@pytest.mark.slow
@pytest.mark.parametrize(
    "form", [Poisson, lambda A, y: Function(Poisson(A, y))], ids=["term", "fn"]
)
def test_steps_follow_data_that_changes_its_scale(form):
    rng = np.random.default_rng(0)
    A, y = rng.standard_normal((2, 50, 4)), rng.poisson(3.0, (2, 50))

    @jax.jit
    def run(state, A, y, weight):
        h, penalty = form(A, y), prox.GroupL2(weight, [0, 0, 1, 1])
        return jax.lax.fori_loop(0, 300, lambda _, s: jf.step(h, penalty, s, x=s.x), state)

    state = jf.init(form(A[0], y[0]), prox.GroupL2(0.1, [0, 0, 1, 1]), np.zeros(4))
    for i, unit in enumerate([1, 1e-3]):
        state = run(state, unit * A[i], y[i], unit * 0.1)
        right = jf.solve(Poisson(A[i], y[i]), prox.GroupL2(0.1, [0, 0, 1, 1]))
        close([*(unit * state.x), state.value], [*right.x, right.value], 1e-6)
        assert state.converged


@pytest.mark.slow
def test_a_warm_start_carries_the_multipliers():
    noisy = np.float32(np.tri(48) + 0.2 * np.random.default_rng(0).standard_normal((48, 48)))
    denoise = lambda weight, **start: jf.solve(
        as_term(lambda x: x, noisy), prox.TotalVariation(weight), **start
    )
    cold = denoise(0.2, x0=noisy)
    assert 10 * denoise(0.2, warm=cold).iterations <= cold.iterations
    # By default a small image is polished for a fixed time, so these are held to one `tol`.
    near, again = denoise(0.202, warm=cold, tol=3e-4), denoise(0.202, x0=cold.x, tol=3e-4)
    close(near.x, again.x, 1e-2)
    assert near.iterations < again.iterations


@pytest.mark.slow
def test_a_warm_start_from_a_failure_or_from_the_wrong_problem():
    failed = quietly(jf.solve, as_term(b=np.nan * B_b), L1(1))
    close((sol := jf.solve(as_term(), L1(1), warm=failed)).x, [1, 2])
    assert status_of(failed) == Status.NON_FINITE
    for x0, warm in ((np.zeros(3), sol), (None, sol.x)):
        with pytest.raises((TypeError, ValueError), match="`warm`"):
            jf.solve(as_term(), L1(1), x0, warm=warm)


@pytest.mark.slow
@pytest.mark.parametrize("neurons", [(), (2,)], ids=["one neuron", "a population"])
@pytest.mark.parametrize("name", ["Lasso", "GroupLasso", "Ridge"])
def test_the_adapter_for_nemos(name, neurons, lenient):
    nmo = needs("nemos")
    page = (Path(__file__).parents[1] / "docs/hosts.md").read_text("utf-8")
    exec(re.search(r"^```py\n(.*?)^```", page, re.S | re.M)[1], {})
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 4))
    y = rng.poisson(np.exp(np.multiply.outer(X @ [0.5, -0.4, 0, 0], np.ones(neurons))))

    mask = np.multiply.outer(np.repeat(np.eye(2), 2, axis=1), np.ones(neurons))
    regularizer = nmo.regularizer.GroupLasso(mask) if name == "GroupLasso" else name
    model = (nmo.glm.PopulationGLM if neurons else nmo.glm.GLM)(
        regularizer=regularizer, regularizer_strength=0.1, solver_name="ProximalGradient[jaxfista]"
    ).fit(X, y)
    assert model.solver_state_.converged

    # The optimality conditions, from nemos's own prox and a gradient in NumPy.
    coef, rate = np.asarray(model.coef_), np.exp(X @ model.coef_ + model.intercept_)
    assert np.abs((rate - y).mean(0)).max() < 1e-5
    params = model._validator.to_model_params((coef - X.T @ (rate - y) / len(y), model.intercept_))
    close(model.regularizer.get_proximal_operator(params, 0.1)(params, None).coef, coef, 1e-5)

    params = np.zeros_like(coef), np.zeros_like(model.intercept_)
    state = model.initialize_optimizer_and_state(params, X[:100], y[:100])
    for _ in range(60):
        params, state = model.update(params, state, X, y)
    close(params[0], coef, 1e-3)
