"""Random hard problems: if a solve says that it converged, an independent check agrees.

The shape, penalty, scheme, dtype and form each need their own compilation, so they are drawn once
for each group of cases.
"""

import random
from typing import NamedTuple

import jax
import numpy as np
import pytest
import scipy.sparse
from common import as_function, as_term, quietly, status_of
from optional import needs

import jaxfista as jf
from jaxfista import Status, prox, restart

hypothesis, st = needs("hypothesis"), needs("hypothesis.strategies")
pytestmark = pytest.mark.x64
SHAPES = [(1, 3), (5, 1), (8, 8), (30, 6), (6, 20), (40, 150), (20, 520), (260, 515)]
SCHEMES = {
    "LCR": restart.LCR(),
    "Gradient": restart.Gradient(),
    "Function": restart.Function(),
    "Periodic": restart.Periodic(200),
    "Never": restart.Never(),
}
FORMS = {
    "dense": as_term,
    "function": as_function,
    "sparse": lambda A, b: as_term(scipy.sparse.csr_array(A), b),
}
PENALTIES = ["none", "L1", "weighted", "elastic", "box", "groups", "ball"]
FLOOR = 0.8  # of the share that converges, for each kind
GUARANTEE = {"float64": 1e-9, "float32": 1e-4}


class Kind(NamedTuple):
    shape: tuple
    penalty: str
    scheme: str
    dtype: str
    form: str


def pytest_generate_tests(metafunc):
    if "kind" in metafunc.fixturenames:
        cases, choose = metafunc.config.getoption("--cases") * 3 // 10, random.Random(0).choice
        groups = round(cases**0.5)
        options = SHAPES, PENALTIES, [*SCHEMES, "LCR"], [*GUARANTEE], [*FORMS, "dense"]
        kinds = [(Kind(*map(choose, options)), -(-cases // groups)) for _ in range(groups)]
        metafunc.parametrize(
            ("kind", "count"), kinds, ids=["-".join(map(str, kind)) for kind, _ in kinds]
        )


@st.composite
def problems(draw, shape, worst=10.0):
    """Return A, b, the conditioning apart from units, and the penalty's strength."""
    rng, rank = np.random.default_rng(draw(st.integers(0, 2**31))), min(shape)
    condition = 10 ** draw(st.floats(0, worst))
    left, right = (np.linalg.qr(rng.standard_normal((size, rank)))[0] for size in shape)
    values = np.geomspace(1, condition**-0.5, rank) * (
        np.arange(rank) < draw(st.sampled_from([rank, (rank + 1) // 2]))
    )
    A = left * values @ right.T
    if shape[1] > 2 and draw(st.booleans()):
        A[:, 1] = A[:, 0]
    if shape[1] > 2 and draw(st.booleans()):
        A[:, 2] = 0
    b = A @ rng.standard_normal(shape[1]) + draw(
        st.sampled_from([0, 0.01, 1])
    ) * rng.standard_normal(shape[0])
    units = st.floats(-6, 6)
    columns = 10 ** (draw(st.floats(0, 6)) * rng.uniform(-1, 1, shape[1]))
    return (
        A * columns * 10 ** draw(units),
        b * 10 ** draw(units),
        condition,
        10 ** draw(st.floats(-3, 0.2)),
    )


def penalty_and_prox(name, A, b, strength):
    """Return a penalty, the metric in which to judge it, and its prox in that metric in NumPy."""
    squares, pull = np.sum(A * A, 0), np.abs(A.T @ b)
    D = np.where(squares > 0, squares, squares.max())
    soft = lambda v, w: np.sign(v) * np.maximum(np.abs(v) - w / D, 0)
    w, size = strength * pull.max(), np.linalg.norm(b) / np.sqrt(D) / strength / 100
    if name == "none":
        return None, D, lambda v: v
    if name in ("L1", "weighted"):
        w = w if name == "L1" else strength * np.sqrt(D) * np.max(pull / np.sqrt(D))
        return prox.L1(w), D, lambda v: soft(v, w)
    if name == "elastic":
        return prox.L1(w) + prox.SquaredL2(strength * D), D, lambda v: soft(v, w) / (1 + strength)
    if name == "box":
        return prox.Box(0, size), D, lambda v: np.clip(v, 0, size)
    if name == "ball":
        radius = size.min()
        return (
            prox.L2Ball(radius),
            np.full_like(D, D.max()),
            lambda v: v / max(1, np.linalg.norm(v) / radius),
        )
    groups = np.arange(len(D)) // 3
    pooled = np.maximum.reduceat(squares, np.arange(0, len(D), 3))[groups]
    pooled = np.where(pooled > 0, pooled, D.max())
    lengths = lambda v: np.maximum(np.sqrt(np.bincount(groups, v * v))[groups], 1e-300)
    return (
        prox.GroupL2(w, groups),
        pooled,
        lambda v: v * np.maximum(lengths(v) - w / pooled, 0) / lengths(v),
    )


def cases(count):
    chosen = hypothesis.settings(
        max_examples=count,
        deadline=None,
        database=None,
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    return lambda test: hypothesis.seed(count)(chosen(test))


@pytest.mark.slow
def test_converged_means_optimal(kind, count, record_property):
    limit, outcomes = 20_000 if np.prod(kind.shape) < 100_000 else 3000, []

    @cases(count)
    @hypothesis.given(problems(kind.shape))
    def check(problem):
        A, b, condition, strength = problem
        given_A, given_b = A.astype(kind.dtype), b.astype(kind.dtype)
        A, b = given_A.astype(float), given_b.astype(float)
        penalty, D, in_numpy = penalty_and_prox(kind.penalty, A, b, strength)
        h, x0 = FORMS[kind.form](given_A, given_b), np.zeros(kind.shape[1], kind.dtype)
        sol = quietly(jf.solve, h, penalty, x0, restart=SCHEMES[kind.scheme], max_iter=limit)
        outcomes.append(bool(sol.converged))
        record_property(f"ill-conditioned least squares, {kind.dtype}", outcomes[-1])
        assert status_of(sol) in (Status.CONVERGED, Status.STALLED, Status.MAX_ITER)
        if sol.converged:
            x = np.asarray(sol.x, float)
            gradient = A.T @ (A @ x - b)
            residual = np.linalg.norm(np.sqrt(D) * (x - in_numpy(x - gradient / D)))
            scale = np.linalg.norm(A.T @ b / np.sqrt(D)) + np.linalg.norm(gradient / np.sqrt(D))
            assert residual <= 10 * GUARANTEE[kind.dtype] * scale
        elif (
            kind.dtype == "float64" and kind.scheme == "LCR" and kind.penalty in ("none", "elastic")
        ):
            assert condition > 1e3 or limit < 20_000

    check()
    assert np.mean(outcomes) >= FLOOR


@pytest.mark.slow
def test_the_answer_does_not_depend_on_how_the_problem_is_posed(pytestconfig):
    solve = lambda A, b, w: jf.solve(as_term(A, b), prox.L1(w))
    jitted, batched = jax.jit(solve), jax.jit(jax.vmap(solve))

    @cases(pytestconfig.getoption("--cases") // 25)
    @hypothesis.given(problems((10, 7), worst=4.0), st.floats(-6, 6), st.permutations(range(7)))
    def check(problem, exponent, order):
        A, b, _, strength = problem
        w, unit = penalty_and_prox("weighted", A, b, strength)[0].weight, 10**exponent
        pair = batched(np.stack([A, A]), np.stack([b, -b]), np.stack([w, w]))
        values = [
            jitted(A, b, w).value,
            *pair.value,
            solve(A[:, order], b, w[order]).value,
            solve(A * unit, b, w * unit).value,
            solve(A, b * unit, w * unit).value / unit**2,
            solve(scipy.sparse.csr_array(A), b, w).value,
        ]
        np.testing.assert_allclose(values, solve(A, b, w).value, rtol=0, atol=1e-9 * b @ b)

    check()
