"""Conditional Monte Carlo."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mcstat._compiler.function import UserFunction
from mcstat._engine.integrand import Integrand, build
from mcstat._engine.program import Program
from mcstat._errors import NotApplicableError
from mcstat._typing import Rows
from mcstat._validation import describe
from mcstat.generators._pseudo import PseudoRandomSource
from mcstat.models._core.path_generator import PathGenerator
from mcstat.models._core.path_rows import PathRows
from mcstat.models._core.time_grid import merge_times
from mcstat.payoffs._core.base import Payoff
from mcstat.payoffs._core.capabilities import ConditionalMean
from mcstat.payoffs._core.claim import Claim
from mcstat.payoffs._core.conditional import GivenFactors
from mcstat.payoffs._core.pricing import Pricing
from mcstat.payoffs._path_payoff import PathFunction, PythonClaim
from mcstat.samplers._integrand import LawIntegrand, SampleFunction
from mcstat.variance_reduction._base import Layer, Order, Stack, Technique, unchanged
from mcstat.variance_reduction._pilot import Pilot

_NAME = "conditional_mean"  # the argument, in messages
# The effective count that the plain pilot needs before it may contradict the user's mean.
_MIN_COUNT_FOR_WARNING = 30


class Conditioning(Technique):
    """Conditional Monte Carlo: replace the function by its mean given part of the randomness.

    An output Y becomes ``E[Y | G]``, where G is the part that is still simulated. The mean is the
    same, and the variance falls by ``E[Var(Y | G)]``. This is also called Rao-Blackwellisation.

    Parameters
    ----------
    conditional_mean : callable or payoff, optional
        It takes what the estimator's own function does, and uses only the part that is given. For
        a price that is `Paths` at the payoff's dates, and it returns amounts that are paid on the
        last of them; or it is a payoff, with dates of its own. `fit` warns if a pilot run finds
        that the mean has changed.

        By default a price gets a built-in method. Under exact `GBM`, a chooser is valued at its
        choice date, a discrete barrier is stepped given its survival, and other options and
        digitals on a price, an average or a basket have their leading direction integrated out.
        `Heston` is conditioned on its variance path and `Merton` on its jump counts, for European
        options, digitals, choosers and discrete barriers.

    Attributes
    ----------
    methods_ : list
        For each payoff or function, "user", "leading-direction", "choice-date", "survival",
        "factors", or None if it is simulated as it is.
    variance_ratio_ : float or ndarray of shape (n_outputs,)
        The variance without conditioning over that with it, in a pilot run. It is infinite where
        nothing random is left, as for a European option under GBM.

    Notes
    -----
    The built-in methods take G to be:

    - "leading-direction": all the normals but their component along the direction in which the
      average moves most. This is also called preintegration;
    - "choice-date": the path up to the choice, after which Black's formula applies;
    - "factors": the variance path or the jump counts, given which the price is lognormal.

    "survival" is the one-step survival method of Glasserman and Staum. It draws each step given
    that the barrier is not touched, and weights the payoff by the product of those chances.

    References
    ----------
    Owen (2013), Monte Carlo theory, methods and examples, section 8.7. (Cited from its table of
    contents.)

    Glasserman and Staum (2001), "Conditioning on one-step survival for barrier option simulations",
    Operations Research 49(6), 923-937. (Cited from its abstract.)

    Examples
    --------
    >>> from mcstat import Pricer
    >>> from mcstat.models import GBM
    >>> from mcstat.payoffs import Asian
    >>> pricer = Pricer(GBM(100, 0.05, 0.2), Asian(100, 1, fixings=64), random_state=0,
    ...                 variance_reduction=Conditioning()).fit()
    >>> round(pricer.estimate(4096).value, 3), pricer.variance_reduction_[0].methods_
    (5.837, ['leading-direction'])
    """

    _order = Order.CONDITIONING

    def __init__(self, conditional_mean: Any = None) -> None:
        self.conditional_mean = conditional_mean

    def _restate(self, problem: Integrand) -> Integrand:
        """The problem with the user's conditional mean in place of its function, if given."""
        given = self.conditional_mean
        if isinstance(problem, Pricing):
            restated: Integrand = problem if given is None else _pricing_of(given, problem)
        elif not isinstance(problem, LawIntegrand):
            raise NotApplicableError(
                "variance_reduction has Conditioning, which this estimator cannot use."
            )
        elif given is None:
            raise NotApplicableError(
                f"Conditioning needs a {_NAME} for an expectation or an integral: a function of "
                "the samples that gives the mean of func, given some of their coordinates."
            )
        else:
            function = SampleFunction(_NAME, given, problem.law)
            restated = LawIntegrand(problem.law, function, problem.weight)
        if given is not None:
            wanted, got = (build(p, PseudoRandomSource())[1].shape for p in (problem, restated))
            if wanted != got:
                raise ValueError(
                    f"{_NAME} must give outputs of shape {wanted} for each sample, as the function "
                    f"or payoff does, got {got}."
                )
            self._plain = problem
        return restated

    def _fit(self, stack: Stack, pilot: Pilot) -> Layer:
        problem = stack.problem
        if self.conditional_mean is not None:
            self.methods_: list[str | None] = ["user"]
            _warn_if_mean_changed(self._plain, problem, pilot)
            return unchanged
        assert isinstance(problem, Pricing)
        if np.all(problem.traits.deterministic):
            self.methods_ = [None] * len(problem.claims)
            return unchanged
        conditioned = _condition(problem)
        self.methods_ = [mean.method if mean else None for mean in conditioned.means]
        return lambda other: conditioned if other is problem else _with_controls(conditioned, other)


def _pricing_of(given: Any, problem: Pricing) -> Pricing:
    """The price of the user's conditional mean, which is a payoff or a function of the paths."""
    path_generator = problem.path_generator
    if isinstance(given, Payoff):
        claim = given._claim().bind(path_generator.dynamics)
        path_generator = PathGenerator.through(
            path_generator.dynamics, claim.times, path_generator.construction
        )
    elif callable(given):
        times = merge_times(claim.times for claim in problem.claims)
        claim = PythonClaim(_NAME, PathFunction(UserFunction(_NAME, given), times), times[-1]).bind(
            path_generator.dynamics
        )
    else:
        raise TypeError(f"{_NAME} must be a function or a payoff, got {describe(given)}.")
    return Pricing(path_generator, [claim], is_list=problem.is_list)


def _warn_if_mean_changed(plain: Integrand, conditioned: Integrand, pilot: Pilot) -> None:
    """Test the user's formula: a wrong one would shift the estimate, with a small error bar."""
    before, after = pilot.result_of(plain), pilot.result_of(conditioned)
    wrong = before.mean_differs(after) & (before.effective_count >= _MIN_COUNT_FOR_WARNING)
    if wrong.any():
        i, errors = wrong.argmax(), before.error_of_difference(after)
        pilot.warn(
            f"{_NAME} averages {after.mean[i]:.6g} in a pilot run, and what it replaces averages "
            f"{before.mean[i]:.6g}, with a standard error of {errors[i]:.2g}. Check its formula."
        )


class _Conditioned(Claim):
    """Pays a conditional mean of `claim`."""

    def __init__(self, claim: Claim, mean: ConditionalMean) -> None:
        self.mean = mean
        self.name, self.traits, self.average = claim.name, claim.traits, claim.average
        self.times, self.shape = merge_times([claim.times, mean.times]), claim.shape
        self.deterministic = mean.is_constant or claim.deterministic
        self.n_uniforms = mean.n_uniforms

    def emit(self, program: Program, path: PathRows, uniforms: Rows) -> Rows:
        return self.mean.emit(program, path, uniforms)


class _ConditionedPricing(Pricing):
    """`problem` on other paths, with each claim replaced by its conditional mean if it has one."""

    def __init__(
        self,
        problem: Pricing,
        path_generator: PathGenerator,
        means: Sequence[ConditionalMean | None],
    ) -> None:
        pairs = zip(problem.claims, means, strict=True)
        claims = [_Conditioned(claim, mean) if mean else claim for claim, mean in pairs]
        super().__init__(path_generator, claims, is_list=problem.is_list)
        self.means = means
        # Factors that never vary leave nothing random, unless a claim has draws of its own.
        has_draws = np.concatenate([np.full(c.shape or 1, c.n_uniforms > 0) for c in self.claims])
        constant = np.where(has_draws, problem.traits.deterministic, self.traits.deterministic)
        self.residual_tails = problem.residual_tails
        self.traits = replace(self.traits, deterministic=constant, tails=self.residual_tails)


def _condition(problem: Pricing) -> _ConditionedPricing:
    """Apply a built-in method: given the model's factors, or under GBM, each claim's own."""
    path_generator, dynamics = problem.path_generator, problem.path_generator.dynamics
    if given := dynamics.conditional():
        path_generator = PathGenerator(given, path_generator.nodes, path_generator.construction)
        means = [_given_factors(claim, dynamics.name) for claim in problem.claims]
    elif lognormal := dynamics.exact_lognormal:
        values = [claim.conditional_value for claim in problem.claims]
        means = [value.under_gbm(lognormal) if value else None for value in values]
        if not any(means):
            raise _no_method(f"this {problem.claims[0].name} under GBM")
    else:
        raise _no_method(f"{dynamics.name}{' with this scheme' * bool(dynamics.lognormal)}")
    return _ConditionedPricing(problem, path_generator, means)


def _given_factors(claim: Claim, model: str) -> ConditionalMean | None:
    """A claim's mean given the factors. As the paths hold no prices, only constants may lack it."""
    if claim.conditional_value and (mean := claim.conditional_value.given(GivenFactors())):
        return mean
    if np.all(claim.deterministic) and not claim.traits.reads_model and not claim.n_uniforms:
        return None
    raise _no_method(f"this {claim.name} under {model}")


def _with_controls(conditioned: _ConditionedPricing, extended: Integrand) -> Pricing:
    """Condition `extended`, which has the payoffs of `conditioned` followed by controls."""
    assert isinstance(extended, Pricing)
    # The dynamics differ if the payoffs were conditioned on the model's factors.
    if extended.path_generator.dynamics is not conditioned.path_generator.dynamics:
        return _condition(extended)
    controls = extended.claims[len(conditioned.claims) :]
    means = [
        *conditioned.means,
        *(_condition_control(control, conditioned) for control in controls),
    ]
    return _ConditionedPricing(extended, extended.path_generator, means)


def _condition_control(control: Claim, conditioned: _ConditionedPricing) -> ConditionalMean | None:
    """A control's mean given the same information as a payoff, so that the two stay correlated."""
    if control.conditional_value is None:
        return None
    payoffs = sorted(
        zip(conditioned.claims, conditioned.means, strict=True),
        key=lambda pair: not np.array_equal(pair[0].times, control.times),
    )
    choices = [mean.information for _, mean in payoffs if mean and mean.information]
    return next(filter(None, map(control.conditional_value.given, choices)), None)


def _no_method(case: str) -> ValueError:
    return NotApplicableError(
        f"Conditioning has no built-in method for {case}. Give a {_NAME}, or leave it out."
    )
