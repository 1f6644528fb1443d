"""The derivatives of a solution, from the optimality conditions on its active rows."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax.batching import highest, while_loop
from jaxfista._jax.node import Node
from jaxfista._jax.precision import full_precision
from jaxfista._jax.slices import where_needed
from jaxfista._jax.tree import epsilon, jvp, matmul, nan_unless, peak
from jaxfista._linear.factor import least_squares
from jaxfista._programs.matrices import Matrices, Rescaled, Scaling
from jaxfista._programs.program import Program

_MOST_REFINEMENTS = 30


@jax.custom_jvp
def differentiable(
    program: Program, scaling: Scaling | None, x: Array, y: Array
) -> tuple[Array, Array]:
    """Return the solution as a function of the program, whose matrices `scaling` brings to 1."""
    return x, y


@full_precision
def _differentiable_jvp(primals: Any, tangents: Any) -> Any:
    program, scaling = primals[:2]
    x, y = differentiable(*primals)  # for the higher orders
    active = program.bounds.active(y)

    def conditions(program: Program) -> tuple[Array, Array]:
        """Return the conditions, and y with the ceiling in place of a multiplier that is at it."""
        bounds, held = program.bounds, y
        if bounds.ceiling is not None:
            held = jnp.where(active | (y == 0), y, jnp.copysign(bounds.ceiling, y))
        slack = program.matrices.rows(x) - jnp.where(y < 0, bounds.lower, bounds.upper)
        return jnp.concatenate([program.stationarity(x, held), jnp.where(active, slack, 0)]), held

    change, d_held = jvp(conditions, program, tangents[0])
    if scaling is None:
        dx, dy = jnp.split(_solve(program.matrices, active, -change), [len(x)])
    else:
        units = jnp.concatenate([scaling.cost * scaling.columns, scaling.rows])
        step = _solve(Rescaled(program.matrices, scaling), active, -units * change)
        dx, dy = scaling.leave(*jnp.split(step, [len(x)]))
    return (x, y), (dx, jnp.where(active, dy, d_held))


differentiable.defjvp(_differentiable_jvp, symbolic_zeros=True)


def _product(matrices: Matrices, active: Array, v: Array) -> Array:
    """Multiply by the matrix of the conditions. An inactive row's says that its dy is zero."""
    dx, dy = jnp.split(v, [len(v) - len(active)])
    balance = matrices.curvature(dx) + matrices.adjoint(jnp.where(active, dy, 0))
    return jnp.concatenate([balance, jnp.where(active, matrices.rows(dx), -dy)])


class _Refined(Node):
    step: Array
    residual: Array
    count: Array


def _solve(matrices: Matrices, active: Array, rhs: Array) -> Array:
    """Return the step that changes the conditions by `rhs`, or the shortest that comes nearest."""
    fixed, eps = jax.lax.stop_gradient(matrices), epsilon(rhs)
    rho = jnp.asarray(eps ** (-0.7 if matrices.whitened else -0.4), rhs.dtype)
    shift = jnp.zeros_like(rho) if matrices.whitened else 16 * eps * rho
    inverse = fixed.inverse(jnp.where(active, rho, 0), shift)

    def nearly(rhs: Array) -> Array:
        """Solve with springs of stiffness ρ in place of the active rows."""
        balance, slack = jnp.split(rhs, [len(rhs) - len(active)])
        dx = inverse(balance + fixed.adjoint(jnp.where(active, rho * slack, 0)))
        return jnp.concatenate([dx, jnp.where(active, rho * (fixed.rows(dx) - slack), -slack)])

    def solve(product: Any, rhs: Array) -> Array:
        def unsolved(last: _Refined) -> Array:
            return ~(peak(last.residual) <= eps**0.8 * peak(rhs) + 16 * eps * peak(last.step))

        def refine(last: _Refined) -> _Refined:
            step = jnp.where(unsolved(last), last.step + nearly(last.residual), last.step)
            return _Refined(step, rhs - product(step), last.count + 1)

        last = while_loop(
            lambda last: (last.count < _MOST_REFINEMENTS) & highest(unsolved(last)),
            refine,
            _Refined(jnp.zeros_like(rhs), rhs, jnp.int32(0)),
        )
        step, residual = last.step, last.residual
        if not matrices.stored:
            return nan_unless(peak(residual) <= eps**0.3 * peak(rhs), step)
        # Dependent rows, or flat directions, can leave the conditions with no exact solution.
        failed = ~(peak(residual) <= 10 * eps**0.6 * peak(rhs)) & jnp.isfinite(peak(rhs))
        data = fixed, active, rhs
        return where_needed(failed, _least_squares, data, step, numbers=4 * len(rhs) ** 2)

    return jax.lax.custom_linear_solve(
        lambda v: _product(matrices, active, v), rhs, solve, symmetric=True
    )


def _least_squares(data: Any, _: Array) -> Array:
    matrices, active, rhs = data
    matrix = jax.vmap(lambda v: _product(matrices, active, v))(jnp.eye(len(rhs), dtype=rhs.dtype))
    inverse = least_squares(matrix)
    rough = inverse(rhs)
    return rough + inverse(rhs - matmul(matrix, rough))
