"""A payoff with its terms checked: what the rest of the package works with."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from mcstat._engine.program import Program
from mcstat._typing import FloatArray, Rows
from mcstat.models._dynamics import Dynamics
from mcstat.models._path_rows import PathRows
from mcstat.payoffs._average import Average
from mcstat.payoffs._terms import Terms


@dataclass(frozen=True)
class ExerciseRows:
    """What exercise would pay on each date, and what the contract remembers by then."""

    values: Rows  # (n_dates,), in the money of their own date
    state: Rows  # (n_dates, n_states), such as a running average


class Claim(ABC):
    """Cash flows as a function of a path.

    It declares what it needs and what it offers, so that no other code asks what kind it is.
    """

    name: str  # for messages
    times: FloatArray  # every date that it looks at or pays on
    shape: tuple[int, ...] = ()  # of its outputs
    n_uniforms = 0  # draws of its own, beyond the path's
    exact = True  # It adds no step bias to the model's.
    deterministic = False  # Its value is the same on every path.
    construction = "bridge"  # the one that suits it under quasi-random points

    # A claim that pays terms.payout(average) at terms.maturity sets both, once it is bound.
    terms: Terms | None = None
    average: Average | None = None

    def bind(self, dynamics: Dynamics) -> "Claim":
        """The claim under this model, perhaps with more `times`. A senseless pair is refused."""
        return self

    @abstractmethod
    def emit(self, program: Program, path: PathRows, uniforms: Rows) -> Rows:
        """Add the stages for the discounted value. `path` has at least the claim's `times`."""

    def memory(self, last_exercise: float) -> FloatArray:
        """The dates besides the exercise dates that early exercise looks at."""
        raise ValueError(f"payoff cannot be exercised early: {self.name} has no exercise value.")

    def emit_exercise(self, program: Program, path: PathRows, dates: FloatArray) -> ExerciseRows:
        """Add the stages for exercise on `dates`. Each sees the path only up to its own date.

        A claim that defines `memory` defines this too.
        """
        raise NotImplementedError


def require_one_asset(name: str, dynamics: Dynamics) -> None:
    if dynamics.n_assets != 1:
        raise ValueError(
            f"payoff is {name}, which needs one asset, but model is {dynamics.name} with "
            f"{dynamics.n_assets}. Use Basket or PathPayoff."
        )
