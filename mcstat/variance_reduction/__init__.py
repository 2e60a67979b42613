"""Techniques that give the same mean with less variance."""

from mcstat.variance_reduction._antithetic import Antithetic
from mcstat.variance_reduction._conditioning import Conditioning
from mcstat.variance_reduction._control_variates import ControlVariates
from mcstat.variance_reduction._importance import ImportanceSampling
from mcstat.variance_reduction._moment_matching import MomentMatching
from mcstat.variance_reduction._stratified import Stratified

__all__ = [
    "Antithetic",
    "Conditioning",
    "ControlVariates",
    "ImportanceSampling",
    "MomentMatching",
    "Stratified",
]
