"""Problems that no shortcut knows, beside FISTA as a user would write it."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from harness import OURS, Row, race, seeded, tuned
from loops import BARE, STEPS, bare_fista, clipped
from sklearn.datasets import load_sample_image

import jaxfista as jf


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
