"""Restarted FISTA for JAX: minimise a smooth function plus a penalty or a constraint."""

from jaxfista import algorithms, metric, mpc, optim, plot, prox, qp, restart, smooth
from jaxfista._api.cv import CrossValidation, cv
from jaxfista._api.duality import duality_gap
from jaxfista._api.path import path
from jaxfista._api.scales import lambda_max
from jaxfista._api.solve import solve
from jaxfista._api.stepping import State, init, prox_step, step
from jaxfista._base.solution import Solution, Trace
from jaxfista._base.status import ConvergenceWarning, Status
from jaxfista._derivatives.options import Implicit
from jaxfista._derivatives.unrolled import Unrolled

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "CrossValidation",
    "Implicit",
    "Solution",
    "State",
    "Status",
    "Trace",
    "Unrolled",
    "algorithms",
    "cv",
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
