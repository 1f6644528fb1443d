"""What the solver's tests cost: a step, and a batch of Lassos, beside FISTA with no tests."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from general import blurred_photograph
from harness import OURS, Entrant, Row, least_times, race, seeded, tuned
from loops import BARE, STEPS, bare_fista, clipped, soft

import jaxfista as jf

# Members, rows and columns.
BATCHES = (50, 300, 400), (256, 300, 400), (1000, 200, 100), (512, 64, 256), (100, 300, 1200)


def _step_times(work: str, ours: Callable, bare: Callable, *data: Any) -> Row:
    """Time a step as the difference between a long and a short run."""
    counts, data = (40, 200), jax.device_put(data)
    calls = [
        functools.partial(jax.jit(fn), *data, count) for fn in (ours, bare) for count in counts
    ]
    assert np.max(calls[1]().iterations) == counts[1], "the solve ended early"
    jax.block_until_ready([call() for call in calls])
    times = np.diff(np.reshape(least_times(calls), (2, 2)))[:, 0] / np.diff(counts)
    return Row(f"a step of {work}", BARE, *times)


@seeded
def one_step(data: Path, seed: int) -> Iterator[Row]:
    random = np.random.default_rng(seed)
    D, B = (random.standard_normal(shape, np.float32) / 8 for shape in ((64, 256), (512, 64)))

    def ours(D: Any, b: Any, steps: Any) -> Any:
        h = jf.smooth.LeastSquares(D, b, reduction="sum")
        return jf.solve(h, jf.prox.L1(0.01), tol=0.0, max_iter=steps)

    def bare(D: Any, b: Any, steps: Any) -> Any:
        return bare_fista(lambda x: (D @ x - b) @ D, soft(0.01), jnp.zeros_like(D[0]), 0.1, steps)

    codes = (jax.vmap(fn, (None, 0, None)) for fn in (ours, bare))
    yield _step_times("512 sparse codes, 64 × 256", *codes, D, B)

    blur, image = blurred_photograph(seed)

    def ours_image(b: Any, steps: Any) -> Any:
        h = jf.smooth.LeastSquares(blur, b, reduction="sum")
        return jf.solve(h, jf.prox.Box(0, 1), jnp.zeros_like(b), tol=0.0, max_iter=steps)

    def bare_image(b: Any, steps: Any) -> Any:
        return bare_fista(lambda x: blur(blur(x) - b), clipped(0, 1), jnp.zeros_like(b), 1.0, steps)

    yield _step_times("deblurring", ours_image, bare_image, image)


@seeded
def shared_matrix(data: Path, seed: int) -> Iterator[Row]:
    """At our default tolerance. The loop takes the fewest steps that come as near to optimality."""
    for dtype in ("float32", "float64"):
        for shape in BATCHES:
            yield _batch(*shape, dtype, seed)


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0, None))
def _lassos(A: Any, b: Any, weight: Any) -> Any:
    return jf.solve(jf.smooth.LeastSquares(A, b), jf.prox.L1(weight))


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0, None, None, None))
def _bare_lassos(A: Any, b: Any, weight: Any, step: Any, steps: Any) -> Any:
    gradient = lambda x: (A @ x - b) @ A / len(A)
    return bare_fista(gradient, soft(weight), jnp.zeros_like(A[0]), step, steps)


def _batch(members: int, height: int, width: int, dtype: str, seed: int) -> Row:
    random = np.random.default_rng(seed)
    A = random.standard_normal((height, width))
    truth = random.standard_normal((members, width)) * (random.random((members, width)) < 0.05)
    B = truth @ A.T + random.standard_normal((members, height))
    weight, step = 0.05 * np.abs(B @ A).max(1).mean() / height, height / np.linalg.norm(A, 2) ** 2
    A, B, weight, step = (np.asarray(a, dtype) for a in (A, B, weight, step))

    def violation(x: Any) -> float:
        slope = (np.float64(x) @ A.T - B) @ A / height
        return np.where(x == 0, np.abs(slope) - weight, np.abs(slope + weight * np.sign(x))).max()

    data = jax.device_put((A, B, weight, step))
    ours = functools.partial(_lassos, *data[:3])
    assert ours().converged.all()
    allowed, bare = violation(ours().x), functools.partial(_bare_lassos, *data)
    loop = tuned([bare], lambda x: violation(x) <= allowed, STEPS)
    work = f"{members} Lassos that share a {height} × {width} matrix, {dtype}"
    return race(work, {OURS: Entrant([ours]), BARE: loop})[0]
