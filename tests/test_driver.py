"""The driver, its routes, and the verdicts and certificates on their own, with no solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import B_A, as_term, close, lasso, quietly, status_of, violation

import jaxfista as jf
from jaxfista import Status
from jaxfista._base.status import RUNNING
from jaxfista._base.traits import PenaltyTraits, SmoothTraits
from jaxfista._driver import routes
from jaxfista._driver.exact import ProxFormulation
from jaxfista._driver.supervisor import Headway, History, conclude, supervise
from jaxfista._methods.base import Halt, Setting
from jaxfista._multipliers.infeasibility import proves_infeasible
from jaxfista._multipliers.matrices import Explicit
from jaxfista._multipliers.program import Metrics
from jaxfista._optimality.first_order import Evidence
from jaxfista._optimality.report import Report
from jaxfista._optimality.verdict import miss_in_place
from jaxfista._problem.intercept import centre
from jaxfista._problem.problem import Limits, bind, layout_for, prepare
from jaxfista._problem.terms import fit, gather
from jaxfista._programs.program import Bounds, Program
from jaxfista._programs.ray import is_ray
from jaxfista.prox import L1, Composed, NonNegative
from jaxfista.smooth import LeastSquares, Logistic

pytestmark = pytest.mark.x64


@pytest.mark.parametrize(
    ("miss", "final", "spent", "failure", "status"),
    [
        (0.5, True, False, RUNNING, Status.CONVERGED),
        (1.0, False, True, RUNNING, Status.CONVERGED),
        (0.5, False, False, RUNNING, RUNNING),
        (1.1, True, False, RUNNING, Status.STALLED),
        (np.nan, True, False, RUNNING, Status.STALLED),
        (np.inf, True, True, RUNNING, Status.MAX_ITER),
        (0.0, True, True, Status.NON_FINITE, Status.NON_FINITE),
    ],
)
def test_only_a_point_that_passes_is_converged(miss, final, spent, failure, status):
    report = Report(jnp.asarray(miss), jnp.asarray(miss), jnp.int32(failure))
    assert conclude(report, jnp.asarray(final), jnp.asarray(spent)) == int(status)


def supervised(rounds):
    """Return the status and the aim after each round: a halt, the work, a residual and a miss."""
    history, seen = History.first(float), []
    for halt, work, residual, miss, flags in rounds:
        headway = Headway(jnp.int32(halt), jnp.int32(work), jnp.asarray(residual), **flags)
        report = Report(jnp.asarray(miss), jnp.asarray(miss), jnp.int32(RUNNING))
        history, status = supervise(history, report, headway, jnp.bool_(False))
        seen.append((int(status), float(history.strictness)))
    return seen


@pytest.mark.parametrize(
    ("flags", "stalls_at"), [({"noisy": True}, 400), ({"dithers": True}, 800), ({}, None)]
)
def test_a_level_residual_is_a_stall_only_if_it_is_noise_or_x_goes_nowhere(flags, stalls_at):
    works = [100, 200, 400, 800, 1600]
    level = supervised([(Halt.NONE, work, 1.0, 5.0, flags) for work in works])
    stalled = [work for work, (status, _) in zip(works, level, strict=True) if status != RUNNING]
    assert min(stalled, default=None) == stalls_at
    falling = supervised([(Halt.NONE, work, 1 / work, 5.0, flags) for work in works])
    assert {status for status, _ in falling} == {RUNNING}


def test_a_method_that_stops_short_is_sent_back_while_it_can_aim_lower():
    short, there = (Halt.SETTLED, 10, 1.0, 5.0), (Halt.SETTLED, 20, 0.1, 0.5)
    retried = supervised([(*short, {"above_floor": True}), (*there, {"above_floor": True})])
    assert retried == [(RUNNING, 1 / 20), (Status.CONVERGED, 1 / 20)]
    assert supervised([(*short, {})])[0][0] == Status.STALLED
    assert supervised([(*short, {"renewed": True})]) == [(RUNNING, 1.0)]


@jax.jit
def miss(A, b, weight, x):
    problem, _, x, _ = prepare(*gather(as_term(A, b), L1(weight), x, jf.restart.LCR(), None))
    return miss_in_place(problem, Evidence.at(problem.smooth, problem.smooth.at(x)), 1.0)


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_the_verdict_tells_a_solution_from_its_neighbours_in_any_units(unit):
    b = np.array([1.0, 2, 4])
    for weight, x in [(0.0, [4 / 3, 7 / 3]), (1.0, [1.0, 2]), (5.0, [0, 0.5])]:
        assert miss(unit * B_A, b, unit * weight, np.divide(x, unit)) < 1e-3
        for shift in ([1e-7, 0], [0, -1e-7], [1, 1]):
            assert miss(unit * B_A, b, unit * weight, np.add(x, shift) / unit) > 1


def test_certificates_hold_only_for_what_they_prove():
    def program(P, q, lower, upper):
        bounds = Bounds(jnp.array(lower, float), jnp.array(upper, float))
        return Program(Explicit(P * jnp.eye(2), jnp.ones((2, 2))), jnp.array(q, float), bounds)

    def infeasible(lower, dy):
        rows = program(1.0, [0, 0], [lower, -np.inf], [np.inf, 1])
        return proves_infeasible(rows, Metrics(1.0, 1.0), jnp.ones(2), jnp.array(dy), 1.0, 1e-9)

    assert infeasible(2, [-1.0, 1]) and infeasible(1.001, [-1.0, 1])
    assert not (infeasible(1, [-1.0, 1]) or infeasible(2, [-1.0, 0.9]) or infeasible(2, [1.0, -1]))

    ray = lambda P, dx: is_ray(
        program(P, [1, -1], [0, 0], [1, 1]), Metrics(1.0, 1.0), jnp.array(dx)
    )
    assert ray(0.0, [-1.0, 1])
    assert not (ray(1e-6, [-1.0, 1]) or ray(0.0, [1.0, -1]) or ray(0.0, [-1.0, 1.01]))


@pytest.mark.parametrize(
    ("term", "shape", "setting", "expected"),
    [
        (LeastSquares, (50, 200), {}, ["Fista"]),
        (LeastSquares, (50, 2000), {}, ["Subproblems", "Fista"]),
        (LeastSquares, (50, 2000), {"shortcuts": False}, ["Fista"]),
        (LeastSquares, (50, 2000), {"spread": True}, ["Fista"]),
        (LeastSquares, (50, 1000), {"batch": 99, "shares_matrix": True}, ["Fista", "Subproblems"]),
        (Logistic, (500, 20), {}, ["Subproblems", "Fista"]),
        (Logistic, (500, 200), {}, ["Fista", "Subproblems"]),
    ],
)
def test_a_program_has_one_route_and_at_most_one_fallback(term, shape, setting, expected):
    names = []

    def choose(A, b):
        problem, _, x, _ = prepare(*gather(term(A, b), L1(0.1), None, jf.restart.LCR(), None))
        problem = ProxFormulation.of(problem, x, Limits(None, jnp.int32(1))).problem
        methods = routes.for_exact_prox(problem, x, Setting(**setting))
        names.extend(type(method).__name__ for method in methods)

    jax.eval_shape(choose, np.ones(shape), np.ones(shape[0]))
    assert names == expected


def test_without_shortcuts_the_answer_is_the_same_and_no_hessian_is_formed():
    A, b, weight = lasso(30, 17)
    solve = lambda A, flag: jf.path(LeastSquares(A, b), L1(weight), [1.0], shortcuts=flag).x[0]
    plain, usual = (jax.jit(solve, static_argnums=1).lower(A, flag) for flag in (False, True))
    assert "17x17x" in usual.as_text() and "17x17x" not in plain.as_text()
    assert violation(A, b, weight, plain.compile()(A)) < 1e-10
    with pytest.raises(TypeError, match="`shortcuts`"):
        jf.solve(as_term(), shortcuts="no")


@pytest.mark.slow
def test_an_eager_call_compiles_the_fallback_only_when_it_reaches_it(compilations):
    def fit(weight):
        lines = np.abs(np.linspace(-1, 2, 60))[None] + 0.1 * np.sin(np.arange(600.0) ** 2).reshape(
            10, 60
        )
        h = LeastSquares(lambda x: x, lines, reduction="sum")
        return jf.solve(h, Composed(L1(weight), lambda x: jnp.diff(x, 3)), 0 * lines)

    jax.clear_caches()
    assert int(fit(1e-3).iterations) < 500
    first = len(compilations)
    assert status_of(fit(2e-3)) == Status.CONVERGED and len(compilations) == first
    hard = fit(30.0)
    assert int(hard.iterations) > 500 and len(compilations) == first + 1


def test_a_scheme_that_has_no_effect_warns():
    solve = lambda scheme: jf.solve(as_term(), Composed(NonNegative(), jnp.diff), restart=scheme)
    for scheme in (jf.restart.Gradient(), jf.restart.LCR(8)):
        with pytest.warns(UserWarning, match="`restart` has no effect"):
            jax.eval_shape(solve, scheme)


@pytest.mark.slow
def test_stretches_keep_to_the_limit_and_under_twice_the_steps_of_single_ones():
    A, b, weight = lasso(200, 600)
    solve = lambda **options: quietly(
        jf.solve, LeastSquares(A, b), L1(weight / 4), shortcuts=False, **options
    )
    for limit in (1, 2, 5, 12, 30):
        short = solve(max_iter=limit)
        assert (status_of(short), short.iterations) == (Status.MAX_ITER, limit)
    stretched, single = solve(), solve(trace=True, max_iter=5000)
    close(stretched.x, single.x)
    assert stretched.restarts > 2 and int(stretched.iterations) < 2 * int(single.iterations)


@pytest.mark.slow_except("Residual")
@pytest.mark.parametrize("name", ["Residual", "Function", "Gradient", "Never"])
def test_each_scheme_restarts_with_a_chosen_metric(name):
    A, b, weight = lasso(40, 60)
    h, start = LeastSquares(A, b, intercept=True), jf.smooth.Coefficients(np.zeros(60), 0.0)
    sol = jf.solve(h, L1(weight), start, restart=getattr(jf.restart, name)(), shortcuts=False)
    assert violation(A - A.mean(0), b - b.mean(), weight, sol.x.coef) < 1e-10
    assert (sol.restarts == 0) == (name == "Never")


def test_a_users_function_keeps_its_meaning():
    seen, t = np.array([[1, 0], [0, 0], [0, 1]], bool), np.array([1.0, 100, 3])
    h = lambda x, seen: jnp.sum(jnp.where(seen.max(axis=1), (x - t) ** 2, 0))
    close(jf.solve(jf.smooth.Function(h, seen), x0=0.0).x, 2)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_large_ill_conditioned_batch_converges(dtype):
    random = np.random.default_rng(0)
    A = np.cumsum(np.cumsum(random.standard_normal((100, 30)), axis=1), axis=1).astype(dtype)
    B = (A[:, 10] - A[:, 20])[None] + random.standard_normal((70, 100), dtype)
    sol = jax.vmap(lambda b: jf.solve(LeastSquares(A, b), L1(0.01)))(B)
    assert sol.converged.all()
    worst = max(violation(np.float64(A), b, 0.01, x) for b, x in zip(B, sol.x, strict=True))
    assert worst < {"float32": 1e-4, "float64": 1e-11}[dtype] * np.abs(B @ A).max() / 100


@pytest.mark.slow
def test_a_route_of_one_turn_keeps_the_status_of_bad_input():
    problem = jf.mpc.linear([[1.0]], [[1.0]], 1.0, 1.0, 2, u_bounds=(-1.0, 1.0))
    sol = quietly(jf.mpc.solve, problem, [np.nan])
    assert status_of(sol) == Status.NON_FINITE and np.isnan(sol.inputs).all()
    sol = quietly(jf.qp.solve, np.eye(65), np.full(65, np.nan), np.ones((1, 65)), None, 1.0)
    assert status_of(sol) == Status.NON_FINITE and np.isnan(sol.x).all()


def test_a_sum_has_the_traits_of_all_its_terms_even_once_it_is_centred():
    def traits(other, convex=True):
        h = as_term(intercept=True) + other
        terms, x = gather(h, None, None, jf.restart.LCR(), None, convex=convex)
        terms = fit(terms, x := jax.tree.map(jnp.asarray, x))[0]
        return bind(centre(terms, x)[0], x, layout_for(terms, x)).smooth.traits

    wavy = lambda x: jnp.sum(jnp.cos(x.coef))
    assert traits(2 * as_term(intercept=True)) == SmoothTraits(True, True, True, linear_cache=False)
    assert traits(wavy) == SmoothTraits()
    assert traits(wavy, convex=False) == SmoothTraits(taken_as_convex=False)


def test_a_penalty_has_the_traits_of_all_its_parts_however_deep():
    def traits(penalty):
        x = {"a": np.ones(2), "b": np.ones(2)}
        return prepare(*gather(None, penalty, x, jf.restart.LCR(), None))[0].penalty.traits

    ball, blind = jf.prox.L2Ball(1.0), jf.prox.Custom(lambda v, step: v)
    rotated = Composed(jf.prox.MCP(1.0), np.eye(2)[::-1], orthogonal=True)
    assert traits({"a": ball, "b": 2 * ball}) == PenaltyTraits(is_set=True)
    assert traits({"a": ball, "b": blind + jf.prox.SquaredL2(1.0)}) == PenaltyTraits(
        has_value=False
    )
    assert traits({"a": None, "b": 3 * rotated}) == PenaltyTraits(convex=False, unconstrained=True)
