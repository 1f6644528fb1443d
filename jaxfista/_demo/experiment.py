"""The paper's experiment: five restart schemes on three families of weighted Lasso problems."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxfista import algorithms, metric, plot, prox, restart, smooth
from jaxfista._api.solve import solve
from jaxfista._base.solution import Solution

# Rows, columns and the largest weight α.
TESTS = {1: (600, 800, 0.01), 2: (600, 800, 0.003), 3: (300, 400, 0.01)}
SCHEMES: dict[str, Callable[[Array], restart.Scheme]] = {
    "LCR": lambda f_star: restart.LCR(),
    "none": lambda f_star: restart.Never(),
    "function": lambda f_star: restart.Function(),
    "gradient": lambda f_star: restart.Gradient(),
    "optimal value": restart.OptimalValue,
}
STATISTICS: dict[str, Callable[..., Any]] = {
    "mean": np.mean,
    "median": np.median,
    "max": np.max,
    "min": np.min,
}
# The paper's iteration counts: a row for each statistic, a column for each scheme.
PUBLISHED: dict[int, list[list[float]]] = {
    1: [
        [670.6, 8207.2, 1648.7, 687.5, 1569.5],
        [676, 8241, 1608.5, 666.5, 1571],
        [783, 10109, 2156, 930, 2053],
        [570, 6737, 1192, 567, 917],
    ],
    2: [
        [1683.7, 34116.4, 7743.3, 1606.7, 4601.9],
        [1659, 33127.5, 7242, 1594, 4503],
        [2162, 51201, 14080, 2201, 7266],
        [1406, 24539, 3894, 1306, 2499],
    ],
    3: [
        [705.9, 8379.5, 1786.3, 686, 1709.4],
        [704.5, 8135.5, 1773, 680.5, 1703],
        [873, 12055, 3218, 892, 2512],
        [547, 5943, 987, 529, 1042],
    ],
}
# Each problem has its own matrix, and a larger batch of them would not stay in a CPU's cache.
BATCH = 2


class Outcome(NamedTuple):
    """The results of one test."""

    iterations: dict[str, list[int]]  # for each scheme, over the problems
    failures: int
    first: dict[str, Solution]  # each scheme on the first problem, with its trace
    lengths: Any  # LCR's n_j on that problem


def draw_problem(test: int, seed: int, index: int) -> tuple[Any, Any, Any]:
    """Return A, b and the weights of one problem."""
    height, width, alpha = TESTS[test]
    random = np.random.default_rng([seed, test, index])
    A = random.standard_normal((height, width)) * (random.random((height, width)) < 0.1)
    return A, random.standard_normal(height), random.uniform(0, alpha, width)


@jax.jit
@jax.vmap
def _reference(A: Array, b: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Return the metric, and f* and n_j from Algorithm 3."""
    h, penalty = smooth.LeastSquares(A, b), prox.L1(weights)
    R = metric.gershgorin(h)
    result = algorithms.lcr_fista(h, penalty, metric=R, tol=1e-12)
    return R, h(result.x) + penalty.value(result.x), result.lengths


@functools.partial(jax.jit, static_argnums=0)
def _solve_batch(scheme: str, *batch: Array) -> Solution:
    def one(A: Array, b: Array, weights: Array, R: Array, f_star: Array) -> Solution:
        h = smooth.LeastSquares(A, b)
        return solve(
            h, prox.L1(weights), restart=SCHEMES[scheme](f_star), metric=R, tol=1e-11, trace=True
        )

    return jax.vmap(one)(*batch)


def run_test(test: int, problems: int, seed: int, advance: Callable[[int], Any]) -> Outcome:
    """Solve `problems` problems with every scheme, calling `advance` with each number done."""
    iterations: dict[str, list[int]] = {scheme: [] for scheme in SCHEMES}
    failures, first, first_lengths = 0, {}, None
    for begin in range(0, problems, BATCH):
        indices = range(begin, min(begin + BATCH, problems))
        data = [
            np.stack(part)
            for part in zip(*(draw_problem(test, seed, i) for i in indices), strict=True)
        ]
        R, f_star, lengths = _reference(*data)
        for scheme, counts in iterations.items():
            batch = _solve_batch(scheme, *data, R, f_star)
            counts += batch.iterations.tolist()
            failures += int((~batch.converged).sum())
            if begin == 0:
                first[scheme], first_lengths = (
                    jax.tree.map(lambda leaf: np.asarray(leaf)[0], batch),
                    lengths[0],
                )
            advance(len(indices))
    return Outcome(iterations, failures, first, np.trim_zeros(np.asarray(first_lengths), "b"))


def table(test: int, outcome: Outcome) -> str:
    """Return our iteration counts beside the published ones."""
    height, width, alpha = TESTS[test]
    problems = len(outcome.iterations["LCR"])
    lines = [
        f"Test {test} (N = {height}, n = {width}, alpha = {alpha}): iterations over {problems} "
        f"problem{'s' * (problems != 1)}, and (the paper's over 100)",
        " " * 6 + "".join(f"{scheme:>19}" for scheme in SCHEMES),
    ]
    for (name, statistic), published in zip(STATISTICS.items(), PUBLISHED[test], strict=True):
        pairs = zip(outcome.iterations.values(), published, strict=True)
        lines.append(
            f"{name:6}"
            + "".join(f"{f'{statistic(ours):.1f} ({theirs})':>19}" for ours, theirs in pairs)
        )
    if outcome.failures:
        lines.append(f"{outcome.failures} of these solves did not converge.")
    return "\n".join(lines)


def figures(outcomes: dict[int, Outcome]) -> dict[int, Any]:
    """Return the paper's figures by number: one for each test, and Figure 4."""
    pyplot, drawn = plot._pyplot(), {}
    for test, outcome in outcomes.items():
        drawn[test], (whole, detail) = pyplot.subplots(
            1, 2, figsize=(10, 3.8), sharey=True, layout="constrained"
        )
        plot.convergence(outcome.first, ax=whole).set_title("Every iteration")
        plot.convergence(list(outcome.first.values()), ax=detail)
        restarted = max(
            int(result.iterations) for name, result in outcome.first.items() if name != "none"
        )
        detail.set(
            xlim=(0, 1.05 * restarted), ylabel="", title="The start, with a dot at each restart"
        )
        drawn[test].suptitle(f"Figure {test}: one problem of Test {test}")
    drawn[4], ax = pyplot.subplots(figsize=(6.4, 4), layout="constrained")
    for test, outcome in outcomes.items():
        lengths = outcome.lengths[:-1]  # The tolerance cuts the last run short.
        ax.plot(np.arange(1, len(lengths) + 1), lengths, "o-", ms=4, label=f"Test {test}")
    ax.set(
        xlabel="run $j$", ylabel="length $n_j$", title="Figure 4: the run lengths that LCR finds"
    )
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.grid(alpha=0.3)
    ax.legend()
    return drawn
