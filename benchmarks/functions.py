"""Plain functions, which no shortcut knows, beside SciPy's L-BFGS-B on their jitted gradient."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import scipy.ndimage
import scipy.optimize
from harness import OURS, Entrant, Row, race, seeded, tuned

import jaxfista as jf

_GAP = 1e-6  # the share of f(x0) − f* that may be left
_MOST_ITERATIONS = 3000  # of a peer


class Problem(NamedTuple):
    """h(x, *data), and either an L1 penalty or bounds."""

    h: Callable[..., Any]
    data: tuple[Any, ...]
    x0: np.ndarray
    weight: float = 0.0
    bounds: tuple[Any, Any] = (-np.inf, np.inf)
    convex: bool = True

    def f(self, x: Any) -> float:
        """Evaluate the objective in float64."""
        x, data = np.float64(x), map(np.float64, self.data)
        with jax.enable_x64(True):
            return float(self.h(x, *data)) + self.weight * np.abs(x).sum()

    def in_dtype(self, dtype: str) -> "Problem":
        data = jax.device_put(tuple(np.asarray(a, dtype) for a in self.data))
        return self._replace(data=data, x0=self.x0.astype(dtype))


def _softplus_poisson(x: Any, A: Any, y: Any) -> Any:
    rate = jax.nn.softplus(A @ x)
    return jnp.mean(rate - y * jnp.log(rate))


def _counts(random: np.random.Generator, orders: float = 0, blur: float = 0) -> Problem:
    """The columns' scales span so many `orders`, and each is mixed with `blur` neighbours."""
    A = random.standard_normal((20_000, 100))
    if blur:
        A = scipy.ndimage.gaussian_filter1d(A, blur, axis=1) + A / 20
    y = random.poisson(np.logaddexp(0, A[:, :10] @ random.standard_normal(10) / 2))
    A *= 10 ** random.uniform(-orders / 2, orders / 2, 100)
    return Problem(_softplus_poisson, (A, y), np.zeros(100), 1e-4 if blur else 0.01)


def _classes(random: np.random.Generator) -> Problem:
    A = scipy.ndimage.gaussian_filter1d(random.standard_normal((4000, 1000)), 3, axis=1)
    signs = np.sign(A @ random.standard_normal(1000) / 8 + random.logistic(size=4000))

    def h(x: Any, A: Any, signs: Any) -> Any:
        return jnp.mean(jnp.logaddexp(0, -signs * (A @ x))) + 1e-5 * jnp.sum(x**2)

    return Problem(h, (A, signs), np.zeros(1000))


def _peaks(random: np.random.Generator) -> Problem:
    """The heights, places and widths of two Gaussian peaks that overlap."""

    def spectrum(x: Any) -> Any:
        heights, places, widths = x.reshape(3, 2, 1)
        return jnp.sum(heights * jnp.exp(-(((np.linspace(0, 9, 200) - places) / widths) ** 2)), 0)

    seen = spectrum(np.array([5, 2, 4, 5.2, 1, 1.5])) + 0.01 * random.standard_normal(200)
    h = lambda x, seen: jnp.sum((spectrum(x) - seen) ** 2)
    return Problem(h, (seen,), np.array([3, 3, 3, 6, 1, 1.0]), bounds=(0.1, 10), convex=False)


def _membrane(random: np.random.Generator) -> Problem:
    """A soap film that an uneven load presses onto a floor. Its edge is held at zero."""

    def energy(x: Any, load: Any) -> Any:
        u = jnp.pad(x.reshape(load.shape), 1)
        slopes = (u[1:, 1:] - u[:-1, 1:]) ** 2 + (u[1:, 1:] - u[1:, :-1]) ** 2
        return jnp.sum(jnp.sqrt(1 + slopes)) + x @ load.ravel()

    load = scipy.ndimage.gaussian_filter(random.uniform(0, 0.04, (100, 100)), 3)
    return Problem(energy, (load,), np.zeros(load.size), bounds=(-8, np.inf))


PROBLEMS = {
    "softplus Poisson": (_counts, "float32"),
    "the same, badly scaled": (functools.partial(_counts, orders=2), "float32"),
    "the same, correlated": (functools.partial(_counts, blur=2), "float64"),
    "logistic, 1,000 correlated columns": (_classes, "float64"),
    "a curve fit": (_peaks, "float64"),
    "a membrane": (_membrane, "float64"),
}


def _lbfgsb(problem: Problem) -> Callable[..., np.ndarray]:
    """Return a function of the number of iterations. For L1, x is a difference of two parts."""
    size, weight, dtype = len(problem.x0), problem.weight, problem.x0.dtype
    joined = lambda u: u[:size] - u[size:] if weight else u
    both = jax.jit(
        jax.value_and_grad(lambda u, *data: problem.h(joined(u), *data) + weight * jnp.sum(u))
    )
    start, bounds = (np.zeros(2 * size), (0, np.inf)) if weight else (problem.x0, problem.bounds)

    def run(iterations: int, see: Callable[[np.ndarray], None] | None = None) -> np.ndarray:
        with jax.enable_x64(dtype == np.float64):
            result = scipy.optimize.minimize(
                lambda u: jax.tree.map(np.float64, both(u.astype(dtype), *problem.data)),
                start,
                method="L-BFGS-B",
                jac=True,
                bounds=scipy.optimize.Bounds(*bounds),
                callback=see and (lambda u: see(joined(u))),
                options={"maxiter": iterations, "ftol": 0, "gtol": 0},
            )
        return joined(result.x)

    return run


def _fewest_iterations(run: Callable[..., Any], accurate: Callable[[Any], bool]) -> Entrant:
    passed = []

    def see(x: np.ndarray) -> None:
        passed.append(accurate(x))
        if passed[-1]:
            raise StopIteration

    run(_MOST_ITERATIONS, see)
    return Entrant([functools.partial(run, len(passed))], passed[-1])


def _rows(work: str, problem: Problem, dtype: str) -> list[Row]:
    in_float64 = _lbfgsb(problem.in_dtype("float64"))
    least = problem.f(in_float64(_MOST_ITERATIONS))
    allowed = least + _GAP * (problem.f(problem.x0) - least)
    accurate, own = lambda x: problem.f(x) <= allowed, problem.in_dtype(dtype)
    penalty = jf.prox.L1(own.weight) if own.weight else jf.prox.Box(*own.bounds)

    def ours(data: Any, tol: Any) -> Any:
        return jf.solve(lambda x: own.h(x, *data), penalty, own.x0, tol=tol, convex=own.convex).x

    def proximal_gradient(data: Any, tol: Any) -> Any:
        options = {"tol": tol, "maxiter": _MOST_ITERATIONS}
        solver = jaxopt.ProximalGradient(own.h, jaxopt.prox.prox_lasso, **options)
        return solver.run(own.x0, own.weight, *data).params

    peer = _fewest_iterations(_lbfgsb(own), accurate)
    peer = peer if peer.accurate else _fewest_iterations(in_float64, accurate)
    solvers = {OURS: ours, "jaxopt": proximal_gradient} if dtype == "float32" else {OURS: ours}
    with jax.enable_x64(dtype == "float64"):
        entrants = {
            name: tuned([functools.partial(jax.jit(solve), own.data)], accurate)
            for name, solve in solvers.items()
        }
        return race(work, entrants | {"L-BFGS-B": peer})


@seeded
def compare(data: Path, seed: int) -> Iterator[Row]:
    for work, (draw, dtype) in PROBLEMS.items():
        yield from _rows(f"a plain function: {work}", draw(np.random.default_rng(seed)), dtype)
