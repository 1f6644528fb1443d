"""The Lasso, on the paper's problems and on real data. Accuracy is judged in NumPy."""

import functools
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import celer
import jax
import jax.numpy as jnp
import lasso_solvers as solvers
import numpy as np
from harness import OURS, TOLERANCES, Entrant, Row, loosest, once, race, seeded, tuned
from regression_sets import lambda_max, load
from sklearn import linear_model

import jaxfista as jf
from jaxfista._demo.experiment import draw_problem

DENSE_SETS = "leukemia", "permeability", "tecator", "diabetes64"
TIGHT = TOLERANCES[16:]


def is_optimal(A: Any, b: Any, weight: Any, x: Any) -> bool:
    """Whether the optimality conditions hold to 1e-9, for one problem or a row of b for each."""
    x = np.asarray(x)
    gradient = (x @ A.T - b) @ A / len(A)
    return (
        np.where(x == 0, np.abs(gradient) - weight, np.abs(gradient + weight * np.sign(x))).max()
        <= 1e-9
    )


def has_small_gap(A: Any, b: Any, weight: float, x: Any) -> bool:
    """Whether the duality gap is at most 1e-6·f(0)."""
    x = np.asarray(x)
    residual = b - A @ x
    dual = residual / max(1, np.abs(A.T @ residual).max() / len(b) / weight)
    gap = (residual @ residual + dual @ dual - 2 * dual @ b) / 2 + len(b) * weight * np.abs(x).sum()
    return gap <= 1e-6 * (b @ b) / 2


@seeded
def paper(data: Path, seed: int) -> Iterator[Row]:
    for test in (1, 2):
        problem = draw_problem(test, seed, index=0)
        steps = solvers.jaxopt_steps(problem[0])
        setups = {
            OURS: solvers.ours(*problem),
            **{peer: solvers.with_jaxopt(*problem, step) for peer, step in steps.items()},
            "skglm": solvers.skglm(*problem) + solvers.skglm_gram(*problem),
            "scikit-learn": solvers.scikit_learn(*problem),
        }
        accurate = functools.partial(is_optimal, *problem)
        entrants = {name: tuned(own, accurate, TIGHT) for name, own in setups.items()}
        yield from race(f"Test {test}", entrants)


def real(data: Path) -> Iterator[Row]:
    for name in DENSE_SETS:
        X, y = load(data, name)
        largest = lambda_max(X, y)
        for share in (0.1, 0.01):
            problem, work = (X, y, share * largest), f"{name}, {share} λ_max"
            accurate = functools.partial(has_small_gap, *problem)
            default = jf.solve(jf.smooth.LeastSquares(X, y), jf.prox.L1(share * largest))
            assert default.converged and accurate(default.x), f"the defaults fail on {work}"
            setups = {
                OURS: solvers.ours(*problem),
                "skglm": solvers.skglm(*problem) + solvers.skglm_gram(*problem),
                "celer": solvers.with_celer(*problem),
                "scikit-learn": solvers.scikit_learn(*problem),
            }
            entrants = {solver: tuned(own, accurate) for solver, own in setups.items()}
            yield from race(work, entrants)


def path(data: Path) -> Iterator[Row]:
    X, y = load(data, "leukemia")
    largest = lambda_max(X, y)
    weights = largest * np.geomspace(1, 0.01, 100)
    on_device, fortran = jnp.asarray(X), np.asfortranarray(X)

    def accurate(xs: Any) -> bool:
        return all(map(functools.partial(has_small_gap, X, y), weights, np.asarray(xs)))

    setups = {
        OURS: lambda tol: (
            jf.path(jf.smooth.LeastSquares(on_device, y), jf.prox.L1(1.0), weights, tol=tol).x
        ),
        "celer": lambda tol: celer.celer_path(fortran, y, "lasso", alphas=weights, tol=tol)[1].T,
        "scikit-learn": lambda tol: (
            linear_model.lasso_path(fortran, y, alphas=weights, tol=tol, max_iter=10**6)[1].T
        ),
    }
    entrants = {name: tuned([run], accurate, TOLERANCES[12:]) for name, run in setups.items()}
    yield from race("leukemia, a path of 100", entrants)


@seeded
def batch(data: Path, seed: int) -> Iterator[Row]:
    A, _, weight = draw_problem(3, seed, index=0)
    B = np.random.default_rng(seed).standard_normal((256, len(A)))
    accurate, arrays = functools.partial(is_optimal, A, B, weight), jax.device_put((A, B, weight))

    @jax.jit
    def solve(A: Any, B: Any, weight: Any, tol: float) -> jf.Solution:
        penalty = jf.prox.L1(weight)
        return jax.vmap(lambda b: jf.solve(jf.smooth.LeastSquares(A, b), penalty, tol=tol))(B)

    entrants = {OURS: tuned([functools.partial(solve, *arrays)], lambda s: accurate(s.x), TIGHT)}
    # A call takes many seconds, so it runs only with its faster step, and the search starts close.
    peer = "jaxopt, given 1/L"
    step = solvers.jaxopt_steps(A)[peer]
    entrants[peer] = tuned(solvers.with_jaxopt(A, B, weight, step), accurate, [2e-9, 1e-9])
    fortran = np.asfortranarray(A)
    loop = [solvers.skglm(fortran, b, weight)[0] for b in B]
    entrants["skglm"] = tuned([lambda tol: [run(tol) for run in loop]], accurate, TOLERANCES[31:36])

    sol, gram = entrants[OURS].calls[0](), jnp.asarray(A.T @ A / len(A))
    count = int((sol.iterations + sol.restarts).max())
    products = jax.jit(lambda X, gram: jax.lax.fori_loop(0, count, lambda _, X: X @ gram, X))
    entrants["its bare matrix products"] = Entrant([functools.partial(products, sol.x, gram)])
    yield from race("256 Lassos that share a matrix", entrants)


@seeded
def gradient(data: Path, seed: int) -> Iterator[Row]:
    A, b, weight = draw_problem(1, seed, index=0)
    held_A, held_b, _ = draw_problem(1, seed, index=1)
    arrays = jax.device_put((weight, A, b, held_A, held_b))

    # The closed form on the support, which coordinate descent finds.
    signs = np.sign(solvers.skglm(A, b, weight)[0](1e-12))
    on, x, exact = signs != 0, np.zeros_like(weight), np.zeros_like(weight)
    hessian = A[:, on].T @ A[:, on] / len(b)
    x[on] = np.linalg.solve(hessian, A[:, on].T @ b / len(b) - (weight * signs)[on])
    exact[on] = -signs[on] * np.linalg.solve(hessian, ((held_A @ x - held_b) @ held_A / len(b))[on])

    def error(result: Any) -> float:
        return np.abs(result[0] - exact).max() / np.abs(exact).max()

    def through(name: str, solve: Any, allowed: float) -> tuple[Entrant, float]:
        def loss(weight: Any, A: Any, b: Any, held_A: Any, held_b: Any, tol: float) -> Any:
            x = solve(A, b, weight, tol)
            return jnp.mean((held_A @ x - held_b) ** 2) / 2, x

        run = functools.partial(jax.jit(jax.grad(loss, has_aux=True)), *arrays)
        tol, passes = loosest(
            run, lambda got: is_optimal(A, b, weight, got[1]) and error(got) <= allowed, TIGHT
        )
        print(f"{name}: relative error of the gradient {error(run(tol)):.1e}", file=sys.stderr)
        return Entrant([functools.partial(run, tol)], passes), tol

    def solve(A: Any, b: Any, weight: Any, tol: float) -> Any:
        return jf.solve(jf.smooth.LeastSquares(A, b), jf.prox.L1(weight), tol=tol).x

    ours, tol = through(OURS, solve, 1e-7)
    alone, steps = functools.partial(solvers.ours(A, b, weight)[0], tol), solvers.jaxopt_steps(A)
    entrants = {OURS: ours, "the solve alone": Entrant([alone])}
    for peer, step in steps.items():
        entrants[peer], _ = through(peer, functools.partial(solvers.jaxopt_solve, step=step), 1)
    yield from race("Test 1, solve and gradient", entrants)


def first_call(data: Path) -> Iterator[Row]:
    times = [
        [float(subprocess.check_output([sys.executable, __file__, name])) for name in (OURS, "")]
        for _ in range(3)
    ]
    yield Row("Test 1, first call", "jaxopt", *np.min(times, axis=0))


if __name__ == "__main__":  # One first call, in a process that has compiled nothing.
    jax.config.update("jax_enable_x64", True)
    jax.jit(lambda x: x + 1)(0.0)  # Starting the backend is no part of either solver.
    first = draw_problem(1, seed=0, index=0)
    (call,) = solvers.ours(*first) if sys.argv[1] == OURS else solvers.with_jaxopt(*first, 0.0)
    print(once(lambda: call(1e-9)))
