"""Fast Monte Carlo and quasi-Monte Carlo for finance and research, with honest error bars."""

import importlib
from typing import Any

from mcstat._config import show_config
from mcstat._engine.estimate import Estimate
from mcstat._pricer import Pricer
from mcstat._warnings import ConvergenceWarning, McstatWarning, ReliabilityWarning

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Estimate",
    "McstatWarning",
    "Pricer",
    "ReliabilityWarning",
    "show_config",
]

_LAZY = {"Expectation": "_expectation", "Integral": "_integral", "Multilevel": "_multilevel"}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(importlib.import_module(f"mcstat.{_LAZY[name]}"), name)
    raise AttributeError(f"module 'mcstat' has no attribute {name!r}")
