"""Model predictive control, on small plants derived here, against Clarabel."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
from common import clarabel, close, slope
from optional import cp

import jaxfista as jf
from jaxfista import Status

pytestmark = pytest.mark.x64
DT = 0.1
# A unit mass under Euler's rule, so that no input reaches the first position.
CART = np.array([[1, DT], [0, 1]]), np.array([[0], [DT]])
# An upright pendulum, θ″ = 9θ + u, which grows by 35% a step.
PENDULUM = tuple(
    np.hsplit(scipy.linalg.expm(DT * np.array([[0, 1, 0], [9, 0, 1], [0, 0, 0.0]]))[:2], [2])
)
LIMITS = {"u_bounds": (-2.0, 2.0), "x_bounds": ([-np.inf, -0.4], [1.0, 0.4])}


def reference(
    plant, horizon, x0, *, terminal=np.eye(2), R=0.1, rate=0.0, x_ref=0.0, u_ref=0.0, u_prev=0.0
):
    A, B = plant
    x, u = cp.Variable((horizon + 1, 2)), cp.Variable((horizon, 1))
    error = x[1:] - np.broadcast_to(x_ref, (horizon, 2))
    cost = (
        cp.sum_squares(error[:-1])
        + cp.quad_form(error[-1], terminal)
        + R * cp.sum_squares(u - u_ref)
    )
    cost += rate * cp.sum_squares(cp.diff(cp.hstack([u_prev, u[:, 0]])))
    dynamics = [x[0] == x0, x[1:] == x[:-1] @ A.T + u @ B.T]
    clarabel(cost, [*dynamics, cp.abs(u) <= 2, cp.abs(x[1:, 1]) <= 0.4, x[1:, 0] <= 1])
    return u.value, x.value


@pytest.mark.slow_except("unstable")
@pytest.mark.parametrize(
    ("plant", "horizon", "x0"),
    [(CART, 20, [-1.0, 0]), (PENDULUM, 100, [0.2, 0]), (PENDULUM, 400, [0.2, 0])],
    ids=["cart", "unstable", "unstable and matrix-free"],
)
def test_agrees_with_clarabel(plant, horizon, x0):
    sol = jf.mpc.solve(jf.mpc.linear(*plant, 1.0, 0.1, horizon, **LIMITS), x0)
    inputs, states = reference(plant, horizon, x0)
    close(sol.inputs, inputs, 1e-6)
    close(sol.states, states, 1e-6)
    assert np.abs(sol.inputs).max() == 2 and sol.iterations < 1000


@pytest.mark.slow
def test_rate_weight_and_changing_references():
    x_ref, u_ref = np.c_[np.linspace(0, 1.5, 21), np.zeros(21)], np.sin(np.arange(20.0))[:, None]
    problem = jf.mpc.linear(*CART, np.eye(2), 0.1, 20, terminal=5.0, rate_weight=0.5, **LIMITS)
    sol = jf.mpc.solve(problem, [0.5, 0], x_ref=x_ref, u_ref=u_ref, u_prev=[1.0])
    expected = reference(
        CART,
        20,
        [0.5, 0],
        terminal=5 * np.eye(2),
        rate=0.5,
        x_ref=x_ref[1:],
        u_ref=u_ref,
        u_prev=1.0,
    )
    close(sol.inputs, expected[0], 1e-6)


@pytest.mark.slow
def test_the_riccati_terminal_weight_gives_the_regulator():
    A, B = PENDULUM
    P = scipy.linalg.solve_discrete_are(A, B, np.eye(2), 0.1)
    sol = jf.mpc.solve(jf.mpc.linear(A, B, 1.0, 0.1, 2, terminal="riccati"), [1.0, 2])
    close(sol.inputs[0], -np.linalg.solve(0.1 + B.T @ P @ B, B.T @ P @ A @ [1, 2]))
    short, long = (
        jf.mpc.solve(
            jf.mpc.linear(A, B, 1.0, 0.0, horizon, terminal=terminal, rate_weight=1.0), [1.0, 2]
        )
        for horizon, terminal in ((2, "riccati"), (300, None))
    )
    close(short.inputs, long.inputs[:2])


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_closed_loop_keeps_its_constraints(dtype):
    A, B = (matrix.astype(dtype) for matrix in CART)
    problem, target = jf.mpc.linear(A, B, 1.0, 0.1, 20, **LIMITS), np.array([1.5, 0])

    def one(carry, _):
        x, last = carry
        warm, cold = (jf.mpc.solve(problem, x, x_ref=target, warm=start) for start in (last, None))
        return (A @ x + B @ warm.inputs[0], warm), (x, warm, cold.iterations)

    x0 = jnp.array([-1, 0], dtype)
    _, (states, plans, cold) = jax.lax.scan(one, (x0, jf.mpc.solve(problem, x0)), length=100)
    slack = 1e-9 if dtype == "float64" else 1e-4
    assert plans.converged.all() and plans.iterations.sum() < cold.sum()
    assert states[:, 0].max() <= 1 + slack and np.abs(states[:, 1]).max() <= 0.4 + slack
    close(states[-1], [1, 0], 1e-3)


@pytest.mark.slow
def test_each_state_has_its_own_status_and_spares_the_gradient():
    starts = jnp.array([[0, 0.3], [0.95, 0.4], [0, 2], [np.nan, 0]])
    batch = lambda R, starts: jax.vmap(jf.mpc.solve, (None, 0))(
        jf.mpc.linear(*CART, 1.0, R, 20, **LIMITS), starts
    )
    assert batch(0.1, starts).status.tolist() == [
        Status.CONVERGED,
        Status.INFEASIBLE,
        Status.INFEASIBLE,
        Status.NON_FINITE,
    ]
    both = jax.jit(jax.value_and_grad(lambda R: jnp.nansum(batch(R, starts).inputs)))
    close(both(0.1)[1], slope(lambda R: both(R)[0], 0.1, 1.0), 1e-6)


@pytest.mark.slow
def test_derivatives_by_the_dynamics_and_the_bounds():
    @jax.jit
    @jax.value_and_grad
    def both(numbers):
        A, B = numbers[:4].reshape(2, 2), numbers[4:6, None]
        problem = jf.mpc.linear(A, B, 1.0, 0.1, 15, terminal="riccati", u_bounds=(-numbers[6], 2.0))
        return jnp.sum(jf.mpc.solve(problem, [0.2, 0]).states ** 2)

    numbers, direction = np.r_[PENDULUM[0].ravel(), PENDULUM[1].ravel(), 2], np.cos(np.arange(7))
    close(both(numbers)[1] @ direction, slope(lambda a: both(a)[0], numbers, direction, 1e-7), 1e-5)


@pytest.mark.slow
def test_the_cost_is_recovered_from_demonstrations(lenient):
    starts = np.random.default_rng(0).uniform(-1, 1, (16, 2))

    def plans(log_weights):
        problem = jf.mpc.linear(
            *CART, jnp.diag(jnp.exp(log_weights)), 0.1, 10, u_bounds=(-2.0, 2.0)
        )
        return jax.vmap(lambda x0: jf.mpc.solve(problem, x0).inputs)(starts)

    truth, optimiser = jnp.log(jnp.array([4.0, 0.3])), optax.adam(0.1)
    shown = plans(truth)
    assert 0 < np.mean(np.abs(shown) == 2) < 1

    def one(carry, _):
        updates, state = optimiser.update(
            jax.grad(lambda w: jnp.mean((plans(w) - shown) ** 2))(carry[0]), carry[1]
        )
        return (optax.apply_updates(carry[0], updates), state), None

    (learned, _), _ = jax.lax.scan(one, (jnp.zeros(2), optimiser.init(jnp.zeros(2))), length=300)
    close(learned, truth, 1e-3)


def test_the_problem_grows_linearly_with_a_long_horizon():
    def size(horizon):
        problem = jax.eval_shape(lambda: jf.mpc.linear(*PENDULUM, 1.0, 0.1, horizon, **LIMITS))
        return sum(leaf.size for leaf in jax.tree.leaves(problem))

    assert size(10_000) <= 10 * size(1000)


@pytest.mark.slow
def test_a_large_float32_batch_matches_a_loop():
    A, B = (
        np.kron(np.eye(2), CART[0]).astype("float32"),
        np.kron(np.eye(2), CART[1]).astype("float32"),
    )
    problem = jf.mpc.linear(A, B, 1.0, 0.1, 100, u_bounds=(-2.0, 2.0))
    starts = np.random.default_rng(0).uniform(-2, 2, (400, 4)).astype("float32")
    batch = jax.vmap(jf.mpc.solve, (None, 0))(problem, starts)
    assert batch.converged.all()
    close(batch.inputs[-1], jf.mpc.solve(problem, starts[-1]).inputs, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Q": -1.0}, "`Q` must be symmetric and positive"),
        ({"Q": [1.0, 1.0]}, "jnp.diag"),
        ({"Q": 0.0, "R": 0.0}, "determine the inputs"),
        ({"u_bounds": (1.0, -1.0)}, "`u_bounds`"),
        ({"x_bounds": ([0.0] * 3, None)}, "`x_bounds`"),
        ({"Q": np.ones((4, 2, 2))}, "`Q` must be a scalar or of shape"),
        ({"drift": np.ones((2, 2))}, "`drift`"),
        ({"drift": [np.nan, 0]}, "`drift` must be finite"),
        ({"constraints": (np.ones((1, 3)), None, 0, 1)}, "C of `constraints`"),
        ({"constraints": (np.ones((1, 2)), np.ones((2, 1)), 0, 1)}, "D of `constraints`"),
        ({"constraints": (np.ones((1, 2)), None, 2, 1)}, "lower of `constraints`"),
        ({"soft": -1.0}, "`soft`"),
        ({"horizon": 10**9}, "limit for this plant is 100,000"),
    ],
)
def test_bad_problems_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        jf.mpc.linear(*CART, **{"Q": 1.0, "R": 0.1, "horizon": 3, **changes})


@pytest.mark.slow
def test_cheap_inputs_stabilise_an_unseen_mode_in_float32():
    A = np.array([[-0.7, 0.3, 0], [0, 0.8, 0], [-0.5, 0.8, 1.2]])
    B, Q, R = (
        np.array([[-1.7, 0.7], [-1.7, 0.1], [0.6, -0.5]]),
        np.diag([9, 10, 0]),
        np.eye(2) / 500,
    )
    P = scipy.linalg.solve_discrete_are(A, B, Q, R)
    first = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)[:, 2]
    for seed in range(20):
        T = np.linalg.qr(np.random.default_rng(seed).standard_normal((3, 3)))[0]
        data = (a.astype("float32") for a in (T @ A @ T.T, T @ B, T @ Q @ T.T, R))
        close(
            jf.mpc.solve(jf.mpc.linear(*data, 8, terminal="riccati"), T[:, 2]).inputs[0],
            first,
            0.02,
        )


@pytest.mark.slow
def test_a_state_that_is_zero_by_symmetry_is_no_stall():
    # Two rotors lift a body and, by their difference, roll it and so move it sideways.
    A = np.eye(6) + DT * np.diag([1.0, 0, 1, 9.8, 1], 1)
    B = np.array([[0, 0], [0.1, 0.1], [0, 0], [0, 0], [0, 0], [0.7, -0.7]])
    problem = jf.mpc.linear(A, B, 10.0, 0.1, 10, u_bounds=(-1, 1.7))
    for height in np.linspace(1, 3, 9):
        sol = jf.mpc.solve(problem, np.zeros(6), x_ref=height * np.eye(6)[0])
        close(sol.inputs[0], [1.7, 1.7])
        close(sol.states[:, 2:], np.zeros((11, 4)))


@pytest.mark.slow
def test_large_weights_for_every_step_do_not_hang():
    """Two batched factorisations that run at once can, in jaxlib 0.10.2."""
    weights = np.tile(np.eye(24, dtype="float32"), (100, 1, 1))
    for _ in range(200):
        problem = jax.block_until_ready(
            jf.mpc.linear(weights[0], weights[0], weights, weights, 100)
        )
    close(jf.mpc.solve(problem, np.ones(24)).inputs[0], np.full(24, (1 - 5**0.5) / 2), 1e-5)
