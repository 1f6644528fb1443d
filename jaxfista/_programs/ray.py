"""The proof that a program's cost has no lower bound, from the change of x in a round."""

import jax.numpy as jnp
from jax import Array

from jaxfista._jax.tree import epsilon, moduli, probe, totals
from jaxfista._multipliers.program import Metrics
from jaxfista._programs.program import Program

# Along a ray the curvature is at its rounding, the cost falls by more than ε to the first of these
# powers, and the rows with a bound move by less than ε to the second.
_FLAT, _FLAT_ROUNDINGS, _FALLS, _FREE = 1e-13, 16, 0.5, 0.6


def is_ray(program: Program, metrics: Metrics, dx: Array) -> Array:
    """Say whether dx is a ray along which the cost falls and nothing stops it."""
    matrices, bounds, roots = program.matrices, program.bounds, jnp.sqrt(metrics.R)
    eps, rows = epsilon(dx), jnp.sqrt(metrics.W) * matrices.rows(dx)
    blocked = jnp.where(jnp.isfinite(jnp.where(rows > 0, bounds.upper, bounds.lower)), rows, 0)
    slopes = [matrices.curvature(probe(dx, 0) / roots), matrices.curvature(dx), program.q]
    vectors = [*(slope / roots for slope in slopes), blocked, roots * dx]
    slope, typical, curved, cost, blocked, size = totals(program.q * dx, peaks=moduli(vectors))
    flat = curved <= max(_FLAT, _FLAT_ROUNDINGS * eps) * typical * size
    return flat & (slope < -(eps**_FALLS) * cost * size) & (blocked <= eps**_FREE * size)
