"""A wide, sparse problem on a few of its columns, with the other entries of x at zero."""

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax.node import replace
from jaxfista._jax.tree import Tree
from jaxfista._linear import Dense, Matrix
from jaxfista._problem import Problem
from jaxfista.smooth._data import DataTerm, regression

_SIZES = 128, 256, 1024, 4096, 16384, 65536
_COUPLED_SIZES = 256, 1024, 2048, 8192, 32768


def sizes(problem: Problem, x: Tree) -> list[int]:
    """Return the numbers of columns that are worth trying in turn, if any."""
    term = regression(problem.smooth, x)
    if term is None or not problem.penalty._empties_rows:
        return []
    height, width = term.A.shape
    if isinstance(term.A, Dense) and width < 2 * height:
        return []
    most = min(width // 4, term.A.cost // height)  # The columns are held densely.
    if problem.penalty.separable:  # The solution then rarely has more non-zeros than A has rows.
        return [size for size in _SIZES if size <= min(most, max(2 * height, _SIZES[0]))]
    return [size for size in _COUPLED_SIZES if size <= most] or [_SIZES[0]] * (_SIZES[0] <= most)


def restricted(problem: Problem, rows: Array, x: Array) -> Problem:
    """Return the problem in x[rows]."""
    term = problem.smooth
    assert isinstance(term, DataTerm) and isinstance(term.A, Matrix)
    return replace(
        problem,
        smooth=replace(term, A=term.A.columns(rows)),
        penalty=problem.penalty._rows(rows, x),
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
    return jnp.any(x.reshape(len(x), -1) != 0, axis=1)
