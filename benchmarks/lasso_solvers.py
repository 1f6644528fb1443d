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
from skglm import datafits, penalties, solvers
from sklearn import linear_model

import jaxfista as jf

Setups = list[Callable[[float], Any]]


def by_columns(A: Any) -> Any:
    return scipy.sparse.csc_matrix(A) if scipy.sparse.issparse(A) else np.asfortranarray(A)


def ours(A: Any, b: Any, weight: Any) -> Setups:
    A = A if scipy.sparse.issparse(A) else jnp.asarray(A)
    return [lambda tol: jf.solve(jf.smooth.LeastSquares(A, b), jf.prox.L1(weight), tol=tol).x]


def skglm(A: Any, b: Any, weight: Any) -> Setups:
    A = by_columns(A)

    def run(tol: float) -> Any:
        penalty = penalties.WeightedL1(1.0, weight) if np.ndim(weight) else penalties.L1(weight)
        solver = solvers.AndersonCD(tol=tol, max_iter=200, fit_intercept=False)
        return solver.solve(A, b, datafits.Quadratic(), penalty)[0]

    return [run]


def scikit_learn(A: Any, b: Any, weight: Any) -> Setups:
    units, alpha = (weight, 1.0) if np.ndim(weight) else (1.0, weight)
    A = by_columns(A / units)

    def run(gram: bool, tol: float) -> Any:
        options = {"fit_intercept": False, "copy_X": False, "precompute": gram, "max_iter": 200_000}
        return (
            linear_model.Lasso(alpha, tol=tol, **options).fit(A, b, check_input=False).coef_ / units
        )

    narrow = isinstance(A, np.ndarray) and A.shape[1] < 2 * A.shape[0]
    return [functools.partial(run, gram) for gram in ((False, True) if narrow else (False,))]


def with_celer(A: Any, b: Any, weight: float) -> Setups:
    A = by_columns(A)
    return [
        lambda tol: celer.celer_path(A, b, "lasso", alphas=[weight], tol=tol, max_iter=20)[1][:, 0]
    ]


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


def jaxopt_step(A: Any, fixed: bool) -> float:
    """The exact 1/L, for which jaxopt is not charged, or else zero."""
    return float(len(A) / np.linalg.norm(A, 2) ** 2) if fixed else 0.0


def with_jaxopt(A: Any, b: Any, weight: Any, *, fixed_step: bool) -> Setups:
    """A matrix `b` is a batch with one right-hand side in each row."""
    # In a batch, one member whose line search founders on rounding would hold up all the others.
    maxiter = 1500 if b.ndim > 1 and not fixed_step else 20_000
    solve = functools.partial(jaxopt_solve, step=jaxopt_step(A, fixed_step), maxiter=maxiter)
    run = jax.jit(solve if b.ndim == 1 else jax.vmap(solve, (None, 0, None, None)))
    return [functools.partial(run, *jax.device_put((A, b, weight)))]
