"""MCP, Cox and the graphical lasso, at objectives judged in NumPy."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from harness import OURS, Row, race, seeded, tuned
from regression_sets import lambda_max, load
from skglm import datafits, penalties, solvers
from sklearn.covariance import graphical_lasso

import jaxfista as jf

GAMMA = 3.0


def _mcp(X: Any, y: Any, xs: Any, weights: Any) -> Any:
    xs, weights = np.asarray(xs), weights[:, None]
    sizes = np.minimum(np.abs(xs), GAMMA * weights)
    return np.mean((xs @ X.T - y) ** 2, 1) / 2 + np.sum(weights * sizes - sizes**2 / GAMMA / 2, 1)


def mcp_path(data: Path) -> Iterator[Row | str]:
    """Each must be stationary to 1e-4·λ_max. Local minima differ, so their mean f is shown."""
    X, y = load(data, "leukemia")
    top, columns = lambda_max(X, y), np.asfortranarray(X)
    weights = top * np.geomspace(1, 0.01, 100)
    path = jax.jit(
        lambda X, y, tol: (
            jf.path(jf.smooth.LeastSquares(X, y), jf.prox.MCP(1.0), weights, tol=tol).x
        )
    )

    def skglm(tol: float) -> Any:
        solver = solvers.AndersonCD(tol=tol, fit_intercept=False)
        penalty = penalties.MCPenalty(1.0, GAMMA)
        return solver.path(columns, y, datafits.Quadratic(), penalty, weights)[1].T

    def accurate(xs: Any) -> bool:
        xs = np.asarray(xs)
        slope, pull = (
            (xs @ X.T - y) @ X / len(y),
            np.maximum(weights[:, None] - np.abs(xs) / GAMMA, 0),
        )
        error = np.where(xs == 0, np.abs(slope) - pull, np.abs(slope + np.sign(xs) * pull))
        return error.max() <= 1e-4 * top

    setups = {OURS: functools.partial(path, *jax.device_put((X, y))), "skglm": skglm}
    entrants = {name: tuned([setup], accurate) for name, setup in setups.items()}
    ours, theirs = (_mcp(X, y, entrant.calls[0](), weights) for entrant in entrants.values())
    yield from race(
        f"an MCP path of 100, leukemia (f is {np.mean(ours / theirs):.3f} of theirs)", entrants
    )


@seeded
def cox(data: Path, seed: int, height: int = 1000, width: int = 5000) -> list[Row]:
    random = np.random.default_rng(seed)
    X = random.standard_normal((height, width))
    time = random.exponential(np.exp(-X[:, :20] @ random.standard_normal(20) / 3))
    event, order = random.random(height) < 0.7, np.argsort(-time)
    weight = 0.2 * float(jf.lambda_max(jf.smooth.Cox(X, time, event)))
    columns, y = np.asfortranarray(X), np.c_[time, event]

    def f(x: Any) -> float:
        z = (X @ np.asarray(x))[order]
        return np.mean(event[order] * (np.logaddexp.accumulate(z) - z)) + weight * np.abs(x).sum()

    def skglm(tol: float) -> Any:
        datafit = datafits.Cox()
        datafit.initialize(columns, y)
        solver = solvers.ProxNewton(tol=tol, max_iter=100, fit_intercept=False)
        return solver.solve(columns, y, datafit, penalties.L1(weight))[0]

    solve, on_device = (
        jax.jit(lambda h, w, tol: jf.solve(h, jf.prox.L1(w), tol=tol).x),
        jax.device_put(X),
    )
    ours = lambda tol: solve(jf.smooth.Cox(on_device, time, event), weight, tol)
    allowed = min(f(ours(1e-9)), f(skglm(1e-7))) + 1e-6 * f(np.zeros(width))
    setups = {OURS: ours, "skglm": skglm}
    entrants = {name: tuned([own], lambda x: f(x) <= allowed) for name, own in setups.items()}
    return race(f"Cox with L1, {height} × {width}, 0.2 λ_max", entrants)


@seeded
def precision(data: Path, seed: int, size: int = 200, weight: float = 0.1) -> list[Row]:
    X = np.random.default_rng(seed).standard_normal((2 * size, size))
    S = np.corrcoef((X + 0.6 * np.roll(X, 1, 1) + 0.3 * np.roll(X, 7, 1)).T)
    weights = weight * (1 - np.eye(size))

    def f(P: Any) -> float:
        P = np.asarray(P)
        return np.sum(S * P + weights * np.abs(P)) - np.log(np.linalg.eigvalsh(P)).sum()

    solve = jax.jit(lambda S, tol: jf.solve(jf.smooth.LogDet(S), jf.prox.L1(weights), tol=tol).x)
    allowed = f(solve(S, 1e-9)) + 1e-6 * size
    accurate = lambda P: f(P) <= allowed

    # Its test of the gap never passes if the inner tolerance is loose, so its sweeps are counted.
    def theirs(inner: float, sweeps: int) -> Any:
        return graphical_lasso(S, weight, tol=1e-15, enet_tol=inner, max_iter=sweeps)[1]

    setups = [functools.partial(theirs, inner) for inner in (1e-3, 1e-4, 1e-6)]
    entrants = {
        OURS: tuned([functools.partial(solve, S)], accurate),
        "scikit-learn": tuned(setups, accurate, list(range(1, 13))),
    }
    return race(f"the graphical lasso on {size} variables", entrants)
