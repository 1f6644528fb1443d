"""Convex quadratic programs, batched and differentiable."""

from jaxfista.qp._solve import Solution, solve

__all__ = ["Solution", "solve"]
