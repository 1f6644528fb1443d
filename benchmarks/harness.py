"""Timing at equal accuracy."""

import functools
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

# Solvers mean different things by a tolerance, so each gets the loosest that is accurate enough.
TOLERANCES = [float(tol) for tol in 10 ** -np.arange(1, 14.25, 0.25)]
PATIENCE = 20  # seconds after which a set-up that is still not accurate is given up
_LAPS, _LAP = 4, 0.2  # how often each solver takes its turn, and for how many seconds

SEEDS = 3
OURS = "jaxfista"
HEADER = "| work | beside | jaxfista, ms | theirs, ms | ratio |\n|---|---|--:|--:|--:|"

Setup = Callable[[float], Any]  # from a tolerance to a solution


class Entrant(NamedTuple):
    """A solver's calls, one for each set-up. If not `accurate`, each is where it was given up."""

    calls: list[Callable[[], Any]]
    accurate: bool = True


class Row(NamedTuple):
    """One comparison. The ratio is `theirs` over `ours`, so more is better."""

    work: str
    peer: str
    ours: float
    theirs: float
    accurate: bool = True  # If the peer was not, its time is a lower bound.

    @property
    def ratio(self) -> float:
        return self.theirs / self.ours

    def __str__(self) -> str:
        bound = "" if self.accurate else "over "
        ours, theirs, ratio = map(_digits, (self.ours * 1e3, self.theirs * 1e3, self.ratio))
        cells = self.work, self.peer, ours, bound + theirs, f"{bound}{ratio}×"
        return f"| {' | '.join(cells)} |"


def seeded(compare: Callable[[Path, int], Iterable[Row]]) -> Callable[[Path], list[Row]]:
    """Run a generated problem on each seed, and keep of each row the one with the median ratio."""

    def group(data: Path) -> list[Row]:
        draws = [list(compare(data, seed)) for seed in range(SEEDS)]
        ranked = (sorted(rows, key=lambda row: row.ratio) for rows in zip(*draws, strict=True))
        return [rows[SEEDS // 2] for rows in ranked]

    return group


def _digits(number: float) -> str:
    return f"{float(f'{number:.3g}'):g}"


def once(call: Callable[[], Any]) -> float:
    """Return the seconds that one call takes."""
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def least_times(calls: list[Callable[[], Any]]) -> list[float]:
    """Time warmed-up calls in turns, so that a drift in the machine's speed reaches them all."""
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(_LAPS):
        for call, own in zip(calls, times, strict=True):
            if sum(own) > 3:
                continue
            time.sleep(0.15)  # Let the last solver's threads go idle.
            end = time.perf_counter() + _LAP
            while time.perf_counter() < end:
                own.append(once(call))
    return [min(own) for own in times]


def loosest(
    setup: Setup, accurate: Callable[[Any], bool], tolerances: list[float]
) -> tuple[float, bool]:
    """Return the loosest tolerance that is accurate, or else the last tried, and which it is."""
    stride, deadline = 1 + len(tolerances) // 14, None
    for i in range(0, len(tolerances), stride):
        if accurate(setup(tolerances[i])):
            skipped = tolerances[max(i - stride + 1, 0) : i]
            return next((tol for tol in skipped if accurate(setup(tol))), tolerances[i]), True
        deadline = deadline or time.perf_counter() + PATIENCE  # The first call compiled.
        if time.perf_counter() > deadline:
            break
    return tolerances[i], False


def tuned(
    setups: Iterable[Setup], accurate: Callable[[Any], bool], tolerances: list[float] = TOLERANCES
) -> Entrant:
    """Fix each set-up's tolerance, and drop those that are not accurate if any is."""
    found = [(setup, *loosest(setup, accurate, tolerances)) for setup in setups]
    best = any(passes for *_, passes in found)
    return Entrant([functools.partial(f, tol) for f, tol, passes in found if passes == best], best)


def race(work: str, entrants: Mapping[str, Entrant]) -> list[Row]:
    """Compare each peer's best set-up with ours."""
    assert entrants[OURS].accurate, f"{OURS} is not accurate on {work}"
    times = iter(least_times([call for entrant in entrants.values() for call in entrant.calls]))
    best = {name: min(next(times) for _ in entrant.calls) for name, entrant in entrants.items()}
    return [
        Row(work, name, best[OURS], best[name], entrant.accurate)
        for name, entrant in entrants.items()
        if name != OURS
    ]
