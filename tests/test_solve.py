"""`solve` as a JAX function: batches, traces, compilation, and one step at a time."""

import gc

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import B_A, B_b, as_function, as_term, close, lasso, violation
from optional import needs

import jaxfista as jf
from jaxfista.prox import L1
from jaxfista.smooth import LeastSquares


@pytest.mark.slow_except("b")
@pytest.mark.parametrize("axis", range(4), ids=["A", "b", "weight", "x0"])
def test_a_batch_matches_a_loop(axis):
    members = [
        (*lasso(20, 8, seed), np.random.default_rng(seed).standard_normal(8)) for seed in range(3)
    ]
    solve = lambda A, b, w, x0: jf.solve(LeastSquares(A, b), L1(w), x0)
    arguments = [
        np.stack(part) if i == axis else part[0]
        for i, part in enumerate(zip(*members, strict=True))
    ]
    batch = jax.jit(jax.vmap(solve, [0 if i == axis else None for i in range(4)]))(*arguments)
    assert batch.converged.all()
    for i, member in enumerate(members):
        alone = solve(*(member[j] if j == axis else members[0][j] for j in range(4)))
        close(batch.x[i], alone.x)
        assert abs(batch.iterations[i] - alone.iterations) <= 3


def test_each_member_has_its_own_status_count_and_trace():
    solve = lambda w: jf.solve(as_term(), L1(w), metric=30.0, max_iter=9, trace=True)
    batch = jax.vmap(solve)(jnp.array([10.0, 1.0, -1.0]))
    assert batch.status.tolist() == [
        jf.Status.CONVERGED,
        jf.Status.MAX_ITER,
        jf.Status.INVALID_INPUT,
    ]
    assert (
        batch.iterations.tolist()
        == np.isfinite(batch.trace.value).sum(axis=1).tolist()
        == [0, 9, 0]
    )
    assert "1 CONVERGED, 1 MAX_ITER, 1 INVALID_INPUT" in repr(batch)


@pytest.mark.slow
def test_nested_batches():
    solve = lambda b, w: jf.solve(as_term(b=b), L1(w)).x
    grid = jax.vmap(jax.vmap(solve, (None, 0)), (0, None))(
        np.stack([B_b, -B_b]), jnp.array([1.0, 5.0])
    )
    close(grid, [[[1, 2], [0, 0.5]], [[-1, -2], [0, -0.5]]])


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(200, 600), (30, 600)], ids=["plain", "working set"])
def test_the_trace_follows_the_solve(shape):
    A, b, weight = lasso(*shape)
    sol = jf.solve(LeastSquares(A, b), L1(weight), trace=True, max_iter=2000)
    count = int(sol.iterations)
    assert np.isfinite(sol.trace.residual).tolist() == [True] * count + [False] * (2000 - count)
    assert sol.trace.residual[count - 1] == sol.residual
    assert int(sol.trace.restarts.sum()) == sol.restarts > 0
    close(sol.trace.value[count - 1], sol.value)
    needs("matplotlib")
    axes = jf.plot.convergence({"LCR": sol})
    assert len(axes.lines[0].get_xdata()) == count and axes.get_legend() is not None


def test_a_plot_needs_a_trace():
    with pytest.raises(ValueError, match="trace=True"):
        jf.plot.convergence(jf.solve(as_term(), L1(1.0)))


@pytest.mark.slow
def test_progress_shows_a_bar(capsys):
    sol = jf.solve(as_term(), L1(1.0), progress=True)
    jax.effects_barrier()
    assert f"{sol.iterations}/{sol.iterations}" in capsys.readouterr().err


def test_a_result_prints_its_status_by_name():
    text = repr(jf.solve(as_term(), L1(1.0)))
    assert "status: CONVERGED" in text and len(text.splitlines()) < 10


def test_a_users_own_scheme():
    class EveryThird(jf.restart.Scheme):
        def update(self, memory, run):
            return run.k >= 3, memory

    sol = jf.solve(as_term(), L1(1.0), restart=EveryThird(), metric=30.0, tol=1e-3)
    assert sol.restarts in ((sol.iterations - 1) // 3, sol.iterations // 3)


@pytest.mark.parametrize("metric", [None, 3.0])
def test_stepping_in_a_scan(metric):
    h, penalty = as_term(), L1(1.0)

    def one(state, _):
        return jf.step(h, penalty, state), state.residual

    state, residuals = jax.lax.scan(one, jf.init(h, penalty, metric=metric), length=60)
    close(state.x, [1, 2])
    assert residuals[-1] < 1e-5 and 0 < state.restarts <= state.iterations < 60


def test_stepping_gives_nan_for_invalid_input():
    stepped = jax.jit(lambda w: jf.step(as_term(), L1(w), jf.init(as_term(), L1(w))).x)
    assert np.isnan(stepped(-1.0)).all() and np.isfinite(stepped(1.0)).all()


def logistic(A, b):
    return lambda x: jnp.sum(jnp.logaddexp(A @ x - b, b - A @ x))


@pytest.mark.slow
@pytest.mark.parametrize("form", [as_term, as_function, logistic])
def test_fresh_terms_neither_recompile_nor_pile_up(form, compilations):
    if jax.config.jax_check_tracer_leaks:
        pytest.skip("the leak checker turns JAX's caches off")
    random = np.random.default_rng(0)

    def solve(count):
        for weight in range(count):
            sol = jf.solve(
                form(B_A + random.random((3, 2)), 5 * random.random(3)),
                L1(weight % 3 + 1),
                np.zeros(2),
            )
        gc.collect()
        return sol, len(jax.live_arrays()), len(gc.get_objects())

    _, arrays, objects = solve(20)
    compiled = len(compilations)
    sol, more_arrays, more_objects = solve(1000 if form is as_term else 200)
    assert len(compilations) == compiled and sol.converged
    assert more_arrays <= arrays + 10 and more_objects < objects + 1000


def test_a_new_weight_is_traced_once():
    chex.clear_trace_counter()
    solve = jax.jit(chex.assert_max_traces(lambda h, penalty: jf.solve(h, penalty).x, n=1))
    close(np.stack([solve(as_term(), L1(w)) for w in (1, 5.0)]), [[1, 2], [0, 0.5]])


def test_a_function_is_read_again_at_every_call():
    settings = {"centre": 1.0, "data": np.ones(2)}
    h = lambda x: jnp.sum((x - settings["centre"] * settings["data"]) ** 2)
    close(jf.solve(h, x0=np.zeros(2)).x, [1, 1])
    settings["centre"] = 2.0
    close(jf.solve(h, x0=np.zeros(2)).x, [2, 2])
    settings["data"][1] = 3.0
    close(jf.solve(h, x0=np.zeros(2)).x, [2, 6])


@pytest.mark.slow
def test_a_custom_derivative_never_keeps_old_data():
    def towards(centre):
        h = jax.custom_vjp(lambda x: 0.5 * jnp.sum((x - centre) ** 2))
        h.defvjp(lambda x: (h(x), x), lambda x, weight: (weight * (x - centre),))
        return h

    for centre in ([1.0, 2.0], [3.0, -1.0]):
        close(jf.solve(towards(jnp.array(centre)), x0=np.zeros(2)).x, centre)


@pytest.mark.slow
@pytest.mark.x64
def test_the_chosen_metric_beats_gershgorin():
    A, b, weight = lasso(200, 600)
    h = LeastSquares(A, b)
    tuned, paper = (jf.solve(h, L1(weight), metric=R) for R in (None, jf.metric.gershgorin(h)))
    assert violation(A, b, weight, tuned.x) < 1e-10
    assert 2 * tuned.iterations < paper.iterations


@pytest.mark.slow
def test_a_healthy_solve_is_clean_of_nan_and_transfers():
    loss = lambda A, b, w: jnp.sum(jf.solve(as_term(A, b), L1(w) + jf.prox.NonNegative()).x)
    arguments = jax.device_put((B_A, B_b, jnp.float_(1.0)))
    with jax.debug_nans():
        close(jax.grad(loss, 2)(*arguments), -2 / 3)
    with jax.transfer_guard("disallow"):
        slope = jax.jit(jax.grad(loss, 2))(*arguments)
    close(slope, -2 / 3)
