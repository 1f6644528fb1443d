"""Plants that vary, drift, and have general or soft rows, against Clarabel and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import clarabel, close, quietly, slope, status_of
from optional import cp

import jaxfista as jf
from jaxfista import Status

pytestmark = pytest.mark.x64


def drawn(horizon, seed=0):
    random = np.random.default_rng(seed)
    normal = lambda *shape: random.standard_normal((horizon, *shape))
    squared = lambda a: a @ a.transpose(0, 2, 1)
    return {
        "A": 0.9 * np.eye(3) + 0.1 * normal(3, 3),
        "B": 0.5 * normal(3, 2),
        "Q": squared(normal(3, 3)),
        "R": squared(normal(2, 2)) / 10 + 0.01 * np.eye(2),
        "drift": 0.05 * normal(3),
        "C": 0.3 * normal(2, 3),
        "D": normal(2, 2),
        "limit": 0.4 + 0.1 * random.random((horizon, 2)),
        "x0": np.array([1.0, -0.5, 0.3]),
    }


@jax.jit
def plan(p, warm=None):
    problem = jf.mpc.linear(
        *(p[name] for name in "ABQR"),
        len(p["A"]),
        drift=p["drift"],
        u_bounds=(-0.5, 0.6),
        x_bounds=(-1.1, 1.1),
        constraints=(p["C"], p["D"], -p["limit"], p["limit"]),
        soft=p.get("soft"),
    )
    return jf.mpc.solve(problem, p["x0"], x_ref=np.array([1.5, 0, 0]), warm=warm)


def reference(p):
    horizon = len(p["A"])
    x, u = cp.Variable((horizon + 1, 3)), cp.Variable((horizon, 2))
    each = lambda M, v: sum(cp.multiply(M[:, :, j], v[:, [j]]) for j in range(M.shape[2]))
    root = lambda M: np.linalg.cholesky(M).transpose(0, 2, 1)
    on_states = each(root(np.r_[p["Q"], p["Q"][-1:]]), x - np.array([[1.5, 0, 0]]))
    cost = cp.sum_squares(on_states) + cp.sum_squares(each(root(p["R"]), u))
    hard = [x[0] == p["x0"], x[1:] == each(p["A"], x[:-1]) + each(p["B"], u) + p["drift"]]
    excess = cp.abs(x[1:]) - 1.1, cp.abs(each(p["C"], x[:-1]) + each(p["D"], u)) - p["limit"]
    if "soft" in p:
        cost += p["soft"] * sum(cp.sum(cp.pos(rows)) for rows in excess)
    else:
        hard += [rows <= 0 for rows in excess]
    least = clarabel(cost, [*hard, u >= -0.5, u <= 0.6])
    return u.value, x.value, least


PUSHED = {"x0": np.array([4.0, -3, 1]), "soft": 3.0}
KINDS = pytest.mark.parametrize(
    ("horizon", "changes"),
    [(10, {}), (10, PUSHED), (150, PUSHED)],
    ids=["hard", "soft", "soft and matrix-free"],
)


@pytest.mark.slow
@KINDS
def test_agrees_with_clarabel(horizon, changes):
    for seed in range(3):
        p = drawn(horizon, seed) | changes
        sol, (inputs, states, cost) = plan(p), reference(p)
        assert sol.converged
        close(sol.inputs, inputs, 1e-5)
        close(sol.states, states, 1e-5)
        close(sol.value, cost, 1e-7)


@pytest.mark.slow
@KINDS
def test_derivatives_by_everything(horizon, changes):
    p, along = drawn(horizon) | changes, drawn(horizon, 1) | changes
    loss = lambda p: jnp.sum(jnp.sin((sol := plan(p)).inputs)) + jnp.sum(sol.states**2) + sol.value
    gradient = jax.grad(loss)(p)
    for name in p:
        expected = slope(lambda value, name=name: loss(p | {name: value}), p[name], along[name])
        close(np.vdot(gradient[name], along[name]), expected, 1e-4)


@pytest.mark.slow
def test_only_soft_bounds_survive_a_push():
    pushed = drawn(10) | {"x0": PUSHED["x0"]}
    assert status_of(quietly(plan, pushed)) == Status.INFEASIBLE
    for soft in (0.0, 1e-3, 1e3, 1e6):
        sol = plan(pushed | {"soft": np.float64(soft)})
        assert sol.converged and sol.inputs.min() >= -0.5 and sol.inputs.max() <= 0.6
    close(plan(drawn(10) | {"soft": 1e4}).inputs, plan(drawn(10)).inputs, 1e-6)


@pytest.mark.slow
def test_a_batch_of_plants_in_a_scan():
    plants = [drawn(10, seed) | PUSHED for seed in range(12)]
    stacked = jax.tree.map(lambda *own: np.stack(own), *plants)

    def closed_loop(p):
        advance = lambda last, _: (sol := plan(p | {"x0": last.states[1]}, last), sol)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(plan, p))
        return jax.lax.scan(advance, blank, length=2)[1]

    plans = jax.vmap(closed_loop)(stacked)
    assert plans.converged.all()
    close(plans.inputs[5, 1], reference(plants[5] | {"x0": plans.states[5, 0, 1]})[0], 1e-5)


@pytest.mark.slow
def test_a_plan_made_outside_jit_warms_one_inside():
    def planned(most, warm):
        problem = jf.mpc.linear(np.eye(2), np.eye(2), 1.0, 1.0, 3, x_bounds=(None, most))
        return jf.mpc.solve(problem, [1.0, 1], warm=warm)

    most = np.array([np.inf, 0.1])
    first = planned(most, None)
    close(jax.jit(planned)(most, first).inputs, first.inputs)


@pytest.mark.slow
def test_a_long_plan_that_rests_on_a_wall_has_its_derivative_in_float32():
    @jax.jit
    @jax.grad
    def by_input(B, x0):
        A, wall = np.array([[1, 0.1], [0, 0.95]], B.dtype), np.array([1, 2], B.dtype)
        problem = jf.mpc.linear(A, B, 1, 0.1, 200, x_bounds=(-wall, wall), u_bounds=(-3, 3))
        return jnp.sum(jf.mpc.solve(problem, x0, x_ref=[1.5, 0]).inputs[:20] ** 2)

    B = np.float32([[0.005], [0.1]])
    for position in (0, 0.2, 0.5):
        x0 = np.float32([position, 0.1])
        exact = by_input(np.float64(B), np.float64(x0))
        assert np.linalg.norm(np.float64(by_input(B, x0)) - exact) < 0.05 * np.linalg.norm(exact)
