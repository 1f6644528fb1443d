"""Whether the default settings solve public QPs, plants and sparse data sets."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import control
import jax
import numpy as np
from regression_sets import load

import jaxfista as jf

HEADER = "| problem | status | iterations | error |\n|---|---|--:|---|"


def _row(name: str, sol: Any, error: str) -> str:
    status = jf.Status(int(sol.status)).name
    return f"| {name} | {status} | {sol.iterations} | {error} |"


def programs(data: Path) -> Iterator[str]:
    for file in sorted(data.glob("qp*/*.npz")):
        qp = np.load(file)
        with warnings.catch_warnings(action="ignore"):
            sol = jf.qp.solve(*(qp[name] for name in ("P", "q", "A", "lower", "upper")))
        x = np.asarray(sol.x)
        objective = abs(x @ qp["P"] @ x / 2 + qp["q"] @ x - qp["objective"]) / max(
            1, abs(qp["objective"])
        )
        violation = np.abs(qp["A"] @ x - np.clip(qp["A"] @ x, qp["lower"], qp["upper"])).max()
        yield _row(file.stem, sol, f"objective {objective:.0e}, violation {violation:.0e}")


def plants(data: Path) -> Iterator[str]:
    for file in sorted((data / "mpc").glob("*.npz")):
        plant = dict(np.load(file))
        for horizon in [int(plant["N"])] + [100] * (file.stem == "afti16"):
            yield _plant(f"{file.stem}, horizon {horizon}", plant, horizon)


def _plant(name: str, plant: Any, horizon: int) -> str:
    problem, references = (
        control.ours(plant, horizon, True),
        {"x_ref": plant["xr"], "u_ref": plant["ur"]},
    )
    sol = jf.mpc.solve(problem, plant["x0"], **references)
    expected = control.with_clarabel(control.uncondensed(plant, horizon, True), plant["x0"])
    error = f"inputs {np.abs(sol.inputs.ravel() - expected[: sol.inputs.size]).max():.0e}"
    if "z_opt_lax" in plant:
        published = np.c_[sol.inputs, sol.states[1:]].ravel() - plant["z_opt_lax"]
        error += f", published {np.abs(published).max():.0e}"

    def step(carry: Any, _: None) -> Any:
        x, u, last = carry
        plan = jf.mpc.solve(problem, x, u_prev=u, warm=last, **references)
        x = plant["A"] @ x + plant["B"] @ plan.inputs[0]
        return (x, plan.inputs[0], plan), (x, plan.converged)

    _, (states, converged) = jax.lax.scan(step, (plant["x0"], 0.0 * plant["ur"], sol), length=100)
    violation = np.abs(states - np.clip(states, plant["xmin"], plant["xmax"])).max()
    return _row(
        name,
        sol,
        f"{error}; closed loop: {converged.sum()} of 100 converged, violation {violation:.0e}",
    )


def sparse_sets(data: Path) -> Iterator[str]:
    for name in ("sms_spam", "a1a"):
        X, y = load(data, name)
        for h in (jf.smooth.LeastSquares(X, y), jf.smooth.Logistic(X, y > 0)):
            penalty = jf.prox.L1(0.01 * jf.lambda_max(h))
            sol = jf.solve(h, penalty)
            gap = jf.duality_gap(h, penalty, sol.x) / h(0 * sol.x)
            yield _row(f"{name}, {type(h).__name__}", sol, f"gap {gap:.0e} of f(0)")
