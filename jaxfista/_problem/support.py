"""A wide, sparse problem on a few of its columns, with the other entries of x at zero."""

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax.node import replace
from jaxfista._problem.problem import ProxProblem
from jaxfista.smooth._rows import RowSum


def restricted(problem: ProxProblem, rows: Array, x: Array) -> ProxProblem:
    """Return the problem in x[rows]."""
    term = problem.smooth
    assert isinstance(term, RowSum)
    return replace(
        problem,
        smooth=replace(term, A=term.matrix.columns(rows)),
        penalty=problem.penalty.on_rows(rows, x),
        metric=jnp.broadcast_to(problem.metric, x.shape)[rows],
    )


def top_rows(scores: Array, size: int) -> Array:
    """Return the rows with the highest scores, and then the last row, which may be an intercept."""
    chex.assert_rank(scores, 1)
    # Selection is far faster in float32.
    best = jax.lax.top_k(scores[:-1].astype(jnp.float32), size - 1)[1]
    return jnp.append(best, jnp.int32(len(scores) - 1))


def occupied(x: Array) -> Array:
    """Say which rows of x are not all zero."""
    return jnp.any(x.astype(bool), axis=tuple(range(1, x.ndim)))
