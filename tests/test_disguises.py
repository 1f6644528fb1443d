"""Converged means near the minimiser, whatever the loss, the penalty and the disguise.

Each kind of problem compiles, so `--cases` sets both how many kinds are drawn and how many of each.
"""

import math
import random

import constrained
import disguises
import numpy as np
import pytest
from common import quietly, status_of
from disguises import COUPLED, FORMS, LOSSES, PENALTIES, Kind

import jaxfista as jf
from jaxfista import Status

pytestmark = pytest.mark.x64
PROMISE = {"float32": 1e-2, "float64": 1e-5}
CONDITION = {"float32": 1e6, "float64": 1e9}  # up to which the dtype can keep that promise
TALL, WIDE = [(90, 6), (150, 30), (400, 72)], [(24, 48), (20, 513)]
NEED_ROWS = ["none", "NonNegative", "Box", "AffineSet"]  # Without, the minimiser is not unique.


def is_possible(kind):
    matrix = kind.loss == "Multinomial" or kind.penalty == "Nuclear"
    if kind.shape in WIDE and kind.penalty in NEED_ROWS:
        return False
    if kind.shape[1] > 50 and (matrix or kind.penalty == "TotalVariation"):
        return False  # The reference would take too long.
    if kind.shape[1] > 100 and kind.penalty not in ("L1", "elastic", "GroupL2"):
        return False
    if kind.loss == "Multinomial" and kind.penalty not in ("ridge", "elastic", "Nuclear"):
        return False
    if kind.form == "pytree" and kind.penalty in (*COUPLED[:3], "AffineSet", "Nuclear", "Custom"):
        return False
    if kind.form == "quadratic" and (kind.loss != "LeastSquares" or matrix or kind.shape in WIDE):
        return False  # Rounding could make a singular matrix indefinite.
    if kind.form == "intercept" and kind.loss in ("Cox", "Multinomial"):
        return False
    return not (matrix and kind.loss == "Cox")


def kinds(count, seed=0):
    """Take the losses, penalties and forms in turn, so that a few kinds cover them all."""
    chance, found = random.Random(seed), []
    while len(found) < count:
        options = [[*LOSSES], PENALTIES, FORMS]
        wanted = [own[len(found) % len(own)] for own in options]
        for attempt in range(1000):
            names = [
                w if attempt < 20 * (3 - i) else chance.choice(own)
                for i, (w, own) in enumerate(zip(wanted, options, strict=True))
            ]
            dtype = chance.choice(["float32", "float32", "float64"])
            if is_possible(kind := Kind(*names, chance.choice(TALL + WIDE), dtype)):
                found.append(kind)
                break
    return found


def pytest_generate_tests(metafunc):
    if "kind" in metafunc.fixturenames:
        cases = metafunc.config.getoption("--cases")
        drawn = kinds(round(1.2 * math.sqrt(cases)))
        metafunc.parametrize("kind", drawn, ids=["-".join(map(str, kind)) for kind in drawn])
        metafunc.parametrize("count", [math.ceil(cases / 2 / len(drawn))], ids=[""])


def generator(kind, seed):
    return np.random.default_rng([seed, *"".join(map(str, kind)).encode()])


def outcome(kind, seed):
    """Return the solution, and the answer if the reference finds one."""
    problem = disguises.drawn(generator(kind, seed), kind)
    sol = quietly(jf.solve, problem.h, problem.penalty, problem.x0)
    x = np.float64(disguises.joined(sol.x)).ravel()
    with np.errstate(all="ignore"):
        slope = problem.gradient(problem.prox(np.zeros_like(x), np.full_like(x, 1e-200)))
        if not np.abs(slope).max() < np.finfo(kind.dtype).max:  # at the projected start
            assert status_of(sol) == Status.NON_FINITE
            return sol, x, None
        return sol, x, disguises.minimiser(problem, np.nan_to_num(x))


@pytest.mark.slow
def test_converged_means_near_the_minimiser(kind, count, record_property):
    converged = []
    for seed in range(count):
        sol, x, answer = outcome(kind, seed)
        if answer is None or answer.condition > CONDITION[kind.dtype]:
            continue
        assert status_of(sol) in (Status.CONVERGED, Status.STALLED, Status.MAX_ITER), seed
        converged.append(bool(sol.converged))
        record_property(f"disguised problems, {kind.dtype}", converged[-1])
        if sol.converged:
            assert answer.distance(x) <= PROMISE[kind.dtype], seed
    assert len(converged) >= count / 3 and np.mean(converged) >= 0.8


@pytest.mark.slow
@pytest.mark.parametrize("seed", [9, 11])
def test_a_faint_slope_is_followed_to_its_kink_where_the_values_show_no_fall(seed):
    kind = Kind("Logistic", "Custom", "plus a constant", (400, 72), "float32")
    sol, x, answer = outcome(kind, seed)
    assert sol.converged and answer.distance(x) <= PROMISE["float32"]


@pytest.mark.slow
def test_a_hessian_that_is_all_rounding_proves_nothing():
    sol, x, answer = outcome(Kind("Cox", "Box", "operator", (150, 30), "float32"), 24)
    assert answer.distance(x) <= PROMISE["float32"] * (1 if sol.converged else 10)


@pytest.mark.slow
def test_a_newton_model_that_rounding_leaves_indefinite_is_not_followed():
    kind = Kind("Multinomial", "ridge", "plus a constant", (24, 48), "float32")
    problem = disguises.drawn(generator(kind, 21), kind)
    sol = quietly(jf.solve, problem.h, problem.penalty, problem.x0)
    assert sol.value < problem.h(problem.x0)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", PROMISE)
@pytest.mark.parametrize("family", constrained.FAMILIES)
def test_so_it_does_with_kinks_and_constraints(family, dtype, request, record_property):
    converged, count = [], math.ceil(request.config.getoption("--cases") / 40)
    for seed in range(count):
        problem = family(constrained.Draw(np.random.default_rng([seed, 1]), (120, 6), dtype))
        if problem.condition > CONDITION[dtype]:
            continue
        sol = problem.solve(*problem.data)
        assert status_of(sol) in (Status.CONVERGED, Status.STALLED, Status.MAX_ITER), seed
        converged.append(status_of(sol) == Status.CONVERGED)
        record_property(f"disguised kinks and constraints, {dtype}", converged[-1])
        if converged[-1]:
            assert problem.distance(np.float64(sol.x)) <= PROMISE[dtype], seed
    assert len(converged) >= count / 3 and np.mean(converged) >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("family", ["bounded", "logistic", "fused", "groups", "program", "plan"])
def test_at_and_beyond_the_condition_of_float32_it_is_right_or_stalls(family):
    statuses = []
    for seed in range(120):
        draw = constrained.Draw(np.random.default_rng([seed, 1]), (120, 6), "float32")
        if np.linalg.cond(draw.X / draw.scales[None]) ** 2 < CONDITION["float32"] / 100:
            continue
        if (problem := getattr(constrained, family)(draw)).x is not None:
            sol = problem.solve(*problem.data)
            statuses.append(status_of(sol))
            if statuses[-1] == Status.CONVERGED:
                assert problem.distance(np.float64(sol.x)) <= PROMISE["float32"], seed
    assert statuses.count(Status.CONVERGED) >= 5 and statuses.count(Status.STALLED) >= 5
