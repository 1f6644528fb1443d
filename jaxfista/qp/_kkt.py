"""The optimality conditions on a known set of active rows: the polish, and the derivatives."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax.precision import full_precision
from jaxfista._jax.tree import matmul
from jaxfista._linear.factor import pinv
from jaxfista.qp._program import Program


def _conditions(program: Program, x: Array, y: Array) -> Array:
    active, bound = program.active(y)
    return jnp.concatenate(
        [program.stationarity(x, y), jnp.where(active, program.rows(x) - bound, 0)]
    )


def _solve_linearised(program: Program, y: Array, rhs: Array) -> tuple[Array, Array]:
    """Return the step (dx, dy) that changes the conditions by `rhs`; if many do, the shortest."""
    assert program.A is not None
    active = program.active(y)[0]
    held = jnp.where(active[:, None], program.A, 0)
    matrix = jnp.block([[program.P, held.T], [held, -jnp.diag(~active).astype(y.dtype)]])
    cutoff = 10 * float(jnp.finfo(y.dtype).eps)
    inverse = pinv(jax.lax.stop_gradient(matrix), rtol=cutoff, hermitian=True)

    def solve(product: Any, rhs: Array) -> Array:
        rough = matmul(inverse, rhs)
        return rough + matmul(inverse, rhs - product(rough))

    step = jax.lax.custom_linear_solve(
        functools.partial(matmul, matrix), rhs, solve, symmetric=True
    )
    return step[: len(program.q)], jnp.where(active, step[len(program.q) :], 0)


def polish(program: Program, x: Array, y: Array) -> tuple[Array, Array]:
    """Return the exact solution, provided that y has the right signs."""
    dx, dy = _solve_linearised(program, y, -_conditions(program, x, y))
    return x + dx, y + dy


def corrected(program: Program, x: Array, y: Array, guess: Array) -> Array:
    """Return a new guess of y, after a polish from `guess` has led to (x, y).

    A row whose multiplier changed sign is let go, and one that is violated is held.
    """
    held = jnp.sign(program.violation(x)) * jnp.finfo(y.dtype).eps
    return jnp.where(guess == 0, held, jnp.where(jnp.sign(y) == jnp.sign(guess), y, 0))


@jax.custom_jvp
def differentiable(program: Program, x: Array, y: Array) -> tuple[Array, Array]:
    """Return the solution (x, y) as a function of the program."""
    return x, y


@differentiable.defjvp
@full_precision
def _differentiable_jvp(primals: Any, tangents: Any) -> Any:
    program = primals[0]
    x, y = differentiable(*primals)  # for the higher orders
    _, change = jax.jvp(lambda program: _conditions(program, x, y), (program,), tangents[:1])
    return (x, y), _solve_linearised(program, y, -change)
