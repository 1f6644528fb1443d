"""Parts of JAX that behave differently from one supported version to the next."""

import faulthandler

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from common import B_A, B_b, as_function, as_term, close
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
    A = scipy.sparse.random_array((200, 20), density=0.1, rng=rng, format="csr")
    for _ in range(300):
        sample = A[rng.integers(200, size=200)]
        sol = jf.solve(as_term(sample, sample @ np.ones(20)), shortcuts=False)
    close(sol.x, np.ones(20))
    assert len(compilations) <= 20  # a solver and two layouts for each of a few sizes


@pytest.mark.slow
def test_jax_s_own_derivative_rules_do_not_compile_again(compilations):
    def solve(t):
        h = lambda x: jax.nn.logsumexp(x) + jnp.sum((x - t) ** 2 + jax.nn.softmax(x))
        return jf.solve(h, x0=np.zeros(2)).x

    close(solve(np.zeros(2)), [-0.25, -0.25])
    compilations.clear()
    close(solve(np.ones(2)), [0.75, 0.75])
    assert not compilations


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
