"""Other losses and penalties on real data, to within 1e-6·f(0) of the least f, judged in NumPy."""

import functools
import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import glum
import jax
import lasso_solvers
import numpy as np
import scipy.sparse
import sortedl1
from harness import OURS, Entrant, Row, Setup, least_times, race, tuned
from lasso_solvers import our_fit
from regression_sets import car_claims, labelled, lambda_max
from scipy.stats import norm
from skglm import datafits, penalties, solvers
from sklearn import linear_model

import jaxfista as jf

SHARES = 0.1, 0.01
DEFAULT = "itself at the default tolerance"


def compare(
    work: str, f: Callable, zero: Any, own: Setup, peers: Mapping[str, list[Setup]]
) -> list[Row]:
    """The least f is the better of our default and the first peer at a tight tolerance."""
    least = min(f(own(None)), f(next(iter(peers.values()))[0](1e-7)))
    accurate = lambda x: f(x) - least <= 1e-6 * f(zero)
    assert accurate(own(None)), f"the defaults fail on {work}"
    entrants = {name: tuned(setups, accurate) for name, setups in {OURS: [own], **peers}.items()}
    return race(work, entrants | {DEFAULT: Entrant([functools.partial(own, None)])})


def squares(X: Any, y: Any, x: Any) -> float:
    return np.mean((X @ np.asarray(x) - y) ** 2) / 2


def logistic(
    data: Path, names: Any = ("leukemia", "arcene", "basehock", "sms_spam")
) -> Iterator[Row]:
    for name in names:
        for share in SHARES:
            yield from _logistic(f"logistic, {name}, {share} λ_max", *labelled(data, name), share)


def _logistic(work: str, X: Any, y: Any, share: float) -> list[Row]:
    weight, columns = share * lambda_max(X, y) / 2, lasso_solvers.by_columns(X)

    def f(x: Any) -> float:
        return np.logaddexp(0, -y * (X @ np.asarray(x))).mean() + weight * np.abs(x).sum()

    def skglm(tol: float) -> Any:
        solver = solvers.ProxNewton(tol=tol, max_iter=100, fit_intercept=False)
        return solver.solve(columns, y, datafits.Logistic(), penalties.L1(weight))[0]

    def liblinear(tol: float) -> Any:
        options = {"l1_ratio": 1, "solver": "liblinear", "fit_intercept": False, "random_state": 0}
        model = linear_model.LogisticRegression(C=1 / weight / len(y), tol=tol, **options)
        return model.fit(X, y).coef_[0]

    own = our_fit(jf.smooth.Logistic, X, y, jf.prox.L1(weight))
    return compare(work, f, np.zeros(X.shape[1]), own, {"skglm": [skglm], "liblinear": [liblinear]})


def poisson(data: Path) -> Iterator[Row]:
    X, y, offset = car_claims(data)

    def f(x: Any) -> float:
        z = X @ np.asarray(x[0]) + float(x[1]) + offset
        return np.mean(np.exp(z) - y * z) + 1e-4 * np.abs(x[0]).sum()

    def with_glum(X: Any, tol: float) -> Any:
        options = {"family": "poisson", "alpha": 1e-4, "l1_ratio": 1, "gradient_tol": tol}
        model = glum.GeneralizedLinearRegressor(**options).fit(X, y, offset=offset)
        return model.coef_, model.intercept_

    layouts = X, np.asfortranarray(X), scipy.sparse.csc_matrix(X)
    peers = {"glum": [functools.partial(with_glum, layout) for layout in layouts]}
    own = our_fit(jf.smooth.Poisson, X, y, jf.prox.L1(1e-4), offset=offset, intercept=True)
    yield from compare("Poisson, car_claims", f, (np.zeros(X.shape[1]), 0), own, peers)


def text(data: Path) -> Iterator[Row]:
    for name in ("basehock", "sms_spam"):
        for share in SHARES:
            yield from _lasso(f"Lasso, {name}, {share} λ_max", *labelled(data, name), share)


def _lasso(work: str, X: Any, y: Any, share: float) -> list[Row]:
    y = y - y.mean()
    weight = share * lambda_max(X, y)
    f = lambda x: squares(X, y, x) + weight * np.abs(x).sum()
    own = our_fit(jf.smooth.LeastSquares, X, y, jf.prox.L1(weight))
    return compare(work, f, np.zeros(X.shape[1]), own, {"skglm": lasso_solvers.skglm(X, y, weight)})


def groups(data: Path) -> Iterator[Row]:
    for share in SHARES:
        yield from _groups(
            f"groups of ten, arcene, {share} λ_max", *labelled(data, "arcene"), share
        )


def _groups(work: str, X: Any, y: Any, share: float) -> list[Row]:
    y, width, columns = y - y.mean(), X.shape[1], np.asfortranarray(X)
    lengths = lambda x: np.linalg.norm(np.reshape(x, (-1, 10)), axis=1)
    weight = share * lengths(X.T @ y).max() / len(y)
    layout = np.arange(0, width + 1, 10, dtype=np.int32), np.arange(width, dtype=np.int32)

    def skglm(tol: float) -> Any:
        penalty = penalties.WeightedGroupL2(weight, np.ones(width // 10), *layout)
        solver = solvers.GroupBCD(tol=tol, max_iter=1000, fit_intercept=False)
        return solver.solve(columns, y, datafits.QuadraticGroup(*layout), penalty)[0]

    f = lambda x: squares(X, y, x) + weight * lengths(np.asarray(x)).sum()
    own = our_fit(jf.smooth.LeastSquares, X, y, jf.prox.GroupL2(weight, np.arange(width) // 10))
    return compare(work, f, np.zeros(width), own, {"skglm": [skglm]})


def slope(data: Path) -> Iterator[Row]:
    for share in SHARES:
        yield from _slope(f"SLOPE, leukemia, {share} λ_max", *labelled(data, "leukemia"), share)


def _slope(work: str, X: Any, y: Any, share: float) -> list[Row]:
    y, width, columns = y - y.mean(), X.shape[1], np.asfortranarray(X)
    weights = norm.ppf(1 - 0.1 * np.arange(1, width + 1) / (2 * width))  # Benjamini–Hochberg
    ranked = lambda x: np.sort(np.abs(x))[::-1]
    weights *= share * np.max(ranked(X.T @ y / len(y)).cumsum() / weights.cumsum())

    def theirs(tol: float) -> Any:
        model = sortedl1.Slope(lam=weights, alpha=1.0, fit_intercept=False, tol=tol, max_iter=10**6)
        return np.ravel(model.fit(columns, y).coef_)

    f = lambda x: squares(X, y, x) + weights @ ranked(x)
    own = our_fit(jf.smooth.LeastSquares, X, y, jf.prox.SortedL1(weights))
    return compare(work, f, np.zeros(width), own, {"sortedl1": [theirs]})


def paths(data: Path) -> Iterator[Row | str]:
    """ADELIE_PYTHON names a Python that has adelie."""
    if "ADELIE_PYTHON" not in os.environ:
        yield "Skipped the paths: set ADELIE_PYTHON."
        return
    for name in ("leukemia", "arcene"):
        for loss in ("Lasso", "logistic"):
            yield _path(f"{loss} path of 100, {name}", *labelled(data, name), loss == "logistic")


def _path(work: str, X: Any, y: Any, logistic: bool) -> Row:
    y, term = (y, jf.smooth.Logistic) if logistic else (y - y.mean(), jf.smooth.LeastSquares)
    weights = lambda_max(X, y) / (1 + logistic) * np.geomspace(1, 0.01, 100)
    path = jax.jit(lambda X, y, tol: jf.path(term(X, y), jf.prox.L1(1.0), weights, tol=tol).x)
    own = functools.partial(path, *jax.device_put((X, y)))

    def f(xs: Any) -> Any:
        z = np.asarray(xs) @ X.T
        losses = np.logaddexp(0, -y * z) if logistic else (z - y) ** 2 / 2
        return losses.mean(1) + weights * np.abs(xs).sum(1)

    def adelie(tol: float) -> dict[str, Any]:
        with tempfile.TemporaryDirectory() as folder:
            given, result = Path(folder, "problem.npz"), Path(folder, "result.npz")
            np.savez(given, X=X, y=y, weights=weights, logistic=logistic)
            script = Path(__file__).with_name("adelie_path.py")
            subprocess.run(
                [os.environ["ADELIE_PYTHON"], script, given, str(tol), result], check=True
            )
            return dict(np.load(result))

    least = f(own(None))
    accurate = lambda xs: np.all(f(xs) - least <= 1e-6 * least[0])
    for tol in 10.0 ** -np.arange(6, 15):
        if passes := accurate((theirs := adelie(tol))["x"]):
            break
    (seconds,) = least_times(tuned([own], accurate).calls)
    return Row(work, "adelie", seconds, float(theirs["seconds"]), passes)
