"""A program with general rows: the two tries, and the verdict on each."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxfista._jax.node import replace
from jaxfista._jax.slices import where_needed
from jaxfista._jax.tree import epsilon, matmul, select
from jaxfista._linear.factor import cholesky
from jaxfista._programs.dual import Dual, ascend
from jaxfista._programs.matrices import Dense, Scaling
from jaxfista._programs.newton import TOGETHER, converge
from jaxfista._programs.program import Program, Progress, peak
from jaxfista._status import RUNNING, Status, first_of
from jaxfista._verdict.optimality import guarantee, least_guarantee
from jaxfista.qp._units import arrays, equilibrated, inverse, natural, scaling_for


def solve_rows(
    program: Program, first: Progress, tol: Array, max_iter: Array
) -> tuple[Progress, Scaling]:
    """Go on from `first` if its status is RUNNING. Return also units that suit the program."""
    P, A = arrays(program)
    running, scaling = first.status == RUNNING, scaling_for(program, natural(P))
    last, tried = _by_the_dual(program, first, tol, jnp.where(running, max_iter, 0))
    endings = {
        Status.CONVERGED: tried & (jnp.maximum(*_miss(program, scaling, tol, last.x, last.y)) <= 1),
        Status.MAX_ITER: last.iterations >= max_iter,
    }
    last = replace(last, status=jnp.where(running, first_of(endings, RUNNING), first.status))
    data, numbers = (program, tol, max_iter), 4 * (P.size + A.size)
    return where_needed(
        last.status == RUNNING, _by_newton, data, (last, scaling), few=TOGETHER, numbers=numbers
    )


def _by_the_dual(
    program: Program, first: Progress, tol: Array, max_iter: Array
) -> tuple[Progress, Array]:
    """Return the new point, and whether P was definite enough for there to be one."""
    (P, A), eps = arrays(program), epsilon(tol)
    # Up to `free`, nothing depends on q or the bounds, so a batch that shares P and A does it once.
    columns = natural(P)
    factor = cholesky(P * jnp.outer(columns, columns))
    definite = jnp.all(jnp.diag(factor) ** 2 > eps**0.6)
    root = jnp.where(definite, solve_triangular(factor, jnp.diag(columns), lower=True), 0)
    rows = matmul(A, root.T)
    units = inverse(jnp.linalg.norm(rows, axis=1))
    dual = Dual.of(Dense(None, units[:, None] * rows), units)

    free = -matmul(program.q, root.T)
    z, bounds = dual.matrices.rows(free), program.bounds.scaled(units)
    size = jnp.linalg.norm(jnp.clip(z, bounds.lower, bounds.upper))
    aim = tol / 1000 * size + 2 * eps * (size + jnp.linalg.norm(z))
    ascent = ascend(dual, bounds.shifted(z), first.y / units, aim, jnp.where(definite, max_iter, 0))
    x, y = matmul(free - dual.matrices.adjoint(ascent.y), root), units * ascent.y
    tried = definite & jnp.isfinite(peak(x))
    x, y = select(tried, (x, y), (first.x, first.y))
    return Progress(x, y, first.status, ascent.iterations), tried


def _by_newton(data: Any, state: tuple[Progress, Scaling]) -> tuple[Progress, Scaling]:
    (program, tol, max_iter), first = data, state[0]
    scaling = scaling_for(program, equilibrated(program))
    x, y = scaling.enter(first.x, first.y)
    miss = functools.partial(_miss, program, scaling, tol)
    last = converge(
        program.scaled(scaling),
        lambda x, y: miss(*scaling.leave(x, y)),
        replace(first, x=x, y=y),
        jnp.ones_like(tol),
        tol,
        max_iter,
    )
    x, y = scaling.leave(last.x, last.y)
    return replace(last, x=x, y=y), scaling


def _miss(
    program: Program, scaling: Scaling, tol: Array, x: Array, y: Array
) -> tuple[Array, Array]:
    """Return the largest slack and the largest entry of Px + q + Aᵀy, over what each is allowed."""
    eps, sizes = epsilon(x), jax.tree.map(jnp.abs, program)
    rows = program.matrices.rows(x)
    slack = program.bounds.slack(rows, y)
    # A typical size of the row stands in for a bound of zero.
    bound, unit = jnp.abs(rows - slack), jnp.minimum(1 / scaling.rows, 1)
    unit = jnp.where(bound > eps**0.75 * unit, jnp.minimum(unit, 16 * bound), unit)
    rounding = 16 * eps * sizes.matrices.rows(jnp.abs(x))
    of_rows = peak(slack / (tol * jnp.maximum(bound, unit) + rounding))

    units, length = scaling.cost * scaling.columns, peak(x / scaling.columns)
    terms = units * sizes.stationarity(jnp.abs(x), jnp.abs(y))
    net = units * (sizes.q + jnp.abs(program.matrices.curvature(x)))
    whole = tol * jnp.maximum(peak(net), jnp.clip(length, eps**0.25, 1))
    # One entry with a steep cost must not hide the others.
    own = terms + units * jnp.diag(arrays(program)[0]) * scaling.columns * length
    own = tol * least_guarantee(x) / guarantee(x) * own + 64 * eps * jnp.maximum(peak(terms), 1)
    return of_rows, peak(units * program.stationarity(x, y) / jnp.minimum(own, whole))
