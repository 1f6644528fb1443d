"""Working sets: solve a wide, sparse problem on the few columns that matter.

This only finds a good start. The whole problem is then solved from it, usually in one step, so
every status is earned on all the columns.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._fista.loop import RUNNING
from jaxfista._fista.scaling import choose_metric
from jaxfista._fista.stopping import Limits
from jaxfista._jax import tree
from jaxfista._jax.batching import while_loop
from jaxfista._jax.node import Node, replace
from jaxfista._jax.tree import Tree
from jaxfista._linear import Dense, Matrix
from jaxfista._models import newton as _newton
from jaxfista._models.gram import with_gram
from jaxfista._models.rounds import Found, Plan, minimise
from jaxfista._problem import Problem
from jaxfista._status import Status, has_status
from jaxfista.prox._base import project
from jaxfista.smooth._data import DataTerm

_SIZES, _MOST_ROUNDS = (128, 256, 1024, 4096, 16384, 65536), 50


def sizes(problem: Problem, x: Tree) -> list[int]:
    """Return the sizes of working set to try in turn. Each compiles a solver of its own."""
    term = problem.smooth
    if not (isinstance(term, DataTerm) and isinstance(term.A, Matrix) and not term.intercept):
        return []
    if jnp.iscomplexobj(x) or not problem.penalty._empties_rows:
        return []
    height, width = term.A.shape
    if isinstance(term.A, Dense) and width < 2 * height:
        return []
    # A sparse solution rarely has more non-zeros than A has rows, and a set is stored densely.
    most = min(width // 4, max(2 * height, _SIZES[0]), term.A.cost // height)
    return [size for size in _SIZES if size <= most]


def restricted(problem: Problem, rows: Array, x: Array) -> Problem:
    """Return the problem in x[rows], with the other entries at zero."""
    term = problem.smooth
    assert isinstance(term, DataTerm) and isinstance(term.A, Matrix)
    smooth = replace(term, A=term.A.columns(rows))
    return replace(problem, smooth=smooth, penalty=problem.penalty._rows(rows, x), metric=None)


def top_rows(scores: Array, size: int) -> Array:
    """Return the rows with the highest scores. Selection is far faster in float32."""
    return jax.lax.top_k(scores.astype(jnp.float32), size)[1]


def occupied(x: Array) -> Array:
    """Say which rows of x are not all zero."""
    return jnp.any(x.reshape(len(x), -1) != 0, axis=1)


class _Search(Node):
    found: Found
    pressure: Array  # how far each row is from wanting to be zero, in units of the residual
    done: Array
    rounds: Array


def warm_start(problem: Problem, limits: Limits, plan: Plan, given: Found) -> Found:
    """Return a point that is optimal, unless its support outgrew the largest working set."""
    smooth, penalty = problem.smooth, problem.penalty
    point = smooth._at(project(penalty, given.x))
    metric = choose_metric(smooth, penalty, point)
    units = jax.lax.rsqrt(
        jnp.max(jnp.broadcast_to(metric, point.x.shape).reshape(len(point.x), -1), axis=1)
    )

    def one_round(search: _Search, size: int) -> _Search:
        x, violation = search.found.x, _violation(search.pressure, occupied(search.found.x))
        rows = top_rows(
            jnp.where(
                occupied(x), jnp.inf, search.pressure / jnp.where(violation > 0, violation, 1)
            ),
            size,
        )
        chosen = jnp.zeros(len(x), bool).at[rows].set(True)
        # While violators are left out, the set will change, and an exact answer would be wasted.
        small = restricted(problem, rows, x)
        part = replace(search.found, x=x[rows])
        fast = with_gram(small, plan, part.x)
        rough = (_violation(search.pressure, chosen) > 0) & (not _newton.applies(fast, part.x))
        part = minimise(fast, limits, plan, part, jnp.where(rough, violation / 10, 0))
        x = jnp.zeros_like(x).at[rows].set(part.x)
        image = replace(small.smooth._at(part.x), x=x)
        pressure = units * penalty._pressure(smooth._gradient(image))
        solved = ~rough & (_violation(pressure, chosen) <= 2 * part.residual * jnp.sqrt(part.scale))
        failed = ~has_status(part.status, Status.CONVERGED, Status.STALLED)
        found = replace(part, x=x, status=search.found.status, metric=None)
        return _Search(found, pressure, solved | failed, search.rounds + 1)

    pressure = units * penalty._pressure(smooth._gradient(point))
    usable = (
        (given.status == RUNNING)
        & tree.every(jnp.isfinite, given.x)
        & ~jnp.any(jnp.isnan(pressure))
    )
    search = _Search(replace(given, x=point.x), pressure, ~usable, jnp.int32(0))
    for size in sizes(problem, given.x):
        search = while_loop(partial(_has_room, size=size), partial(one_round, size=size), search)
    return replace(
        tree.select(usable, search.found, given), metric=metric if smooth._is_quadratic else None
    )


def _has_room(search: _Search, size: int) -> Array:
    taken = occupied(search.found.x)
    fits = jnp.sum(taken) <= size * 7 // 8
    # A later size near the whole is not worth trying if it is likely to overflow.
    if size > _SIZES[0] and len(taken) < 8 * size:
        fits &= jnp.sum(taken | (search.pressure > 0)) <= size
    return ~search.done & fits & (search.rounds < _MOST_ROUNDS)


def _violation(pressure: Array, ignored: Array) -> Array:
    return jnp.linalg.norm(jnp.where(ignored, 0, jnp.maximum(pressure, 0)))
