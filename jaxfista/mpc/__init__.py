"""Linear model predictive control, batched and differentiable."""

from jaxfista.mpc._linear import linear
from jaxfista.mpc._problem import Problem
from jaxfista.mpc._solve import Solution, solve

__all__ = ["Problem", "Solution", "linear", "solve"]
