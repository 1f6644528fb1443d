"""Problems and checks that several test files share."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
from optional import cp

import jaxfista as jf

# Problem B: ½‖Ax − b‖² + λ‖x‖₁ has the solution [4/3, 7/3] at λ = 0, [1, 2] at 1 and [0, ½] at 5.
B_A = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
B_b = np.array([1.0, 2.0, 4.0])


def as_term(A=B_A, b=B_b, **options):
    return jf.smooth.LeastSquares(A, b, reduction="sum", **options)


def as_function(A=B_A, b=B_b):
    return lambda x: 0.5 * jnp.sum((A @ x - b) ** 2)


def distance_to(centre):
    """½‖x − centre‖² as a function, for any pytree."""
    squares = lambda x: jax.tree.map(lambda a, c: jnp.sum(jnp.abs(a - c) ** 2), x, centre)
    return lambda x: 0.5 * sum(jax.tree.leaves(squares(x)))


def close(actual, expected, tol=1e-8):
    """Compare shapes and entries. Without x64, no tolerance is below what float32 allows."""
    tol = tol if jax.config.jax_enable_x64 else max(tol, 2e-4)
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_allclose(actual, expected, rtol=tol, atol=tol, equal_nan=False)


def quietly(solve, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jf.ConvergenceWarning)
        return solve(*args, **options)


def converged(solutions, floor):
    """Return those of a family that converged, which must be at least `floor` many."""
    found = {case: sol for case, sol in solutions.items() if sol.converged}
    assert len(found) >= floor, f"only {list(found)} of {list(solutions)} converged"
    return found


def status_of(result):
    return jf.Status(int(result.status))


def lasso(height, width, seed=0, share=0.1):
    """Return A, b and a weight that is `share` of the least that empties the model."""
    random = np.random.default_rng(seed)
    A = random.standard_normal((height, width))
    b = A[:, :5] @ random.standard_normal(min(width, 5)) + 0.5 * random.standard_normal(height)
    return A, b, float(share * np.abs(A.T @ b).max() / height)


def violation(A, b, weight, x):
    """The Lasso's largest violation of optimality."""
    x = np.asarray(x, float)
    gradient = A.T @ (A @ x - b) / len(b)
    return np.where(x == 0, np.abs(gradient) - weight, np.abs(gradient + weight * np.sign(x))).max()


def clarabel(objective, constraints=(), tol=1e-11):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        problem.solve("CLARABEL", tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    return problem.value


def slope(fn, x, direction, step=1e-6):
    """A central difference."""
    return (np.asarray(fn(x + step * direction)) - np.asarray(fn(x - step * direction))) / (
        2 * step
    )


def check_derivatives(fn, args, order):
    """Compare every mix of both modes up to an order with differences, in one compiled solve."""
    waves = lambda tree: jax.tree.map(
        lambda a: np.cos(np.arange(np.size(a))).reshape(np.shape(a)), tree
    )

    def extended(fn):
        def with_both_modes(args):
            value, forward = jax.linearize(fn, args)
            return value, forward(waves(args)), *jax.linear_transpose(forward, args)(waves(value))

        return with_both_modes

    outputs = lambda args: fn(*args)
    for _ in range(order):
        outputs = extended(outputs)
    outputs = jax.jit(outputs)
    at = lambda t: outputs(jax.tree.map(lambda a, d: a + t * d, args, waves(args)))
    flat = lambda tree: np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
    below, here, above = at(-1e-5), at(0.0), at(1e-5)
    for _ in range(order):
        (below, *_), (here, change, gradient), (above, *_) = below, here, above
        close(flat(change), (flat(above) - flat(below)) / 2e-5, 1e-4)
        close(flat(gradient) @ flat(waves(args)), flat(change) @ flat(waves(here)), 1e-6)
    return here


def lowered(fn, platform, *args):
    return jax.jit(fn).trace(*args).lower(lowering_platforms=(platform,)).as_text()


def products(text):
    """Return the lines of a lowered program that multiply matrices."""
    return [line for line in text.splitlines() if "stablehlo.dot_general" in line]


def train(optimiser, loss, params, steps, state=None):
    def one(carry, _):
        params, state = carry
        value, gradient = jax.value_and_grad(loss)(params)
        updates, state = optax.with_extra_args_support(optimiser).update(
            gradient, state, params, value=value
        )
        return (optax.apply_updates(params, updates), state), value

    state = optimiser.init(params) if state is None else state
    (params, state), values = jax.lax.scan(one, (params, state), length=steps)
    return params, state, values
