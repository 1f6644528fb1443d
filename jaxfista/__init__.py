"""Restarted FISTA for JAX: minimise a smooth function plus a penalty or a constraint."""

from jaxfista import algorithms, metric, mpc, optim, plot, prox, qp, restart, smooth
from jaxfista._derivatives.implicit import Implicit
from jaxfista._derivatives.unrolled import Unrolled
from jaxfista._duality import duality_gap, lambda_max
from jaxfista._path import path
from jaxfista._solution import Solution, Trace
from jaxfista._solve import solve
from jaxfista._status import ConvergenceWarning, Status
from jaxfista._stepping import State, init, prox_step, step

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Implicit",
    "Solution",
    "State",
    "Status",
    "Trace",
    "Unrolled",
    "algorithms",
    "duality_gap",
    "init",
    "lambda_max",
    "metric",
    "mpc",
    "optim",
    "path",
    "plot",
    "prox",
    "prox_step",
    "qp",
    "restart",
    "smooth",
    "solve",
    "step",
]
