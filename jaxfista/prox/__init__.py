"""Penalties Ψ and constraint sets X. Add any of them with `+`."""

from jaxfista.prox._affine import AffineSet
from jaxfista.prox._base import Penalty
from jaxfista.prox._composed import Composed
from jaxfista.prox._concave import L0, MCP, SCAD
from jaxfista.prox._counted import LowRank, TopK
from jaxfista.prox._custom import Custom, Projection
from jaxfista.prox._entrywise import L1, Box, Hinge, NonNegative, Pinball, SquaredL2
from jaxfista.prox._group import GroupL2
from jaxfista.prox._sets import HalfSpace, L1Ball, L2Ball, SecondOrderCone, Simplex
from jaxfista.prox._sorted import SortedL1
from jaxfista.prox._spectral import Nuclear, PositiveSemidefinite
from jaxfista.prox._variation import TotalVariation

__all__ = [
    "L0",
    "L1",
    "MCP",
    "SCAD",
    "AffineSet",
    "Box",
    "Composed",
    "Custom",
    "GroupL2",
    "HalfSpace",
    "Hinge",
    "L1Ball",
    "L2Ball",
    "LowRank",
    "NonNegative",
    "Nuclear",
    "Penalty",
    "Pinball",
    "PositiveSemidefinite",
    "Projection",
    "SecondOrderCone",
    "Simplex",
    "SortedL1",
    "SquaredL2",
    "TopK",
    "TotalVariation",
]
