"""The solver inside models: as an optax transformation, and as a layer that learns."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import as_function, close, lasso
from flax import nnx
from sklearn.datasets import load_digits

import jaxfista as jf
from jaxfista.prox import L1
from jaxfista.smooth import LeastSquares


def train(optimiser, loss, params, steps):
    def one(carry, _):
        params, state = carry
        value, gradient = jax.value_and_grad(loss)(params)
        updates, state = optax.with_extra_args_support(optimiser).update(
            gradient, state, params, value=value
        )
        return (optax.apply_updates(params, updates), state), value

    (params, state), values = jax.lax.scan(one, (params, optimiser.init(params)), length=steps)
    return params, state, values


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


def encode(dictionary, signals):
    return jax.vmap(lambda s: jf.solve(LeastSquares(dictionary, s, reduction="sum"), L1(0.2)).x)(
        signals
    )


def test_as_a_layer_in_flax_and_equinox(lenient):
    dictionary, signals = jnp.array(lasso(6, 4)[0]), jnp.array(lasso(3, 6, seed=1)[0])
    loss = lambda layer: jnp.sum(layer(signals) ** 2)

    class FlaxLayer(nnx.Module):
        def __init__(self):
            self.dictionary = nnx.Param(dictionary)

        def __call__(self, signals):
            return encode(self.dictionary[...], signals)

    class EquinoxLayer(eqx.Module):
        dictionary: jax.Array
        penalty: jf.prox.Penalty

        def __call__(self, signals):
            code = lambda s: (
                jf.solve(
                    lambda x: 0.5 * jnp.sum((self.dictionary @ x - s) ** 2),
                    self.penalty,
                    jnp.zeros(4),
                ).x
            )
            return jax.vmap(code)(signals)

    by_flax = nnx.jit(nnx.grad(loss))(FlaxLayer()).dictionary[...]
    by_equinox = eqx.filter_jit(eqx.filter_grad(loss))(EquinoxLayer(dictionary, L1(0.2))).dictionary
    close(by_flax, by_equinox)
    assert np.abs(by_flax).max() > 0.01


def test_learned_weights_beat_the_best_single_weight(lenient):
    A, b, _ = lasso(120, 40)
    h = LeastSquares(A[:40], b[:40])
    held_out = lambda x: jnp.mean((A[40:] @ x - b[40:]) ** 2)
    grid = jnp.geomspace(1, 1e-3, 40)
    losses = jax.vmap(held_out)(jf.path(h, L1(1.0), grid).x)
    start = jnp.full(40, jnp.log(grid[losses.argmin()]))
    _, _, values = train(
        optax.adam(0.1), lambda log: held_out(jf.solve(h, L1(jnp.exp(log))).x), start, 60
    )
    assert values[-1] < 0.9 * losses.min()


def test_a_dictionary_is_learned_from_digits(lenient):
    digits = jnp.array(load_digits().data / 16, "float32")
    unit = lambda atoms: atoms / jnp.linalg.norm(atoms, axis=0)
    error = lambda atoms, signals: jnp.mean(
        (encode(unit(atoms), signals) @ unit(atoms).T - signals) ** 2
    )
    first = jax.random.normal(jax.random.key(0), (64, 16), "float32")
    learned, _, _ = train(optax.adam(0.1), lambda atoms: error(atoms, digits[:100]), first, 60)
    unseen = jax.jit(error)
    assert unseen(learned, digits[100:200]) < 0.25 * unseen(first, digits[100:200])
