"""The contract that every penalty keeps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from common import as_term, clarabel, close, distance_to, lasso, slope
from optional import cp

import jaxfista as jf
from jaxfista import prox

pytestmark = pytest.mark.x64
W = np.array([1.5, 1.2, 1.0, 0.5, 0.5, 0.0])
GROUPS = np.array([7, 2, 7, 7, 4, 2])
C = np.array([[1.0, 2, 0, -1, 1, 0], [0, 1, 1, 1, 0, 3], [2, 4, 0, -2, 2, 0]])
ROWS = np.linalg.qr(C[:2].T)[0].T


class Case(NamedTuple):
    make: object  # from a positive number to a penalty
    value: object = lambda x: 0  # in cvxpy, with that number at 1
    constraints: object = lambda x: []
    shape: tuple = (6,)


def groups(x, weights=(1, 1, 1)):
    return sum(w * cp.norm(x[g == GROUPS]) for w, g in zip(weights, (2, 4, 7), strict=True))


def variation(x):
    return cp.norm1(cp.diff(x))


def soft(v, step, w):
    return v - jnp.clip(v, -step * w, step * w)


CASES = {
    "L1": Case(lambda t: prox.L1(t * W), lambda x: W @ cp.abs(x)),
    "Hinge": Case(lambda t: prox.Hinge(t * W), lambda x: W @ cp.pos(1 - x)),
    "Pinball": Case(
        lambda t: prox.Pinball(0.3 * t, W), lambda x: W @ cp.maximum(0.3 * x, -0.7 * x)
    ),
    "SquaredL2": Case(lambda t: prox.SquaredL2(t * W), lambda x: W @ x**2 / 2),
    "GroupL2": Case(lambda t: prox.GroupL2(t, GROUPS), groups),
    "weighted groups": Case(
        lambda t: prox.GroupL2(t * W[3:], [2, 0, 2, 2, 1, 0]), lambda x: groups(x, W[3:])
    ),
    "rows": Case(prox.GroupL2, lambda x: cp.sum(cp.norm(x, axis=1)), shape=(3, 2)),
    "SortedL1": Case(lambda t: prox.SortedL1(t * W), lambda x: cp.dotsort(cp.abs(x), W)),
    "TotalVariation": Case(prox.TotalVariation, variation),
    "weighted lines": Case(
        lambda t: prox.TotalVariation(t * W.reshape(3, 2), axes=0),
        lambda x: cp.sum(cp.multiply(W[:4].reshape(2, 2), cp.abs(cp.diff(x)))),
        shape=(3, 2),
    ),
    "orthogonal": Case(
        lambda t: prox.Composed(prox.L1(t), ROWS, 0.5, orthogonal=True) + prox.SquaredL2(t),
        lambda x: cp.norm1(ROWS @ x + 0.5) + cp.sum_squares(x) / 2,
    ),
    "simplex of each row": Case(
        lambda t: prox.Simplex(t, axis=-1),
        constraints=lambda x: [x >= 0, cp.sum(x, axis=1) == 1],
        shape=(2, 3),
    ),
    "balls of each column": Case(
        lambda t: prox.L2Ball(t, axis=0) + prox.L1(0.5),
        lambda x: cp.sum(cp.abs(x)) / 2,
        lambda x: [cp.norm(x, axis=0) <= 1],
        shape=(3, 2),
    ),
    "Nuclear": Case(prox.Nuclear, lambda x: cp.normNuc(x), shape=(2, 3)),
    "Box": Case(lambda t: prox.Box(-t * W, np.inf), constraints=lambda x: [x >= -W]),
    "NonNegative": Case(lambda t: prox.NonNegative(), constraints=lambda x: [x >= 0]),
    "Simplex": Case(prox.Simplex, constraints=lambda x: [x >= 0, cp.sum(x) == 1]),
    "L1Ball": Case(prox.L1Ball, constraints=lambda x: [cp.norm1(x) <= 1]),
    "L2Ball": Case(prox.L2Ball, constraints=lambda x: [cp.norm(x) <= 1]),
    "SecondOrderCone": Case(
        lambda t: prox.SecondOrderCone(),
        constraints=lambda x: [cp.norm(x[:, 1:], axis=1) <= x[:, 0]],
        shape=(2, 3),
    ),
    "HalfSpace": Case(lambda t: prox.HalfSpace(W, -t), constraints=lambda x: [W @ x <= -1]),
    "AffineSet": Case(
        lambda t: prox.AffineSet(C, t * C[:, 0]), constraints=lambda x: [C @ x == C[:, 0]]
    ),
    "PositiveSemidefinite": Case(
        lambda t: prox.PositiveSemidefinite(),
        constraints=lambda x: [x >> 0, x == x.T],
        shape=(3, 3),
    ),
    "Custom": Case(
        lambda t: (
            prox.Custom(soft, lambda x, w: w * jnp.sum(jnp.abs(x)), t, separable=True)
            + prox.Box(-1, 2)
        ),
        lambda x: cp.norm1(x),
        lambda x: [x >= -1, x <= 2],
    ),
    "Projection": Case(
        lambda t: prox.Projection(optax.projections.projection_linf_ball, t),
        constraints=lambda x: [cp.abs(x) <= 1],
    ),
    "elastic net in a box": Case(
        lambda t: prox.L1(t) + prox.Box(0.1, 1) + prox.SquaredL2(W),
        lambda x: cp.norm1(x) + W @ x**2 / 2,
        lambda x: [x >= 0.1, x <= 1],
    ),
    "sparse groups": Case(
        lambda t: prox.L1(W) + prox.GroupL2(t, GROUPS) + prox.NonNegative() + prox.SquaredL2(t),
        lambda x: W @ cp.abs(x) + groups(x) + cp.sum_squares(x) / 2,
        lambda x: [x >= 0],
    ),
    "fused": Case(
        lambda t: prox.TotalVariation(t / 2) + prox.L1(t / 4) + prox.Box(-0.5, 1),
        lambda x: variation(x) / 2 + cp.norm1(x) / 4,
        lambda x: [x >= -0.5, x <= 1],
    ),
    "sparse in a ball": Case(
        lambda t: prox.L2Ball(t) + prox.L1(W), lambda x: W @ cp.abs(x), lambda x: [cp.norm(x) <= 1]
    ),
    "positive SLOPE": Case(
        lambda t: prox.SortedL1(t * W) + prox.NonNegative(),
        lambda x: cp.dotsort(cp.abs(x), W),
        lambda x: [x >= 0],
    ),
    "positive L1Ball": Case(
        lambda t: prox.L1Ball(t) + prox.NonNegative(),
        constraints=lambda x: [cp.norm1(x) <= 1, x >= 0],
    ),
}


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


def test_the_prox(case):
    penalty, step = case.make(1.0), 0.7
    points = 2 * np.random.default_rng(0).standard_normal((40, *case.shape))
    batched = jax.jit(jax.vmap(lambda v: penalty.prox(v, step)))
    images = np.asarray(batched(points))
    close(jax.jit(lambda: penalty.prox(points[0], step))(), images[0])  # of a NumPy array
    for v, image in zip(points[:3], images, strict=False):
        x = cp.Variable(case.shape)
        best = clarabel(case.value(x) + cp.sum_squares(x - v) / (2 * step), case.constraints(x))
        close(image, x.value, 1e-4)
        close(penalty.value(jnp.array(image)) + np.sum((image - v) ** 2) / (2 * step), best, 1e-7)

    # (v − prox v)/step is a subgradient, and the prox is firmly non-expansive.
    values = np.asarray(jax.vmap(penalty.value)(images))
    v, x = points.reshape(40, -1), images.reshape(40, -1)
    dx, dv = x[:, None] - x[None], v[:, None] - v[None]
    assert (values[:, None] >= values[None] + np.sum((v - x)[None] * dx, -1) / step - 1e-10).all()
    assert (np.sum(dx * dx, -1) <= np.sum(dx * dv, -1) + 1e-10).all()

    close(jax.jit(lambda c: (c * penalty).prox(points[0], step / c))(2.0), images[0])

    single = batched(points.astype("float32"))
    assert single.dtype == np.float32
    close(single, images, 2e-5)


@pytest.mark.slow
def test_derivatives_of_the_prox(case):
    apply = jax.jit(lambda v, t: case.make(t).prox(v, 0.7))
    jacobians = jax.jit(jax.jacrev(apply, (0, 1)))
    v, direction = 2 * np.random.default_rng(1).standard_normal((2, *case.shape))
    by_point, by_number = jacobians(v, 1.0)
    close(
        np.tensordot(by_point, direction, v.ndim),
        slope(lambda v: apply(v, 1.0), v, direction),
        1e-6,
    )
    close(by_number, slope(lambda t: apply(v, t), 1.0, 1.0), 1e-6)
    ties = 3 * np.eye(*case.shape) if v.ndim == 2 else np.array([3.0, 3, -3, 0, 0.7, 0.7])
    for awkward in (np.zeros_like(v), np.ones_like(v), ties):
        assert all(np.isfinite(jacobian).all() for jacobian in jacobians(awkward, 1.0))


@pytest.mark.slow
def test_solving_with_columns_of_different_sizes(case):
    size = int(np.prod(case.shape))
    A, b, _ = lasso(12, size)
    A *= np.geomspace(0.3, 10, size)
    h = as_term(A, 3 * b) if len(case.shape) == 1 else as_term(lambda x: A @ x.ravel(), 3 * b)
    sol = jf.solve(h, case.make(1.0), np.zeros(case.shape))
    x = cp.Variable(case.shape)
    close(
        sol.value,
        clarabel(
            cp.sum_squares(A @ cp.vec(x, "C") - 3 * b) / 2 + case.value(x), case.constraints(x)
        ),
        1e-7,
    )
    assert sol.iterations < 3000


@pytest.mark.slow
def test_long_signals_match_cvxpy():
    v = np.cumsum(np.random.default_rng(0).standard_normal(300)).round()
    weights, x = np.linspace(9, 0, 300), cp.Variable(300)
    for penalty, value in [
        (prox.TotalVariation(4.0), 4 * variation(x)),
        (prox.SortedL1(weights), cp.dotsort(cp.abs(x[:40]), weights[:40])),
    ]:
        size = 300 if isinstance(penalty, prox.TotalVariation) else 40
        penalty = penalty if size == 300 else prox.SortedL1(weights[:40])
        clarabel(value + cp.sum_squares(x - v) / 2)
        close(penalty.prox(jnp.array(v[:size]), 1.0), x.value[:size], 1e-4)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (prox.TotalVariation(1), prox.GroupL2(1, GROUPS)),
        (prox.TotalVariation(1), prox.L1(W)),
        (prox.GroupL2(1, GROUPS), prox.Box(-1, 1)),
        (prox.GroupL2(1, GROUPS), prox.SquaredL2(W)),
        (prox.Nuclear(1), prox.L1(1)),
        (prox.Simplex(), prox.Box(0, 0.5)),
    ],
)
def test_a_sum_with_no_exact_prox_refuses_to_give_one(first, second):
    for left, right in ((first, second), (second, first)):
        with pytest.raises(ValueError, match="no exact prox"):
            (left + right).prox(jnp.zeros(len(W)), 1.0)


@pytest.mark.slow
def test_a_pytree_of_penalties():
    centre = {
        "sparse": np.array([3.0, 0.5]),
        "free": np.array(-4.0),
        "mix": [np.array([2.0]), np.array([0.0])],
    }
    penalty = {"sparse": prox.L1(1.0), "free": None, "mix": prox.Simplex(3.0)}
    x = jf.solve(distance_to(centre), penalty, jax.tree.map(np.zeros_like, centre)).x
    close(np.hstack([x["sparse"], x["free"], *x["mix"]]), [2, 0, -4, 2.5, 0.5])


@pytest.mark.slow
def test_a_diagonal_metric_is_honoured_or_refused():
    h, penalty = distance_to(np.array([3.0, 4, 0.5])), prox.GroupL2(1.0, [0, 0, 1])
    close(jf.solve(h, penalty, np.zeros(3), metric=[2, 2, 5]).x, [2.4, 3.2, 0])
    with pytest.raises(ValueError, match="`metric` varies"):
        jf.solve(h, penalty, np.zeros(3), metric=[2, 3, 5])


@pytest.mark.parametrize("make", [prox.Simplex, prox.L1Ball, prox.L2Ball])
def test_a_set_of_size_zero_is_the_origin(make):
    assert not make(0.0).prox(jnp.array([1.0, -2.0]), 1.0).any()
