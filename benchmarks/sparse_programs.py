"""Sparse QPs beside OSQP. Accurate means every entry of x within 1e-5 of Clarabel's."""

import contextlib
import functools
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import control
import jax
import numpy as np
import osqp
import scipy.sparse as sp
from harness import OURS, Row, race, tuned

import jaxfista as jf

SCATTERED_ENTRIES = 3  # in each row


def _smoothing(size: int, random: np.random.Generator) -> tuple[Any, Any]:
    """Return the cost of a smooth fit to a noisy wave."""
    P = sp.diags_array([-1, 2.5, -1], offsets=[-1, 0, 1], shape=(size, size))
    return P.tocsc(), np.sin(np.arange(size) / 20) + random.standard_normal(size)


def banded(size: int, random: np.random.Generator) -> tuple[Any, ...]:
    """Bound the entries and their differences."""
    A = sp.vstack(
        [sp.eye_array(size), sp.eye_array(size - 1, size) - sp.eye_array(size - 1, size, k=1)]
    )
    bounds = np.r_[np.full(size, 1.5), np.full(size - 1, 0.3)]
    return *_smoothing(size, random), A.tocsc(), -bounds, bounds


def scattered(size: int, random: np.random.Generator) -> tuple[Any, ...]:
    """Bound sums of entries from anywhere."""
    rows = np.repeat(np.arange(size // 2), SCATTERED_ENTRIES)
    places = rows, random.integers(size, size=len(rows))
    A = sp.csc_array((random.standard_normal(len(rows)), places), (size // 2, size))
    return *_smoothing(size, random), A, *random.random(size // 2) * np.array([[-1], [1]])


def with_osqp(program: tuple[Any, ...], polish: bool, tol: float) -> Any:
    """Its time includes its factorisation, as ours does."""
    (P, q, A, lower, upper), solver = program, osqp.OSQP()
    options = {"eps_abs": tol, "eps_rel": tol, "polishing": polish, "max_iter": 10**5}
    matrices = sp.csc_matrix(sp.triu(P)), q, sp.csc_matrix(A)
    with contextlib.redirect_stdout(io.StringIO()):  # The polish prints even when told not to.
        solver.setup(*matrices, lower, upper, verbose=False, **options)
        return solver.solve(raise_error=False).x


def ours(program: tuple[Any, ...], tol: float) -> Any:
    """Called from Python, so that the time includes ordering the variables."""
    return jf.qp.solve(*program, tol=tol).x


def compare(data: Path) -> Iterator[Row]:
    # OSQP's factor of a scattered program fills in, and at 50,000 would take half an hour.
    for draw, sizes in ((banded, (1000, 10_000, 50_000)), (scattered, (1000, 10_000))):
        for size in sizes:
            P, q, A, lower, upper = program = draw(size, np.random.default_rng(0))
            fixed = control.Program(P, q, np.zeros((size, 1)), A, lower, upper, 0 * lower[:, None])
            expected = control.with_clarabel(fixed, np.zeros(1))
            accurate = functools.partial(control.matches, expected[None])
            theirs = [functools.partial(with_osqp, program, polish) for polish in (False, True)]
            entrants = {
                OURS: tuned([functools.partial(ours, program)], accurate),
                "OSQP": tuned(theirs, accurate),
            }
            yield from race(f"a {draw.__name__} QP of {size:,} variables", entrants)
        jax.clear_caches()
