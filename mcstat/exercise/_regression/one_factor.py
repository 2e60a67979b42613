"""Longstaff-Schwartz for a call or a put on one factor, in one pass over the paths for each date.

With z the standardised factor and Y the discounted cash flow, the normal equations are a Hankel
system. Its sums are over the paths in the money::

    the sum over j of sum(z**(i + j)) * c_j = sum(Y * z**i),  for i, j = 0, ..., degree

One pass applies the decision of date k + 1 and takes the sums for date k. A date with few paths in
the money, or with ill-conditioned equations, is left to `CompiledLearner`.
"""

import numpy as np
from numpy.typing import NDArray

from mcstat._engine.executor import Executor
from mcstat._engine.extended_program import ExtendedProgram
from mcstat._engine.program import NO_ROWS, Program
from mcstat._kernels.core.stage import Stage
from mcstat._kernels.exercise import one_factor
from mcstat._typing import FloatArray
from mcstat.exercise._core.training import tile_table
from mcstat.exercise._regression.continuation import (
    MIN_PILOT_SELECTED,
    PILOT_PATHS,
    CompiledLearner,
    Continuation,
    PolynomialContinuation,
)
from mcstat.exercise._regression.induction import Induction
from mcstat.exercise._regression.least_squares import Polynomial, Scaling, solve_if_safe

_N_TERMS = one_factor.MAX_TERMS  # The most terms that the kernels take.
_N_POWERS = 2 * _N_TERMS - 1  # The distinct entries of their Gram matrix.
_HANKEL = np.add.outer(np.arange(_N_TERMS), np.arange(_N_TERMS))  # The power in each entry.
_PASS_COST = 4  # The cost of one pass, for each path.


def is_one_factor(induction: Induction, learner: CompiledLearner) -> bool:
    """Whether `OneFactorInduction` can do the work of `induction`."""
    return (
        induction.spec.realised
        and induction.features.shape[2] == 1
        and not induction.values.size
        and not induction.random_discounts.size
        and len(learner.regressor._terms(1, induction.n_paths)) <= _N_TERMS
    )


class OneFactorInduction:
    """Gives the continuation values of an `Induction`, and leaves it in the same state."""

    def __init__(self, induction: Induction, learner: CompiledLearner) -> None:
        assert induction.problem.underlying is not None
        self.induction = induction
        self.learner = learner
        self.terms = learner.regressor._terms(1, MIN_PILOT_SELECTED)
        self.levels = induction.features[..., 0].T
        self.option = induction.problem.underlying.strike, induction.problem.underlying.terms.sign
        program = ExtendedProgram(Program(), cost=_PASS_COST)  # Each pass brings its own stages.
        self.executor = Executor(program, NO_ROWS, induction.n_threads)
        self.tiles = tile_table(induction.n_paths, self.executor.width)
        self.sums = np.empty((len(self.tiles), _N_POWERS + _N_TERMS))

    def continuations(self) -> list[Continuation]:
        """Fit each date before the last, backwards. A decision is `pending` until the next pass."""
        induction, last = self.induction, len(self.levels) - 1
        scaling, has_pilot = self._pilot_scaling()
        # On the last date, any exercise value beats a polynomial of zero.
        pending = [self._step_back(last, 0, 0, np.zeros(1))]
        continuations = []
        for date in reversed(range(last)):
            date_scaling = Scaling(
                scaling.centers[date : date + 1], scaling.scales[date : date + 1]
            )
            sums = self._run_and_sum(pending, date, date_scaling)
            continuation = self._solve(sums, date_scaling) if has_pilot[date] else None
            continuations.append(continuation or self.learner.learn(induction.training(date)))
            if isinstance(continuations[-1], PolynomialContinuation):
                pending = [self._step_back(date, *continuations[-1].polynomial.curve)]
            else:
                induction.step_back(date, continuations[-1])
                pending = []
        self.executor.run_all(self.tiles, pending)
        return continuations[::-1]

    def _pilot_scaling(self) -> tuple[Scaling, NDArray[np.bool_]]:
        """Each date's scaling from the first paths, and whether enough of them are in the money."""
        (strike, sign), head = self.option, self.levels[:, :PILOT_PATHS]
        in_the_money = sign * (head - strike) > 0
        return Scaling.of(head.T, in_the_money.T), in_the_money.sum(axis=1) >= MIN_PILOT_SELECTED

    def _step_back(self, date: int, center: float, scale: float, coefficients: FloatArray) -> Stage:
        induction = self.induction
        low, high = induction.problem.window[date]
        decision = *self.option, low, high, induction.discounts[date], center, scale, coefficients
        return one_factor.QuinticStepBack(self.levels[date], induction.held, *decision)

    def _run_and_sum(self, pending: list[Stage], date: int, scaling: Scaling) -> FloatArray:
        settings = *self.option, scaling.centers[0], scaling.scales[0]
        summing = one_factor.PowerSums(self.levels[date], self.induction.held, *settings, self.sums)
        self.executor.run_all(self.tiles, [*pending, summing])
        return np.einsum("ij->j", self.sums)

    def _solve(self, sums: FloatArray, scaling: Scaling) -> Continuation | None:
        size = len(self.terms)
        solution = solve_if_safe(sums[_HANKEL[:size, :size]], sums[_N_POWERS:][:size])
        if solution is None:
            return None
        return self.learner.continuation_of(Polynomial(self.terms, scaling, solution))
