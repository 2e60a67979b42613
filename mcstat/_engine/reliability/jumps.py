"""A floor on the standard error, for a discontinuity that evenly spread samples can all miss.

Along one coordinate, each quasi-random replicate has one point in each of n equal cells. If the
integrand jumps near the edge of a cell, the point may fall on the same side in every replicate. The
replicates then agree closely, and all are wrong by up to the jump over n. The samples of a stratum
can miss a jump near its edge in the same way. Their spread cannot show that.

Our own heuristic: evaluate the integrand along two diagonals of the unit cube, and find the largest
jump J_h in each stratum h. If that has the probability p_h, and n_h samples over all replicates,
the standard error is at least ``1.5 J_h p_h / n_h``.
"""

import functools

import numpy as np
from scipy import special

from mcstat._engine.executor import collect, load
from mcstat._engine.integrand import Draws, Integrand, PointSource
from mcstat._engine.program import Program
from mcstat._engine.tiles import Span
from mcstat._engine.user_function import probing
from mcstat._errors import EvaluationError
from mcstat._typing import FloatArray

# The rule of three: a run misses a region that should hold 3 samples with probability e**-3 = 5%.
# A 95% interval extends about two standard errors, so a floor of 1.5 samples covers those 3.
_ERROR_FLOOR_IN_SAMPLES = 1.5

_MAX_DIAGONAL_SCORE = 4.5  # A diagonal runs between the normal scores of minus and plus this.
# The points on each diagonal are shared among the strata, with a minimum for each.
_DIAGONAL_POINTS, _MIN_POINTS_PER_STRATUM = 1024, 64


def is_evenly_spread(integrand: Integrand, points: PointSource) -> bool:
    """Whether the samples are spread so evenly that a jump need not show in their variance."""
    return points.randomized and (not points.independent or integrand.n_strata > 1)


def jump_weights(sample_weights: FloatArray) -> FloatArray:
    """The floor for a jump of 1, (n_strata, 1), from the weights ``p_h / n_h`` of one sample."""
    return _ERROR_FLOOR_IN_SAMPLES * sample_weights[:, None]


def largest_jumps(integrand: Integrand) -> FloatArray:
    """The largest jump along the two diagonals, of shape (n_strata, n_outputs)."""
    return integrand.probed(_probe_jumps)


def diagonal_values(integrand: Integrand) -> FloatArray:
    """The outputs along the diagonals, of shape (n_strata, n_diagonals, n_points, n_outputs).

    On the first diagonal all coordinates rise together. On the second, the odd ones fall.
    """
    return integrand.probed(_probe_diagonals)


def _probe_jumps(integrand: Integrand) -> FloatArray:
    # The values are not kept for this alone: with many outputs they are large.
    return jumps_in_values(integrand.probed(_probe_diagonals, keep=False))


def _probe_diagonals(integrand: Integrand) -> FloatArray:
    try:
        with probing():
            return _along_diagonals(integrand)
    except EvaluationError:
        # A user's function need not cope with all of its arguments being extreme at once.
        return np.zeros((1, 1, 0, 1))


def _along_diagonals(integrand: Integrand) -> FloatArray:
    n_strata, n_lines = integrand.n_strata, 1 if integrand.dimension < 2 else 2
    n = max(_DIAGONAL_POINTS // n_strata, _MIN_POINTS_PER_STRATUM)
    program = Program(traces=False)
    scores, uniforms = load(program, _diagonals(n))
    parity = np.arange(integrand.dimension) % 2
    draws = Draws(
        program.affine(scores[parity[: integrand.n_normals]]),
        program.affine(uniforms[parity[integrand.n_normals :]]),
    )
    outputs = integrand.emit(program, draws).ravel()
    span = Span.of(n_lines * n, n_strata=n_strata)
    return collect(program, [outputs], span, n_threads=1)[0].reshape(n_strata, n_lines, n, -1)


@functools.cache
def _diagonals(n: int) -> FloatArray:
    """The points of both diagonals: (2 n, normal score or uniform, even or odd coordinate)."""
    line = np.linspace(-_MAX_DIAGONAL_SCORE, _MAX_DIAGONAL_SCORE, n)
    points = np.column_stack([np.tile(line, 2), np.append(line, -line)])
    return np.stack([points, special.ndtr(points)], axis=1)


@np.errstate(all="ignore")
def jumps_in_values(values: FloatArray) -> FloatArray:
    """The largest jump in `values`, shaped as `diagonal_values`, by stratum and output.

    Where a curve is convex or concave, even with kinks, each first difference lies between its two
    neighbours. A jump is measured as the distance by which one lies outside them.
    """
    differences = values[:, :, 1:] - values[:, :, :-1]
    before, middle, after = differences[:, :, :-2], differences[:, :, 1:-1], differences[:, :, 2:]
    excess = np.maximum(middle - np.maximum(before, after), np.minimum(before, after) - middle)
    return excess.max(axis=(1, 2), initial=0.0, where=np.isfinite(excess))
