"""A convex quadratic program, and a point on the way to its solution."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfista._jax.node import Node
from jaxfista._programs.matrices import Matrices, Scaling


class Bounds(Node):
    """lower ≤ z ≤ upper. A multiplier is positive at an upper bound, and negative at a lower one.

    A row with a finite `ceiling` is soft: it may be broken at that cost for each unit, so that its
    multiplier can be no larger. None makes every row hard.
    """

    lower: Array
    upper: Array
    ceiling: Array | None = None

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


class Program(Node):
    """Minimise ½xᵀPx + qᵀx with bounds on Ax."""

    matrices: Matrices
    q: Array
    bounds: Bounds

    def stationarity(self, x: Array, y: Array) -> Array:
        """Return Px + q + Aᵀy."""
        return self.matrices.curvature(x) + self.q + self.matrices.adjoint(y)

    def violation(self, x: Array) -> Array:
        """Return how far each row lies outside its bounds."""
        rows = self.matrices.rows(x)
        return rows - jnp.clip(rows, self.bounds.lower, self.bounds.upper)

    def scaled(self, scaling: Scaling) -> "Program":
        """Return the program in new units. Its rows must be hard."""
        q = scaling.cost * (scaling.columns * self.q)
        return Program(scaling.of(self.matrices), q, self.bounds.scaled(scaling.rows))


class PrimalDual(Node):
    """A point, its multipliers, and for a QP the units in which to judge them."""

    x: Array
    y: Array
    scaling: Any = None

    def converted(self, change: Callable[[Array, Array], tuple[Array, Array]]) -> "PrimalDual":
        """Return the point after a change of units."""
        x, y = change(self.x, self.y)
        return PrimalDual(x, y, self.scaling)


class ProgramState(Node):
    """Where the work on a program stands."""

    status: Array
    point: PrimalDual
    iterations: Array
