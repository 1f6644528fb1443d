"""Generated problems, each with a hand-written loop. They need no peer and no data."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal
import scipy.sparse
import scipy.sparse.linalg
from harness import OURS, TOLERANCES, Row, race, tuned
from loops import BARE, STEPS, bare_fista, clipped, soft

import jaxfista as jf
from jaxfista.prox import L1
from jaxfista.smooth import LeastSquares, Logistic


class Work(NamedTuple):
    """Two ways to one array: `ours(tol, *data)` and `loop(steps, *data)`."""

    ours: Callable
    loop: Callable
    data: tuple[Any, ...]
    accuracy: float = 1e-3  # the relative distance from the result of the longest loop


def compare(name: str, work: Work) -> Row:
    """Time the loosest tolerance beside the fewest steps that are accurate."""
    data = jax.device_put(work.data)
    # The loop asks for full precision where that is not the default, as a careful user would.
    precision = "default" if jax.default_backend() == "cpu" else "highest"
    ours, loop = jax.jit(work.ours), jax.jit(jax.default_matmul_precision(precision)(work.loop))
    right = np.float64(loop(STEPS[-1], *data))

    def accurate(found: Any) -> bool:
        return np.linalg.norm(np.float64(found) - right) <= work.accuracy * np.linalg.norm(right)

    entrants = {
        OURS: tuned([lambda tol: ours(tol, *data)], accurate, [100, 10, 1, *TOLERANCES[:28]]),
        BARE: tuned([lambda steps: loop(steps, *data)], accurate, STEPS),
    }
    return race(name, entrants)[0]


def _normal(*shape: int) -> Any:
    return np.random.default_rng(shape).standard_normal(shape, np.float32)


def _design(height: int, width: int) -> Any:
    """Return columns that are each correlated with the last, so that a fit takes many steps."""
    return scipy.signal.lfilter(np.float32([0.6]), np.float32([1, -0.8]), _normal(height, width))


def _step(A: Any) -> float:
    """Return 1/L for ½‖Ax‖², which the loop is given for nothing."""
    (largest,) = scipy.sparse.linalg.svds(A, 1, tol=1e-2, return_singular_vectors=False)
    return 1 / (1.01 * float(largest) ** 2)


def _response(A: Any) -> Any:
    """Return the sum of a few columns, and noise."""
    truth = np.float32(np.arange(A.shape[1]) % max(A.shape[1] // 20, 5) == 0)
    return A @ truth + _normal(A.shape[0])


def lasso(height: int, width: int, form: str = "matrix", dtype: str = "float32") -> Work:
    """At a fiftieth of λ_max. The solver gets A as a "matrix" or as a "function"."""
    A = _design(height, width).astype(dtype)
    b = _response(A)
    weight, step = float(np.abs(b @ A).max()) / 50, _step(A)

    def ours(tol: Any, A: Any, b: Any) -> Any:
        h = LeastSquares(A if form == "matrix" else lambda x: A @ x, b, reduction="sum")
        return jf.solve(h, L1(weight), jnp.zeros_like(A[0]), tol=tol).x

    def loop(steps: Any, A: Any, b: Any) -> Any:
        gradient = lambda x: (A @ x - b) @ A
        return bare_fista(gradient, soft(weight), jnp.zeros_like(A[0]), step, steps)

    return Work(ours, loop, (A, b))


def logistic(height: int, width: int, form: str = "matrix") -> Work:
    """The solver gets a term on a "matrix", or the whole loss as a "function"."""
    A = _design(height, width)
    y = np.float32(_response(A) > 0)
    weight, step = float(np.abs((y - 0.5) @ A).max()) / height / 50, 4 * height * _step(A)

    def ours(tol: Any, A: Any, y: Any) -> Any:
        plain = lambda x: jnp.mean(jax.nn.softplus(z := A @ x) - y * z)
        h = Logistic(A, y) if form == "matrix" else plain
        return jf.solve(h, L1(weight), jnp.zeros_like(A[0]), tol=tol).x

    def loop(steps: Any, A: Any, y: Any) -> Any:
        gradient = lambda x: (jax.nn.sigmoid(A @ x) - y) @ A / height
        return bare_fista(gradient, soft(weight), jnp.zeros_like(A[0]), step, steps)

    return Work(ours, loop, (A, y))


def sparse_lasso(height: int, width: int) -> Work:
    """With ten entries in a row, on average."""
    A = scipy.sparse.random_array(
        (height, width), density=10 / width, dtype="float32", random_state=np.random.default_rng(0)
    )
    b = _response(A)
    weight, step = float(np.abs(b @ A).max()) / 4, _step(A)

    def loop(steps: Any, _: Any, b: Any, entries: Any, rows: Any, columns: Any) -> Any:
        def gradient(x: Any) -> Any:
            misfit = (-b).at[rows].add(entries * x[columns])
            return jnp.zeros_like(x).at[columns].add(entries * misfit[rows])

        return bare_fista(gradient, soft(weight), jnp.zeros(width, b.dtype), step, steps)

    ours = lambda tol, h, *_: jf.solve(h, L1(weight), tol=tol).x
    return Work(ours, loop, (LeastSquares(A, b, reduction="sum"), b, A.data, *A.coords))


def sparse_codes(count: int) -> Work:
    """The gradient of the codes' energy with respect to the signals, for a 64 × 256 dictionary."""
    D, weight = _normal(64, 256) / 8, 1.0
    step = _step(D)

    def ours(tol: Any, D: Any, b: Any) -> Any:
        code = lambda b: jf.solve(LeastSquares(D, b, reduction="sum"), L1(weight), tol=tol).x
        return jax.grad(lambda b: jnp.sum(code(b) ** 2) / 2)(b)

    def loop(steps: Any, D: Any, b: Any) -> Any:
        zero = jnp.zeros_like(D[0])
        x = bare_fista(lambda x: (D @ x - b) @ D, soft(weight), zero, step, steps)
        # The adjoint system, on the support, by as many steps again.
        on_support = lambda v, _: jnp.where(x != 0, v, 0)
        return D @ bare_fista(lambda u: (D @ u) @ D - x, on_support, zero, step, steps)

    batched = (jax.vmap(fn, (None, None, 0)) for fn in (ours, loop))
    return Work(*batched, (D, _normal(count, 64)), accuracy=2e-2)


def small_fits(count: int) -> Work:
    """Non-negative least squares, each with a 24 × 12 matrix of its own."""
    A = _normal(count, 24, 12)

    def ours(tol: Any, A: Any, b: Any, _: Any) -> Any:
        return jf.solve(LeastSquares(A, b, reduction="sum"), jf.prox.NonNegative(), tol=tol).x

    def loop(steps: Any, A: Any, b: Any, step: Any) -> Any:
        gradient = lambda x: (A @ x - b) @ A
        return bare_fista(gradient, clipped(0, None), jnp.zeros_like(A[0]), step, steps)

    data = A, _normal(count, 24), np.linalg.norm(A, 2, axis=(1, 2)) ** -2
    return Work(*(jax.vmap(fn, (None, 0, 0, 0)) for fn in (ours, loop)), data)


def denoising(side: int) -> Work:
    """Isotropic total variation on a noisy chequerboard. The loop works on the dual."""
    squares, weight = np.arange(side) // 24 % 2, 0.2
    noisy = np.float32(squares[:, None] != squares) + 0.2 * _normal(side, side)

    def ours(tol: Any, noisy: Any) -> Any:
        h = LeastSquares(lambda x: x, noisy, reduction="sum")
        return jf.solve(h, jf.prox.TotalVariation(weight), noisy, tol=tol).x

    def differences(x: Any) -> Any:
        return jnp.stack([jnp.diff(x, axis=0, append=x[-1:]), jnp.diff(x, append=x[:, -1:])])

    def loop(steps: Any, noisy: Any) -> Any:
        image = lambda p: noisy - jax.linear_transpose(differences, noisy)(p)[0]
        into_discs = lambda p, _: p / jnp.maximum(jnp.sqrt(p[0] ** 2 + p[1] ** 2) / weight, 1)
        zero = jnp.zeros((2, side, side), noisy.dtype)
        return image(bare_fista(lambda p: -differences(image(p)), into_discs, zero, 1 / 8, steps))

    return Work(ours, loop, (noisy,))


def programs(count: int) -> Work:
    """QPs of 20 variables that share P and 30 rows. The loop works on the dual."""
    root, A, upper = _normal(20, 20), _normal(30, 20), 0.5
    P = root @ root.T / 20 + np.eye(20, dtype="float32") / 10
    step = 1 / float(np.linalg.norm(A @ np.linalg.solve(P, A.T), 2))

    def ours(tol: Any, P: Any, A: Any, q: Any) -> Any:
        return jf.qp.solve(P, q, A, upper=upper, tol=tol).x

    def loop(steps: Any, P: Any, A: Any, q: Any) -> Any:
        inverse = jnp.linalg.inv(P)
        x = lambda y: -inverse @ (q + y @ A)
        slack = lambda y: upper - A @ x(y)
        return x(bare_fista(slack, clipped(0, None), jnp.zeros_like(A[:, 0]), step, steps))

    batched = (jax.vmap(fn, (None, None, None, 0)) for fn in (ours, loop))
    return Work(*batched, (P, A, _normal(count, 20)))


def plans(count: int) -> Work:
    """MPC of 12 states and 3 bounded inputs, over 30 steps. The loop gets the condensed QP."""
    horizon, limit = 30, 0.5
    A, B = 0.98 * np.linalg.qr(_normal(12, 12))[0], _normal(12, 3) / 4
    problem = jf.mpc.linear(A, B, 1.0, 1.0, horizon, u_bounds=(-limit, limit))

    power = functools.partial(np.linalg.matrix_power, np.float64(A))
    times = range(horizon)
    by_inputs = np.block([[power(abs(k - j)) @ B * (j <= k) for j in times] for k in times])
    by_start = np.vstack([power(k + 1) for k in times])
    P = by_inputs.T @ by_inputs + np.eye(3 * horizon)
    step = 1 / float(np.linalg.norm(P, 2))

    def ours(tol: Any, problem: Any, P: Any, slope: Any, x0: Any) -> Any:
        return jf.mpc.solve(problem, x0, tol=tol).inputs.ravel()

    def loop(steps: Any, problem: Any, P: Any, slope: Any, x0: Any) -> Any:
        q = slope @ x0
        return bare_fista(lambda u: u @ P + q, clipped(-limit, limit), 0 * q, step, steps)

    batched = (jax.vmap(fn, (None, None, None, None, 0)) for fn in (ours, loop))
    data = problem, np.float32(P), np.float32(by_inputs.T @ by_start), _normal(count, 12)
    return Work(*batched, data)
