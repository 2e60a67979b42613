"""Multilevel Monte Carlo."""

from mcstat._multilevel.estimator import Multilevel

__all__ = ["Multilevel"]
