"""Smooth terms h. Add them with `+`."""

from jaxfista.smooth._base import Smooth
from jaxfista.smooth._data import Coefficients
from jaxfista.smooth._function import Function
from jaxfista.smooth._losses import Huber, LeastSquares, Logistic, Multinomial, Poisson
from jaxfista.smooth._quadratic import Quadratic

__all__ = [
    "Coefficients",
    "Function",
    "Huber",
    "LeastSquares",
    "Logistic",
    "Multinomial",
    "Poisson",
    "Quadratic",
    "Smooth",
]
