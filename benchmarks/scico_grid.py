"""Time scico at the best of a grid. It pins an older JAX, so it runs in a Python of its own."""

import itertools
import json
import sys
import time

import images
import jax
import jax.numpy as jnp
import numpy as np
from scico import functional, linop, loss, numpy
from scico.optimize import ADMM, PDHG, admm

problem = dict(np.load(sys.argv[1]))
x0, b, weight = (
    jnp.asarray(images.start(problem)),
    jnp.asarray(problem["b"]),
    float(problem["weight"]),
)
denoising = "coils" not in problem and "response" not in problem
D = linop.FiniteDifference(x0.shape, x0.dtype, append=0, jit=True)
A = linop.LinearOperator(
    x0.shape, b.shape, lambda x: images.forward(problem, x, jnp), None, x0.dtype, b.dtype, jit=True
)
variation = weight * functional.L21Norm()


def primal_dual(tau: float) -> PDHG:
    if denoising:
        return PDHG(loss.SquaredL2Loss(b), variation, D, tau, 1 / (8 * tau), x0=x0)
    both = functional.SeparableFunctional([loss.SquaredL2Loss(b), variation])
    stack = linop.VerticalStack([A, D], collapse_output=False, jit=True)
    z0 = numpy.zeros(stack.output_shape, x0.dtype)
    return PDHG(functional.ZeroFunctional(), both, stack, tau, 1 / (9 * tau), x0=x0, z0=z0)


def alternating(rho: float, steps: int) -> ADMM:
    inner = admm.LinearSubproblemSolver({"tol": 1e-7, "maxiter": steps})
    misfit = loss.SquaredL2Loss(b, None if denoising else A)
    return ADMM(misfit, [variation], [D], [rho], x0=x0, subproblem_solver=inner)


def seconds(solver: ADMM | PDHG, patience: float) -> float:
    """Return the time to reach the target, without compilation or the checks, or else infinity."""
    solver.step()
    spent = 0.0
    while spent < patience:
        begun = time.perf_counter()
        for _ in range(5 if isinstance(solver, PDHG) else 1):
            solver.step()
        x = jax.block_until_ready(solver.x)
        spent += time.perf_counter() - begun
        if images.objective(problem, np.asarray(x)) <= problem["target"]:
            return spent
    return np.inf


def nearest_first(centre: float) -> list[float]:
    return [centre * 2.0**power for power in (0, -1, 1, -2, 2, -3, 3)]


grids = {
    "scico's PDHG": (primal_dual, [(tau,) for tau in nearest_first(0.002 / weight)]),
    "scico's ADMM": (alternating, itertools.product(nearest_first(80 * weight), (1, 2, 4, 8))),
}
results = {}
for name, (build, grid) in grids.items():
    best = 12.0
    for parameters in grid:
        if (own := seconds(build(*parameters), best)) < best:
            best, results[name] = own, (own, parameters)
    results.setdefault(name, (best, None))
print(json.dumps(results))
