"""Techniques that give the same mean with less variance."""

from mcstat.variance_reduction._antithetic import Antithetic

__all__ = ["Antithetic"]
