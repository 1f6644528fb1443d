"""The wait for a first call under `jit`, each in a process that has compiled nothing."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import once
from regression_sets import labelled, lambda_max

import jaxfista as jf

HEADER = "| first call | seconds | from the persistent cache |\n|---|--:|--:|"
WORKS = {
    "term": "a 50 × 200 Lasso",
    "function": "the same as a function",
    "gradient": "the same with its gradient",
    "batch": "the same over 64 weights",
    "mcp": "the same with MCP",
    "narrow": "a 200 × 50 Lasso",
    "tall": "a 200 × 50 logistic regression",
    "lasso": "leukemia, Lasso",
    "logistic": "leukemia, logistic",
    "plain": "the same with shortcuts=False",
    "monotone": "a monotone fit of 50 entries",
    "image": "total variation on 512 × 512",
    "qp": "the QP HS118",
    "layer": "256 QPs with their gradient",
    "mpc": "MPC on oscillating_masses",
}
PENALTIES = {
    "mcp": jf.prox.MCP,
    "monotone": lambda _: jf.prox.Composed(jf.prox.NonNegative(), jnp.diff),
}


def call(name: str, data: Path) -> tuple[Any, ...]:
    """Return a function and its arguments."""
    if name == "qp":
        program = np.load(data / "qp" / "HS118.npz")
        return jf.qp.solve, *(program[key] for key in ("P", "q", "A", "lower", "upper"))
    if name == "mpc":
        plant = dict(np.load(data / "mpc" / "oscillating_masses.npz"))
        bounds = {f"{of}_bounds": (plant[f"{of}min"], plant[f"{of}max"]) for of in "ux"}
        matrices = (plant[key] for key in "ABQR")
        problem = jf.mpc.linear(*matrices, int(plant["N"]), terminal=plant["QN"], **bounds)
        solve = lambda problem, x0: jf.mpc.solve(problem, x0, x_ref=plant["xr"], u_ref=plant["ur"])
        return solve, problem, plant["x0"]

    random, loss = np.random.default_rng(0), jf.smooth.LeastSquares
    if name == "layer":
        x = jax.vmap(lambda P, q, A: jf.qp.solve(P, q, A, -1.0, 1.0).x, (None, 0, None))
        drawn = np.eye(20), random.standard_normal((256, 20)), random.standard_normal((30, 20))
        return jax.grad(lambda data: jnp.sum(x(*data) ** 2)), drawn
    if name == "image":
        h = loss(lambda x: x, np.float32(random.random((512, 512))), reduction="sum")
        return lambda x0: jf.solve(h, jf.prox.TotalVariation(0.1), x0).x, h.target
    shape = (200, 50) if name in ("narrow", "tall", "monotone") else (50, 200)
    A, b = random.standard_normal(shape), np.sign(random.standard_normal(shape[0]))
    if name in ("lasso", "logistic", "plain"):
        A, b = labelled(data, "leukemia")
    loss = jf.smooth.Logistic if name in ("tall", "logistic", "plain") else loss
    weight, penalty = 0.1 * lambda_max(A, b), PENALTIES.get(name, jf.prox.L1)

    def solve(A: Any, b: Any, weight: Any) -> Any:
        h = (lambda x: jnp.mean((A @ x - b) ** 2) / 2) if name == "function" else loss(A, b)
        return jf.solve(h, penalty(weight), jnp.zeros(A.shape[1]), shortcuts=name != "plain").x

    if name == "batch":
        return jax.vmap(solve, (None, None, 0)), A, b, weight * np.geomspace(1, 10, 64)
    if name == "gradient":
        return jax.grad(lambda *args: jnp.sum(solve(*args) ** 2), 2), A, b, weight
    return solve, A, b, weight


def seconds(name: str, data: Path, environment: dict[str, str]) -> float:
    command = [sys.executable, __file__, name, data]
    return float(subprocess.check_output(command, env=os.environ | environment))


def waits(data: Path) -> Iterator[str]:
    """To time another version, put its checkout on PYTHONPATH."""
    for name, work in WORKS.items():
        with tempfile.TemporaryDirectory() as folder:
            cache = {
                "JAX_COMPILATION_CACHE_DIR": folder,
                "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
            }
            *cold, cached = (seconds(name, data, own) for own in ({}, cache, cache))
        yield f"| {work} | {min(cold):.1f} | {cached:.1f} |"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.jit(lambda x: x + 1)(0.0)  # Starting the backend is no part of the solver.
    fn, *args = call(sys.argv[1], Path(sys.argv[2]))
    print(once(lambda: jax.jit(fn)(*args)))
