"""Raises a run's standard errors to allow for the jumps and tails that its samples may miss."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from mcstat._engine.integrand import Integrand, PointSource, build
from mcstat._engine.moments import Moments
from mcstat._engine.program import Program
from mcstat._engine.reliability.jumps import (
    diagonal_values,
    is_evenly_spread,
    jump_weights,
    jumps_in_values,
    largest_jumps,
)
from mcstat._engine.reliability.tail_index import MAX_ORDINARY_KURTOSIS
from mcstat._engine.reliability.tails import allow_for_tails, tail_values
from mcstat._engine.summary import Summary
from mcstat._record import record
from mcstat._typing import FloatArray, Rows

# From this many samples, unknown tails are always probed, since that adds almost no cost.
_MIN_SAMPLES_TO_ALWAYS_PROBE = 2**20
_MIN_RELATIVE_ALLOWANCE = 1e-13  # An error below this share of the value is only rounding.
# The most outputs whose probes are kept for `Estimate.apply`. Each adds some 20 kB to a pickle.
_MAX_COMBINED_OUTPUTS = 64


def prepare_probes(integrand: Integrand, points: PointSource) -> None:
    """Evaluate and cache the probes that every run of `integrand` would need."""
    probe_for_apply(integrand, points, *build(integrand, points))
    if is_evenly_spread(integrand, points) and not integrand.traits.is_continuous:
        largest_jumps(integrand)
    if integrand.traits.tails == "doubtful":
        tail_values(integrand)


def probe_for_apply(
    integrand: Integrand, points: PointSource, program: Program, outputs: Rows
) -> None:
    """Probe a user's function of several outputs now, as it may change before `Estimate.apply`."""
    may_combine = _may_combine(integrand, outputs.size) and points.randomized
    if may_combine and program.calls_user:
        tail_values(integrand)
        if is_evenly_spread(integrand, points):
            diagonal_values(integrand)


def allow_for_jumps_and_tails(
    summary: Summary, moments: Moments, integrand: Integrand, points: PointSource
) -> Summary:
    """`summary` with the floor of the module `jumps`, and the tail error of the module `tails`.

    Each applies only where the integrand's traits and the samples call for it. With several
    outputs, the summary also keeps the probes, so that `Estimate.apply` can use them.
    """
    is_even = is_evenly_spread(integrand, points)
    may_jump = is_even and not integrand.traits.is_continuous
    may_combine = _may_combine(integrand, moments.n_outputs)
    if not points.randomized or (
        integrand.traits.tails == "light" and not may_jump and not may_combine
    ):
        return summary
    probe, errors = ProbeValues(integrand, moments, is_even), summary.standard_error
    if may_jump and (errors < probe.max_jump_errors).any():
        jumps = (probe.jump_weights * largest_jumps(integrand)).max(axis=0)
        errors = np.maximum(errors, np.minimum(jumps, probe.max_jump_errors))
    if _should_probe_tails(integrand, summary, moments.count[:, 0].sum()):
        errors = probe.with_tails(errors, probe.tails(), summary)
    combinations = ProbedCombinations(probe, np.eye(moments.n_outputs)) if may_combine else None
    return _with_errors(summary, errors, combinations)


def _may_combine(integrand: Integrand, n_outputs: int) -> bool:
    return 1 < n_outputs <= _MAX_COMBINED_OUTPUTS and not integrand.traits.is_correction


def _should_probe_tails(integrand: Integrand, summary: Summary, n_samples: float) -> bool:
    if integrand.traits.tails != "unknown":
        return integrand.traits.tails == "doubtful"
    high_kurtosis = ~summary.flat & (MAX_ORDINARY_KURTOSIS * summary.effective_count < n_samples)
    return n_samples >= _MIN_SAMPLES_TO_ALWAYS_PROBE or bool(high_kurtosis.any())


def _above_rounding(errors: FloatArray, summary: Summary) -> FloatArray:
    return errors * (errors > _MIN_RELATIVE_ALLOWANCE * np.abs(summary.value))


def _with_errors(
    summary: Summary, errors: FloatArray, combinations: "ProbedCombinations | None"
) -> Summary:
    spread = summary.standard_error
    added = np.sqrt(errors - spread) * np.sqrt(errors + spread)
    return replace(summary, standard_error=errors, unseen_error=added, unseen=combinations)


class ProbeValues:
    """An integrand's values on the diagonals and in the tails, with one run's weights for them.

    The values are computed on first use. A pickle holds them in place of the integrand, which may
    hold a user's function.
    """

    def __init__(self, integrand: Integrand, moments: Moments, is_even: bool) -> None:
        self._integrand = integrand
        counts = moments.count[:, 0].reshape(-1, integrand.n_strata).sum(axis=0)
        probabilities = (
            1.0 if integrand.traits.strata is None else integrand.traits.strata.probabilities
        )
        # Samples per unit of probability, the n of the tail error. The most densely sampled stratum
        # is taken to be the one that holds the tail.
        self._sample_density = float((counts / probabilities).max())
        self.jump_weights = jump_weights(probabilities / counts) * is_even
        # No jump is counted as larger than the range of the samples.
        ranges = moments.high.max(axis=0) - moments.low.min(axis=0)
        self.max_jump_errors = self.jump_weights.max() * ranges
        self._diagonals = None if is_even else np.zeros((1, 1, 0, moments.n_outputs))
        self._tails: FloatArray | None = None

    def with_tails(self, errors: FloatArray, values: FloatArray, summary: Summary) -> FloatArray:
        """`errors` raised by `allow_for_tails`, except where the result is only rounding."""
        raised = allow_for_tails(
            errors, values, self._sample_density, over_replicates=summary.over_replicates
        )
        return np.maximum(errors, _above_rounding(raised, summary))

    def tails(self) -> FloatArray:
        if self._tails is None:
            deterministic = self._integrand.traits.deterministic
            varies = ~np.broadcast_to(deterministic, self.max_jump_errors.shape)
            self._tails = tail_values(self._integrand) * varies
        return self._tails

    def diagonals(self) -> FloatArray:
        if self._diagonals is None:
            self._diagonals = diagonal_values(self._integrand) * np.ones(len(self.max_jump_errors))
        return self._diagonals

    def to_plain(self) -> dict[str, Any]:
        """All its values, without the integrand. The keys are part of the stored format."""
        return {
            "jump_weights": self.jump_weights,
            "jump_limits": self.max_jump_errors,
            "density": self._sample_density,
            "tails": self.tails(),
            "diagonals": self.diagonals(),
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        self = object.__new__(cls)
        self.jump_weights, self.max_jump_errors = plain["jump_weights"], plain["jump_limits"]
        self._sample_density = plain["density"]
        self._tails, self._diagonals = plain["tails"], plain["diagonals"]
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_plain, (self.to_plain(),)


@record
class ProbedCombinations:
    """The probes of the linear combinations ``outputs @ weights``, for the delta method.

    A difference of two outputs can be almost a step function, or rarely nonzero, though neither
    output is. So its allowance comes from the combined probe values, not from theirs.
    """

    probe: ProbeValues
    weights: FloatArray  # (n_outputs of the run, n_combinations)

    def select(self, outputs: slice) -> Self:
        return replace(self, weights=self.weights[:, outputs])

    def apply_allowances(self, combined: Summary, jacobian: FloatArray) -> Summary:
        """Allow for jumps and tails in `combined`, the summary of a function with `jacobian`."""
        probe, weights = self.probe, self.weights @ jacobian
        with np.errstate(all="ignore"):
            sizes = jumps_in_values(np.einsum("...k,kj", probe.diagonals(), weights))
        jumps = (probe.jump_weights * sizes).max(axis=0)
        jumps = np.minimum(jumps, probe.max_jump_errors @ np.abs(weights))
        errors = np.maximum(combined.standard_error, _above_rounding(jumps, combined))
        errors = probe.with_tails(errors, np.einsum("...k,kj", probe.tails(), weights), combined)
        return _with_errors(combined, errors, replace(self, weights=weights))
