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

# A group that is nearly zero takes many slow rounds to show whether it is, as a derivative needs.
_ROUNDS_OF_A_GROUP = 24


class ComposedTask(Node):
    """A round's work."""

    problem: ProxProblem
    solver: LinearSolver | None
    curvature: Curvature
    point: Point
    gradient: Array
    misses: Misses
    residual: Array
    length: Array  # A shorter x counts as this long.
    finest: Array  # the miss to aim for while that is cheap
    cheap: Array  # the iterations that are
    max_iter: Array
    differentiated: Array

    @property
    def metrics(self) -> Metrics:
        """Those of nested FISTA."""
        return self.curvature.metrics

    @property
    def program(self) -> ComposedProgram:
        """The problem for the method of multipliers."""
        return ComposedProgram.of(self.problem)

    @property
    def demand(self) -> Demand:
        """Its goal."""
        misses, rounds = self.misses, jnp.where(self.differentiated, _ROUNDS_OF_A_GROUP, 0)
        rows_lag = misses.of_rows > misses.of_balance
        return Demand(misses.worst, rows_lag, self.finest / 4, jnp.int32(rounds), self.max_iter)

    def enter(self, point: PrimalDual) -> PrimalDual:
        """Give the exact penalty its multipliers."""
        return PrimalDual(point.x, self.program.completed(point.y, self.gradient))

    def coordinates(self, centre: PrimalDual) -> Coordinates:
        """A ridge in the exact penalty counts as curvature."""
        assert self.solver is not None
        exact = self.problem.penalty.piecewise
        ridge = 0 if exact is None or exact.curvature is None else exact.curvature
        metrics = self.program.metrics(Metrics(self.metrics.R + ridge, self.metrics.W))
        share = vector.broadcast_like((self.curvature.diagonal + ridge) / metrics.R, centre.x)
        share = jnp.tile(share.ravel(), 1 + tree.is_complex(centre.x))
        matrices, basis = self.solver.matrices(Products(self.program, metrics, centre.x), share)
        return Coordinates(metrics, matrices, self.length, basis)

    def leave(self, centre: PrimalDual) -> PrimalDual:
        """Make the zeros and the bounds of the exact penalty exact."""
        x, R, exact = centre.x, self.metrics.R, self.problem.penalty
        if not exact.is_empty:
            # A short step keeps large multipliers from rounding x away.
            size, pull = tree.totals(tree.squares(x, R), tree.squares(centre.y[-1], 1 / R))
            shortening = jnp.clip(jnp.nan_to_num(jnp.sqrt(size / pull)), tree.epsilon(x), 1)
            x = exact.tilted(x, centre.y[-1], shortening / R)
        return PrimalDual(x, centre.y[: len(self.problem.blocks)])
