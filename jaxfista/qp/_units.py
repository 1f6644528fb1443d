"""Units in which a program's matrices, its cost and a typical bound are all near 1."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax.scalars import one_kernel
from jaxfista._jax.tree import diagonal, epsilon, matmul, peak, totals
from jaxfista._multipliers.kkt import NEGLIGIBLE
from jaxfista._multipliers.matrices import Explicit
from jaxfista._programs.program import INFINITE, Program, Scaling

_SWEEPS = 10  # Each halves the orders of magnitude between the columns.


def arrays(program: Program) -> tuple[Array, Array]:
    """Return the P and A of a dense program."""
    assert isinstance(program.matrices, Explicit) and program.matrices.P is not None
    return program.matrices.P, program.matrices.A


def inverse(size: Array) -> Array:
    """Return 1/size, or 1 where there is none."""
    return 1 / jnp.where(size > 0, size, 1)


def natural(P: Array) -> Array:
    """Return the units of x that its curvature tells."""
    return jnp.sqrt(inverse(diagonal(P)))


def equilibrated(program: Program) -> Array:
    """Return units for x, whether or not all of it has curvature."""
    P, A = map(jnp.abs, arrays(program))

    # Ruiz's iteration, with the cost and the rows brought to 1 first so that their units drop out.
    def sweep(_: int, columns: Array) -> Array:
        curvature, rows = P * jnp.outer(columns, columns), A * columns[None, :]
        rows *= inverse(jnp.max(rows, axis=1))[:, None]
        sizes = jnp.maximum(
            jnp.max(curvature, axis=0) * inverse(peak(curvature)), jnp.max(rows, axis=0)
        )
        return columns * jnp.sqrt(inverse(sizes))

    # It keeps much of whatever imbalance it starts from, so the start must not depend on the units.
    balanced = _balance(jnp.vstack([P, jnp.abs(program.q)[None], A]))
    first = jnp.where(jnp.all(diagonal(P) > 0), natural(P), balanced)
    return jax.lax.fori_loop(0, _SWEEPS, sweep, first)


def scaling_for(program: Program, columns: Array) -> Scaling:
    """Complete the scaling, given the units of x up to a common factor."""
    (P, A), q, lower, upper = arrays(program), program.q, program.bounds.lower, program.bounds.upper
    rows = inverse(jnp.max(jnp.abs(A) * columns[None, :], axis=1))

    # x is about as large as a typical bound, unless the cost keeps it smaller or a bound forces it
    # further. Bounds that are zero but for rounding, or infinite in all but name, say nothing.
    bounds = jnp.abs(jnp.stack([lower, upper])) * rows[None, :]
    bounds = jnp.where(bounds < INFINITE, bounds, 0)
    beyond = jnp.abs(jnp.clip(jnp.zeros_like(rows), lower, upper) * rows)
    curvature, slope, widest, forced = totals(
        peaks=[diagonal(P) * columns**2, jnp.abs(q * columns), [*bounds], beyond]
    )
    usable = bounds > epsilon(q) ** NEGLIGIBLE * jnp.fmin(widest, slope / curvature)
    logs, count = totals(jnp.log(jnp.where(usable, bounds, 1)), usable)
    length, cost = _sizes(curvature, slope, forced, logs / count)
    return Scaling(columns * length, rows / length, cost)


@one_kernel
def _sizes(curvature: Array, slope: Array, forced: Array, mean_log: Array) -> tuple[Array, Array]:
    length = jnp.fmax(jnp.fmin(jnp.exp(mean_log), slope / curvature), forced)
    length = jnp.where((length > 0) & (length < jnp.inf), length, 1)
    return length, inverse(jnp.maximum(curvature * length**2, slope * length))


def _balance(sizes: Array) -> Array:
    """Scale the columns so that rows and columns of non-zeros have a geometric mean of 1."""
    present = (sizes > 0).astype(sizes.dtype)
    logs = jnp.log(jnp.where(sizes > 0, sizes, 1))
    by_row, by_column = (inverse(jnp.sum(present, axis)) for axis in (1, 0))

    def sweep(_: int, columns: Array) -> Array:
        rows = (jnp.sum(logs, 1) + matmul(present, columns)) * by_row
        return (matmul(rows, present) - jnp.sum(logs, 0)) * by_column

    return jnp.exp(jax.lax.fori_loop(0, 3 * _SWEEPS, sweep, jnp.zeros_like(by_column)))
