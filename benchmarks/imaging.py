"""Total variation in float32, to a relative gap of 1e-4, beside scico and scikit-image."""

import functools
import json
import os
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import images
import jax
import jax.numpy as jnp
import numpy as np
import skimage
from harness import OURS, Row, least_times, race, tuned

import jaxfista as jf

HEADER = "| denoising | peak memory, in images |\n|---|--:|"


@jax.jit
def restored(problem: images.Problem, x0: Any, tol: Any, max_iter: int = 100_000) -> Any:
    A = functools.partial(images.forward, problem, xp=jnp)
    h, penalty = (
        jf.smooth.LeastSquares(A, problem["b"], reduction="sum"),
        jf.prox.TotalVariation(problem["weight"]),
    )
    return jf.solve(h, penalty, x0, tol=tol, max_iter=max_iter)


def problems(data: Path) -> dict[str, images.Problem]:
    photograph = skimage.data.camera() / 255
    return {
        "denoising 512 × 512": images.photograph(photograph, blurred=False),
        "deblurring 512 × 512": images.photograph(photograph, blurred=True),
        "MRI from eight coils": images.scan(
            np.load(data / "imaging" / "brain_kspace.npz")["kspace"]
        ),
    }


def restoration(data: Path) -> Iterator[Row | str]:
    """SCICO_PYTHON names a Python that has scico."""
    for work, problem in problems(data).items():
        yield from _rows(work, problem)


def _rows(work: str, problem: images.Problem) -> Iterator[Row | str]:
    ours = functools.partial(restored, *jax.device_put((problem, images.start(problem))))
    target = (1 + images.GAP) * images.objective(problem, ours(0.0, 6000).x)
    accurate = lambda x: images.objective(problem, x) <= target
    entrant = tuned([lambda tol: ours(tol).x], accurate, list(np.geomspace(0.3, 1e-4, 28)))
    assert entrant.accurate and accurate(ours(None).x)
    if work.startswith("denoising"):
        chambolle = lambda steps: skimage.restoration.denoise_tv_chambolle(
            problem["b"], problem["weight"], eps=0, max_num_iter=int(steps)
        )
        peer = tuned([chambolle], accurate, list(np.geomspace(500, 8000, 13)))
        yield from race(work, {OURS: entrant, "scikit-image": peer})
    if "SCICO_PYTHON" not in os.environ:
        yield "Skipped scico: set SCICO_PYTHON."
        return
    with tempfile.TemporaryDirectory() as folder:
        np.savez(file := Path(folder, "problem.npz"), target=target, **problem)
        command = [os.environ["SCICO_PYTHON"], Path(__file__).with_name("scico_grid.py"), file]
        results = json.loads(subprocess.check_output(command))
    own, default = least_times([*entrant.calls, lambda: ours(None)])
    for peer, (theirs, parameters) in results.items():
        yield Row(work, f"{peer} at {parameters}", own, theirs, parameters is not None)
    yield Row(work, "its default tolerance", own, default)


def gradient(_: Path) -> Iterator[Row]:
    """The derivative of a denoising's error with respect to its weight, at the default `tol`."""
    clean = np.float32(skimage.data.camera()[::4, ::4] / 255)
    problem = jax.device_put(images.photograph(clean, blurred=False))

    def error(problem: images.Problem) -> Any:
        return jnp.sum((restored(problem, problem["b"], None).x - clean) ** 2)

    calls = [functools.partial(jax.jit(fn), problem) for fn in (jax.grad(error), error)]
    assert np.isfinite(calls[0]()["weight"]) and np.isfinite(calls[1]())
    yield Row("denoising 128 × 128, solve and gradient", "the solve alone", *least_times(calls))


def memory(_: Path) -> Iterator[str]:
    for side in (512, 1620):
        b = jax.ShapeDtypeStruct((side, side), np.float32)
        program = restored.lower({"b": b, "weight": 0.1}, b, None).compile().memory_analysis()
        total = (
            program.temp_size_in_bytes
            + program.argument_size_in_bytes
            + program.output_size_in_bytes
        )
        yield f"| {side} × {side} | {total / (4 * side**2):.0f} |"
