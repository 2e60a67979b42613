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
from mcstat._kernels import trials
from mcstat._typing import FloatArray, Rows
from mcstat._validation import check_callable, describe
from mcstat.generators._resolve import resolve_points
from mcstat.samplers._blocks import call_on_block
from mcstat.samplers._law import Law, evaluate
from mcstat.samplers._native import NativeFunction, is_native
from mcstat.samplers._trials import Trial

MIN_ACCEPTANCE_RATE = 1e-5
_HEADROOM = 1.02  # over the highest ratio found
_CEILING = 1 + 1e-9  # An exact bound must survive rounding.

_FARTHEST_SCORE = 8.2  # No uniform gives a normal score beyond this.
_PILOT = 2**16
_LONGEST_PILOT = 2**20
_TAIL_POINTS = 2**12
_NEGLIGIBLE_DENSITY = 1e-9  # as a share of a typical one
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
        if x.shape[-1] == 1:  # scipy's multivariate densities drop the axis of a lone point.
            return self._call(x.repeat(2, axis=-1))[:1]
        densities = call_on_block("pdf", self._pdf, x.T)
        # The values themselves are checked later, in the same way as a native density's.
        plain = type(densities) is np.ndarray and densities.dtype.kind == "f"
        if plain and densities.shape == x.shape[-1:]:
            return densities
        return check_result("pdf", densities, x.T, ())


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
        integral, (point, density, log_proposal) = self._survey()
        highest = float(_ratios(density, log_proposal))
        if highest == 0:
            raise ValueError(
                f"pdf is zero at {describe(point)} and at every other point tried from the "
                f"proposal {proposal.name}, so nothing would ever be accepted."
            )
        self.bound = _HEADROOM * highest if bound is None else bound
        if highest > _CEILING * self.bound:
            self._complain(point, density, log_proposal)
        self.acceptance_rate = min(integral / self.bound, 1.0)
        if not self.acceptance_rate >= MIN_ACCEPTANCE_RATE:
            advice = "Use a proposal that is closer to pdf and has tails at least as heavy."
            if integral >= MIN_ACCEPTANCE_RATE * highest:
                advice = f"Lower bound={self.bound:g}, or leave it out."
            raise ValueError(
                f"The acceptance rate would be about {self.acceptance_rate:.2g}, below the limit "
                f"of {MIN_ACCEPTANCE_RATE:g}. pdf over the proposal's density averages "
                f"{integral:.3g}, and reaches {highest:.3g} at {describe(point)}. {advice}"
            )

    def emit(self, program: Program, uniforms: Rows) -> tuple[Rows, Rows]:
        x, density, log_proposal = self._emit_proposal(program, self.proposal, uniforms[1:])
        rows = (x, int(density), int(log_proposal), int(uniforms[0]))
        test = trials.EnvelopeTest(*rows, math.log(self.bound), _CEILING, self._complain)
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
        _keep_inside(program, law, x)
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

    def _at_scores(self, scores: FloatArray, *, strict: bool = False) -> list[FloatArray]:
        """The proposals at these scores, their densities, and the proposal's log densities.

        Far tails overflow many a sound formula, so NaN counts as 0 there unless `strict`.
        """
        program = Program()
        uniforms = program.apply("normal_cdf", load(program, scores))
        rows = self._emit_proposal(program, self.proposal.by_inversion(), uniforms)
        with np.errstate(all="ignore"):
            points, densities, log_proposal = collect(
                program, rows, Span.of(len(scores)), n_threads=1, by_row=True
            )
        if not strict:
            densities[np.isnan(densities)] = 0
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
            key = stream_key(0, "envelope")
            yield collect(program, [scores], span, key=key, n_threads=1, by_row=True)[0]

    def _survey(self) -> tuple[float, list[Any]]:
        """The mean ratio, which is the integral of pdf, and `_at_scores` for the highest one."""
        means, starts, highest = [], [], 0.0
        for scores in self._pilot_scores():
            points, densities, log_proposal = self._at_scores(scores, strict=True)
            ratios = _ratios(densities, log_proposal)
            means.append((ratios / len(ratios)).sum())
            highest = max(highest, ratios.max())
            starts.append(_best(scores, ratios))
            if sum(means) > _CONVINCING_HITS / len(ratios) * highest:
                break
        tails = np.clip(3 * scores[:_TAIL_POINTS], -_FARTHEST_SCORE, _FARTHEST_SCORE)
        climbers = [_best(group, self._ratios_at(group)) for group in (np.vstack(starts), tails)]
        peak = self._at_scores(self._climb(np.vstack(climbers))[None])
        beyond = self._look_beyond(points[:_TAIL_POINTS], np.quantile(densities, 0.99))
        found = [np.concatenate(pair) for pair in zip(peak, beyond, strict=True)]
        best = _ratios(*found[1:]).argmax()
        return float(np.mean(means)), [column[best] for column in found]

    def _look_beyond(self, points: FloatArray, typical_density: float) -> list[FloatArray]:
        """As `_at_scores`, for mass in the proposal's support but too far out for it to reach."""
        centre = np.median(points, axis=0)
        far = centre + ((points - centre).T * np.geomspace(1, 1e4, len(points))).T
        with np.errstate(all="ignore"):
            log_proposal = self.proposal.log_density(far)
            inside = np.isfinite(log_proposal)
            far, log_proposal = far[inside], log_proposal[inside]
            densities = evaluate(self._pdf.emit, far)
        matters = np.isfinite(densities) & (densities > _NEGLIGIBLE_DENSITY * typical_density)
        return [far[matters], densities[matters], log_proposal[matters]]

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


def _keep_inside(program: Program, law: Law, x: Rows) -> None:
    """Move a proposal that has rounded to an end, where both densities may have a pole."""
    ends = np.cumsum([math.prod(part.shape) for part in law.parts])
    for part, rows in zip(law.parts, np.split(x.ravel(), ends[:-1]), strict=True):
        low, high = part.support
        if not part.discrete and (math.isfinite(low) or math.isfinite(high)):
            inside = np.nextafter(low, high) if low else 1e-300
            program.clip(rows, inside, np.nextafter(high, low) if high else -1e-300, out=rows)


def _ratios(densities: FloatArray, log_proposal: FloatArray) -> FloatArray:
    with np.errstate(over="ignore"):
        return densities * np.exp(np.minimum(-log_proposal, 709))


def _best(scores: FloatArray, ratios: FloatArray) -> FloatArray:
    n = min(_CLIMBERS // 2, len(ratios))
    return scores[np.argpartition(ratios, -n)[-n:]]
