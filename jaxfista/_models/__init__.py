"""The outer loop, and the easier problems that it poses: one file for each model."""

from jaxfista._models.anchored import Anchored
from jaxfista._models.finish import NewtonFinish
from jaxfista._models.gram import GramMatrix
from jaxfista._models.newton import ProximalNewton
from jaxfista._models.secant import Secant
from jaxfista._models.working_set import WorkingSet

# The first that applies is used, and hands its easier problem on to those after it.
MODELS = WorkingSet, GramMatrix, ProximalNewton, Anchored, Secant, NewtonFinish
