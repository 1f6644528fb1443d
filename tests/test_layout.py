"""A pytree x is joined into one array. Each answer is checked against a formula."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import close, distance_to, quietly, status_of

import jaxfista as jf
from jaxfista import prox
from jaxfista._jax import vector
from jaxfista._linear.layout import layout_of
from jaxfista.smooth import LogDet, Loss, Quadratic

CENTRE = {
    "z": np.array([[3 + 4j, 0.1j], [-2.0, 1 - 1j]]),
    "r": np.array([2.0, -3.0, 0.25]),
    "s": np.array(-4.0),
    "empty": np.zeros((0, 2)),
}


def shrunk(a, by):
    return a * np.maximum(1 - by / np.abs(a), 0)


@pytest.mark.parametrize("apart", [False, True])
def test_joining_keeps_the_entries_and_their_kinds(apart):
    x = jax.tree.map(jnp.asarray, CENTRE)
    layout = layout_of(x, apart)
    joined = layout.join(x)
    assert isinstance(joined, vector.Parts if apart else jax.Array) and joined.size == 8
    tripled = layout.split(joined - (-2) * joined)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, 3 * b, strict=True), tripled, x)


@pytest.mark.slow_except("default")
@pytest.mark.parametrize(
    "options", [{}, {"metric": {"z": 2.0, "r": np.full(3, 1.5), "s": 1.0, "empty": 1.0}}],
    ids=["default", "metric"],
)  # fmt: skip
def test_complex_and_real_leaves_with_a_derivative(options):
    def solve(weight):
        parts = {"z": prox.L1(weight), "r": prox.L1(weight) + prox.Box(-1, 5), "s": None}
        start = jax.tree.map(np.zeros_like, CENTRE)
        return jf.solve(distance_to(CENTRE), parts | {"empty": None}, start, **options).x

    x, dx = jax.jvp(solve, (0.5,), (1.0,))
    assert jax.tree.map(jnp.iscomplexobj, x) == {"z": True, "r": False, "s": False, "empty": False}
    close(x["z"], shrunk(CENTRE["z"], 0.5))
    close([*x["r"], x["s"]], [1.5, -1, 0, -4])
    close(dx["z"], -CENTRE["z"] / np.abs(CENTRE["z"]) * (np.abs(CENTRE["z"]) > 0.5))
    close([*dx["r"], dx["s"]], [-1, 0, 0, 0])


@pytest.mark.slow
def test_a_set_couples_the_leaves_and_a_part_keeps_its_own_penalty():
    centre = {"a": np.array([3.0, 0.0]), "b": [np.array(4.0), np.array([[0.0]])]}
    start = jax.tree.map(np.zeros_like, centre)
    x = jf.solve(distance_to(centre), prox.L2Ball(1.0), start).x
    close([*x["a"], x["b"][0]], [0.6, 0, 0.8])
    x = jf.solve(distance_to(centre), {"a": prox.Simplex(), "b": prox.SquaredL2(1.0)}, start).x
    close([*x["a"], x["b"][0]], [1, 0, 2])


def test_the_loop_does_not_grow_with_the_leaves():
    def loops(count):
        h = lambda x: jnp.sum((jnp.concatenate(x) - 1) ** 2)
        solve = lambda x: jf.solve(h, prox.L1(0.1), x).x
        text = jax.jit(solve).lower([jnp.zeros(96 // count)] * count).as_text()
        return [line.count("tensor<") for line in text.splitlines() if "stablehlo.while" in line]

    assert max(loops(12)) == max(loops(2)) > 20


@pytest.mark.slow
def test_a_sum_keeps_the_guards_of_its_terms():
    X = np.random.default_rng(0).standard_normal((6, 8)).astype("f4")
    singular = LogDet(np.cov(X[:3].T, dtype="f4")) + LogDet(np.cov(X[3:].T, dtype="f4"))
    assert not quietly(jf.solve, singular).converged

    saddle, box = Quadratic([[1.0, 2], [2, 1]], [-1.0, -1]), prox.Box(-1.0, 1.0)
    ridge = lambda weight: Quadratic(weight * np.eye(2), np.zeros(2))
    assert status_of(quietly(jf.solve, saddle + ridge(1e-3), box)) == jf.Status.NOT_CONVEX
    close(jf.solve(saddle + ridge(2.0), box).x, [0.2, 0.2])  # Here the ridge makes up for it.

    hill = Loss(lambda z, y: -((z - y) ** 2), np.eye(2), np.zeros(2), reduction="sum")
    assert status_of(quietly(jf.solve, hill + ridge(1.0), box)) == jf.Status.NOT_CONVEX
    assert jf.solve(hill + ridge(3.0), box).converged
