"""A good start for a penalty that is not convex: its solutions along a path of easier ones.

From x = 0 a prox step lets in every entry that looks useful at first, and such a penalty never
pushes a large entry out again. Along the path, entries compete before they grow large.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfista._base.solution import Solution, WarmStart
from jaxfista._base.status import RUNNING
from jaxfista._jax import tree, vector
from jaxfista._jax.batching import while_loop
from jaxfista._jax.node import replace
from jaxfista._jax.sharding import varying_like
from jaxfista._methods.base import Tally
from jaxfista._optimality.verdict import Face
from jaxfista._problem.problem import Limits, ProxProblem
from jaxfista.prox._base import ContinuationStage
from jaxfista.smooth._curvature import diagonal, evened

_STAGES = 8  # Each costs a verdict and up to the steps below, so they are few.
_STAGE_STEPS = 300  # An early stage need only find its support.


class Solved(NamedTuple):
    """A solution, and what its derivative needs."""

    solution: Solution
    metric: Array  # that fits the curvature there
    face: Face | None  # that its verdict settled


# From a problem, a start, the work so far and a limit on that.
Solve = Callable[[ProxProblem, Array, Tally, Array], Solved]


def in_stages(
    solve: Solve, problem: ProxProblem, x0: Array, tally: Tally, limits: Limits, cold: Array
) -> Solved:
    """Solve in stages if the start is `cold`, and otherwise directly."""
    smooth, one = problem.smooth, jnp.ones((), tree.real_dtype(x0))
    origin, max_iter = smooth.at_origin(x0), limits.max_iter
    measured = smooth.gradient(origin), evened(smooth, origin, diagonal(smooth, origin)[0])

    def advance(state: tuple[Array, Solved]) -> tuple[Array, Solved]:
        left, last = state  # stages
        x, done = last.solution.x, last.solution.iterations
        spare = (max_iter >> 1) - done  # The last stage keeps half of the steps.
        left = jnp.where(spare > 0, left - 1, 0)
        stage = ContinuationStage(left.astype(one.dtype) / _STAGES, one / _STAGES, *measured)
        relaxed = replace(problem, penalty=problem.penalty.at_stage(stage))
        x = tree.select(relaxed.value_at(x) <= relaxed.value_at(x0), x, x0)
        most = jnp.where(left > 0, done + jnp.minimum(spare, _STAGE_STEPS), max_iter)
        new = solve(relaxed, x, Tally(done, last.solution.restarts, last.solution.trace), most)
        # An eager call that has reached a fallback starts again.
        return jnp.where(new.solution.status == RUNNING, 0, left), new

    work = tally.iterations, tally.restarts, tally.trace
    blank = Solution(jnp.int32(RUNNING), x0, one, one, *work, WarmStart.of(one))
    unsolved = Solved(blank, vector.zeros_like(vector.real(x0)), Face.blank(x0, limits.tol))
    first = varying_like((jnp.where(cold, jnp.int32(_STAGES), 1), unsolved), lambda: problem)
    return while_loop(lambda state: state[0] > 0, advance, first)[1]
