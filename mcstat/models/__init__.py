"""Stochastic models, and the paths that they simulate."""

from mcstat.models._base import Model
from mcstat.models._gbm import GBM
from mcstat.models._paths import Paths
from mcstat.models._piecewise import Piecewise

__all__ = ["GBM", "Model", "Paths", "Piecewise"]
