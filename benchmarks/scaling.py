"""How time and memory grow with ten times the rows, the columns or the batch."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from harness import seconds

import jaxfista as jf

HEADER = (
    "| ten times the | from | time per iteration | peak memory | target |\n|---|---|--:|--:|---|"
)
# Rows, columns and batch, large enough that arithmetic outweighs overhead.
GROWN = {
    "rows": ((1000, 1000, 1), 0),
    "columns": ((1000, 1000, 1), 1),
    "batch": ((600, 800, 32), 2),
}


def measure(height: int, width: int, batch: int) -> tuple[float, int]:
    random = np.random.default_rng(0)
    A, B = jax.device_put(
        (random.standard_normal((height, width)), random.standard_normal((batch, height)))
    )

    def solve(A: Any, B: Any, max_iter: int) -> jf.Solution:
        # A ridge of a small weight, so that every column takes part in every iteration.
        def one(b: Any) -> jf.Solution:
            return jf.solve(
                jf.smooth.LeastSquares(A, b), jf.prox.SquaredL2(1e-6), tol=0.0, max_iter=max_iter
            )

        return jax.vmap(one)(B) if batch > 1 else one(B[0])

    with warnings.catch_warnings(action="ignore"):
        run = jax.jit(solve).lower(A, B, 1).compile()
    (few, short), (many, long) = (
        (int(np.max(sol.iterations + sol.restarts)), seconds(lambda limit=limit: run(A, B, limit)))
        for limit in (2, 32)
        for sol in [run(A, B, limit)]
    )
    memory = run.memory_analysis()
    peak = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    return (long - short) / (many - few), peak


def growth(data: Path) -> Iterator[str]:
    for name, (sizes, axis) in GROWN.items():
        larger = [size * 10 if i == axis else size for i, size in enumerate(sizes)]
        time, memory = np.divide(measure(*larger), measure(*sizes))
        verdict = "met" if max(time, memory) <= 12 else "**missed**"
        start = f"{sizes[0]} × {sizes[1]}, batch {sizes[2]}"
        yield f"| {name} | {start} | {time:.1f}× | {memory:.1f}× | 12×, {verdict} |"
