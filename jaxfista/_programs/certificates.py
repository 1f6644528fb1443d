"""Proofs that a program has no solution, from the changes between two rounds."""

import jax.numpy as jnp
from jax import Array

from jaxfista._base.tolerances import REACH
from jaxfista._jax.tree import epsilon, moduli, peak, probe, totals
from jaxfista._programs.program import Program

INFINITE = 1e19  # Other solvers' users write a missing bound as 1e20 or 1e30.
_X_ROUNDINGS = 100  # of x, by which a row of it may be off
_RUNAWAY = 10  # A proof also covers so many times the x that was reached.
# Along a ray the curvature is at its rounding, the cost falls by more than ε to the first of these
# powers, and the rows with a bound move by less than ε to the second.
_FLAT, _FLAT_ROUNDINGS, _FALLS, _FREE = 1e-13, 16, 0.5, 0.6


def margin(x: Array, tol: Array) -> Array:
    """Return the violation that a certificate may ignore. A runaway x adds only its rounding."""
    return tol + _X_ROUNDINGS * epsilon(x) * peak(x)


def proves_infeasible(
    program: Program, x: Array, dy: Array, length: Array, ignored: Array
) -> Array:
    """Say whether dy shows, as in Farkas's lemma, that no point remotely near x is feasible."""
    bounds = program.bounds
    bound = jnp.where(dy > 0, bounds.upper, bounds.lower)
    hard = jnp.abs(bound) < INFINITE * length
    dy = jnp.where(hard if bounds.ceiling is None else hard & jnp.isinf(bounds.ceiling), dy, 0)
    support, slope, size, extent = totals(
        jnp.where(dy == 0, 0, bound) * dy, peaks=moduli([program.matrices.adjoint(dy), dy, x])
    )
    radius = _RUNAWAY * extent + epsilon(x) ** -REACH * length
    return support + radius * slope < -ignored * size


def is_ray(program: Program, dx: Array) -> Array:
    """Say whether dx is a ray along which the cost falls and nothing stops it."""
    matrices, bounds = program.matrices, program.bounds
    eps, rows = epsilon(dx), matrices.rows(dx)
    blocked = jnp.where(jnp.isfinite(jnp.where(rows > 0, bounds.upper, bounds.lower)), rows, 0)
    vectors = [matrices.curvature(probe(dx, 0)), matrices.curvature(dx), program.q, blocked, dx]
    slope, typical, curved, cost, blocked, size = totals(program.q * dx, peaks=moduli(vectors))
    flat = curved <= max(_FLAT, _FLAT_ROUNDINGS * eps) * typical * size
    return flat & (slope < -(eps**_FALLS) * cost * size) & (blocked <= eps**_FREE * size)
