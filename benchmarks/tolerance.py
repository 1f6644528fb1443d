"""What a given `tol` buys, on a Lasso in float32 whose columns are more or less correlated."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from harness import SEEDS
from regression_sets import lambda_max
from sklearn.linear_model import Lasso

import jaxfista as jf

HEADER = (
    "| correlation | tol / √f(0) | converged | iterations | (f − f*) / f(0) | error of x |\n"
    "|--:|--:|--:|--:|--:|--:|"
)
SHARES = 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, None
HEIGHT, WIDTH = 500, 200


@jax.jit
def _fit(A: Any, b: Any, weight: Any, tol: Any) -> jf.Solution:
    """A Newton step would overshoot every tolerance, so there are no shortcuts."""
    return jf.solve(jf.smooth.LeastSquares(A, b), jf.prox.L1(weight), tol=tol, shortcuts=False)


def _errors(correlation: float, seed: int) -> Iterator[tuple[float, ...]]:
    random = np.random.default_rng(seed)
    own, common = random.standard_normal((HEIGHT, WIDTH)), random.standard_normal((HEIGHT, 1))
    A = np.sqrt(1 - correlation) * own + np.sqrt(correlation) * common
    b = A[:, :20] @ random.standard_normal(20) + random.standard_normal(HEIGHT)
    given = [np.float32(a) for a in (A, b, 0.01 * lambda_max(A, b))]
    A, b, weight = map(np.float64, given)
    f = lambda x: np.mean((A @ x - b) ** 2) / 2 + weight * np.abs(x).sum()
    peer = Lasso(weight, fit_intercept=False, precompute=True, tol=1e-14, max_iter=10**6)
    best, start = peer.fit(A, b).coef_, f(np.zeros(WIDTH))
    for share in SHARES:
        sol = _fit(*given, share and np.float32(share * np.sqrt(start)))
        x = np.asarray(sol.x, float)
        error = np.linalg.norm(x - best) / np.linalg.norm(best)
        yield sol.converged, sol.iterations, (f(x) - f(best)) / start, error


def errors(_: Path) -> Iterator[str]:
    for correlation in (0.0, 0.9):
        draws = np.array([[*_errors(correlation, seed)] for seed in range(SEEDS)], float)
        for share, done, row in zip(SHARES, draws[..., 0].sum(0), np.median(draws, 0), strict=True):
            cells = f"{done:.0f} of {SEEDS} | {row[1]:.0f} | {row[2]:.0e} | {row[3]:.0e}"
            yield f"| {correlation} | {share or 'the default'} | {cells} |"
