"""Early exercise: policies that can be inspected, tuned with scikit-learn, and certified."""

from mcstat.exercise._bounds import Bounds
from mcstat.exercise._polynomial_regressor import PolynomialRegressor
from mcstat.exercise._regression import LongstaffSchwartz, TsitsiklisVanRoy

__all__ = [
    "Bounds",
    "LongstaffSchwartz",
    "PolynomialRegressor",
    "TsitsiklisVanRoy",
]
