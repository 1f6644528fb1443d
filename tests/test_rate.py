"""The default's proved rate, on problems whose μ and L are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import close, lasso, quietly, status_of

import jaxfista as jf
from jaxfista._driver import routes
from jaxfista._jax.node import replace
from jaxfista._methods import stretch, subproblems
from jaxfista._methods.base import Attempt, Setting, Tally, Turn
from jaxfista._methods.loop import Search, run
from jaxfista._methods.momentum import Momentum
from jaxfista._methods.safeguard import Safeguard
from jaxfista._methods.task import Goal, Observed
from jaxfista._problem.problem import prepare
from jaxfista._problem.terms import gather
from jaxfista.prox import NonNegative
from jaxfista.smooth import Logistic, Quadratic

pytestmark = pytest.mark.x64
EPSILON = 1e-7


def known(size, kappa, seed=0):
    """Return a quadratic with a unit diagonal, its minimiser over x ≥ 0, f(0) − f*, L and μ."""
    random = np.random.default_rng(seed)
    basis = np.linalg.qr(random.standard_normal((size, size)))[0]
    P = basis * np.geomspace(1, kappa, size) @ basis.T
    P /= np.sqrt(np.outer(np.diag(P), np.diag(P)))
    x = np.r_[0, 0, random.uniform(1, 2, size - 2)]
    q = np.r_[1, 1, np.zeros(size - 2)] - P @ x
    mu, *_, L = np.linalg.eigvalsh(P)
    return Quadratic(P, q), x, -(x @ P @ x / 2 + q @ x), L, mu


def block_bound(gap, L, mu):
    return 18 * np.sqrt(L / mu) * (np.log(1 + 2 * gap / EPSILON**2) + 3 * np.log(L) + 3)


@jax.jit
def one_block(h):
    """Run FISTA with a block that is due at once and has no end in sight."""
    problem, _, x, _ = prepare(*gather(h, NonNegative(), None, jf.restart.LCR(), None))
    problem = routes.in_stretches(problem, Setting())
    problem = replace(problem, metric=jnp.ones_like(x))
    search = Search.first(stretch.start(problem, problem.smooth.at(x)), Safeguard.first(1, float))
    done, zero = jnp.int32(10**8), jnp.zeros(())
    first = Attempt(x, Tally(done, jnp.int32(0), None), Observed.blank(float))
    goal = Goal(zero, zero + EPSILON, zero, 2 * done)
    return run(problem, goal, Turn(search, first), done, False)


@pytest.mark.parametrize("kappa", [1e1, 1e3, 1e5, 1e7])
def test_a_block_meets_its_bound(kappa):
    for seed in range(3):
        h, x, gap, L, mu = known(20, kappa, seed)
        end = one_block(h)
        assert end.attempt.notes.residual <= EPSILON and end.state.safeguard.is_on
        assert int(end.state.steps) <= block_bound(gap, L, mu)
        assert int(end.state.safeguard.length) < 2 * np.sqrt(5 * (np.e + 1) * L / mu)
        assert 1 <= end.state.iterate.control.scale <= 1.25 * L
        close(end.attempt.point, x, 10 * EPSILON * np.sqrt(L) / mu)


@pytest.mark.parametrize("kappa", [1e1, 1e3, 1e5, 1e7])
def test_the_default_is_even_within_the_papers_bound(kappa):
    for seed in range(3):
        h, _, gap, L, mu = known(20, kappa, seed)
        sol = jf.solve(h, NonNegative(), tol=EPSILON, max_iter=10**7, shortcuts=False)
        assert sol.converged
        assert int(sol.iterations) <= 16 * np.sqrt(L / mu) * np.log(1 + 2 * gap / EPSILON**2)


@pytest.mark.slow
def test_the_blocks_alone_meet_the_bound(monkeypatch):
    def idle(prox_step, first, t, count, most):
        return Momentum(first.x, jnp.where(count > 0, first.x, first.y))

    def solve(share):
        monkeypatch.setattr(routes, "SHARE", share)
        jax.clear_caches()
        return quietly(jf.solve, h, NonNegative(), tol=EPSILON, max_iter=10**7, shortcuts=False)

    h, _, *constants = known(20, 1e8)
    monkeypatch.setattr(stretch, "fista_steps", idle)
    guarded, alone = solve(routes.SHARE), solve(10**7)
    jax.clear_caches()
    assert guarded.converged and int(guarded.iterations) <= 4400 + 280 * block_bound(*constants)
    assert status_of(alone) == jf.Status.MAX_ITER


@pytest.mark.slow
def test_fista_gets_its_share_behind_a_slow_route(monkeypatch):
    def timid(term, start, end, curvature):
        return term.at(start.x + (end.x - start.x) / 500), jnp.ones_like(curvature)

    def solve(share):
        monkeypatch.setattr(routes, "SHARE", share)
        jax.clear_caches()
        A, b, weight = lasso(61, 9)
        return jf.solve(Logistic(A, b > 0), jf.prox.L1(weight / 4), tol=1e-10)

    monkeypatch.setattr(subproblems, "line_search", timid)
    alone, guarded = solve(10**4), solve(2)
    jax.clear_caches()
    assert int(guarded.iterations) < int(alone.iterations) / 3
    close(guarded.x, alone.x)
