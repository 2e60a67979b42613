"""Early exercise: policies that can be inspected, tuned with scikit-learn, and certified."""

from mcstat.exercise._boundary import ParametricBoundary
from mcstat.exercise._bounds import Bounds
from mcstat.exercise._mesh import StochasticMesh
from mcstat.exercise._partition import StatePartition
from mcstat.exercise._polynomial_regressor import PolynomialRegressor
from mcstat.exercise._regression import LongstaffSchwartz, TsitsiklisVanRoy
from mcstat.exercise._tree import RandomTree

__all__ = [
    "Bounds",
    "LongstaffSchwartz",
    "ParametricBoundary",
    "PolynomialRegressor",
    "RandomTree",
    "StatePartition",
    "StochasticMesh",
    "TsitsiklisVanRoy",
]
