"""The derivatives of the disguised problems are right or NaN, in both modes, and seldom NaN."""

import functools
import math

import constrained
import disguises
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import quietly
from disguises import Kind
from test_disguises import CONDITION, generator, kinds

import jaxfista as jf

pytestmark = [pytest.mark.x64, pytest.mark.slow]
ALLOWED = {"float32": 0.02, "float64": 1e-4}
ROUNDINGS = {"float32": 1e-6, "float64": 1e-12}  # of the data, within which a kink may lie
MOST_NAN = 0.03
# Draws of `make stress` that miss ALLOWED, by the limit of rounding that docs/derivatives.md gives.
KNOWN_MISSES = {
    Kind("Logistic", "Custom", "plus a constant", (150, 30), "float32"): [22],
    Kind("Logistic", "GroupL2", "term", (20, 513), "float32"): [24],
    Kind("Multinomial", "ridge", "plus a constant", (90, 6), "float32"): [17],
    Kind("Multinomial", "Nuclear", "sparse", (150, 30), "float32"): [0, 9, 12, 23],
    "ball": [76, 82, 90],
}


def pytest_generate_tests(metafunc):
    if "kind" in metafunc.fixturenames:
        cases = metafunc.config.getoption("--cases")
        drawn = kinds(round(0.7 * math.sqrt(cases)), seed=1)
        metafunc.parametrize("kind", drawn, ids=["-".join(map(str, kind)) for kind in drawn])
        metafunc.parametrize("count", [math.ceil(cases / 4 / len(drawn))], ids=[""])


def errors(forward, backward, signs, right, x):
    """Return the relative errors. A change that is next to nothing is judged beside x."""
    sizes = np.maximum(np.linalg.norm(right, axis=1), np.linalg.norm(x) / 1000)
    misses = forward - right, (np.float64(backward) - right @ signs.T) / len(signs) ** 0.5
    return np.concatenate([np.linalg.norm(miss, axis=1) / sizes for miss in misses])


def judge(found, count, dtype, record_property, known=()):
    found = {seed: misses for seed, misses in found.items() if misses is not None}
    wrong = {seed: misses for seed, misses in found.items() if (misses > ALLOWED[dtype]).any()}
    assert wrong.keys() <= {*known}, wrong
    for misses in found.values():
        record_property(
            f"disguised derivatives that are not NaN, {dtype}", np.isfinite(misses).all()
        )
    assert len(found) >= count / 3
    assert sum(np.isnan(misses).any() for misses in found.values()) <= math.ceil(MOST_NAN * count)
    if wrong:
        pytest.xfail(f"errors of {[float(np.nanmax(misses)) for misses in wrong.values()]}")


def smooth_errors(kind, seed):
    """Return None unless the solve converges, and its derivative is known and at no kink."""
    rng = generator(kind, seed)
    problem = disguises.drawn(rng, kind)

    def solve(t):
        sol = quietly(jf.solve, *problem.moved(t), problem.x0)
        return disguises.joined(sol.x).ravel(), sol.converged

    x, forward, converged = jax.linearize(solve, zeros := jnp.zeros(3, kind.dtype), has_aux=True)
    with np.errstate(all="ignore"):
        answer = disguises.minimiser(problem, np.float64(x)) if converged else None
        if answer is None or answer.condition > CONDITION[kind.dtype] or not answer.x.any():
            return None
        right, scales = disguises.changes(kind, problem, answer) * answer.scales, answer.scales
        for sign in (-1, 1):
            nudge = sign * ROUNDINGS[kind.dtype] * np.ones(2)
            near = problem._replace(gradient=lambda x, t=0, by=nudge: problem.gradient(x, by + t))
            if (other := disguises.minimiser(near, answer.x)) is None:
                return None
            others = disguises.changes(kind, near, other) * scales
            if (
                errors(others, others, np.eye(len(scales)), right, scales * answer.x)
                > ALLOWED[kind.dtype] / 2
            ).any():
                return None
    signs, backward = rng.choice([-1, 1], (4, len(x))), jax.linear_transpose(forward, zeros)
    changes = np.array([forward(unit) for unit in np.eye(3, dtype=kind.dtype)]) * scales
    products = np.array([backward(own)[0] for own in (signs * scales).astype(kind.dtype)])
    return errors(changes, products.T, signs, right, scales * answer.x)


def test_with_an_exact_prox(kind, count, record_property):
    found = {seed: smooth_errors(kind, seed) for seed in range(count)}
    judge(found, count, kind.dtype, record_property, KNOWN_MISSES.get(kind, ()))


@pytest.mark.parametrize(
    "draw",
    [
        (Kind("Gamma", "Simplex", "plus zero", (24, 48), "float32"), 4),
        (Kind("Tweedie", "L1Ball", "function", (150, 30), "float32"), 4),
    ],
    ids=["simplex", "ball"],
)
def test_the_rounding_of_the_gradient_does_not_change_the_face(draw):
    assert (smooth_errors(*draw) <= ALLOWED["float32"]).all()


def kinked_errors(family, seed, dtype):
    """The reference is a difference of Clarabel's answers, which shows errors down to 0.1%."""
    below, problem, above = (
        family(constrained.Draw(np.random.default_rng([seed, 2]), (120, 6), dtype, nudge))
        for nudge in (-3e-4, 0, 3e-4)
    )
    if max(own.condition for own in (below, problem, above)) > CONDITION["float32"] / 10:
        return None
    x, scales = problem.scales * problem.x, problem.scales
    right, bend = (
        (above.x - below.x) * scales / 6e-4,
        (above.x + below.x - 2 * problem.x) * scales / 6e-4,
    )
    if np.linalg.norm(bend) > max(np.linalg.norm(right), np.linalg.norm(x) / 10) / 100:
        return None
    pairs = zip(above.data, below.data, strict=True)
    direction = tuple(np.asarray((a - np.float64(b)) / 6e-4, dtype) for a, b in pairs)
    signs = np.random.default_rng(seed).choice([-1, 1], (4, len(x)))
    cotangents = (signs * scales).astype(dtype)
    status, change, products = both_modes(problem.solve, problem.data, direction, cotangents)
    found = errors(np.float64(change)[None] * scales, products[None], signs, right[None], 100 * x)
    return found if status == jf.Status.CONVERGED else None


@functools.partial(jax.jit, static_argnums=0)
def both_modes(solve, data, direction, cotangents):
    """Return the status, the change of x, and its products with the cotangents."""
    results = lambda data: ((sol := solve(*data)).x, sol.status)
    _, forward, status = jax.linearize(results, data, has_aux=True)
    backward = jax.linear_transpose(forward, data)
    product = lambda cotangent: optax.tree.vdot(*backward(cotangent), direction)
    return status, forward(direction), jax.lax.map(product, cotangents)


@pytest.mark.parametrize("family", constrained.FAMILIES)
def test_with_kinks_and_constraints(family, request, record_property):
    count = math.ceil(request.config.getoption("--cases") / 50)
    found = {seed: kinked_errors(family, seed, "float32") for seed in range(count)}
    judge(found, count, "float32", record_property, KNOWN_MISSES.get(family.__name__, ()))
