"""Pseudo-random and low-discrepancy points in the unit cube."""

from mcstat.generators._discrepancy import discrepancy
from mcstat.generators._faure import Faure
from mcstat.generators._halton import Halton
from mcstat.generators._latin import LatinHypercube
from mcstat.generators._pseudo import PseudoRandom
from mcstat.generators._sobol import Sobol

__all__ = ["Faure", "Halton", "LatinHypercube", "PseudoRandom", "Sobol", "discrepancy"]
