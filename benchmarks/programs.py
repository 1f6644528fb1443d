"""QPs beside DAQP, PIQP and qpax. Accurate means every entry of x within 1e-5 of Clarabel's."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import control
import daqp
import jax
import jax.numpy as jnp
import numpy as np
import piqp
import qpax
from harness import OURS, TOLERANCES, Entrant, Row, race, seeded, tuned

import jaxfista as jf

MEMBERS, VARIABLES, ROWS = 256, 20, 30
NAMES = "P", "q", "A", "lower", "upper"


def drawn(*seed: int) -> tuple[Any, ...]:
    random = np.random.default_rng(seed)
    root, A = (random.standard_normal((rows, VARIABLES)) for rows in (VARIABLES, ROWS))
    P = root.T @ root / VARIABLES + 0.1 * np.eye(VARIABLES)
    return P, random.standard_normal(VARIABLES), A, *np.outer([-1, 1], 0.5 + random.random(ROWS))


def _fixed(P: Any, q: Any, A: Any, lower: Any, upper: Any) -> control.Program:
    return control.Program(P, q, np.zeros((len(q), 1)), A, lower, upper, np.zeros((len(A), 1)))


def _accuracy(programs: list[Any]) -> Any:
    expected = [control.with_clarabel(_fixed(*program), np.zeros(1)) for program in programs]
    return functools.partial(control.matches, np.array(expected))


def with_daqp(programs: list[Any], tol: float) -> Any:
    return [
        daqp.solve(P, q, A, upper, lower, 5 * (lower == upper).astype(np.intc), primal_tol=tol)[0]
        for P, q, A, lower, upper in programs
    ]


def with_piqp(program: Any) -> Any:
    P, q, A, lower, upper = program
    equal = lower == upper
    parts = P, q, A[equal], lower[equal], A[~equal], lower[~equal], upper[~equal]
    data = [*map(np.asfortranarray, parts)]

    def run(tol: float) -> Any:
        solver = piqp.DenseSolver()
        for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
            setattr(solver.settings, name, tol)
        solver.setup(*data)
        solver.solve()
        return solver.result.x.copy()

    return run


def with_qpax(P: Any, q: Any, A: Any, lower: Any, upper: Any, tol: float) -> Any:
    rows = jnp.zeros((0, len(q))), jnp.zeros(0), jnp.vstack([A, -A]), jnp.hstack([upper, -lower])
    return qpax.solve_qp_primal(P, q, *rows, solver_tol=tol)


def ours(P: Any, q: Any, A: Any, lower: Any, upper: Any, tol: float | None) -> Any:
    return jf.qp.solve(P, q, A, lower, upper, tol=tol).x


def _sharing(seed: int) -> tuple[tuple[Any, ...], Any]:
    """Return a program with a row of q for each member, and the test of their solutions."""
    (P, _, A, lower, upper), qs = drawn(seed, 0), [drawn(seed, k)[1] for k in range(MEMBERS)]
    return (P, np.stack(qs), A, lower, upper), _accuracy([(P, q, A, lower, upper) for q in qs])


@seeded
def batches(data: Path, seed: int) -> Iterator[Row]:
    arrays, accurate = _sharing(seed)
    P, qs, A, lower, upper = arrays
    family = _fixed(P, 0 * P[0], A, lower, upper)._replace(
        q_slope=np.eye(VARIABLES), shift=np.zeros_like(A)
    )
    layer = jax.jit(jax.vmap(ours, (None, 0, *4 * [None])))
    entrants = {
        OURS: tuned([functools.partial(layer, *jax.device_put(arrays))], accurate),
        "DAQP": control.daqp_at_its_best(family, qs, accurate),
    }
    yield from race(f"{MEMBERS} QPs that share P and A", entrants)

    own = [drawn(seed, member) for member in range(MEMBERS)]
    stacked = jax.device_put([*map(np.stack, zip(*own, strict=True))])
    accurate, separate = _accuracy(own), jax.jit(jax.vmap(ours, (*5 * [0], None)))
    entrants = {
        OURS: tuned([functools.partial(separate, *stacked)], accurate),
        "DAQP": tuned([functools.partial(with_daqp, own)], accurate),
    }
    yield from race(f"{MEMBERS} QPs, each with its own P and A", entrants)


@functools.cache
def _gradient(solve: Any, tol: float | None) -> Any:
    def loss(arrays: Any) -> Any:
        x = jax.vmap(lambda q: solve(arrays[0], q, *arrays[2:], tol))(arrays[1])
        return jnp.sum(x**2), x

    return jax.jit(jax.grad(loss, has_aux=True))


@seeded
def gradients(data: Path, seed: int) -> list[Row]:
    arrays, accurate = _sharing(seed)
    arrays = jax.device_put(arrays)
    call = functools.partial(_gradient(ours, None), arrays)
    entrants = {
        OURS: Entrant([call], accurate(call()[1])),
        "qpax": tuned(
            [lambda tol: _gradient(with_qpax, tol)(arrays)],
            lambda result: accurate(result[1]),
            TOLERANCES[16:48:4],  # It compiles for each.
        ),
    }
    return race(f"{MEMBERS} QPs that share P and A, with the gradient in all five arrays", entrants)


def singles(data: Path) -> Iterator[Row]:
    for name in ("HS118", "DUAL1", "QPCBLEND"):
        program = [np.load(data / "qp" / f"{name}.npz")[key] for key in NAMES]
        accurate = _accuracy([program])
        entrants = {
            OURS: tuned([functools.partial(jax.jit(ours), *jax.device_put(program))], accurate),
            "DAQP": tuned([functools.partial(with_daqp, [program])], accurate),
            "PIQP": tuned([with_piqp(program)], accurate),
        }
        yield from race(f"the QP {name}", entrants)
