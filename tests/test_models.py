"""The solver inside models: as a layer that learns."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import close, lasso, train
from optional import eqx, needs, nnx

import jaxfista as jf
from jaxfista.prox import L1
from jaxfista.smooth import LeastSquares


def encode(dictionary, signals):
    return jax.vmap(lambda s: jf.solve(LeastSquares(dictionary, s, reduction="sum"), L1(0.2)).x)(
        signals
    )


DICTIONARY, SIGNALS = lasso(6, 4)[0], lasso(3, 6, seed=1)[0]


def energy(layer):
    return jnp.sum(layer(jnp.array(SIGNALS)) ** 2)


@functools.cache
def gradient_with_no_host():
    gradient = jax.jit(jax.grad(lambda atoms: energy(functools.partial(encode, atoms))))(DICTIONARY)
    assert np.abs(gradient).max() > 0.01
    return gradient


@pytest.mark.slow
def test_as_a_layer_in_flax(lenient):
    class Layer(nnx.Module):
        def __init__(self):
            self.dictionary = nnx.Param(jnp.array(DICTIONARY))

        def __call__(self, signals):
            return encode(self.dictionary[...], signals)

    close(nnx.jit(nnx.grad(energy))(Layer()).dictionary[...], gradient_with_no_host())


@pytest.mark.slow
def test_as_a_layer_in_equinox(lenient):
    class Layer(eqx.Module):
        dictionary: jax.Array
        penalty: jf.prox.Penalty

        def __call__(self, signals):
            misfit = lambda s: lambda x: 0.5 * jnp.sum((self.dictionary @ x - s) ** 2)
            return jax.vmap(lambda s: jf.solve(misfit(s), self.penalty, jnp.zeros(4)).x)(signals)

    gradient = eqx.filter_jit(eqx.filter_grad(energy))(Layer(jnp.array(DICTIONARY), L1(0.2)))
    close(gradient.dictionary, gradient_with_no_host())


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_dictionary_is_learned_from_digits(lenient):
    digits = jnp.array(needs("sklearn.datasets").load_digits().data / 16, "float32")
    unit = lambda atoms: atoms / jnp.linalg.norm(atoms, axis=0)
    error = lambda atoms, signals: jnp.mean(
        (encode(unit(atoms), signals) @ unit(atoms).T - signals) ** 2
    )
    first = jax.random.normal(jax.random.key(0), (64, 16), "float32")
    learned, _, _ = train(optax.adam(0.1), lambda atoms: error(atoms, digits[:100]), first, 60)
    unseen = jax.jit(error)
    assert unseen(learned, digits[100:200]) < 0.25 * unseen(first, digits[100:200])
