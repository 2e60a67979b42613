"""Techniques that give the same mean with less variance."""

from mcstat.variance_reduction._antithetic import Antithetic
from mcstat.variance_reduction._control_variates import ControlVariates
from mcstat.variance_reduction._moment_matching import MomentMatching

__all__ = [
    "Antithetic",
    "ControlVariates",
    "MomentMatching",
]
