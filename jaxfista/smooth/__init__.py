"""Smooth terms h. Add them with `+`."""

from jaxfista.smooth._base import Smooth
from jaxfista.smooth._classes import Logistic, Multinomial
from jaxfista.smooth._cox import Cox
from jaxfista.smooth._determinant import LogDet
from jaxfista.smooth._function import Function
from jaxfista.smooth._losses import Huber, LeastSquares, Loss
from jaxfista.smooth._quadratic import Quadratic
from jaxfista.smooth._rates import Gamma, NegativeBinomial, Poisson, Tweedie
from jaxfista.smooth._rows import Coefficients

__all__ = [
    "Coefficients",
    "Cox",
    "Function",
    "Gamma",
    "Huber",
    "LeastSquares",
    "LogDet",
    "Logistic",
    "Loss",
    "Multinomial",
    "NegativeBinomial",
    "Poisson",
    "Quadratic",
    "Smooth",
    "Tweedie",
]
