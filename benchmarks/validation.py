"""Cross-validation with five folds and 30 weights, and the refit."""

import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import glum
import jax
import numpy as np
from harness import OURS, TOLERANCES, Row, least_times, loosest, race, tuned
from regression_sets import car_claims, load
from scipy.special import xlogy
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LassoCV
from sklearn.model_selection import PredefinedSplit

import jaxfista as jf

FOLDS, WEIGHTS, ACCURACY = 5, 30, 1e-3


class Task:
    """A term with its folds and weights. A solver is accurate if its curve of losses is."""

    def __init__(self, loss: Any, X: Any, y: Any, least: float, **options: Any) -> None:
        on_device = jax.device_put(X)
        self.term = lambda: loss(on_device, y, intercept=True, **options)
        self.labels = np.random.default_rng(0).permutation(len(y)) % FOLDS
        self.weights = float(jf.lambda_max(self.term())) * np.geomspace(1, least, WEIGHTS)
        self.right = np.mean(self.ours(None), axis=0)

    def ours(self, tol: float | None) -> Any:
        return jf.cv(self.term(), jf.prox.L1(1.0), self.weights, folds=self.labels, tol=tol).losses

    def accurate(self, losses: Any) -> bool:
        return bool(np.all(np.abs(np.mean(losses, axis=0) / self.right - 1) <= ACCURACY))

    def race(self, work: str, peers: dict[str, Callable[[float], Any]]) -> list[Row]:
        setups = {OURS: self.ours, **peers}
        return race(work, {name: tuned([own], self.accurate) for name, own in setups.items()})

    def with_glum(self, family: str, X: Any, y: Any, **data: Any) -> Callable[[float], Any]:
        saturated = y - xlogy(y, y) if family == "poisson" else 0 * y
        floors = np.array([saturated[self.labels == fold].mean() for fold in range(FOLDS)])

        def fit(tol: float) -> Any:
            options = {"l1_ratio": 1, "alphas": self.weights, "cv": PredefinedSplit(self.labels)}
            model = glum.GeneralizedLinearRegressorCV(family=family, gradient_tol=tol, **options)
            return model.fit(X, y, **data).deviance_path_[:, 0] / 2 + floors[:, None]

        return fit


def classes(data: Path) -> list[Row]:
    X, y = load_breast_cancer(return_X_y=True)
    X = (X - X.mean(0)) / X.std(0)
    task = Task(jf.smooth.Logistic, X, y, 1e-3)
    return task.race("a logistic model, 569 × 30", {"glum": task.with_glum("binomial", X, y)})


def counts(data: Path) -> list[Row]:
    X, y, offset = car_claims(data)
    task = Task(jf.smooth.Poisson, X, y, 1e-2, offset=offset)
    return task.race(
        "Poisson, car_claims", {"glum": task.with_glum("poisson", X, y, offset=offset)}
    )


def lassos(data: Path) -> Iterator[Row]:
    for name in ("leukemia", "arcene"):
        yield from _lasso(f"the Lasso, {name}", *load(data, name))


def _lasso(work: str, X: Any, y: Any) -> Iterator[Row]:
    task, columns = Task(jf.smooth.LeastSquares, X, y, 1e-2), np.asfortranarray(X)

    def lasso_cv(tol: float) -> Any:
        model = LassoCV(
            alphas=task.weights, cv=PredefinedSplit(task.labels), tol=tol, max_iter=10**6
        )
        return model.fit(columns, y).mse_path_.T / 2

    def adelie(tol: float) -> dict[str, Any]:
        with tempfile.TemporaryDirectory() as folder:
            given, result = Path(folder, "problem.npz"), Path(folder, "result.npz")
            np.savez(given, X=X, y=y, weights=task.weights, labels=task.labels)
            script = Path(__file__).with_name("adelie_folds.py")
            subprocess.run(
                [os.environ["ADELIE_PYTHON"], script, given, str(tol), result], check=True
            )
            return dict(np.load(result))

    yield from task.race(work, {"LassoCV": lasso_cv})
    if "ADELIE_PYTHON" in os.environ:
        tol, is_accurate = loosest(
            adelie, lambda own: task.accurate(own["losses"]), TOLERANCES[36:]
        )
        (ours,) = least_times(tuned([task.ours], task.accurate).calls)
        yield Row(work, "adelie", ours, float(adelie(tol)["seconds"]), is_accurate)
