"""On an accelerator each trip of a loop is a launch, so no loop may be as long as the data."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import as_function, as_term, close, lasso, lowered

import jaxfista as jf
from jaxfista._jax import slices
from jaxfista._linear.banded import BAND, Banded
from jaxfista._linear.serial import CAN_HANG
from jaxfista.mpc._staged import Staged

pytestmark = pytest.mark.x64
RANDOM = np.random.default_rng(0)


def dual_step(y):
    A, B, C, D = (np.cos(np.arange(203 * 9) * k).reshape(203, 3, 3) / 3 for k in (1, 2, 3, 4))
    plant = Staged(*map(jnp.asarray, (A, B, C, D)))
    return plant.rows(plant.adjoint(y))


def newton_step(rhs):
    differences = lambda x: jnp.diff(x, 3)
    normal = lambda x: x + 1e4 * jax.linear_transpose(differences, x)(differences(x))[0]
    factors, banded = Banded.of(normal, rhs, BAND)
    return jnp.where(banded, factors.solve(rhs), jnp.nan)


def lines(image):
    return jf.prox.TotalVariation(0.5, axes=1).prox(image, 1.0)


# Each piece of work, the shape of its argument, and the trips that a CPU takes.
WORK = {
    "a dual step of MPC": (dual_step, (609,), 203),
    "a banded Newton step": (newton_step, (10_001,), 1251),
    "lines of total variation": (lines, (77, 20), 77),
}


def trips(fn, platform, argument):
    """Return the bound of each loop that counts its trips."""
    text = lowered(fn, platform, argument)
    conditions = re.findall(r"cond \{\n(.*?)\} do", text, re.S)
    return [int(n) for own in conditions for n in re.findall(r"constant dense<(\d+)>", own)]


@pytest.mark.slow
@pytest.mark.parametrize("name", WORK)
def test_the_route_of_an_accelerator_is_shallow_and_gives_the_same_numbers(name, monkeypatch):
    fn, shape, serial = WORK[name]
    argument = RANDOM.standard_normal(shape)
    assert serial in trips(fn, "cpu", argument)
    for platform in ("cuda", "tpu"):
        assert max(trips(fn, platform, argument), default=0) <= 24
    expected = jax.jit(fn)(argument)

    monkeypatch.setattr(slices, "SERIAL_PLATFORM", "rocm")
    jax.clear_caches()
    # Where LAPACK can hang, a CPU still factorises the blocks in turn.
    assert CAN_HANG or serial not in trips(fn, "cpu", argument)
    close(jax.jit(fn)(argument), expected)
    jax.clear_caches()


def test_an_accelerator_knows_how_many_unchecked_steps_a_stretch_has():
    solve = lambda b: jf.solve(as_term(b=b), jf.prox.L1(1.0), shortcuts=False).x
    assert 7 not in trips(solve, "cpu", np.ones(3))
    assert trips(solve, "cuda", np.ones(3)).count(7) == 1


@pytest.mark.slow
@pytest.mark.parametrize("form", [as_term, as_function])
def test_stretches_of_a_static_length_take_the_same_steps(form, monkeypatch):
    A, b, weight = lasso(30, 60)

    def solve(limit):
        penalty, x0 = jf.prox.L1(weight), np.zeros(60)
        sol = jf.solve(form(A, b), penalty, x0, max_iter=limit, shortcuts=False)
        return sol.x, sol.iterations

    def alone_and_together():
        limits = jnp.array([1, 5, 18, 43])
        return jax.tree.leaves([jax.jit(solve)(limits[2]), jax.jit(jax.vmap(solve))(limits)])

    expected = alone_and_together()
    monkeypatch.setattr(slices, "SERIAL_PLATFORM", "rocm")
    jax.clear_caches()
    for found, right in zip(alone_and_together(), expected, strict=True):
        close(found, right)
    jax.clear_caches()
