"""What a round asks of a method for a penalty with no exact prox."""

from jax import Array

from jaxfista._composed.lagrangian import ComposedLagrangian
from jaxfista._composed.saddle import Metrics
from jaxfista._jax.node import Node, replace
from jaxfista._problem.problem import ProxProblem
from jaxfista.prox._block import Block
from jaxfista.prox._oracle import Prox
from jaxfista.prox._piecewise import Piecewise
from jaxfista.smooth._oracle import Point


class ComposedTask(Node):
    """A round's work."""

    problem: ProxProblem
    metrics: Metrics
    point: Point
    gradient: Array
    miss: Array
    residual: Array
    finest: Array  # the miss to aim for while that is cheap
    cheap: Array  # the iterations that are
    max_iter: Array
    differentiated: Array

    def lagrangian(self, *forms: bool) -> ComposedLagrangian:
        """Return it for the multiplier Newton method, whose Hessian may be dense or banded."""
        problem, R = self.problem, self.metrics.R
        blocks = *problem.blocks, Block(problem.penalty)
        free = replace(problem, penalty=Prox(Piecewise()), blocks=blocks)
        metrics, (dense, banded) = Metrics(R, [*self.metrics.W, R]), forms
        aims, last = (self.miss, self.finest / 4, self.max_iter), (self.gradient, self.residual)
        return ComposedLagrangian(*aims, free, metrics, *last, self.differentiated, dense, banded)
