"""Pseudo-random and low-discrepancy points in the unit cube."""

from mcstat.generators._pseudo import PseudoRandom
from mcstat.generators._sobol import Sobol

__all__ = ["PseudoRandom", "Sobol"]
