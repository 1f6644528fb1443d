"""What stopping early does to the gradient of a sparse-coding layer."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import SEEDS, least_times
from sklearn.linear_model import Lasso

import jaxfista as jf

HEADER = "| stop | converged | error of the gradient | time |\n|---|--:|--:|--:|"
STOPS = [{}, *({"tol": tol} for tol in (1e-4, 1e-3, 1e-2)), *({"max_iter": n} for n in (100, 20))]
WEIGHT = 0.1


@jax.jit
def gradient(D: Any, B: Any, T: Any, stop: dict[str, Any]) -> tuple[Any, Any]:
    """Return that of ½‖codes − T‖² by the dictionary, and which codes converged."""

    def loss(D: Any) -> tuple[Any, Any]:
        term = lambda b: jf.smooth.LeastSquares(D, b, reduction="sum")
        sol = jax.vmap(lambda b: jf.solve(term(b), jf.prox.L1(WEIGHT), **stop))(B)
        return jnp.sum((sol.x - T) ** 2) / 2, sol.converged

    return jax.grad(loss, has_aux=True)(D)


def exact(D: Any, B: Any, T: Any) -> Any:
    """The closed form, on the supports that coordinate descent finds in float64."""
    fit = Lasso(WEIGHT / len(D), fit_intercept=False, tol=1e-13, max_iter=10**6).fit(D, B.T)
    total = np.zeros_like(D)
    for x, b, t in zip(fit.coef_, B, T, strict=True):
        on, u = x != 0, np.zeros_like(x)
        u[on] = np.linalg.solve(D[:, on].T @ D[:, on], (x - t)[on])
        total += np.outer(b - D @ x, u) - np.outer(D @ u, x)
    return total


def early_stops(_: Path) -> Iterator[str]:
    results = []
    for seed in range(SEEDS):
        random = np.random.default_rng(seed)
        D = random.standard_normal((64, 128), np.float32) / 8
        T = random.standard_normal((128, 128), np.float32) * (random.random((128, 128)) < 0.1)
        data = D, T @ D.T + 0.1 * random.standard_normal((128, 64), np.float32), T
        right = exact(*(np.float64(a) for a in data))
        calls = [functools.partial(gradient, *jax.device_put(data), stop) for stop in STOPS]
        found = [jax.device_get(call()) for call in calls]
        errors = [np.linalg.norm(slope - right) / np.linalg.norm(right) for slope, _ in found]
        times = np.array(least_times(calls))
        results.append([[done.mean() for _, done in found], errors, times / times[0]])
    for stop, (share, error, time) in zip(STOPS, np.median(results, axis=0).T, strict=True):
        name = "".join(f"`{key}={value:g}`" for key, value in stop.items()) or "the default"
        yield f"| {name} | {share:.0%} | {float(f'{100 * error:.2g}'):g}% | {time:.2f} |"
