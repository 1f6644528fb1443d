"""A good start for a penalty that is not convex: its solutions along a path of easier ones.

From x = 0 a prox step lets in every entry that looks useful at first, and such a penalty never
pushes a large entry out again. Along the path, entries compete before they grow large.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxfista._base.solution import Solution, WarmStart
from jaxfista._base.status import RUNNING
from jaxfista._jax import tree, vector
from jaxfista._jax.batching import while_loop
from jaxfista._jax.node import Node, replace
from jaxfista._jax.sharding import varying_like
from jaxfista._methods.base import Tally
from jaxfista._optimality.verdict import Face
from jaxfista._problem.problem import Limits, ProxProblem
from jaxfista.prox._base import ContinuationStage
from jaxfista.smooth._curvature import diagonal, evened

_STAGES = 8  # Each costs a verdict and up to the steps below, so they are few.
_STAGE_STEPS = 300  # An early stage need only find its support.

# A solution, a metric that fits the curvature there, and the face that its verdict settled.
Solved = tuple[Solution, Array, Face | None]
# From a problem, a start, the work so far and a limit on that.
Solve = Callable[[ProxProblem, Array, Tally, Array], Solved]


class _Staged(Node):
    left: Array  # stages
    solution: Solution
    metric: Array
    face: Face | None


def in_stages(
    solve: Solve, problem: ProxProblem, x0: Array, tally: Tally, limits: Limits, cold: Array
) -> Solved:
    """Solve in stages if the start is `cold`, and otherwise directly."""
    smooth, one = problem.smooth, jnp.ones((), tree.real_dtype(x0))
    origin, max_iter = smooth.at_origin(x0), limits.max_iter
    measured = smooth.gradient(origin), evened(smooth, origin, diagonal(smooth, origin)[0])

    def advance(last: _Staged) -> _Staged:
        x, done = last.solution.x, last.solution.iterations
        spare = (max_iter >> 1) - done  # The last stage keeps half of the steps.
        left = jnp.where(spare > 0, last.left - 1, 0)
        stage = ContinuationStage(left.astype(one.dtype) / _STAGES, one / _STAGES, *measured)
        relaxed = replace(problem, penalty=problem.penalty.at_stage(stage))
        x = tree.select(relaxed.value_at(x) <= relaxed.value_at(x0), x, x0)
        most = jnp.where(left > 0, done + jnp.minimum(spare, _STAGE_STEPS), max_iter)
        solution, metric, face = solve(
            relaxed, x, Tally(done, last.solution.restarts, last.solution.trace), most
        )
        # An eager call that has reached a fallback starts again.
        return _Staged(jnp.where(solution.status == RUNNING, 0, left), solution, metric, face)

    work = tally.iterations, tally.restarts, tally.trace
    blank = Solution(jnp.int32(RUNNING), x0, one, one, *work, WarmStart.of(one))
    metric, face = vector.zeros_like(vector.real(x0)), Face(x0, x0) if limits.tol is None else None
    first = _Staged(jnp.where(cold, jnp.int32(_STAGES), 1), blank, metric, face)
    last = while_loop(lambda last: last.left > 0, advance, varying_like(first, lambda: problem))
    return last.solution, last.metric, last.face
