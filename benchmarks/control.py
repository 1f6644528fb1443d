"""MPC beside DAQP and OSQP. Accurate means every input within 1e-5 of Clarabel's."""

import contextlib
import functools
import io
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import clarabel
import daqp
import jax
import jax.numpy as jnp
import numpy as np
import osqp
import scipy.sparse as sp
from harness import OURS, Entrant, Row, race, seeded, tuned

import jaxfista as jf

HORIZON, STATES, STEPS, ACCURACY = 30, 256, 20, 1e-5


class Program(NamedTuple):
    """A QP whose first variables are the inputs, and whose q and bounds are affine in x0."""

    P: Any
    q: Any
    q_slope: Any
    A: Any
    lower: Any
    upper: Any
    shift: Any

    def at(self, x0: Any) -> tuple[Any, Any, Any]:
        return (
            self.q + self.q_slope @ x0,
            self.lower + self.shift @ x0,
            self.upper + self.shift @ x0,
        )


def uncondensed(plant: Any, horizon: int, state_bounds: bool) -> Program:
    """The variables are the inputs and then the states; the dynamics are equalities."""
    (n, m), steps = plant["B"].shape, sp.eye(horizon)
    on_states = sp.block_diag([plant["Q"]] * (horizon - 1) + [plant["QN"]])
    on_inputs, changes = sp.kron(steps, plant["R"]), steps - sp.eye(horizon, k=-1)
    rates = sp.kron(changes.T @ changes, plant.get("Rdu", np.zeros((m, m))))
    q = -np.r_[on_inputs @ np.tile(plant["ur"], horizon), on_states @ np.tile(plant["xr"], horizon)]
    dynamics = sp.hstack(
        [
            -sp.kron(steps, plant["B"]),
            sp.eye(horizon * n) - sp.kron(sp.eye(horizon, k=-1), plant["A"]),
        ]
    )
    A = sp.vstack([dynamics, sp.eye(horizon * (m + n * state_bounds), len(q))])
    lower, upper = (
        np.r_[
            np.zeros(horizon * n),
            np.tile(plant[f"u{end}"], horizon),
            np.tile(plant[f"x{end}"], horizon * state_bounds),
        ]
        for end in ("min", "max")
    )
    shift = np.vstack([plant["A"], np.zeros((A.shape[0] - n, n))])
    P = sp.block_diag([on_inputs + rates, on_states])
    return Program(P.toarray(), q, np.zeros((len(q), n)), A.toarray(), lower, upper, shift)


def condensed(full: Program, inputs: int) -> Program:
    """Eliminate the states."""
    count = len(full.q) - inputs
    solve = functools.partial(np.linalg.solve, full.A[:count, inputs:])
    by_input = np.vstack([np.eye(inputs), -solve(full.A[:count, :inputs])])
    by_start = np.vstack([np.zeros_like(full.q_slope[:inputs]), solve(full.shift[:count])])
    P, rows = by_input.T @ full.P, full.A[count:]
    return Program(
        P @ by_input,
        by_input.T @ full.q,
        P @ by_start,
        rows @ by_input,
        full.lower[count:],
        full.upper[count:],
        -rows @ by_start,
    )


def with_clarabel(program: Program, x0: Any) -> Any:
    """Return the solution, or None if there is none."""
    q, lower, upper = program.at(x0)
    equal = lower == upper
    above, below = ~equal & np.isfinite(lower), ~equal & np.isfinite(upper)
    rows = sp.csr_matrix(program.A)
    A = sp.vstack([rows[equal], rows[below], -rows[above]], "csc")
    cones = [
        clarabel.ZeroConeT(int(equal.sum())),
        clarabel.NonnegativeConeT(int(above.sum() + below.sum())),
    ]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    P, b = (
        sp.triu(sp.csc_matrix(program.P), format="csc"),
        np.r_[upper[equal], upper[below], -lower[above]],
    )
    # At 1e-10 its inputs can be 1e-5 off on an unstable plant, and at 1e-12 it can get stuck.
    for tol in (1e-12, 1e-11, 1e-10):
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
        result = clarabel.DefaultSolver(P, q, A, b, cones, settings).solve()
        if "Solved" in str(result.status):
            return np.array(result.x)
    return None


def with_osqp(program: Program, starts: Any, polish: bool, warm: bool) -> Any:
    solver, data = osqp.OSQP(), [program.at(x0) for x0 in starts]
    P, A = sp.csc_matrix(np.triu(program.P)), sp.csc_matrix(program.A)
    options = {
        "polishing": polish,
        "warm_starting": warm,
        "check_termination": 10,
        "max_iter": 10**5,
    }
    solver.setup(P, data[0][0], A, *data[0][1:], verbose=False, **options)

    def run(tol: float) -> Any:
        solver.update_settings(eps_abs=tol, eps_rel=tol)
        solutions = []
        with contextlib.redirect_stdout(io.StringIO()):  # The polish prints even when told not to.
            for q, lower, upper in data:
                solver.update(q=q, l=lower, u=upper)
                solutions.append(solver.solve(raise_error=False).x.copy())
        return solutions

    return run


def with_daqp(program: Program, starts: Any, warm: bool) -> Any:
    """Set it up once, with a leading identity in A as simple bounds, and update what changes."""
    solver, size, data = daqp.Model(), len(program.q), [program.at(x0) for x0 in starts]
    simple = size * np.array_equal(program.A[:size], np.eye(size))
    fixed = {} if warm else {"sense": np.zeros(len(program.A), np.intc)}
    P, A = np.ascontiguousarray(program.P), np.ascontiguousarray(program.A[simple:])
    solver.setup(P, data[0][0], A, data[0][2], data[0][1])
    changes = [
        {"f": q, **fixed} | ({"blower": lower, "bupper": upper} if program.shift.any() else {})
        for q, lower, upper in data
    ]

    def run(tol: float) -> Any:
        solver.settings, solutions = {"primal_tol": tol}, []
        for change in changes:
            solver.update(**change)
            solutions.append(solver.solve()[0].copy())
        return solutions

    return run


def daqp_at_its_best(program: Program, starts: Any, accurate: Any) -> Entrant:
    return tuned([with_daqp(program, starts, warm) for warm in (False, True)], accurate)


def ours(plant: Any, horizon: int, state_bounds: bool) -> jf.mpc.Problem:
    return jf.mpc.linear(
        *(plant[name] for name in "ABQR"),
        horizon,
        terminal=plant["QN"],
        u_bounds=(plant["umin"], plant["umax"]),
        x_bounds=(plant["xmin"], plant["xmax"]) if state_bounds else None,
        rate_weight=plant.get("Rdu"),
    )


def matches(expected: Any, solutions: Any) -> bool:
    got = np.asarray(solutions).reshape(len(expected), -1)[:, : expected.shape[1]]
    return bool(np.abs(got - expected).max() <= ACCURACY)


def _osqp_at_its_best(
    full: Program, inputs: int, starts: Any, accurate: Any, warm: bool
) -> Entrant:
    forms = full, condensed(full, inputs)
    setups = (with_osqp(form, starts, polish, warm) for form in forms for polish in (False, True))
    return tuned(setups, accurate)


def _masses(data: Path) -> tuple[Any, int, Any]:
    """Return the plant, the number of inputs in a plan, and our solver with its references."""
    plant = dict(np.load(data / "mpc" / "oscillating_masses.npz"))
    solve = functools.partial(jf.mpc.solve, x_ref=plant["xr"], u_ref=plant["ur"])
    return plant, HORIZON * plant["B"].shape[1], solve


@seeded
def batch(data: Path, seed: int) -> Iterator[Row]:
    plant, inputs, solve = _masses(data)
    batched = jax.jit(jax.vmap(lambda p, x0, tol: solve(p, x0, tol=tol).inputs, (None, 0, None)))
    for state_bounds in (False, True):
        full, problem = (form(plant, HORIZON, state_bounds) for form in (uncondensed, ours))
        drawn = np.random.default_rng(seed).uniform(-0.25, 0.25, (4 * STATES, len(plant["x0"])))
        solved = ((x0, z[:inputs]) for x0 in drawn if (z := with_clarabel(full, x0)) is not None)
        starts, expected = map(np.array, zip(*itertools.islice(solved, STATES), strict=True))
        accurate = functools.partial(matches, expected)
        entrants = {
            OURS: tuned([functools.partial(batched, problem, jnp.asarray(starts))], accurate),
            "DAQP": daqp_at_its_best(condensed(full, inputs), starts, accurate),
            "OSQP": _osqp_at_its_best(full, inputs, starts, accurate, warm=False),
        }
        bounds = "state bounds too" if state_bounds else "input bounds"
        yield from race(f"{STATES} MPC states, {bounds}", entrants)


def latency(data: Path) -> Iterator[Row]:
    """A closed loop's first steps, warm-started: inside `lax.scan`, and as one call each."""
    plant, inputs, solve = _masses(data)

    @jax.jit
    def step(problem: jf.mpc.Problem, x0: Any, warm: Any, tol: float) -> Any:
        return solve(problem, x0, warm=warm, tol=tol)

    @jax.jit
    def scanned(problem: jf.mpc.Problem, starts: Any, plan: Any, tol: float) -> Any:
        advance = lambda last, x0: (new := step(problem, x0, last, tol), new.inputs)
        return jax.lax.scan(advance, plan, jnp.asarray(starts))[1]

    def called(problem: jf.mpc.Problem, starts: Any, plan: Any, tol: float) -> Any:
        return [np.asarray((plan := step(problem, x0, plan, tol)).inputs) for x0 in starts]

    for state_bounds in (False, True):
        full, problem = (form(plant, HORIZON, state_bounds) for form in (uncondensed, ours))
        x0, starts, expected = plant["x0"], [], []
        for _ in range(STEPS):
            starts.append(x0)
            expected.append(with_clarabel(full, x0)[:inputs])
            x0 = plant["A"] @ x0 + plant["B"] @ expected[-1][: len(plant["ur"])]
        accurate = functools.partial(matches, np.array(expected))
        first = problem, np.array(starts), solve(problem, starts[0])
        peers = {
            "DAQP": daqp_at_its_best(condensed(full, inputs), starts, accurate),
            "OSQP": _osqp_at_its_best(full, inputs, starts, accurate, warm=True),
        }
        bounds = "state bounds too" if state_bounds else "input bounds"
        for how, run in {"in a scan": scanned, "from Python": called}.items():
            entrants = {OURS: tuned([functools.partial(run, *first)], accurate), **peers}
            for row in race(f"one warm MPC step {how}, {bounds}", entrants):
                yield row._replace(ours=row.ours / STEPS, theirs=row.theirs / STEPS)
