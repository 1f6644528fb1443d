"""What a round asks of a method for a penalty with no exact prox."""

import jax.numpy as jnp
from jax import Array

from jaxfista._composed.metrics import Curvature
from jaxfista._composed.program import ComposedProgram
from jaxfista._composed.solvers import LinearSolver, Products
from jaxfista._jax import tree, vector
from jaxfista._jax.node import Node
from jaxfista._multipliers.kkt import Misses
from jaxfista._multipliers.lagrangian import Coordinates
from jaxfista._multipliers.method import Demand
from jaxfista._multipliers.program import Metrics, PrimalDual
from jaxfista._problem.problem import ProxProblem
from jaxfista.smooth._oracle import Point


class Scales(Node):
    """What the method of multipliers chooses its coordinates from."""

    solver: LinearSolver | None
    curvature: Curvature
    length: Array  # A shorter x counts as this long.

    def coordinates(self, problem: ProxProblem, x: Array) -> Coordinates:
        """Return them. A ridge in the exact penalty counts as curvature."""
        assert self.solver is not None
        exact, program = problem.penalty.piecewise, ComposedProgram.of(problem)
        ridge = 0 if exact is None or exact.curvature is None else exact.curvature
        given = self.curvature.metrics
        metrics = program.metrics(Metrics(given.R + ridge, given.W))
        share = vector.broadcast_like((self.curvature.diagonal + ridge) / metrics.R, x)
        share = jnp.tile(share.ravel(), 1 + tree.is_complex(x))
        matrices, basis = self.solver.matrices(Products(program, metrics, x), share)
        return Coordinates(metrics, matrices, self.length, basis)


class ComposedTask(Node):
    """A round's work."""

    problem: ProxProblem
    scales: Scales
    point: Point
    gradient: Array
    misses: Misses
    residual: Array
    finest: Array  # the miss to aim for while that is cheap
    cheap: Array  # the iterations that are
    max_iter: Array

    @property
    def metrics(self) -> Metrics:
        """Those of nested FISTA."""
        return self.scales.curvature.metrics

    @property
    def program(self) -> ComposedProgram:
        """The problem for the method of multipliers."""
        return ComposedProgram.of(self.problem)

    @property
    def demand(self) -> Demand:
        """Its goal."""
        rows_lag = self.misses.of_rows > self.misses.of_balance
        return Demand(self.misses.worst, rows_lag, self.finest / 4, self.max_iter)

    def enter(self, point: PrimalDual) -> PrimalDual:
        """Give the exact penalty its multipliers."""
        return PrimalDual(point.x, self.program.completed(point.y, self.gradient))

    def coordinates(self, centre: PrimalDual) -> Coordinates:
        """Return those of a round."""
        return self.scales.coordinates(self.problem, centre.x)

    def leave(self, centre: PrimalDual) -> PrimalDual:
        """Make the zeros and the bounds of the exact penalty exact."""
        x, R, exact = centre.x, self.metrics.R, self.problem.penalty
        if not exact.is_empty:
            # A short step keeps large multipliers from rounding x away.
            size, pull = tree.totals(tree.squares(x, R), tree.squares(centre.y[-1], 1 / R))
            shortening = jnp.clip(jnp.nan_to_num(jnp.sqrt(size / pull)), tree.epsilon(x), 1)
            x = exact.tilted(x, centre.y[-1], shortening / R)
        return PrimalDual(x, centre.y[: len(self.problem.blocks)])
