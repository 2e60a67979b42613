"""A target density over a proposal: its highest ratio, and the trial that tests against it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from mcstat._engine.executor import collect, load
from mcstat._engine.integrand import Draws
from mcstat._engine.program import Program, PythonStage
from mcstat._engine.seeds import stream_key
from mcstat._engine.tiles import Span
from mcstat._engine.user_function import check_result
from mcstat._kernels import rejection
from mcstat._typing import FloatArray, Rows
from mcstat._validation import check_callable, describe
from mcstat.generators._resolve import resolve_points
from mcstat.samplers._law import Law
from mcstat.samplers._native import NativeFunction, is_native
from mcstat.samplers._trials import Trial

MIN_ACCEPTANCE_RATE = 1e-5
_HEADROOM = 1.02  # over the highest ratio found
_CEILING = 1 + 1e-9  # An exact bound must survive rounding.

_FARTHEST_SCORE = 8.2  # No uniform gives a normal score beyond this.
_PILOT = 2**16
_LONGEST_PILOT = 2**21
_CONVINCING_HITS = 100
_CLIMBERS, _STEPS_TRIED = 16, 64


class _PythonDensity:
    def __init__(self, pdf: Any) -> None:
        self._pdf = check_callable("pdf", pdf)

    def emit(self, program: Program, x: Rows) -> Rows:
        out = program.allocate()
        program.add(PythonStage(self._call, (x,), out, 2**14), cost=20)
        return out

    def _call(self, x: FloatArray) -> FloatArray:
        return check_result("pdf", self._pdf(x.T), x.T, ())


@dataclass(frozen=True)
class Proposals:
    """Trials as points under the envelope. Those whose `heights` are below `densities` pass."""

    points: FloatArray
    heights: FloatArray
    densities: FloatArray
    envelope: FloatArray
    accepted: np.ndarray


class Envelope(Trial):
    """The test ``u * bound * proposal(x) < pdf(x)``. A `bound` of None is found by a search."""

    def __init__(self, pdf: Any, proposal: Law, bound: float | None) -> None:
        if not proposal.has_density:
            raise ValueError(f"proposal must have a known density, but {proposal.name} has none.")
        self.proposal = proposal
        self.shape = proposal.shape
        self.n_uniforms = proposal.n_normals + proposal.n_uniforms + 1
        self._pdf = (
            NativeFunction("pdf", pdf, self.shape) if is_native(pdf) else _PythonDensity(pdf)
        )
        self._given_bound = bound
        integral, peak = self._survey()
        points, densities, log_proposal = self._at_scores(peak[None])
        highest = float(_ratios(densities, log_proposal)[0])
        if highest == 0:
            raise ValueError(
                f"pdf is zero at {describe(points[0])} and at every other point tried from the "
                f"proposal {proposal.name}, so nothing would ever be accepted."
            )
        self.bound = _HEADROOM * highest if bound is None else bound
        if highest > _CEILING * self.bound:
            self._complain(points[0], densities[0], log_proposal[0])
        self.acceptance_rate = min(integral / self.bound, 1.0)
        if not self.acceptance_rate >= MIN_ACCEPTANCE_RATE:
            advice = "Use a proposal that is closer to pdf and has tails at least as heavy."
            if integral >= MIN_ACCEPTANCE_RATE * highest:
                advice = f"Lower bound={self.bound:g}, or leave it out."
            raise ValueError(
                f"The acceptance rate would be about {self.acceptance_rate:.2g}, below the limit "
                f"of {MIN_ACCEPTANCE_RATE:g}. pdf over the proposal's density averages "
                f"{integral:.3g}, and reaches {highest:.3g} at {describe(points[0])}. {advice}"
            )

    def emit(self, program: Program, uniforms: Rows) -> tuple[Rows, Rows]:
        x, density, log_proposal = self._emit_proposal(program, self.proposal, uniforms[1:])
        rows = (x, int(density), int(log_proposal), int(uniforms[0]))
        test = rejection.EnvelopeTest(*rows, math.log(self.bound), _CEILING, self._complain)
        program.add(test, cost=3)
        return x, uniforms[0, ...]

    def proposals(self, n: int, seed: int) -> Proposals:
        """`n` independent trials with their verdicts, for plots."""
        program = Program()
        uniforms = resolve_points("pseudo").emit(program, self.n_uniforms)
        rows = [uniforms[0, ...], *self._emit_proposal(program, self.proposal, uniforms[1:])]
        key = stream_key(seed, "proposals")
        u, points, densities, log_proposal = collect(program, rows, Span.of(n), key=key)
        envelope = self.bound * np.exp(log_proposal)
        return Proposals(points, u * envelope, densities, envelope, u * envelope < densities)

    def _emit_proposal(self, program: Program, law: Law, uniforms: Rows) -> list[Rows]:
        x = law.emit(program, Draws.from_uniforms(program, uniforms, law.n_normals))
        return [x, self._pdf.emit(program, x), law.emit_log_density(program, x)]

    def _complain(self, point: Any, density: float, log_proposal: float) -> NoReturn:
        where = describe(np.reshape(point, self.shape))
        if not 0 <= density < math.inf:
            raise ValueError(f"pdf must be finite and not negative, but pdf({where}) = {density}.")
        needed = _ratios(np.array(density), np.array(log_proposal))
        advice = "fit missed this peak, so pass a larger bound."
        if self._given_bound is not None:
            advice = "Raise bound, or leave it out and call fit()."
        raise ValueError(
            f"bound={self.bound:.10g} is too small: at the point {where}, pdf is {density:.10g}, "
            f"which is {needed:.10g} times the proposal's density. {advice}"
        )

    # The search works on the normal scores of the proposal's draws. There every proposal has unit
    # scale, and a box holds exactly the points that it can produce, tails included.

    def _at_scores(self, scores: FloatArray) -> list[FloatArray]:
        """The proposals at these scores, their densities, and the proposal's log densities."""
        program = Program()
        uniforms = program.apply("normal_cdf", load(program, scores))
        rows = self._emit_proposal(program, self.proposal.by_inversion(), uniforms)
        with np.errstate(all="ignore"):  # Far tails overflow many a sound formula on the way to 0.
            points, densities, log_proposal = collect(program, rows, Span.of(len(scores)))
        if (bad := ~((densities >= 0) & (densities < math.inf))).any():
            i = bad.argmax()
            self._complain(points[i], densities[i], log_proposal[i])
        return [points, densities, log_proposal]

    def _ratios_at(self, scores: FloatArray) -> FloatArray:
        return _ratios(*self._at_scores(scores)[1:])

    def _pilot_scores(self) -> Iterator[FloatArray]:
        law = self.proposal.by_inversion()
        dimension = law.n_normals + law.n_uniforms
        program = Program()
        scores = program.apply("normal_quantile", resolve_points("sobol").emit(program, dimension))
        size = min(_PILOT, max(2**22 >> dimension.bit_length(), 1))
        for start in range(0, _LONGEST_PILOT // _PILOT * size, size):
            span = Span.of(size, start=start)
            yield collect(program, [scores], span, key=stream_key(0, "envelope"))[0]

    def _survey(self) -> tuple[float, FloatArray]:
        """The mean ratio, which is the integral of pdf, and the scores of the highest one."""
        total, count, highest, starts = 0.0, 0, 0.0, []
        for scores in self._pilot_scores():
            ratios = self._ratios_at(scores)
            total, count, highest = (
                total + ratios.sum(),
                count + len(ratios),
                max(highest, ratios.max()),
            )
            starts.append(_best(scores, ratios))
            if total > _CONVINCING_HITS * highest:
                break
        candidates = np.vstack(starts)
        tails = np.clip(3 * scores[: 2**12], -_FARTHEST_SCORE, _FARTHEST_SCORE)
        climbers = [_best(group, self._ratios_at(group)) for group in (candidates, tails)]
        return float(total / count), self._climb(np.vstack(climbers))

    def _climb(self, scores: FloatArray) -> FloatArray:
        """Go uphill from each start by random steps of every size, which kinks do not upset."""
        rng = np.random.default_rng(0)
        n, dimension = scores.shape
        history: list[FloatArray] = []
        patience = 4 + dimension
        while len(history) < 20 * patience:
            sizes = 10 ** rng.uniform(-5, 0.3, (n, _STEPS_TRIED, 1))
            sizes[:, 0] = 0
            tried = scores[:, None] + sizes * rng.standard_normal((n, _STEPS_TRIED, dimension))
            tried = tried.clip(-_FARTHEST_SCORE, _FARTHEST_SCORE)
            ratios = self._ratios_at(tried.reshape(-1, dimension)).reshape(n, _STEPS_TRIED)
            scores = tried[np.arange(n), ratios.argmax(axis=1)]
            history.append(ratios.max(axis=1))
            if len(history) > patience and (history[-1] <= 1.001 * history[-1 - patience]).all():
                break
        return scores[history[-1].argmax()]


def _ratios(densities: FloatArray, log_proposal: FloatArray) -> FloatArray:
    with np.errstate(over="ignore"):
        return densities * np.exp(np.minimum(-log_proposal, 709))


def _best(scores: FloatArray, ratios: FloatArray) -> FloatArray:
    n = min(_CLIMBERS // 2, len(ratios))
    return scores[np.argpartition(ratios, -n)[-n:]]
