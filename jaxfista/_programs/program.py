"""A convex quadratic program, and a point on the way to its solution."""

import jax.numpy as jnp
from jax import Array

from jaxfista._jax.node import Node
from jaxfista._multipliers.matrices import Explicit, Matrices
from jaxfista._multipliers.program import ConvexProgram, Metrics, PrimalDual, RowPenalty

INFINITE = 1e19  # Other solvers' users write a missing bound as 1e20 or 1e30.


class Scaling(Node):
    """A change of units: x = columns·x̂ and y = rows·ŷ/cost."""

    columns: Array
    rows: Array
    cost: Array

    @property
    def metrics(self) -> Metrics:
        """The same units for the matrices, with the cost as it is. A typical x is then 1/√cost."""
        return Metrics(
            1 / (self.cost * self.columns) / self.columns, self.rows / self.cost * self.rows
        )

    def of(self, matrices: Matrices) -> Explicit:
        """Return dense matrices in the new units."""
        assert isinstance(matrices, Explicit)
        columns, P, A = self.columns[None], matrices.hessian(), matrices.A
        return Explicit(self.cost * (columns.T * P * columns), self.rows[:, None] * A * columns)


class Bounds(RowPenalty):
    """lower ≤ z ≤ upper. A multiplier is positive at an upper bound, and negative at a lower one.

    A row with a finite `ceiling` is soft: it may be broken at that cost for each unit, so that its
    multiplier can be no larger. None makes every row hard.
    """

    lower: Array
    upper: Array
    ceiling: Array | None = None

    def updated(self, rows: Array, change: Array, y: Array, metric: Array) -> tuple[Array, Array]:
        above, below = (metric * (change - (bound - rows)) for bound in (self.upper, self.lower))
        new = self.capped(jnp.maximum(y + above, 0) + jnp.minimum(y + below, 0))
        pull = jnp.where(new > 0, above, below)
        limit = 0 if self.ceiling is None else jnp.where(new > 0, self.ceiling, -self.ceiling)
        return new, jnp.where(self.active(new), pull, jnp.where(new == 0, 0, limit) - y)

    def nearest(self, rows: Array, y: Array, metric: Array) -> Array:
        return jnp.clip(rows, *self.given(y))

    def project(self, rows: Array) -> Array:
        inside = jnp.clip(rows, self.lower, self.upper)
        return inside if self.ceiling is None else jnp.where(jnp.isinf(self.ceiling), inside, rows)

    def capped(self, y: Array) -> Array:
        """Return the nearest multipliers that the ceiling allows."""
        return y if self.ceiling is None else jnp.clip(y, -self.ceiling, self.ceiling)

    def given(self, y: Array) -> tuple[Array, Array]:
        """Return the interval in which each row must lie for y to be its multiplier."""
        low = jnp.where(y > 0, self.upper, self.lower)
        high = jnp.where(y < 0, self.lower, self.upper)
        if self.ceiling is None:
            return low, high
        below, above = y <= -self.ceiling, y >= self.ceiling
        return jnp.where(below, -jnp.inf, low), jnp.where(above, jnp.inf, high)

    def slack(self, z: Array, y: Array) -> Array:
        """Return how far each row lies outside that interval."""
        return z - jnp.clip(z, *self.given(y))

    def active(self, y: Array) -> Array:
        """Say which rows are held at a bound."""
        active = (y != 0) | (self.lower == self.upper)
        return active if self.ceiling is None else active & (jnp.abs(y) < self.ceiling)

    def without(self, rows: Array) -> "Bounds":
        """Return the bounds with these rows left free."""
        lower, upper = jnp.where(rows, -jnp.inf, self.lower), jnp.where(rows, jnp.inf, self.upper)
        return Bounds(lower, upper, self.ceiling)

    def shifted(self, z: Array) -> "Bounds":
        """Return the bounds on the change from z."""
        return Bounds(self.lower - z, self.upper - z, self.ceiling)

    def scaled(self, units: Array) -> "Bounds":
        """Return the bounds on units·z."""
        ceiling = None if self.ceiling is None else self.ceiling / units
        return Bounds(units * self.lower, units * self.upper, ceiling)


class Program(ConvexProgram):
    """Minimise ½xᵀPx + qᵀx with bounds on Ax."""

    matrices: Matrices
    q: Array
    bounds: Bounds

    @property
    def penalty(self) -> Bounds:
        return self.bounds

    def gradient(self, x: Array) -> Array:
        return self.matrices.curvature(x) + self.q

    def curvature(self, x: Array, dx: Array) -> Array:
        return self.matrices.curvature(dx)

    def image(self, x: Array) -> Array:
        return self.matrices.rows(x)

    def rows(self, dx: Array) -> Array:
        return self.matrices.rows(dx)

    def adjoint(self, y: Array, like: Array) -> Array:
        return self.matrices.adjoint(y)

    def stationarity(self, x: Array, y: Array) -> Array:
        """Return Px + q + Aᵀy."""
        return self.gradient(x) + self.matrices.adjoint(y)

    def violation(self, x: Array) -> Array:
        """Return how far each row lies outside its bounds."""
        rows = self.matrices.rows(x)
        return rows - jnp.clip(rows, self.bounds.lower, self.bounds.upper)


class ProgramState(Node):
    """Where the work on a program stands."""

    status: Array
    point: PrimalDual
    iterations: Array
