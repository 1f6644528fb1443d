"""As a solver of nemos, through the adapter in the manual, and one eager step at a time."""

import functools
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.signal
from harness import Row, least_times, once, seeded

import jaxfista as jf

BINS, SIGNALS, SPLINES = 50_000, 15, 10
SOLVERS = {"ours": "ProximalGradient[jaxfista]", "theirs": None}
WEIGHT = 1e-3


def _recording(seed: int) -> tuple[Any, Any]:
    """Return B-splines of slow signals, and the spike counts that a few of them drive."""
    import nemos

    random = np.random.default_rng(seed)
    signals = scipy.signal.lfilter([1], [1, -0.95], random.standard_normal((SIGNALS, BINS)))
    X = np.hstack([nemos.basis.BSplineEval(SPLINES).compute_features(own) for own in signals])
    coef = random.standard_normal(X.shape[1]) * (np.arange(X.shape[1]) < 4 * SPLINES)
    return np.float32(X), np.float32(random.poisson(np.exp(X @ coef - 1.5)))


def _fit(solver: str, X: Any, y: Any) -> tuple[Any, Any]:
    import nemos

    options = {"regularizer": "Lasso", "regularizer_strength": WEIGHT}
    model = nemos.glm.GLM(solver_name=SOLVERS[solver], **options).fit(X, y)
    return model.coef_, model.intercept_


def _register() -> None:
    page = (Path(__file__).parents[1] / "docs/hosts.md").read_text("utf-8")
    exec(re.findall(r"^```py\n(.*?)^```", page, re.S | re.M)[0], {})


def nemos_fits(data: Path) -> list[Row] | list[str]:
    """Both at their defaults, in float32. A first fit is timed in a fresh process."""
    if sys.version_info < (3, 12):
        return ["Skipped nemos: it needs Python 3.12."]
    _register()
    return _fits(data)


@seeded
def _fits(data: Path, seed: int) -> Iterator[Row]:
    (X, y), work = _recording(seed), f"nemos, {BINS:,} × {SIGNALS * SPLINES}"
    with jax.enable_x64(False):
        fits = [functools.partial(_fit, solver, *jax.device_put((X, y))) for solver in SOLVERS]
        values = []
        for coef, intercept in (map(np.float64, fit()) for fit in fits):
            z = X @ coef + intercept
            values.append(np.mean(np.exp(z) - y * z) + WEIGHT * np.abs(coef).sum())
        assert values[0] <= values[1] + 1e-7 * abs(values[1]), f"ours is higher: {values}"
        times = least_times(fits)
    yield Row(f"{work}: a refit", "its default solver", *times)
    commands = ([sys.executable, __file__, solver, str(seed)] for solver in SOLVERS)
    firsts = (float(subprocess.check_output(command)) for command in commands)
    yield Row(f"{work}: the first fit", "its default solver", *firsts)


@seeded
def eager_step(data: Path, seed: int) -> Iterator[Row]:
    A = jax.random.normal(jax.random.key(seed), (50, 200))
    terms = {"a term": jf.smooth.LeastSquares(A, A[:, 0])}
    terms["a function"] = jf.smooth.Function(lambda x, A: ((A @ x - A[:, 0]) ** 2).mean(), A)
    for name, h in terms.items():
        given = h, jf.prox.L1(0.1)
        given += (jf.init(*given, 0 * A[0]),)
        calls = [functools.partial(step, *given) for step in (jf.step, jax.jit(jf.step))]
        for call in calls:
            call()
        yield Row(f"an eager step on {name}", "itself under jit", *least_times(calls))


if __name__ == "__main__":
    _register()
    print(once(functools.partial(_fit, sys.argv[1], *_recording(int(sys.argv[2])))))
