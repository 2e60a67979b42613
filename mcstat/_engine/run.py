"""Runs an integrand, round after round, until its goal is met."""

import math
import time

import numpy as np

from mcstat._engine.estimate import Estimate, bias_fields, summary_fields
from mcstat._engine.goal import Goal
from mcstat._engine.integrand import Integrand, build
from mcstat._engine.measure import Meter
from mcstat._engine.moments import MAX_CORRELATED_OUTPUTS, Moments
from mcstat._engine.progress import ProgressBar
from mcstat._engine.reliability.allowance import allow_for_jumps_and_tails, probe_for_apply
from mcstat._engine.reliability.check import ReliabilityCheck
from mcstat._engine.reliability.optional_stopping import OptionalStoppingGuard
from mcstat._engine.sampling import Design, Sampling
from mcstat._engine.seeds import stream_key
from mcstat._engine.summary import Summary, ratio, summarize
from mcstat._engine.tiles import Span
from mcstat._engine.workers import Job, measure_in_order
from mcstat._warnings import ConvergenceWarning, warn

_FIRST_ROUND_SAMPLES = 2**13  # of a run to a tolerance
# Above this `Program.cost`, a run with replicates starts with a quarter as many samples.
_MAX_CHEAP_SAMPLE_COST = 2**10


def run(
    integrand: Integrand, sampling: Sampling, goal: Goal, seed: int, purpose: str = "estimate"
) -> Estimate:
    """Estimate the mean of `integrand`. Runs with different purposes are independent."""
    return Run(integrand, sampling, goal, seed, purpose).finish()


class Run:
    """A sequential estimate of one integrand's mean.

    It samples in rounds, and merges their moments. After each round, `next_size` decides from the
    summary so far whether to stop, or how far to grow.
    """

    def __init__(
        self, integrand: Integrand, sampling: Sampling, goal: Goal, seed: int, purpose: str
    ) -> None:
        self.began = time.perf_counter()
        self.integrand = integrand
        self.sampling = sampling
        self.goal = goal
        self.seed = seed
        self.key = stream_key(seed, purpose)
        self.design = design = Design(sampling, integrand)
        self.reliability = ReliabilityCheck(integrand, sampling, seed)
        self.refuse_impossible_goal()
        self.program, self.outputs = build(integrand, sampling.points)
        probe_for_apply(integrand, sampling.points, self.program, self.outputs)
        self.moments = Moments(
            design.n_replicates * len(design.probabilities),
            self.outputs.size,
            with_co_moments=design.independent and 1 < self.outputs.size <= MAX_CORRELATED_OUTPUTS,
        )
        self.n_samples = 0
        self.stopping_guard = OptionalStoppingGuard(design.n_replicates)
        self.bar = ProgressBar() if goal.progress else None

    def refuse_impossible_goal(self) -> None:
        points, n_samples = self.sampling.points, self.goal.n_samples
        if n_samples is None and not points.randomized:
            raise ValueError(
                f"generator is an unrandomised {points.name} sequence, which has no error bar and "
                "so cannot meet abs_tol or rel_tol. Give n_samples, or randomise it."
            )
        if n_samples is not None and max(self.design.counts(n_samples)) > points.max_points:
            raise ValueError(
                f"n_samples={n_samples:,} needs more than the {points.max_points:,} points that "
                f"one {points.name} replicate has. Raise n_replicates."
            )

    def finish(self) -> Estimate:
        """Run to the goal, warn if the error bar is unreliable, and return the estimate."""
        try:
            summary, reached = self.run_to_goal()
        finally:
            if self.bar:
                self.bar.close()
        if self.integrand.traits.is_correction or not self.sampling.points.randomized:
            return self.estimate(summary, converged=reached)
        knows_error = self.reliability.warn_if_unreliable(summary, self.n_samples)
        return self.estimate(summary, converged=reached and knows_error)

    def run_to_goal(self) -> tuple[Summary, bool]:
        """Run rounds, and return the last summary and whether it meets the goal."""
        done = (0,) * len(self.design.probabilities)
        starts_small = not self.design.independent and self.program.cost > _MAX_CHEAP_SAMPLE_COST
        first = _FIRST_ROUND_SAMPLES // 4 if starts_small else _FIRST_ROUND_SAMPLES
        wanted = self.goal.n_samples or max(first, 32 * len(self.moments.records))
        while True:
            wanted = min(wanted, self.n_samples + self.integrand.traits.longest_round)
            counts = tuple(map(max, done, self.design.counts_within(wanted, self.goal.max_samples)))
            if counts == done:
                self.warn_unfinished(f"max_samples={self.goal.max_samples:,}")
                return self.summary(), False
            stop = self.run_round(self.design.round(done, counts), self.design.n_samples(counts))
            summary = self.summary()
            wanted = self.next_size(summary)
            if wanted <= self.n_samples:
                return summary, stop != "callback"
            if stop == "max_seconds":
                self.warn_unfinished(f"max_seconds={self.goal.max_seconds:g}")
            if stop:
                return summary, False
            done = counts

    def run_round(self, span: Span, total: int) -> str | None:
        """Sample one round. Return "callback" or "max_seconds" if that cut it short."""
        program, outputs = self.program, self.outputs
        adapted = self.integrand.for_round(self.sampling.points, span, self.key)
        if adapted is not self.integrand:
            program, outputs = build(adapted, self.sampling.points)
        meter = Meter(program, outputs, self.moments, self.key, self.sampling.n_threads)
        job = Job(adapted, self.sampling, self.moments.blank(0), self.key, meter.width)
        watched = bool(self.bar or self.goal.callback or self.goal.max_seconds)
        for chunk, measured in measure_in_order(job, meter, meter.chunks(span), watched=watched):
            self.moments.absorb(*measured)
            if chunk.ends_span:
                self.n_samples += chunk.span.n_samples * self.integrand.traits.evaluations
                if stop := self.poll(total):
                    return stop
        return None

    def poll(self, total: int) -> str | None:
        """Report progress towards `total` samples, and return the reason to stop, if any."""
        goal = self.goal
        if self.bar or goal.callback:
            running = self.estimate(self.summary(), converged=False)
            if self.bar:
                self.bar.show(running, total)
            if goal.callback and goal.callback(running):
                return "callback"
        if goal.max_seconds and time.perf_counter() - self.began >= goal.max_seconds:
            return "max_seconds"
        return None

    def next_size(self, summary: Summary) -> int:
        """The stopping rule: the total samples after the next round, or the present total to stop.

        A run to a tolerance stops once every half-width is within it, unless `ReliabilityCheck` or
        `OptionalStoppingGuard` asks for more. Replicates double in size. Independent samples grow
        to the forecast ``n (half_width / tolerance)**2``.
        """
        n = self.n_samples
        if self.goal.n_samples is not None:
            return self.goal.n_samples
        low, high = summary.interval(self.goal.confidence_level)
        half_width = np.where(summary.flat, 0.0, (high - low) / 2)
        allowed = self.goal.allowed_half_width(summary.value)
        met = bool((half_width <= allowed).all())
        unconfirmed = self.stopping_guard.end_round(met) and half_width.any()
        if met:
            is_correction = self.integrand.traits.is_correction
            unreliable = not is_correction and self.reliability.needs_more_samples(summary, n)
            affordable = 2 * n <= (self.goal.max_samples or math.inf)
            return 2 * n if unreliable or (unconfirmed and affordable) else n
        if not self.design.independent:
            return 2 * n
        # Our own heuristic: aim 5% past the forecast, but cap the forecast at 16 n, since an early
        # estimate of the variance may be poor.
        excess = min(ratio(half_width, allowed, math.inf)[half_width > 0].max(), 4.0)
        return math.ceil(1.05 * n * excess**2)

    def summary(self) -> Summary:
        """The summary so far, corrected for optional stopping and for missed jumps and tails."""
        design = self.design
        summary = summarize(self.moments, design.probabilities, independent=design.independent)
        if self.goal.n_samples is None and summary.over_replicates:
            summary = self.stopping_guard.adjust(summary, self.n_samples)
        return allow_for_jumps_and_tails(
            summary, self.moments, self.integrand, self.sampling.points
        )

    def estimate(self, summary: Summary, *, converged: bool) -> Estimate:
        return Estimate(
            **summary_fields(summary, self.outputs.shape, self.goal.confidence_level),
            **bias_fields(self.integrand.traits.bias, self.integrand.traits.has_step_bias),
            n_samples=self.n_samples,
            seconds=time.perf_counter() - self.began,
            converged=converged,
            seed=self.seed,
        )

    def warn_unfinished(self, limit: str) -> None:
        aim = "the tolerance" if self.goal.n_samples is None else "n_samples"
        warn(
            f"The run stopped at {limit} after {self.n_samples:,} samples, before it reached "
            f"{aim}. Raise the limit, or use variance reduction.",
            ConvergenceWarning,
        )
