"""Units in which a program's matrices, its cost and a typical bound are all near 1."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax.node import replace
from jaxfista._jax.tree import epsilon
from jaxfista._programs.certificates import INFINITE
from jaxfista._programs.matrices import Dense, Scaling
from jaxfista._programs.program import Program, peak

_SWEEPS = 10


def arrays(program: Program) -> tuple[Array, Array]:
    """Return the P and A of a dense program."""
    assert isinstance(program.matrices, Dense) and program.matrices.P is not None
    return program.matrices.P, program.matrices.A


def inverse(size: Array) -> Array:
    """Return 1/size, or 1 where there is none."""
    return 1 / jnp.where(size > 0, size, 1)


def natural(P: Array) -> Array:
    """Return the units of x that its curvature tells."""
    return jnp.sqrt(inverse(jnp.diag(P)))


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
    first = jnp.where(jnp.all(jnp.diag(P) > 0), natural(P), balanced)
    return jax.lax.fori_loop(0, _SWEEPS, sweep, first)


def scaling_for(program: Program, columns: Array) -> Scaling:
    """Complete the scaling, given the units of x up to a common factor."""
    (P, A), q, lower, upper = arrays(program), program.q, program.bounds.lower, program.bounds.upper
    rows = inverse(jnp.max(jnp.abs(A) * columns[None, :], axis=1))

    # x is about as large as a typical bound, unless the cost keeps it smaller or a bound forces it
    # further. Bounds that are zero but for rounding, or infinite in all but name, say nothing.
    curvature, slope = peak(jnp.diag(P) * columns**2), peak(q * columns)
    bounds = jnp.abs(jnp.stack([lower, upper])) * rows[None, :]
    bounds = jnp.where(bounds < INFINITE, bounds, 0)
    usable = bounds > epsilon(q) ** 0.75 * jnp.fmin(peak(bounds), slope / curvature)
    typical = jnp.exp(jnp.mean(jnp.log(bounds), where=usable))
    forced = peak(jnp.clip(jnp.zeros_like(rows), lower, upper) * rows)
    length = jnp.fmax(jnp.fmin(typical, slope / curvature), forced)
    length = jnp.where((length > 0) & (length < jnp.inf), length, 1)
    cost = inverse(jnp.maximum(curvature * length**2, slope * length))
    return Scaling(columns * length, rows / length, cost)


def for_derivatives(program: Program, scaling: Scaling) -> Scaling:
    """Bring P to 1, however small it is beside q, which no derivative depends on."""
    curvature = peak(jnp.diag(jax.lax.stop_gradient(arrays(program)[0])) * scaling.columns**2)
    return replace(scaling, cost=jnp.where(curvature > 0, inverse(curvature), scaling.cost))


def _balance(sizes: Array) -> Array:
    """Scale the columns so that rows and columns of non-zeros have a geometric mean of 1."""
    present = sizes > 0
    logs = jnp.log(jnp.where(present, sizes, 1))

    def mean(values: Array, axis: int) -> Array:
        return jnp.nan_to_num(jnp.mean(values, axis, keepdims=True, where=present))

    def sweep(_: int, columns: Array) -> Array:
        return -mean(logs - mean(logs + columns, 1), 0)

    return jnp.exp(jax.lax.fori_loop(0, 3 * _SWEEPS, sweep, jnp.zeros_like(logs[:1]))[0])
