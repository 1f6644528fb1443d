"""FISTA as an optax transformation."""

import json
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import B_A, B_b, as_function, close, distance_to, lasso, train
from optional import needs, nnx

import jaxfista as jf
from jaxfista.prox import L1, Box, GroupL2, SquaredL2
from jaxfista.smooth import LeastSquares


def test_one_update_leaves_an_exact_zero():
    optimiser, params = jf.optim.fista(0.1, L1(1.0)), jnp.array([1, -0.05])
    updates, _ = optimiser.update(jnp.array([0.5, 0]), optimiser.init(params), params)
    params = optax.apply_updates(params, updates)
    close(params, [0.85, 0])
    assert params[1] == 0


@pytest.mark.parametrize(
    "scheme",
    [
        jf.restart.LCR(),
        jf.restart.Never(),
        jf.restart.Function(),
        jf.restart.Gradient(),
        jf.restart.OptimalValue(3.5),
        jf.restart.Periodic(9),
    ],
    ids=lambda scheme: type(scheme).__name__,
)
def test_the_optimiser_converges_with_every_scheme(scheme):
    params, state, _ = train(
        jf.optim.fista(0.3, L1(1.0), restart=scheme), as_function(), jnp.zeros(2), 200
    )
    close(params, [1, 2], 1e-6)
    assert (state.restarts == 0) == isinstance(scheme, jf.restart.Never)


@pytest.mark.x64
def test_on_a_quadratic_the_optimiser_takes_the_solvers_steps():
    A, b, weight = lasso(20, 30, share=0.01)
    h, scheme = LeastSquares(A, b), jf.restart.LCR()
    params, _, _ = train(jf.optim.fista(0.1, L1(weight), restart=scheme), h, jnp.zeros(30), 80)
    close(params, jf.solve(h, L1(weight), metric=10.0, adjoint=jf.Unrolled(80)).x)


def test_the_optimiser_chains_and_takes_a_schedule(lenient):
    schedule = optax.linear_schedule(0.0, 0.3, 10)
    optimiser = optax.chain(optax.clip_by_global_norm(100.0), jf.optim.fista(schedule, L1(5.0)))
    params, _, values = train(optimiser, as_function(), jnp.ones(2), 100)
    close(params, [0, 0.5])
    assert values[0] == values[1] and params[0] == 0


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_the_state_keeps_its_types(dtype):
    chex.clear_trace_counter()
    optimiser, params = (
        jf.optim.fista(0.1, {"w": L1(1.0), "b": None}),
        {"w": jnp.ones(3, dtype), "b": jnp.ones((), dtype)},
    )
    update, first = jax.jit(chex.assert_max_traces(optimiser.update, n=1)), optimiser.init(params)
    state = first
    for _ in range(3):
        updates, state = update(params, state, params)
        chex.assert_trees_all_equal_dtypes((updates, state), (params, first))
    trained, _, _ = train(optimiser, lambda p: jnp.sum(p["w"] ** 2) + (p["b"] - 2) ** 2, params, 50)
    assert not trained["w"].any() and abs(float(trained["b"]) - 2) < 0.05


def test_the_optimiser_names_what_it_lacks():
    optimiser, params = jf.optim.fista(0.1, restart=jf.restart.LCR()), jnp.ones(2)
    with pytest.raises(ValueError, match="`params`"):
        optimiser.update(params, optimiser.init(params))
    with pytest.raises(ValueError, match="`value`"):
        optimiser.update(params, optimiser.init(params), params)


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
@pytest.mark.parametrize("bounds", [(1e-8, 1), (0.1, 0.3), (-3, -1e-3)], ids=str)
def test_parameters_are_feasible_after_the_update_is_applied(dtype, bounds):
    optimiser, random = jf.optim.fista(1.0, Box(*bounds)), np.random.default_rng(0)
    params = jnp.asarray([0.7, 0.3, *random.standard_normal(200)], dtype)

    @jax.jit
    def update(params, gradient):
        updates, _ = optimiser.update(gradient, optimiser.init(params), params)
        return optax.apply_updates(params, updates)

    for factor in (5, -5, 0.01):
        new, (lower, upper) = np.float32(update(params, factor * params)), np.float32(bounds)
        assert lower <= new.min() and new.max() <= upper
        close(new, np.clip((1 - factor) * np.float32(params), *bounds), 4 * jnp.finfo(dtype).eps)


CENTRE = {"b": np.array([2.0]), "w": np.array([3, -0.5])}
PENALTIES = {
    "sum": (L1(1.0) + SquaredL2(1.0), [0.5, 1, 0]),
    "dict": ({"b": None, "w": L1(1.0) + Box(0, 1.5)}, [2, 1.5, 0]),
}


@pytest.mark.parametrize("name", PENALTIES)
def test_with_the_tools_of_optax(name):
    penalty, expected = PENALTIES[name]
    optimiser, zeros = jf.optim.fista(0.5, penalty), jax.tree.map(jnp.zeros_like, CENTRE)
    marked = optax.tree_map_params(optimiser, lambda _: "mark", optimiser.init(zeros))
    assert marked.previous == marked.previous_gradient == {"b": "mark", "w": "mark"}
    groups = dict.fromkeys(["b", "w", "empty"], optimiser)
    params, _, _ = train(
        optax.partition(groups, {"b": "b", "w": "w"}), distance_to(CENTRE), zeros, 80
    )
    close(np.concatenate(jax.tree.leaves(params)), expected)


@pytest.mark.parametrize(
    ("penalty", "kernel", "bias"),
    [
        (L1(1.0) + SquaredL2(1.0), [[1, 1.5], [0, 0]], [0.5, 0.5]),
        ({"kernel": GroupL2(1.0), "bias": None}, [[2.4, 3.2], [0, 0]], [2, 2]),
    ],
    ids=["sum", "dict"],
)
def test_with_flax_nnx(penalty, kernel, bias, lenient):
    model, centre = nnx.Linear(2, 2, rngs=nnx.Rngs(0)), jnp.array([[3, 4], [0.3, 0]], "float32")
    optimiser = nnx.Optimizer(model, jf.optim.fista(0.5, penalty), wrt=nnx.Param)
    loss = lambda model: distance_to((centre, 2))((model.kernel[...], model.bias[...]))
    step = nnx.jit(lambda model, optimiser: optimiser.update(model, nnx.grad(loss)(model)))
    for _ in range(60):
        step(model, optimiser)
    close(model.kernel[...], kernel, 1e-5)
    close(model.bias[...], bias, 1e-5)


def test_the_parameters_and_the_gradient_can_be_donated():
    optimiser, params = jf.optim.fista(0.1, L1(1.0)), jnp.zeros(2)
    state, apply = optimiser.init(params), jax.jit(optax.apply_updates, donate_argnums=0)
    for _ in range(3):
        gradient = jax.grad(as_function())(params)
        updates, state = optimiser.update(gradient, state, params)
        gradient.delete()
        params = apply(params, updates)
    close(params, train(optimiser, as_function(), jnp.zeros(2), 3)[0])


def test_a_wrong_key_is_named():
    with pytest.raises(ValueError, match=r"`penalty`.*weight"):
        jf.optim.fista(0.1, {"weight": L1(1.0), "b": None}).init(CENTRE)


# Format 1 of the state, as release 0.1.0 left it after five updates on problem B. Never rewrite it.
STORED = json.loads(Path(__file__).with_name("optim_state_1.json").read_text())


@pytest.mark.parametrize("scheme", ["Gradient", "LCR"])
def test_a_checkpoint_of_format_1_is_restored_and_trains_on(scheme):
    optimiser = jf.optim.fista(0.1, L1(1.0), restart=getattr(jf.restart, scheme)())
    loss = lambda params: as_function(np.float32(B_A), np.float32(B_b))(params["w"])
    start = {"w": jnp.zeros(2, "float32")}
    stored = {key: np.asarray(*entry) for key, entry in STORED[scheme].items()}
    params = {"w": stored.pop("params")}

    def restore(path, leaf):
        array = stored.pop(jax.tree_util.keystr(path))
        assert (array.shape, array.dtype) == (leaf.shape, leaf.dtype)
        return array

    state = jax.tree.map_with_path(restore, optimiser.init(start))
    assert not stored
    serialization = needs("flax.serialization")
    state = serialization.from_bytes(optimiser.init(start), serialization.to_bytes(state))
    resumed, unbroken = train(optimiser, loss, params, 9, state), train(optimiser, loss, start, 14)
    chex.assert_trees_all_close(resumed[:2], unbroken[:2], rtol=1e-4, atol=1e-5)
    close(train(optimiser, loss, params, 100, state)[0]["w"], [1, 2], 1e-3)


def test_a_period_of_one_gives_plain_proximal_steps():
    optimiser = jf.optim.fista(0.1, L1(0.5), restart=jf.restart.Periodic(1))
    state, update = optimiser.init(params := jnp.ones(4)), jax.jit(optimiser.update)
    expected = np.ones(4)
    for gradient in np.random.default_rng(0).standard_normal((8, 4)):
        updates, state = update(jnp.asarray(gradient), state, params)
        params, moved = optax.apply_updates(params, updates), expected - 0.1 * gradient
        expected = moved - np.clip(moved, -0.05, 0.05)
        close(params, expected)
