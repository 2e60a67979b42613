"""Line sampling of the tails, to estimate the error from regions that a run has hardly sampled.

The samples cannot show what lies beyond them all, so the integrand g is evaluated there directly.
In the space of its draws' normal scores, take a unit direction u and parallel lines ``w + t u``.
The origin w of a line is a standard normal point orthogonal to u, and t runs far out on both sides.

Suppose that g changes by dg on a region that holds m of the n samples on average.

- That adds ``m dg / n`` to the mean, which most runs miss altogether if m < 1.
- Its standard deviation is ``sqrt(m) dg / n``, which a run cannot measure unless m is large.

Our own heuristic: the tail error is the sum of ``min(m, sqrt(m)) dg / n`` over nested regions with
m <= 4. It is found for the regions where t is beyond a threshold, and for those where g is, and the
largest over both kinds and all directions is kept. Under an exponential tail it is about half the
standard error of 32 quasi-random replicates, and far less than that of independent samples, so it
leaves ordinary results alone.

Source of line sampling: Koutsourelakis, Pradlwarter and Schueller (2004), "Reliability of
structures in high dimensions, part I", Probabilistic Engineering Mechanics 19(4), cited from
secondary sources.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from mcstat._engine.executor import collect, load
from mcstat._engine.integrand import Draws, Integrand, TailDirection
from mcstat._engine.program import Program
from mcstat._engine.summary import ratio
from mcstat._engine.tiles import Span
from mcstat._engine.user_function import probing
from mcstat._errors import EvaluationError
from mcstat._typing import FloatArray

_N_LINES = 32  # for each direction
_N_POINTS = 10  # on each side of a line
# The largest m of a rare region. A run misses one with m = 4 with probability e**-4 = 2%.
_MAX_RARE_COUNT = 4.0
# In an ordinary problem, the tail error is less than this share of the standard error.
_ORDINARY_RATIO_OF_SAMPLES, _ORDINARY_RATIO_OF_REPLICATES = 0.2, 0.65
# From this multiple of the ordinary size, a tail error gets a margin for its own noise.
_NOISE_MARGIN_START = 1.5
_MAX_UNIFORM_SCORE = 8.0  # Soon after this normal score, a uniform rounds to 1.
# If a user's function fails far out, it is tried again on lines that end at a score of 6.
_MAX_SCORES_TO_TRY = (np.inf, 6.0)

# The values of t, (n_lines, n_points), run from 1.75 to 12. They must go that far because the mean
# of exp(s t) comes from around t = s. The lines are staggered, so together they are dense.
_UNIT_GRID = (np.arange(_N_POINTS) + (np.arange(_N_LINES)[:, None] + 0.5) / _N_LINES) / _N_POINTS
_SCORES = 1.75 + 5 * _UNIT_GRID + 5.25 * _UNIT_GRID**4
# The quadrature weight of each point: the normal density times dt, averaged over the lines.
_MASSES = (
    np.exp(-(_SCORES**2) / 2) / np.sqrt(2 * np.pi) * (5 + 21 * _UNIT_GRID**3) / _UNIT_GRID.size
)
_ORIGIN_SCORES = special.ndtri((np.arange(_N_LINES) + 0.5) / _N_LINES)
_TAIL_PROBABILITIES = special.ndtr(-_SCORES)
# The weight and the line of each point, with both sides flattened into one axis.
_MASS_OF_POINT = np.tile(_MASSES.ravel(), 2)
_LINE_OF_POINT = np.tile(np.arange(_N_LINES).repeat(_N_POINTS), 2)


def tail_values(integrand: Integrand) -> FloatArray:
    """The outputs on the lines of the integrand's `tail_directions`. No seed affects them.

    The shape is (n_directions, 2 sides, n_lines, n_points, n_outputs), or empty if there are none.
    """
    return integrand.probed(_evaluate)


def allow_for_tails(
    errors: FloatArray, values: FloatArray, n_samples: float, *, over_replicates: bool
) -> FloatArray:
    """Raise the standard `errors`, (n_outputs,), for the tail errors of `values`.

    `values` is shaped as `tail_values`. The result is
    ``max(error, sqrt((1 - c**2) error**2 + tail**2))``, where c is the ratio ``tail / error`` that
    an ordinary problem stays under. So the error changes only where the tail error exceeds that.
    """
    ordinary = _ORDINARY_RATIO_OF_REPLICATES if over_replicates else _ORDINARY_RATIO_OF_SAMPLES
    parts = np.concatenate([_error_by_score(values, n_samples), _error_by_value(values, n_samples)])
    tails = np.hypot.reduce(parts.sum(axis=-1), axis=1)
    if (tails > _NOISE_MARGIN_START * ordinary * errors).any():
        # The standard error of each tail error, from the differences between neighbouring lines,
        # which have nearly the same scores.
        noise = np.hypot.reduce(np.hypot.reduce(np.diff(parts), axis=-1), axis=1) / np.sqrt(2)
        # An event that few lines meet is usually underestimated. So a tail error that is 1.5 + k
        # times the reference is raised by k of its own standard errors, up to 5. The reference is
        # the ordinary size, or the best lower confidence bound on a tail error if that is larger.
        reference = np.maximum(ordinary * errors, (tails - 2 * noise).max(axis=0))
        tails += (ratio(tails, reference, np.inf) - _NOISE_MARGIN_START).clip(0, 5) * noise
    worst = tails.max(axis=0, initial=0.0)
    return np.maximum(errors, np.hypot(np.sqrt(1 - ordinary**2) * errors, worst))


def _error_by_score(values: FloatArray, n: float) -> FloatArray:
    """Each line's term of the tail error over regions ``|t| > threshold``.

    The shape is (n_directions, 2 sides, n_outputs, n_lines). This kind of region finds a rare
    change even if the values that it gives are common elsewhere.
    """
    start = -special.ndtri(min(_MAX_RARE_COUNT / n, 0.5))
    expected_counts = n * _TAIL_PROBABILITIES
    # min(m, sqrt(m)) / n is the integral, over the region, of its derivative in m.
    slopes = np.where(expected_counts < 1, 1, 0.5 / np.sqrt(expected_counts))
    masses = _MASSES * slopes * (start < _SCORES)
    beyond = _sums_from_end(masses[:, 1:])
    # Of a change between two points, only the share that lies beyond `start` counts.
    weights = beyond * np.clip((_SCORES[:, 1:] - start) / np.diff(_SCORES), 0, 1)
    return np.einsum("dslpk,lp->dskl", np.diff(values, axis=3), weights)


def _error_by_value(values: FloatArray, n: float) -> FloatArray:
    """Each line's term of the tail error over regions ``g < threshold`` and ``g > threshold``.

    The shape is (n_directions, 2 ends, n_outputs, n_lines). This kind of region finds extreme
    values even if they depend on the line's origin more than on t.
    """
    n_directions, n_outputs = len(values), values.shape[-1]
    rows = values.transpose(0, 4, 1, 2, 3).reshape(-1, 2 * _MASSES.size)
    order = rows.argsort()
    from_ends = np.stack([order, order[:, ::-1]])  # (2 ends, n_rows, n_points)
    masses = _MASS_OF_POINT[from_ends[..., :-1]]
    expected_counts = n * masses.cumsum(axis=-1)
    gaps = np.diff(rows[np.arange(len(rows))[:, None], from_ends])
    # If a whole line is beyond a threshold, its origin put it there, so the region is not rare.
    max_count = min(_MAX_RARE_COUNT, n * _MASSES.sum(axis=1).min())
    gaps *= (expected_counts <= max_count) / np.sqrt(np.maximum(expected_counts, 1))
    # A point lies in the region of every less extreme threshold, so it gets its weight times the
    # sum of those gaps. The points are then summed by line.
    shares = masses * _sums_from_end(gaps)
    first_bins = _N_LINES * np.arange(2 * len(rows)).reshape(2, -1, 1)
    bins = _LINE_OF_POINT[from_ends[..., :-1]] + first_bins
    sums = np.bincount(bins.ravel(), shares.ravel(), 2 * len(rows) * _N_LINES).astype(np.float64)
    return sums.reshape(2, n_directions, n_outputs, _N_LINES).swapaxes(0, 1)


def _sums_from_end(terms: FloatArray) -> FloatArray:
    return terms[..., ::-1].cumsum(axis=-1)[..., ::-1]


def _evaluate(integrand: Integrand) -> FloatArray:
    """Compute `tail_values`. If the integrand fails even on short lines, the result is empty."""
    integrand = integrand.without_strata()
    directions = integrand.tail_directions()
    for max_score in _MAX_SCORES_TO_TRY if directions else ():
        try:
            with probing():
                values = _along_lines(integrand, directions, max_score)
        except EvaluationError:
            continue
        # Replace a value that is not finite by the one before it on its line.
        for point in range(_N_POINTS) if not np.isfinite(values).all() else ():
            last = values[:, :, :, point - 1] if point else 0.0
            np.copyto(values[:, :, :, point], last, where=~np.isfinite(values[:, :, :, point]))
        return values
    return np.zeros((0, 2, *_SCORES.shape, 1))


def _along_lines(
    integrand: Integrand, directions: Sequence[TailDirection], max_score: float
) -> FloatArray:
    """Evaluate the integrand on every line, with t capped at `max_score`.

    A point is a line's origin plus a multiple of its vector. So the program loads a few
    coefficients for each point, and expands them to all the draws by one matrix product.
    """
    # The origins form a Latin hypercube, so that none is itself a rare event.
    quantiles = np.broadcast_to(_ORIGIN_SCORES[:, None], (_N_LINES, integrand.dimension))
    origins = np.random.default_rng(0).permuted(quantiles, axis=0)
    vectors = np.zeros((sum(len(one.vectors) for one in directions), integrand.dimension))
    coefficients = np.zeros((len(directions), 2, *_SCORES.shape, _N_LINES + len(vectors)))
    coefficients[..., :_N_LINES] = np.eye(_N_LINES)[:, None]
    lines, first = np.arange(_N_LINES), 0
    for direction, own in zip(directions, coefficients, strict=True):
        n_vectors, length = direction.vectors.shape
        vectors[first : first + n_vectors, :length] = direction.vectors
        chosen = first + lines % n_vectors
        starts = np.einsum("ld,ld->l", origins, vectors[chosen])[:, None]
        # Far out, the largest of `count` scores is `count` times as likely to pass a threshold.
        count = direction.count
        ends = _SCORES if count == 1 else -special.ndtri(_TAIL_PROBABILITIES / count)
        ends = np.minimum(ends, max_score)
        own[0, lines, :, _N_LINES + chosen] = ends - starts
        own[1, lines, :, _N_LINES + chosen] = -ends - starts
        first += n_vectors

    program, table = Program(traces=False), coefficients.reshape(-1, coefficients.shape[-1])
    rows = program.linear(np.vstack([origins, vectors]).T, load(program, table))
    normals, others = rows[: integrand.n_normals], rows[integrand.n_normals :]
    if others.size:
        others = program.clip(others, -_MAX_UNIFORM_SCORE, _MAX_UNIFORM_SCORE)
        others = program.apply("normal_cdf", others)
    outputs = integrand.emit(program, Draws(normals, others)).ravel()
    (values,) = collect(program, [outputs], Span.of(len(table)), n_threads=1)
    return values.reshape(*coefficients.shape[:-1], -1)


def coordinate_directions(dimension: int, first: int = 0) -> list[TailDirection]:
    """Default directions for the draws from index `first` on: their maximum, and their sum."""
    count = dimension - first
    if count < 1:
        return []
    chosen = np.linspace(first, dimension - 1, min(count, _N_LINES)).round()
    largest = TailDirection(1.0 * (np.arange(dimension) == chosen[:, None]), count)
    total = TailDirection((np.arange(dimension) >= first)[None] / np.sqrt(count))
    return [largest, total] if count > 1 else [largest]
