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
import scipy.sparse
from harness import TOLERANCES, Row, fastest, loosest, once, seconds
from sklearn import linear_model

import jaxfista as jf
from jaxfista._experiment import draw_problem

DENSE_SETS = "leukemia", "permeability", "tecator", "diabetes64"
JAXOPT = {"jaxopt": False, "jaxopt, given 1/L": True}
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


def load(data: Path, name: str) -> tuple[Any, Any, float]:
    """Return X, with dense columns standardised, y centred, and λ_max."""
    file = np.load(data / "regression" / f"{name}.npz")
    y = file["y"] - file["y"].mean()
    if "X" in file:
        X = file["X"] - file["X"].mean(0, dtype=float)
        X /= np.where(X.std(0) > 0, X.std(0), 1)
    else:
        X = scipy.sparse.csr_matrix(
            (file["data"], file["indices"], file["indptr"]), file["shape"], float
        )
    return X, y, float(np.abs(X.T @ y).max() / len(y))


def paper(data: Path) -> Iterator[Row]:
    for test in (1, 2):
        problem = draw_problem(test, seed=0, index=0)
        time = functools.partial(
            fastest, accurate=functools.partial(is_optimal, *problem), tolerances=TIGHT
        )
        ours, work = time(solvers.ours(*problem)), f"Test {test}"
        for peer, fixed in JAXOPT.items():
            yield Row(work, peer, ours, time(solvers.with_jaxopt(*problem, fixed_step=fixed)), 10)
        yield Row(work, "skglm", ours, time(solvers.skglm(*problem)), 1)
        yield Row(work, "scikit-learn", ours, time(solvers.scikit_learn(*problem)), 1)


def real(data: Path) -> Iterator[Row]:
    dense = []
    for name in (*DENSE_SETS, "sms_spam"):
        X, y, largest = load(data, name)
        for share in (0.1, 0.01):
            problem, work = (X, y, share * largest), f"{name}, {share} λ_max"
            accurate = functools.partial(has_small_gap, *problem)
            default = jf.solve(jf.smooth.LeastSquares(X, y), jf.prox.L1(share * largest))
            assert default.converged and accurate(default.x), f"the defaults fail on {work}"
            ours = fastest(solvers.ours(*problem), accurate)
            row = Row(work, "skglm", ours, fastest(solvers.skglm(*problem), accurate), 0.7)
            dense += [(row.ours, row.theirs)] * (name in DENSE_SETS and row.theirs < np.inf)
            yield row
            yield Row(work, "celer", ours, fastest(solvers.with_celer(*problem), accurate))
            yield Row(work, "scikit-learn", ours, fastest(solvers.scikit_learn(*problem), accurate))
    yield Row("the dense sets, geometric mean", "skglm", *np.exp(np.log(dense).mean(0)), 2)


def path(data: Path) -> Iterator[Row]:
    X, y, largest = load(data, "leukemia")
    weights, on_device, fortran = (
        largest * np.geomspace(1, 0.01, 100),
        jnp.asarray(X),
        np.asfortranarray(X),
    )

    def time(run: Any) -> float:
        accurate = lambda xs: all(
            map(functools.partial(has_small_gap, X, y), weights, np.asarray(xs))
        )
        return fastest([run], accurate, TOLERANCES[12:])

    ours = time(
        lambda tol: (
            jf.path(jf.smooth.LeastSquares(on_device, y), jf.prox.L1(1.0), weights, tol=tol).x
        )
    )
    theirs = {
        "celer": lambda tol: celer.celer_path(fortran, y, "lasso", alphas=weights, tol=tol)[1].T,
        "scikit-learn": lambda tol: (
            linear_model.lasso_path(fortran, y, alphas=weights, tol=tol, max_iter=10**6)[1].T
        ),
    }
    for peer, run in theirs.items():
        yield Row("leukemia, a path of 100", peer, ours, time(run), 1)


def batch(data: Path) -> Iterator[Row]:
    A, _, weight = draw_problem(3, seed=0, index=0)
    B, work = np.random.default_rng(0).standard_normal((256, len(A))), "256 right-hand sides"
    accurate, arrays = functools.partial(is_optimal, A, B, weight), jax.device_put((A, B))

    @functools.partial(jax.jit, static_argnums=3)
    def solve(A: Any, B: Any, tol: float, max_iter: int) -> jf.Solution:
        penalty = jf.prox.L1(weight)
        return jax.vmap(
            lambda b: jf.solve(jf.smooth.LeastSquares(A, b), penalty, tol=tol, max_iter=max_iter)
        )(B)

    tol = loosest(lambda tol: solve(*arrays, tol, 10**4).x, accurate, TIGHT)
    ours = seconds(lambda: solve(*arrays, tol, 10**4))
    for peer, fixed in JAXOPT.items():
        yield Row(
            work,
            peer,
            ours,
            fastest(solvers.with_jaxopt(A, B, weight, fixed_step=fixed), accurate, TOLERANCES[28:]),
            10,
        )
    loop = [solvers.skglm(fortran, b, weight)[0] for fortran in [np.asfortranarray(A)] for b in B]
    yield Row(
        work,
        "skglm",
        ours,
        fastest([lambda tol: [run(tol) for run in loop]], accurate, TOLERANCES[28:]),
        3,
    )
    solve(*arrays, tol, 10**6)  # Compiled apart.
    yield Row(
        work, "itself at max_iter 1e6, not 1e4", ours, seconds(lambda: solve(*arrays, tol, 10**6))
    )

    sol, gram = solve(*arrays, tol, 10**4), jnp.asarray(A.T @ A / len(A))
    steps = int((sol.iterations + sol.restarts).max())
    products = jax.jit(lambda X, gram: jax.lax.fori_loop(0, steps, lambda _, X: X @ gram, X))
    yield Row(work, "its bare matrix products", ours, seconds(lambda: products(sol.x, gram)))


def gradient(data: Path) -> Iterator[Row]:
    A, b, weight = draw_problem(1, seed=0, index=0)
    held_A, held_b, _ = draw_problem(1, seed=0, index=1)
    arrays = jax.device_put((weight, A, b, held_A, held_b))

    def ours(A: Any, b: Any, weight: Any, tol: float) -> Any:
        return jf.solve(jf.smooth.LeastSquares(A, b), jf.prox.L1(weight), tol=tol).x

    def held_out(solve: Any) -> Any:
        def loss(weight: Any, A: Any, b: Any, held_A: Any, held_b: Any, tol: float) -> Any:
            x = solve(A, b, weight, tol)
            return jnp.mean((held_A @ x - held_b) ** 2) / 2, x

        return functools.partial(jax.jit(jax.grad(loss, has_aux=True)), *arrays)

    # The closed form on the support, which coordinate descent finds.
    signs = np.sign(solvers.skglm(A, b, weight)[0](1e-12))
    on, x, exact = signs != 0, np.zeros_like(weight), np.zeros_like(weight)
    hessian = A[:, on].T @ A[:, on] / len(b)
    x[on] = np.linalg.solve(hessian, A[:, on].T @ b / len(b) - (weight * signs)[on])
    exact[on] = -signs[on] * np.linalg.solve(hessian, ((held_A @ x - held_b) @ held_A / len(b))[on])

    def measure(run: Any, name: str, required: float = np.inf) -> tuple[float, float]:
        error = lambda result: np.abs(result[0] - exact).max() / np.abs(exact).max()
        tol = loosest(
            run,
            lambda result: is_optimal(A, b, weight, result[1]) and error(result) <= required,
            TIGHT,
        )
        print(f"{name}: relative error of the gradient {error(run(tol)):.1e}", file=sys.stderr)
        return seconds(lambda: run(tol)), tol

    time, tol = measure(held_out(ours), "jaxfista", required=1e-7)
    alone, work = (
        functools.partial(jax.jit(ours), *arrays[1:3], arrays[0]),
        "Test 1, solve and gradient",
    )
    yield Row(work, "the solve alone", time, seconds(lambda: alone(tol)), 0.5)
    for peer, fixed in JAXOPT.items():
        step = solvers.jaxopt_step(A, fixed)
        yield Row(
            work,
            peer,
            time,
            measure(held_out(functools.partial(solvers.jaxopt_solve, step=step)), peer)[0],
            6,
        )


def first_call(data: Path) -> Iterator[Row]:
    def fresh(name: str) -> float:
        return min(
            float(subprocess.check_output([sys.executable, __file__, name])) for _ in range(3)
        )

    yield Row("Test 1, first call", "jaxopt", fresh("jaxfista"), fresh("jaxopt"), 0.25)


if __name__ == "__main__":  # One first call, in a process that has compiled nothing.
    jax.config.update("jax_enable_x64", True)
    jax.jit(lambda x: x + 1)(0.0)  # Starting the backend is no part of either solver.
    first = draw_problem(1, seed=0, index=0)
    (call,) = (
        solvers.ours(*first)
        if sys.argv[1] == "jaxfista"
        else solvers.with_jaxopt(*first, fixed_step=False)
    )
    print(once(lambda: call(1e-9)))
