"""Each Lasso solver as functions from a tolerance to x, one for each sensible set-up.

Data is put in the layout that the solver likes best before any clock starts.
"""

import functools
from collections.abc import Callable
from typing import Any

import celer
import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import scipy.sparse
from harness import Setup
from skglm import datafits, penalties, solvers
from sklearn import linear_model

import jaxfista as jf


def by_columns(A: Any) -> Any:
    return scipy.sparse.csc_matrix(A) if scipy.sparse.issparse(A) else np.asfortranarray(A)


def _gram_may_pay(A: Any) -> bool:
    return isinstance(A, np.ndarray) and A.shape[1] < 2 * A.shape[0]


def our_fit(term: Callable, X: Any, y: Any, penalty: jf.prox.Penalty, **options: Any) -> Setup:
    def solve(X: Any, y: Any, penalty: Any, tol: Any) -> Any:
        return jf.solve(term(X, y, **options), penalty, tol=tol).x

    if scipy.sparse.issparse(X):  # Laying it out is set-up, so it happens on the clock.
        return functools.partial(solve, X, y, penalty)
    return functools.partial(jax.jit(solve), *jax.device_put((X, y, penalty)))


def ours(A: Any, b: Any, weight: Any) -> list[Setup]:
    return [our_fit(jf.smooth.LeastSquares, A, b, jf.prox.L1(weight))]


def _skglm_penalty(weight: Any) -> Any:
    return penalties.WeightedL1(1.0, weight) if np.ndim(weight) else penalties.L1(weight)


def skglm(A: Any, b: Any, weight: Any) -> list[Setup]:
    """The solver behind `skglm.Lasso`."""
    A = by_columns(A)

    def run(tol: float) -> Any:
        solver = solvers.AndersonCD(tol=tol, max_iter=100, fit_intercept=False)
        return solver.solve(A, b, datafits.Quadratic(), _skglm_penalty(weight))[0]

    return [run]


def skglm_gram(A: Any, b: Any, weight: Any) -> list[Setup]:
    """skglm's other solver, greedy or extrapolated. It is no use on a wide matrix."""
    A = by_columns(A)

    def run(greedy: bool, tol: float) -> Any:
        options = {"greedy_cd": greedy, "use_acc": not greedy, "fit_intercept": False}
        solver = solvers.GramCD(tol=tol, max_iter=20_000, **options)
        return solver.solve(A, b, None, _skglm_penalty(weight))[0]

    return [functools.partial(run, greedy) for greedy in (False, True) if _gram_may_pay(A)]


def scikit_learn(A: Any, b: Any, weight: Any) -> list[Setup]:
    units, alpha = (weight, 1.0) if np.ndim(weight) else (1.0, weight)
    A = by_columns(A / units)

    def run(gram: bool, tol: float) -> Any:
        options = {"fit_intercept": False, "copy_X": False, "precompute": gram, "max_iter": 200_000}
        return (
            linear_model.Lasso(alpha, tol=tol, **options).fit(A, b, check_input=False).coef_ / units
        )

    return [functools.partial(run, gram) for gram in (False, True) if not gram or _gram_may_pay(A)]


def with_celer(A: Any, b: Any, weight: float) -> list[Setup]:
    A = by_columns(A)

    def run(prune: bool, tol: float) -> Any:
        options = {"tol": tol, "max_iter": 50, "prune": prune}
        return celer.celer_path(A, b, "lasso", alphas=[weight], **options)[1][:, 0]

    return [functools.partial(run, prune) for prune in (False, True)]


def jaxopt_solve(
    A: Any, b: Any, weight: Any, tol: Any, *, step: float, maxiter: int = 20_000
) -> Any:
    """A step of zero asks for jaxopt's own line search."""
    solver = jaxopt.ProximalGradient(
        lambda x, A, b: jnp.mean((A @ x - b) ** 2) / 2,
        jaxopt.prox.prox_lasso,
        stepsize=step,
        tol=tol,
        maxiter=maxiter,
    )
    return solver.run(jnp.zeros(A.shape[1]), weight, A, b).params


def jaxopt_steps(A: Any) -> dict[str, float]:
    """Its line search, and the exact 1/L, for which it is not charged."""
    return {"jaxopt": 0.0, "jaxopt, given 1/L": float(len(A) / np.linalg.norm(A, 2) ** 2)}


def with_jaxopt(A: Any, b: Any, weight: Any, step: float) -> list[Setup]:
    """A matrix `b` is a batch with one right-hand side in each row."""
    solve = functools.partial(jaxopt_solve, step=step, maxiter=20_000 if b.ndim == 1 else 5000)
    run = jax.jit(solve if b.ndim == 1 else jax.vmap(solve, (None, 0, None, None)))
    return [functools.partial(run, *jax.device_put((A, b, weight)))]
