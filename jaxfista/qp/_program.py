"""A quadratic program, its scaling, and what counts as solving it."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfista._jax.node import Node
from jaxfista._jax.tree import epsilon, matmul
from jaxfista._verdict.optimality import guarantee, least_guarantee

_EQUILIBRATION_SWEEPS = 10


def peak(v: Array) -> Array:
    """Return ‖v‖_∞."""
    return jnp.max(jnp.abs(v), initial=0)


class Program(Node):
    """Minimise ½xᵀPx + qᵀx with lower ≤ Ax ≤ upper. A is None for bounds on x."""

    P: Array
    q: Array
    A: Array | None
    lower: Array
    upper: Array

    def rows(self, x: Array) -> Array:
        """Return Ax."""
        return x if self.A is None else matmul(self.A, x)

    def forces(self, y: Array) -> Array:
        """Return Aᵀy."""
        return y if self.A is None else matmul(y, self.A)

    def stationarity(self, x: Array, y: Array) -> Array:
        """Return Px + q + Aᵀy."""
        return matmul(self.P, x) + self.q + self.forces(y)

    def violation(self, x: Array) -> Array:
        """Return how far each row lies outside its bounds."""
        rows = self.rows(x)
        return rows - jnp.clip(rows, self.lower, self.upper)

    def slack(self, x: Array, y: Array) -> Array:
        """Return each row's distance from the bound that y says it is at, or else its violation."""
        active, bound = self.active(y)
        return jnp.where(active, self.rows(x) - bound, self.violation(x))

    def active(self, y: Array) -> tuple[Array, Array]:
        """Return which rows are held at a bound, and that bound."""
        active = (y != 0) | (self.lower == self.upper)
        return active, jnp.where(active, jnp.where(y < 0, self.lower, self.upper), 0)

    def infeasibility(self, x: Array, y: Array, tol: Array, units: Array | float = 1.0) -> Array:
        """Return the largest slack, over what its own row allows at this tolerance.

        `units` is a typical size of each row, for those whose bound is zero.
        """
        slack, eps = self.slack(x, y), epsilon(x)
        bound, unit = jnp.abs(self.rows(x) - slack), jnp.minimum(units, 1)
        unit = jnp.where(bound > eps**0.75 * unit, jnp.minimum(unit, 16 * bound), unit)
        rounding = 16 * eps * jax.tree.map(jnp.abs, self).rows(jnp.abs(x))
        return peak(slack / (tol * jnp.maximum(bound, unit) + rounding))

    def imbalance(self, x: Array, y: Array, tol: Array) -> Array:
        """Return the same of Px + q + Aᵀy, in units in which the data and x are about 1."""
        terms = jax.tree.map(jnp.abs, self).stationarity(jnp.abs(x), jnp.abs(y))
        net = jnp.abs(self.q) + jnp.abs(matmul(self.P, x))
        least = jnp.clip(peak(x), epsilon(x) ** 0.25, 1)
        # One entry with a steep cost must not hide the others.
        own = least_guarantee(x) / guarantee(x) * (terms + jnp.diag(self.P) * peak(x))
        own = tol * own + 64 * epsilon(x) * jnp.maximum(peak(terms), 1)
        return peak(self.stationarity(x, y) / jnp.minimum(own, tol * jnp.maximum(peak(net), least)))


class Scaling(Node):
    """A change of units: x = columns·x̂ and y = rows·ŷ/cost."""

    columns: Array
    rows: Array
    cost: Array

    def apply(self, program: Program) -> Program:
        """Return the program in the new units."""
        assert program.A is not None
        columns, rows = self.columns, self.rows
        return Program(
            P=self.cost * jnp.outer(columns, columns) * program.P,
            q=self.cost * columns * program.q,
            A=jnp.outer(rows, columns) * program.A,
            lower=rows * program.lower,
            upper=rows * program.upper,
        )

    def undo(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return a point in the user's units."""
        return self.columns * x, self.rows * y / self.cost


def equilibrate(program: Program) -> Scaling:
    """Choose units in which the matrices, the cost and a typical bound are all near 1."""
    assert program.A is not None
    P, A, q = jnp.abs(program.P), jnp.abs(program.A), jnp.abs(program.q)

    def inverse(size: Array) -> Array:
        return 1 / jnp.where(size > 0, size, 1)

    # Ruiz's iteration, with the cost and the rows brought to 1 first so that their units drop out.
    def sweep(_: int, columns: Array) -> Array:
        curvature, rows = P * jnp.outer(columns, columns), A * columns[None, :]
        rows *= inverse(jnp.max(rows, axis=1))[:, None]
        sizes = jnp.maximum(
            jnp.max(curvature, axis=0) * inverse(peak(curvature)), jnp.max(rows, axis=0)
        )
        return columns * jnp.sqrt(inverse(sizes))

    # It keeps much of whatever imbalance it starts from, so the start must not depend on the units.
    # Where every variable has curvature, that alone tells them.
    diagonal = jnp.diag(P)
    first = jnp.where(
        jnp.all(diagonal > 0), jnp.sqrt(inverse(diagonal)), _balance(jnp.vstack([P, q[None], A]))
    )
    columns = jax.lax.fori_loop(0, _EQUILIBRATION_SWEEPS, sweep, first)
    rows = inverse(jnp.max(A * columns[None, :], axis=1))

    # x is about as large as a typical bound, unless the cost keeps it smaller or a bound forces it
    # further. Bounds that are zero but for rounding, or infinite in all but name, say nothing.
    curvature, slope = peak(P * jnp.outer(columns, columns)), peak(q * columns)
    bounds = jnp.abs(jnp.stack([program.lower, program.upper])) * rows[None, :]
    bounds = jnp.where(bounds < 1e19, bounds, 0)
    usable = bounds > epsilon(q) ** 0.75 * jnp.fmin(peak(bounds), slope / curvature)
    typical = jnp.exp(jnp.mean(jnp.log(bounds), where=usable))
    forced = peak(jnp.clip(jnp.zeros_like(rows), program.lower, program.upper) * rows)
    length = jnp.fmax(jnp.fmin(typical, slope / curvature), forced)
    length = jnp.where((length > 0) & (length < jnp.inf), length, 1)
    cost = inverse(jnp.maximum(curvature * length**2, slope * length))
    return Scaling(columns * length, rows / length, cost)


def _balance(sizes: Array) -> Array:
    """Scale the columns so that rows and columns of non-zeros have a geometric mean of 1."""
    present = sizes > 0
    logs = jnp.log(jnp.where(present, sizes, 1))

    def mean(values: Array, axis: int) -> Array:
        return jnp.nan_to_num(jnp.mean(values, axis, keepdims=True, where=present))

    def sweep(_: int, columns: Array) -> Array:
        return -mean(logs - mean(logs + columns, 1), 0)

    return jnp.exp(
        jax.lax.fori_loop(0, 3 * _EQUILIBRATION_SWEEPS, sweep, jnp.zeros_like(logs[:1]))[0]
    )
