"""European calls and puts."""

import numpy as np
from numpy.typing import ArrayLike

from mcstat._engine.program import Program
from mcstat._typing import FloatArray, Rows
from mcstat.models._dynamics import Dynamics
from mcstat.models._path_rows import PathRows
from mcstat.payoffs._average import Average
from mcstat.payoffs._base import Payoff
from mcstat.payoffs._claim import Claim, ExerciseRows, require_one_asset
from mcstat.payoffs._terms import Terms


class Vanilla(Payoff):
    """A European call or put on one asset.

    Parameters
    ----------
    strike : float or array-like of shape (n_strikes,)
        Several strikes are priced on the same paths.
    maturity : float
        In years.
    kind : {"call", "put"}, default="call"

    Examples
    --------
    >>> from mcstat.payoffs import Vanilla
    >>> puts = Vanilla(strike=[90, 100, 110], maturity=1, kind="put")
    """

    def __init__(self, strike: ArrayLike, maturity: float, kind: str = "call") -> None:
        self.strike = strike
        self.maturity = maturity
        self.kind = kind

    def _claim(self) -> Claim:
        return VanillaClaim(Terms.checked(self.strike, self.maturity, self.kind))


class SpotOption(Claim):
    """A call or a put on some function of the prices on one date."""

    terms: Terms

    def __init__(self, terms: Terms) -> None:
        self.terms = terms
        self.times = np.array([terms.maturity])
        self.shape = terms.strike.shape

    def emit_underlying(self, program: Program, prices: Rows) -> Rows:
        """From prices of shape (n_dates, n_assets) to one row for each date."""
        return prices[:, 0]

    def emit(self, program: Program, path: PathRows, uniforms: Rows) -> Rows:
        underlying = self.emit_underlying(program, path.at(self.times).values)[0]
        payout = self.terms.emit_payout(program, underlying)
        return path.discounted(program, payout, self.terms.maturity)

    def memory(self, last_exercise: float) -> FloatArray:
        return np.empty(0)

    def emit_exercise(self, program: Program, path: PathRows, dates: FloatArray) -> ExerciseRows:
        prices = path.at(dates).values
        payout = self.terms.emit_payout(program, self.emit_underlying(program, prices))
        return ExerciseRows(payout, prices[:, :0])


class VanillaClaim(SpotOption):
    name = "Vanilla"

    def __init__(self, terms: Terms) -> None:
        super().__init__(terms)
        self.average = Average(self.times, np.ones((1, 1)))

    def bind(self, dynamics: Dynamics) -> Claim:
        require_one_asset(self.name, dynamics)
        return self
