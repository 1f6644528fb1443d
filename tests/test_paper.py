"""The paper's algorithms and everything that it proves of them."""

import math
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import close
from optional import needs

import jaxfista as jf
from jaxfista import __main__
from jaxfista._demo import experiment

pytestmark = pytest.mark.x64


class Known:
    """A weighted Lasso built around its minimiser, so that f* and μ are known exactly."""

    def __init__(self, seed, smallest=1e-3, size=30):
        random = np.random.default_rng(seed)
        basis = np.linalg.qr(random.standard_normal((size, size)))[0]
        self.P = basis * np.geomspace(smallest, 1, size) @ basis.T
        self.solution = random.standard_normal(size) * (random.random(size) < 0.8)
        self.w = random.uniform(0, 0.01, size)
        self.q = -self.P @ self.solution - self.w * np.where(
            self.solution, np.sign(self.solution), 0.5
        )
        self.terms = jf.smooth.Quadratic(self.P, self.q), jf.prox.L1(self.w)
        self.R = np.asarray(jf.metric.gershgorin(self.terms[0]))
        self.mu = np.linalg.eigvalsh(self.P / np.sqrt(np.outer(self.R, self.R)))[0]
        self.z, self.f_star = 3 * random.standard_normal(size), self.f(self.solution)

    def f(self, x):
        return x @ self.P @ x / 2 + self.q @ x + self.w @ np.abs(x)

    def plus(self, y):
        v = y - (self.P @ y + self.q) / self.R
        return np.sign(v) * np.maximum(np.abs(v) - self.w / self.R, 0)

    def norm(self, v):
        return math.sqrt(v @ (self.R * v))

    def lcr(self, tol):
        """Algorithm 3 in NumPy: the restart points, the n_j and the lengths that were run."""
        points, minima, lengths = [self.z], [0], []
        while self.norm(points[-1] - self.plus(points[-1])) > tol:
            x = y = self.plus(points[-1])
            t, k, f = 1, 0, [self.f(x)]
            while True:
                k, previous, x, last_t = k + 1, x, self.plus(y), t
                t = (1 + math.sqrt(1 + 4 * t * t)) / 2
                y, m = x + (last_t - 1) / t * (x - previous), k // 2 + 1
                f.append(self.f(x))
                if f[m] - f[k] <= (f[0] - f[m]) / math.e and f[k] <= f[0] and k >= minima[-1]:
                    break
            points.append(x)
            drops = -np.diff([self.f(r) for r in points[-3:]])
            doubles = len(drops) == 2 and drops[1] > drops[0] / math.e
            minima.append(2 * minima[-1] if doubles else k)
            lengths.append(k)
        return points, minima[1:], lengths


@pytest.fixture(params=[(0, 1e-2), (1, 1e-3), (2, 1e-4)], ids=str)
def known(request):
    return Known(*request.param)


def test_prox_step_inequalities(known):
    for y, x in np.random.default_rng(0).standard_normal((10, 2, 30)):
        plus, g = map(np.asarray, jf.prox_step(*known.terms, y, known.R))
        close(plus, known.plus(y), 1e-13)
        half_square = g @ (g / known.R) / 2
        assert half_square <= known.f(y) - known.f(plus)
        assert known.f(plus) - known.f(x) <= g @ (y - x) - half_square
    close(jf.prox_step(*known.terms, known.solution, known.R)[1], np.zeros(30), 1e-14)


def test_bounds_on_one_run(known):
    run = jf.solve(
        *known.terms, known.z, restart=jf.restart.Never(), metric=known.R, tol=1e-7, trace=True
    )
    k, x0 = np.arange(1, int(run.iterations) + 1), known.plus(known.z)
    f, f0 = np.asarray(run.trace.value)[: len(k)], known.f(x0)
    gap, distance = f - known.f_star, known.norm(x0 - known.solution)
    assert (gap <= 2 * distance**2 / (k + 1) ** 2).all()
    assert (np.asarray(run.trace.residual)[: len(k)] <= 4 * distance / ((k - 1) + 2)).all()
    assert (gap <= 4 * (f0 - known.f_star) / (known.mu * (k + 1) ** 2)).all()
    assert (f <= f0)[k >= math.floor(2 / math.sqrt(known.mu))].all()
    late = k >= math.floor(2 * math.sqrt((math.e + 1) / known.mu))
    assert late.any() and (gap <= (f0 - f) / math.e)[late].all()


def test_bounds_on_algorithm_3(known):
    tol = 1e-6
    result = jf.algorithms.lcr_fista(*known.terms, known.z, metric=known.R, tol=tol)
    assert result.converged
    assert int(result.lengths.max()) <= 4 * math.sqrt((math.e + 1) / known.mu)
    rounds = math.ceil(math.log(1 + 2 * (known.f(known.z) - known.f_star) / tol**2))
    assert int(result.iterations) <= 16 / math.sqrt(known.mu) * rounds

    trace = jf.solve(*known.terms, known.z, metric=known.R, tol=tol, trace=True).trace
    before = known.z
    for end in np.flatnonzero(trace.restarts) + 1:
        after = jf.algorithms.lcr_fista(
            *known.terms, known.z, metric=known.R, tol=tol, max_iter=int(end)
        ).x
        assert (
            known.norm(before - known.plus(before)) ** 2 / 2
            <= known.f(before) - known.f(after) + 1e-14
        )
        before = np.asarray(after)
    assert before is not known.z


def test_algorithm_3_matches_a_transcription_in_which_the_doubling_fires(known):
    points, minima, lengths = known.lcr(1e-4)
    assert minima != lengths
    result = jf.algorithms.lcr_fista(
        *known.terms, known.z, metric=known.R, tol=0.0, max_iter=sum(lengths)
    )
    assert result.lengths[: len(minima)].tolist() == minima
    close(result.x, points[-1], 1e-11)


SCHEMES = {
    "LCR": lambda known: jf.restart.LCR(),
    "Never": lambda known: jf.restart.Never(),
    "Function": lambda known: jf.restart.Function(),
    "Gradient": lambda known: jf.restart.Gradient(),
    "OptimalValue": lambda known: jf.restart.OptimalValue(known.f_star),
    "Periodic": lambda known: jf.restart.Periodic(round(2 * math.e / math.sqrt(known.mu))),
}


@pytest.mark.parametrize("name", SCHEMES)
def test_solve_takes_the_same_steps_as_the_listings(name):
    known = Known(3)
    options = {"metric": known.R, "tol": 1e-6, "restart": SCHEMES[name](known)}
    flat = jf.solve(*known.terms, known.z, **options)
    if name == "LCR":
        listing = jf.algorithms.lcr_fista(*known.terms, known.z, metric=known.R, tol=1e-6)
    else:
        listing = jf.algorithms.restart_fista(*known.terms, known.z, **options)
    assert (flat.iterations, flat.restarts) == (listing.iterations, listing.restarts)
    assert (flat.restarts == 0) == (name == "Never")
    close(flat.x, listing.x, 1e-12)
    close(flat.x, known.solution, 1e-2)


def test_algorithm_1_waits_for_k_min():
    known = Known(0)
    run = lambda k_min: jf.algorithms.fista(
        *known.terms, known.z, metric=known.R, exit=jf.restart.Periodic(5), k_min=k_min
    )
    assert (run(0).iterations, run(12).iterations) == (5, 12)


def test_a_small_ring_still_converges_linearly():
    known = Known(2, 1e-4)
    full, small = (
        jf.solve(*known.terms, known.z, metric=known.R, tol=1e-11, restart=jf.restart.LCR(capacity))
        for capacity in (None, 4)
    )
    assert full.iterations > 4 * 4 * full.restarts
    assert 2 * small.iterations < 3 * full.iterations


def test_a_pytree_metric_and_a_constraint():
    centre = {"a": np.array([3.0, -2.0]), "b": np.array(0.5)}
    h = lambda x: jnp.sum((x["a"] - centre["a"]) ** 2) + 5 * (x["b"] - centre["b"]) ** 2
    start, metric = jax.tree.map(np.zeros_like, centre), {"a": 2.0, "b": 10.0}
    result = jf.algorithms.lcr_fista(h, jf.prox.Box(-1, 1), start, metric=metric, tol=1e-12)
    assert result.iterations == 1
    close(np.append(result.x["a"], result.x["b"]), [1, -1, 0.5])


@pytest.mark.slow
def test_iteration_counts_are_near_the_published_ones():
    outcome = experiment.run_test(3, 4, seed=0, advance=lambda count: None)
    assert outcome.failures == 0
    published = dict(zip(experiment.SCHEMES, experiment.PUBLISHED[3][0], strict=True))
    for scheme in ("LCR", "none", "gradient"):
        assert np.mean(outcome.iterations[scheme]) == pytest.approx(published[scheme], rel=0.1)


@pytest.mark.slow
def test_the_command_prints_tables_and_draws_figures(tmp_path, capsys):
    needs("matplotlib")
    __main__._main(["--test", "3", "--problems", "2", "--out", str(tmp_path)])
    assert "(705.9)" in capsys.readouterr().out
    assert {path.name for path in tmp_path.iterdir()} == {
        "figure3.png",
        "figure4.png",
        "tables.txt",
    }


def test_the_command_names_a_missing_plotting_library(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(SystemExit):
        __main__._main(["--out", str(tmp_path)])
    assert "pip install matplotlib" in capsys.readouterr().err
