"""Parts of JAX that behave differently from one supported version to the next."""

import faulthandler
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
from common import B_A, B_b, as_function, as_term, close, lowered
from jax.experimental import checkify

import jaxfista as jf
from jaxfista.prox import L1


@pytest.mark.slow
def test_factorisations_that_could_run_at_once_do_not_hang():
    weights = np.tile(np.eye(24, dtype="float32"), (100, 1, 1))
    faulthandler.dump_traceback_later(300, exit=True)
    for _ in range(30):
        problem = jf.mpc.linear(weights[0], weights[0], weights, weights, 100)
    faulthandler.cancel_dump_traceback_later()
    close(jf.mpc.solve(problem, np.ones(24)).inputs[0], np.full(24, (1 - 5**0.5) / 2), 1e-5)


@pytest.mark.slow
def test_bootstrap_samples_of_a_sparse_matrix_share_their_programs(compilations):
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array((200, 20), density=0.1, random_state=rng, format="csr")
    for _ in range(300):
        sample = A[rng.integers(200, size=200)]
        sol = jf.solve(as_term(sample, sample @ np.ones(20)), shortcuts=False)
    close(sol.x, np.ones(20))
    assert len(compilations) <= 20  # a solver and two layouts for each of a few sizes


@pytest.mark.slow
def test_a_function_under_a_mesh_with_explicit_axes():
    mesh = jax.make_mesh((jax.device_count(),), ("batch",), (jax.sharding.AxisType.Explicit,))
    with jax.set_mesh(mesh):
        close(jf.solve(as_function(), L1(1), np.zeros(2)).x, [1, 2])


@pytest.mark.slow
def test_a_solve_at_compile_time_with_a_helper_that_ignores_an_argument():
    half = jax.jit(lambda square, unused: square / 2)

    @jax.jit
    def shifted(t):
        with jax.ensure_compile_time_eval():
            x = jf.solve(lambda x: half(jnp.sum((B_A @ x - B_b) ** 2), x), L1(1), np.zeros(2)).x
        return x + t

    close(shifted(1.0), [2, 3])


def test_a_check_in_a_function_gets_advice():
    def checked(x):
        checkify.check(jnp.all(x < 10), "too large")
        return as_function()(x)

    with pytest.raises(ValueError, match=r"checkify\.checkify\(fn\)"):
        checkify.checkify(lambda x0: jf.solve(checked, x0=x0).x)(np.zeros(2))


def test_the_state_can_be_donated():
    step = jax.jit(lambda state: jf.step(as_term(), L1(1), state), donate_argnums=0)
    x0 = jnp.zeros(2)
    state = jf.init(as_term(), L1(1), x0)
    for _ in range(100):
        state = step(state)
    close(state.x + x0, [1, 2], 1e-6)


@pytest.mark.slow_except("Function")
@pytest.mark.parametrize("form", ["Function", "Loss"])
def test_a_function_that_has_only_one_derivative(form):
    def loss(z, y, np=jnp, special=jax.scipy.special):
        return (z - y) ** 2 - np.log(special.gammaincc(z, 1.0))

    y, x0 = np.array([2.0, 3]), np.ones(2)
    terms = {
        "Function": jf.smooth.Function(lambda x: jnp.sum(loss(x, y))),
        "Loss": jf.smooth.Loss(loss, np.eye(2), y),
    }
    least = lambda y: scipy.optimize.minimize_scalar(loss, (1, 3, 6), args=(y, np, scipy.special)).x
    close(jf.solve(terms[form], x0=x0).x, [least(own) for own in y], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["jax_custom_vjp3", "jax_custom_jvp3"])
def test_rules_in_the_form_that_jax_is_moving_to(flag):
    """A version that lacks the flag has only the old form, which this then tests."""
    before = jax.config.values.get(flag)
    switch = lambda value: before is not None and jax.config.update(flag, value)
    switch(True)
    try:
        product = jax.custom_vjp(lambda x: B_A @ x)
        product.defvjp(lambda x: (B_A @ x, None), lambda _, z: (z @ B_A,))
        close(jf.solve(as_term(product), L1(1), np.zeros(2), shortcuts=False).x, [1, 2])
    finally:
        switch(before)


def test_float64_on_a_tpu_is_never_read_as_an_integer():
    solve = lambda b: jf.solve(as_term(b=b), jf.prox.SortedL1([2.0, 1]), shortcuts=False).x
    with jax.enable_x64(True):
        assert re.search("bitcast_convert.*f64", lowered(solve, "cpu", B_b))
        assert not re.search("bitcast_convert.*f64", lowered(solve, "tpu", B_b))


@pytest.mark.slow
def test_a_healthy_solve_passes_debug_nans():
    ridge = jf.prox.Custom(lambda v, step: v / (1 + step))
    with jax.debug_nans(True):
        sol = jf.solve(as_term(), ridge, trace=True, max_iter=500, shortcuts=False)
        state = jf.step(as_term(), ridge, jf.init(as_term(), ridge), x=sol.x)
    close([sol.x, state.x], 2 * [[9 / 8, 13 / 8]])


@pytest.mark.slow
def test_solves_of_device_data_pass_the_transfer_guard():
    A, b, weight, zero = map(jnp.asarray, (B_A, B_b, 1.0, np.zeros(2)))
    P, q, own = A.T @ A, -b @ A + 1, jf.prox.Custom(lambda v, step: L1(weight).prox(v, step))
    with jax.transfer_guard("disallow"):
        first = jf.solve(as_term(A, b), L1(weight), shortcuts=False)
        solutions = [
            first,
            jf.solve(as_term(A, b), L1(weight), warm=first, shortcuts=False),
            jf.solve(as_function(A, b), own, zero, shortcuts=False),
            jf.solve(as_term(A, b), L1(weight), adjoint=jf.Unrolled(200)),
            jf.qp.solve(P, q, lower=0.0),
        ]
    close([sol.x for sol in solutions], 5 * [[1, 2]], 1e-6)
