"""Decides when a value of an integrand that is not finite may count as 0.

An infinite range is sampled out to millions, where a product such as ``exp(x) * exp(-x**2)`` is
``inf * 0``. Our own heuristic: that NaN counts as 0 on two conditions, so that a real fault is
still an error.

- On the ray from the centre to the point, the function is exactly 0 at the last two points tested
  before it turns NaN.
- NumPy reports that plain arithmetic made the NaN, rather than a root, a logarithm or the like.

If the range is empty the integral is 0, so every value that is not finite counts as 0.
"""

import io
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from mcstat._errors import EvaluationError
from mcstat._typing import FloatArray
from mcstat._validation import as_real_array, describe, is_finite
from mcstat.samplers._interval import centre_of, orientation
from mcstat.samplers._law import Law

# Where the ray is tested, as fractions of its length. They reach from the farthest sample, at 1e16,
# to within one unit of the centre.
_RAY_FRACTIONS = 0.8 ** np.arange(192)
# NumPy's names, in its warnings, for the operations that may make a harmless NaN.
_ARITHMETIC_OPERATIONS = {"multiply", "divide", "add", "subtract", "matmul", "dot", "reduce"}


@dataclass(frozen=True)
class IntegralGuard:
    """Wraps `func` in an integral over an infinite or empty range, and zeroes harmless NaNs."""

    name: str
    func: Callable[[FloatArray], ArrayLike]
    centre: FloatArray  # NaN in each coordinate whose range is finite
    is_empty: bool

    @classmethod
    def if_needed(cls, name: str, func: Callable[[FloatArray], ArrayLike], law: Law) -> Self | None:
        """A guard for `func`, or None for an expectation or a finite box that is not empty."""
        limits = [part.limits for part in law.parts if part.limits]
        infinite = [math.isinf(start) or math.isinf(stop) for start, stop in limits]
        is_empty = orientation(law) == 0
        if not is_empty and not any(infinite):
            return None
        centre = np.where(infinite, [centre_of(*pair) for pair in limits], np.nan)
        return cls(name, func, centre.reshape(law.shape), is_empty)

    def __call__(self, x: FloatArray) -> FloatArray:
        values = self._call_without_warnings(x)
        # A wrong shape is for the caller to report.
        if is_finite(values) or values.shape[:1] != (len(x),):
            return values
        finite = np.isfinite(values)
        if not self.is_empty:
            for i in np.flatnonzero(~finite.reshape(len(x), -1).all(axis=1)):
                if not self._is_harmless(x[i]):
                    self._refuse(x[i], values[i])
        return np.where(finite, values, 0.0)

    def _call_without_warnings(self, x: FloatArray) -> FloatArray:
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            return as_real_array(self.name, self.func(x.copy("K")))

    def _is_harmless(self, point: FloatArray) -> bool:
        """Whether each output at `point` is finite, or is a NaN that meets the two conditions."""
        ray = self.centre + np.multiply.outer(_RAY_FRACTIONS, point - self.centre)
        ray = np.where(np.isnan(ray), point, ray)
        ray[0] = point
        outputs = self._call_without_warnings(ray).reshape(len(ray), -1).T
        invalid = outputs[~np.isfinite(outputs[:, 0])]
        n_nan = np.isnan(invalid).argmin(axis=1)
        last_values = np.take_along_axis(
            invalid, np.minimum(n_nan[:, None] + [0, 1], len(ray) - 1), 1
        )
        if (last_values != 0).any():
            return False
        log = io.StringIO()
        with np.errstate(all="ignore", invalid="log", call=log):
            self.func(ray[np.append(0, n_nan - 1)])
        operations = {line.split()[-1] for line in log.getvalue().splitlines()}
        return bool(operations) and operations <= _ARITHMETIC_OPERATIONS

    def _refuse(self, point: FloatArray, value: FloatArray) -> NoReturn:
        raise EvaluationError(
            f"{self.name} returned {describe(value)} for the input {describe(point)}. Every value "
            "must be finite, and an infinite range is sampled very far out. If a factor overflows "
            "there, add the exponents and take one exp, or give finite bounds that hold the mass, "
            "or write an Expectation under the density."
        )
