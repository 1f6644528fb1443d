"""How time and memory grow with ten times the rows, the columns or the batch."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from harness import least_times

import jaxfista as jf

HEADER = (
    "| ten times the | from | time per iteration | that of bare products | peak memory |\n"
    "|---|---|--:|--:|--:|"
)
AXES = "rows", "columns", "batch"
# The axis, the smaller shape, and how many iterations it takes to outweigh the set-up. The first
# matrix fits in a processor's cache and ten times it does not; the second is already too large.
CASES = [
    (0, (1000, 1000, 1), 100),
    (1, (1000, 1000, 1), 100),
    (0, (4000, 4000, 1), 20),
    (1, (4000, 4000, 1), 20),
    (2, (600, 800, 32), 100),
]


class Probe(NamedTuple):
    """A short solve, a longer one, and as many extra steps of nothing but products."""

    calls: list[Callable[[], Any]]
    peak: int


def _solve(A: Any, B: Any, max_iter: Any) -> jf.Solution:
    def one(b: Any) -> jf.Solution:
        # A ridge keeps every column in play, and Never keeps the solve from ending early.
        term, ridge = jf.smooth.LeastSquares(A, b), jf.prox.SquaredL2(1e-6)
        return jf.solve(term, ridge, restart=jf.restart.Never(), tol=0.0, max_iter=max_iter)

    return jax.vmap(one)(B) if len(B) > 1 else one(B[0])


@jax.jit
def _products(A: Any, B: Any, steps: Any) -> Any:
    start = B if len(B) > 1 else B[0]
    return jax.lax.fori_loop(0, steps, lambda _, z: jnp.tanh((A @ (z @ A).T).T), start)


def probe(height: int, width: int, batch: int, steps: int) -> Probe:
    random = np.random.default_rng(0)
    # A direction that all columns share keeps the problem hard at every shape.
    A = jnp.asarray(random.standard_normal((height, width)) + random.standard_normal((height, 1)))
    B = jnp.asarray(random.standard_normal((batch, height)))
    run = jax.jit(_solve).lower(A, B, 1).compile()
    solves = [functools.partial(run, A, B, limit) for limit in (10, 10 + steps)]
    assert np.all(solves[1]().iterations == 10 + steps), "the solve ended early"
    memory = run.memory_analysis()
    peak = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    # In the precision in which the solver multiplies.
    coarse = [a.astype(jnp.float32 if batch == 1 else a.dtype) for a in (A, B)]
    bare = functools.partial(_products, *coarse, steps)
    bare()
    return Probe([*solves, bare], peak)


def growth(data: Path) -> Iterator[str]:
    for axis, shape, steps in CASES:
        larger = [size * 10 if i == axis else size for i, size in enumerate(shape)]
        small, large = probe(*shape, steps), probe(*larger, steps)
        short, long, bare = np.reshape(least_times(small.calls + large.calls), (2, 3)).T
        time, products = (after / before for before, after in (long - short, bare))
        memory = large.peak / small.peak
        start = f"{shape[0]} × {shape[1]}, batch {shape[2]}"
        ratios = " | ".join(f"{ratio:.1f}×" for ratio in (time, products, memory))
        yield f"| {AXES[axis]} | {start} | {ratios} |"
