"""Problems that no shortcut knows, beside jaxopt and beside FISTA as a user would write it."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import scipy.optimize
from harness import OURS, Row, race, seeded, tuned
from loops import BARE, STEPS, bare_fista, clipped
from scipy.special import expit
from sklearn.datasets import load_sample_image

import jaxfista as jf


@seeded
def plain_function(data: Path, seed: int) -> Iterator[Row]:
    """Softplus Poisson regression in float32, to within 1e-6·f(0) of the least f."""
    for work, orders in (("softplus Poisson", 0), ("the same, badly scaled", 2)):
        random = np.random.default_rng(seed)
        A = random.standard_normal((20_000, 100))
        y = random.poisson(np.logaddexp(0, A[:, :10] @ random.standard_normal(10) / 2))
        A = np.float32(A * 10 ** random.uniform(-orders / 2, orders / 2, 100))
        yield from _poisson(f"a plain function: {work}", A, np.float32(y), 0.01)


def _poisson(work: str, A: Any, y: Any, weight: float) -> list[Row]:
    def h(x: Any, A: Any, y: Any) -> Any:
        rate = jax.nn.softplus(A @ x)
        return jnp.mean(rate - y * jnp.log(rate))

    def split(parts: Any) -> tuple[float, Any]:
        z = np.float64(A) @ (parts[:100] - parts[100:])
        rate = np.logaddexp(0, z)
        slope = (expit(z) * (1 - y / rate)) @ A / len(y)
        return np.mean(rate - y * np.log(rate)) + weight * parts.sum(), np.r_[
            slope, -slope
        ] + weight

    options = {"jac": True, "bounds": [(0, None)] * 200, "tol": 1e-14}
    least = scipy.optimize.minimize(split, np.zeros(200), **options).fun
    allowed = least + 1e-6 * abs(split(np.zeros(200))[0])
    accurate = lambda x: split(np.maximum(np.r_[x, -x], 0, dtype=float))[0] <= allowed

    def ours(x0: Any, A: Any, y: Any, tol: Any) -> Any:
        return jf.solve(lambda x: h(x, A, y), jf.prox.L1(weight), x0, tol=tol).x

    def theirs(x0: Any, A: Any, y: Any, tol: Any) -> Any:
        solver = jaxopt.ProximalGradient(h, jaxopt.prox.prox_lasso, tol=tol, maxiter=3000)
        return solver.run(x0, weight, A, y).params

    arrays = jax.device_put((np.zeros(100, "float32"), A, y))
    with jax.enable_x64(False):
        setups = {OURS: jax.jit(ours), "jaxopt": jax.jit(theirs)}
        runs = {name: functools.partial(run, *arrays) for name, run in setups.items()}
        return race(work, {name: tuned([run], accurate) for name, run in runs.items()})


def blurred_photograph(seed: int) -> tuple[Callable, Any]:
    """Return a Gaussian blur through the FFT, and a blurred and noisy photograph."""
    image = np.float32(load_sample_image("china.jpg")[:384, :512].mean(axis=2) / 255)
    squares = np.add.outer(np.fft.fftfreq(384) ** 2, np.fft.rfftfreq(512) ** 2)
    response = np.float32(np.exp(-8 * np.pi**2 * squares))

    def blur(x: Any, fft: Any = jnp.fft) -> Any:
        return fft.irfft2(fft.rfft2(x) * response)

    noise = 0.02 * np.random.default_rng(seed).standard_normal((384, 512))
    return blur, np.float32(blur(image, np.fft) + noise)


@seeded
def deblurring(data: Path, seed: int) -> Iterator[Row]:
    """With pixels in [0, 1], to within 1e-5·f(0) of the least f."""
    blur, b = blurred_photograph(seed)
    f = lambda x: np.sum((blur(np.float64(x), np.fft) - b) ** 2) / 2

    @jax.jit
    def ours(b: Any, tol: Any) -> Any:
        h = jf.smooth.LeastSquares(blur, b, reduction="sum")
        return jf.solve(h, jf.prox.Box(0, 1), jnp.zeros_like(b), tol=tol).x

    @jax.jit
    def bare(b: Any, steps: Any) -> Any:
        return bare_fista(lambda x: blur(blur(x) - b), clipped(0, 1), jnp.zeros_like(b), 1.0, steps)

    allowed, on_device = f(bare(b, 4000)) + 1e-5 * f(0 * b), jnp.asarray(b)
    accurate, tolerances = lambda x: f(x) <= allowed, list(np.geomspace(3, 1e-4, 91))
    entrants = {
        OURS: tuned([functools.partial(ours, on_device)], accurate, tolerances),
        BARE: tuned([functools.partial(bare, on_device)], accurate, STEPS),
    }
    yield from race("deblurring 384 × 512", entrants)


@seeded
def small_batch(data: Path, seed: int) -> Iterator[Row]:
    """Non-negative least squares, every member to within 1e-6·f(0) of its least f."""
    random = np.random.default_rng(seed)
    A, b = random.standard_normal((4096, 24, 12)), random.standard_normal((4096, 24))
    f = lambda x: np.sum((np.einsum("kij,kj->ki", A, x) - b) ** 2, axis=1)
    least = f(np.array([scipy.optimize.nnls(*member)[0] for member in zip(A, b, strict=True)]))
    accurate = lambda x: np.all(f(x) <= least + 1e-6 * np.sum(b**2, axis=1))

    def ours(A: Any, b: Any, _: Any, tol: Any) -> Any:
        h = jf.smooth.LeastSquares(A, b, reduction="sum")
        return jf.solve(h, jf.prox.NonNegative(), tol=tol).x

    def bare(A: Any, b: Any, step: Any, steps: Any) -> Any:
        return bare_fista(lambda x: (A @ x - b) @ A, clipped(0, None), jnp.zeros(12), step, steps)

    arrays = jax.device_put((A, b, np.linalg.norm(A, 2, axis=(1, 2)) ** -2))
    batched = lambda fn: [functools.partial(jax.jit(jax.vmap(fn, (0, 0, 0, None))), *arrays)]
    entrants = {OURS: tuned(batched(ours), accurate), BARE: tuned(batched(bare), accurate, STEPS)}
    yield from race("4,096 non-negative least squares", entrants)
