"""A univariate density, given as itself or as its logarithm."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from mcstat._errors import EvaluationError
from mcstat._typing import FloatArray, Symbolic
from mcstat.samplers._blocks import call_elementwise

SUPPORT_HINT = "If the formula holds on an interval only, give it as support=(low, high)."
# The largest share of the probability that rounding, underflow or a pole may leave uncertain.
MAX_UNCERTAIN_MASS = 1e-5
# No uniform draws a value or a piece whose mass is below this multiple of the largest.
UNREACHABLE_MASS_RATIO = 1e-20
# How many times a block of points is halved to isolate those at which the function raises.
_MAX_BLOCK_HALVINGS = 10


def refuse_value(
    name: str, need: str, x: FloatArray, values: FloatArray, bad: np.ndarray, hint: str = ""
) -> NoReturn:
    """Raise an error that shows one `bad` value of the function `name`, which must be `need`."""
    # Show the point whose magnitude is nearest to 1, which is the easiest to check by hand.
    i = np.where(bad, np.abs(np.abs(x) - 1), np.inf).argmin()
    raise EvaluationError(
        f"{name} must be {need}, but {name}({x.flat[i]}) = {values.flat[i]}. {SUPPORT_HINT}{hint}"
    )


@dataclass(frozen=True)
class DensityFunction:
    """`function` is proportional to the density, or if `is_log`, is the log of such a function."""

    function: Callable[[FloatArray], FloatArray]
    is_log: bool = False

    @property
    def name(self) -> str:
        return "logpdf" if self.is_log else "pdf"

    def logs(self, x: FloatArray, *, strict: bool = False) -> FloatArray:
        """The log of the density at each entry. NaN and plus infinity are errors if `strict`."""
        values = self._values(x.ravel(), _MAX_BLOCK_HALVINGS).reshape(x.shape)
        bad = ~(values < np.inf) & strict
        if self.is_log:
            if bad.any():
                refuse_value("logpdf", "finite or -inf", x, values, bad)
            return values
        if (bad := bad | (values < 0)).any():
            hint = "" if (values < 0).any() else " If it overflows, give logpdf."
            refuse_value("pdf", "finite and not negative", x, values, bad, hint)
        with np.errstate(divide="ignore"):
            return np.log(values)

    def _values(self, x: FloatArray, halvings: int) -> FloatArray:
        try:
            return call_elementwise(self.name, self.function, x)
        except (OverflowError, ZeroDivisionError):
            # Python's floats, and scipy's beta density near 0, raise where NumPy returns inf.
            # Bisect the block, so that only the points near the failure become NaN.
            if not halvings or len(x) == 1:
                return np.full(x.shape, np.nan)
            return np.concatenate([self._values(h, halvings - 1) for h in np.array_split(x, 2)])


@dataclass(frozen=True)
class LogDensity:
    """The normalised log density: ``given.logs(x) - log_mass``, or -inf outside `support`.

    `log_mass` is the log of the integral over `support`. NaN or overflow is an error within
    `drawn`, the range of the samples, and counts as a density of 0 outside it.
    """

    given: DensityFunction
    support: tuple[float, float]
    log_mass: float
    drawn: tuple[float, float] = (-np.inf, np.inf)

    def __call__(self, x: FloatArray) -> FloatArray:
        inside = (x >= self.support[0]) & (x <= self.support[1])
        if isinstance(x, Symbolic):  # A tile with NaN or overflow comes back here as an array.
            values = self.given.function(x)
            logs = values if self.given.is_log else np.log(values)
            return np.where(inside, logs - self.log_mass, -np.inf)
        logs = np.full(x.shape, -np.inf)
        if inside.any():
            logs[inside] = self.given.logs(x[inside]) - self.log_mass
        invalid = ~(logs < np.inf)
        if (faults := invalid & (x >= self.drawn[0]) & (x <= self.drawn[1])).any():
            self.given.logs(x[faults], strict=True)
        return np.where(invalid, -np.inf, logs)
