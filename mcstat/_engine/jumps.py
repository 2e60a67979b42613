"""Jumps that quasi-random replicates can all miss.

Along one coordinate, each replicate has one point in each of n equal cells. If the integrand jumps
near the edge of a cell, every replicate may fall on the same side. They then agree closely, and all
are wrong by up to the jump over n. No spread shows that, so the jump is looked for directly.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from mcstat._engine.executor import collect, load
from mcstat._engine.integrand import Draws, Integrand
from mcstat._engine.moments import Moments
from mcstat._engine.program import Program
from mcstat._engine.summary import Summary
from mcstat._engine.tiles import Span
from mcstat._typing import FloatArray

# Missing a part of the cube that holds three samples on average has a chance of 5%. This many
# samples' worth of standard error puts those three inside the 95% interval.
_MISSED_SAMPLES = 1.5

_SCORES = np.linspace(-4.5, 4.5, 1024)


def allow_for_jumps(summary: Summary, moments: Moments, integrand: Integrand) -> Summary:
    """Raise the standard errors to what an unseen side of a jump could hide."""
    if isinstance(integrand.jumps, float) and integrand.jumps == 0:
        return summary
    share = _MISSED_SAMPLES / moments.count[:, 0].sum()
    worst = share * (moments.high.max(axis=0) - moments.low.min(axis=0))
    if (summary.standard_error >= worst).all():
        return summary
    hidden = np.minimum(worst, share * largest_jumps(integrand))
    return replace(summary, standard_error=np.maximum(summary.standard_error, hidden))


def largest_jumps(integrand: Integrand) -> FloatArray | float:
    """Each output's largest jump along the diagonal of the cube, which crosses every coordinate."""
    if integrand.jumps is None:
        try:
            # A user's function need not cope with all of its arguments being extreme at once.
            with np.errstate(all="ignore"):
                integrand.jumps = _largest_breaks(_along_diagonal(integrand))
        except (ValueError, ArithmeticError):
            integrand.jumps = 0.0
    return integrand.jumps


def _along_diagonal(integrand: Integrand) -> FloatArray:
    program = Program()
    score, share = load(program, np.column_stack([_SCORES, special.ndtr(_SCORES)]))
    draws = Draws(
        program.affine(np.full(integrand.n_normals, score)),
        program.affine(np.full(integrand.n_uniforms, share)),
    )
    outputs = integrand.emit(program, draws).ravel()
    return collect(program, [outputs], Span.of(len(_SCORES)), n_threads=1)[0]


def _largest_breaks(values: FloatArray) -> FloatArray:
    # Where a curve is smooth or kinked, each rise lies between its neighbours.
    rises = np.diff(values, axis=0)
    before, rise, after = rises[:-2], rises[1:-1], rises[2:]
    excess = np.abs(rise - np.clip(rise, np.minimum(before, after), np.maximum(before, after)))
    return np.where(np.isfinite(excess), excess, 0.0).max(axis=0)
