"""Timing at equal accuracy."""

import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

# Solvers mean different things by a tolerance, so each gets the loosest that is accurate enough.
TOLERANCES = [float(tol) for tol in 10 ** -np.arange(1, 12.5, 0.25)]
PATIENCE = 20  # seconds after which a solver that is still not accurate is given up


class Row(NamedTuple):
    """One comparison. The ratio is `theirs` over `ours`, so more is better."""

    work: str
    peer: str
    ours: float
    theirs: float
    target: float | None = None

    @property
    def ratio(self) -> float:
        return self.theirs / self.ours

    def __str__(self) -> str:
        verdict = ""
        if self.target is not None and np.isfinite(self.theirs):
            verdict = f"{self.target:.2g}×, " + (
                "met" if self.ratio >= self.target else "**missed**"
            )
        times = " | ".join(_milliseconds(seconds) for seconds in (self.ours, self.theirs))
        ratio = f"{self.ratio:.3g}×" if np.isfinite(self.ratio) else ""
        return f"| {self.work} | {self.peer} | {times} | {ratio} | {verdict} |"


HEADER = "| work | beside | jaxfista, ms | theirs, ms | ratio | target |\n|---|---|--:|--:|--:|---|"


def _milliseconds(seconds: float) -> str:
    if np.isnan(seconds):
        return ""
    return "not accurate" if np.isinf(seconds) else f"{float(f'{seconds * 1e3:.3g}'):g}"


def once(run: Callable[[], Any]) -> float:
    """Return the seconds that one call takes."""
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def seconds(run: Callable[[], Any]) -> float:
    """Return the least time of a warmed-up call, over about a second of repeats."""
    time.sleep(0.2)  # Let the last solver's threads go idle.
    first = once(run)
    return min([first, *(once(run) for _ in range(int(min(1 / first, 100)) or int(first < 3)))])


def loosest(
    run: Callable[[float], Any],
    accurate: Callable[[Any], bool],
    tolerances: list[float] = TOLERANCES,
) -> float | None:
    """Find the loosest tolerance that is accurate enough: by decades, then back by single steps."""
    run(tolerances[0])  # Compiling is not held against it.
    start = time.perf_counter()
    for i in range(0, len(tolerances), 4):
        if accurate(run(tolerances[i])):
            between = dict.fromkeys(tolerances[max(i - 3, 0) : i])
            nearer = (tol for tol in between if accurate(run(tol)))
            return next(nearer, tolerances[i])
        if time.perf_counter() - start > PATIENCE:
            break
    return None


def fastest(
    setups: Iterable[Callable[[float], Any]],
    accurate: Callable[[Any], bool],
    tolerances: list[float] = TOLERANCES,
) -> float:
    """Return the time of the best of a solver's set-ups, or infinity if none is accurate."""
    times = [np.inf]
    for run in setups:
        tol = loosest(run, accurate, tolerances)
        if tol is not None:
            times.append(seconds(lambda run=run, tol=tol: run(tol)))
    return min(times)
