"""Fast Monte Carlo and quasi-Monte Carlo for finance and research, with honest error bars."""

import importlib
from typing import TYPE_CHECKING, Any

from mcstat._storage import old_names as _old_names

_old_names.install()  # before any module that an older file can name

from mcstat._config import show_config  # noqa: E402
from mcstat._engine.estimate import Estimate  # noqa: E402
from mcstat._settings import config_context, get_config, set_config  # noqa: E402
from mcstat._warnings import ConvergenceWarning, McstatWarning, ReliabilityWarning  # noqa: E402

if TYPE_CHECKING:
    from mcstat._expectation import Expectation
    from mcstat._integral import Integral
    from mcstat._multilevel import Multilevel
    from mcstat._pricer import Pricer

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Estimate",
    "Expectation",
    "Integral",
    "McstatWarning",
    "Multilevel",
    "Pricer",
    "ReliabilityWarning",
    "config_context",
    "get_config",
    "set_config",
    "show_config",
]

# These load on first use, so that a script pays only for the parts that it needs.
_ESTIMATORS = ("Expectation", "Integral", "Multilevel", "Pricer")
_PACKAGES = (
    *("analytic", "diagnostics", "exercise", "generators", "models", "payoffs", "plot", "risk"),
    *("samplers", "variance_reduction"),
)


def __getattr__(name: str) -> Any:
    if name in _ESTIMATORS:
        globals()[name] = getattr(importlib.import_module(f"mcstat._{name.lower()}"), name)
        return globals()[name]
    if name in _PACKAGES:
        return importlib.import_module(f"mcstat.{name}")
    raise AttributeError(f"module 'mcstat' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_PACKAGES, "__version__"])
