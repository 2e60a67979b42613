"""The terms that many contracts share: strike, maturity, kind and schedules."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mcstat._engine.program import Program, spread
from mcstat._kernels import vanilla
from mcstat._typing import FloatArray, Rows
from mcstat._validation import (
    TIME_TOLERANCE,
    check_array,
    check_choice,
    check_count,
    check_float,
    check_times,
)
from mcstat.models._timeline import MAX_STEPS


@dataclass(frozen=True)
class Terms:
    """A call or a put."""

    strike: FloatArray  # of shape () or (n_strikes,)
    maturity: float
    sign: float  # 1 for a call, -1 for a put

    @classmethod
    def checked(cls, strike: object, maturity: object, kind: object) -> Self:
        return cls(
            check_array("strike", strike),
            check_float("maturity", maturity, at_least=0),
            1.0 if check_choice("kind", kind, ["call", "put"]) == "call" else -1.0,
        )

    def emit_payout(self, program: Program, underlying: Rows) -> Rows:
        """The undiscounted payout, for `underlying` broadcast against the strikes."""
        underlying = underlying + np.zeros(self.strike.shape, dtype=np.intp)
        out = program.allocate(np.shape(underlying))
        program.add(
            vanilla.OptionPayout(underlying, spread(self.strike, out.shape), self.sign, out)
        )
        return out


def check_schedule(
    name: str, value: object, maturity: float, *, allow_empty: bool = False
) -> FloatArray:
    """Times up to `maturity`, or a count of equally spaced ones that leaves out today."""
    if np.ndim(value) == 0:  # type: ignore[arg-type]
        count = check_count(name, value, at_least=0 if allow_empty else 1, at_most=MAX_STEPS)
        return np.arange(1, count + 1) / max(count, 1) * maturity
    times = check_times(name, value, allow_empty=allow_empty)
    if times.size and times[-1] > maturity + TIME_TOLERANCE:
        raise ValueError(
            f"{name} must end by maturity={maturity:g}, got a date at {times[-1]:g}. "
            "Drop the later dates, or move the maturity."
        )
    return times
