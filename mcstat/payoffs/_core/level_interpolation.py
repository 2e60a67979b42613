"""Brownian interpolation of the coarse path of a multilevel correction.

The probability of touching a barrier depends on what the path does inside a step. If the coarse
path ignores that, the two payoffs differ widely whenever either path comes near the barrier. So
the coarse path is given values at the fine nodes, from Brownian bridges that are made of the fine
path's noise. The bridges are independent of the coarse path, so its mean payoff is still that of
the level below.
"""

from dataclasses import replace

import numpy as np

from mcstat._engine.executor import collect, load
from mcstat._engine.program import Program
from mcstat._engine.tiles import Span
from mcstat._typing import FloatArray, Rows
from mcstat.models._core.dynamics import Noise
from mcstat.models._core.path_generator import PathGenerator

_MIN_VARIANCE = 1e-100  # of a step, so that its share of the total and the log of that are finite


def emit_bridges(
    program: Program, fine: PathGenerator, noise: Noise, refinement: int
) -> Rows | None:
    """Standard Brownian bridges (n_coarse_steps, M - 1) at the fine nodes inside each coarse step.

    With ``M = refinement``, and the standard normals Z that drive the value in the M fine steps::

        B(k / M) = (Z_1 + ... + Z_k - (k / M) (Z_1 + ... + Z_M)) / sqrt(M),    0 < k < M

    The result is None under an exact scheme whose steps are not normal given their jumps, since the
    bridges cannot then be made independent of the coarse path.
    """
    dynamics = fine.dynamics
    normals = program.linear(_loadings(fine), noise.increments).reshape(-1, refinement)
    if dynamics.traits.exact:
        # The coarse path is the fine one, whose steps may weigh their normals unequally.
        variances = _emit_conditional_variances(program, fine, noise)
        if variances is None:
            return None
        normals = _emit_reflected(program, normals, variances.reshape(normals.shape))
    sums = np.tri(refinement - 1, refinement)
    weights = (sums - sums.mean(axis=1, keepdims=True)) / np.sqrt(refinement)
    return program.linear(weights, normals)


def _loadings(path_generator: PathGenerator) -> FloatArray:
    """The weights (n_noises,) on a step's increments that raise the value, at unit variance."""
    dynamics = path_generator.dynamics
    if dynamics.traits.quantity == "price":
        return dynamics.price_loadings[0]
    # A user's diffusion may be negative, or load on several noises, so try a step along each.
    program, axes = Program(), np.eye(dynamics.n_noises)
    increments = load(program, np.vstack([axes, -axes])[:, None])
    noise = Noise(
        increments, program.constant(np.full((1, dynamics.drivers.uniforms_per_step), 0.5))
    )
    path = dynamics.emit(program, path_generator.nodes[:2], noise, dynamics.initial_state(program))
    (ends,) = collect(program, [path.values[1]], Span.of(2 * len(axes)), n_threads=1)
    slopes = np.subtract(*ends.reshape(2, -1))
    variance = slopes @ dynamics.drivers.correlation @ slopes
    return slopes / np.sqrt(variance) if 0 < variance < np.inf else axes[0]


def _emit_conditional_variances(program: Program, fine: PathGenerator, noise: Noise) -> Rows | None:
    """The variance of each step of the log price given its jumps, if the step is then normal."""
    given = fine.dynamics.conditional()
    if given is None or given.n_noises:
        return None
    jumps = replace(noise, increments=noise.increments[:, :0])
    totals = given.emit(program, fine.nodes, jumps, given.initial_state(program)).factors[:, -1]
    return program.subtract(totals[1:], totals[:-1])


def _emit_reflected(program: Program, normals: Rows, variances: Rows) -> Rows:
    """Reflect the normals z of each coarse step, to make their bridge independent of its move.

    The coarse move is ``u @ z``, for the unit vector u along the square roots of `variances`. A
    bridge depends on z only through its deviations from its mean, which are independent of
    ``e @ z``, for the unit vector e of equal entries. Householder's reflection::

        z - (u + e) ((u + e) @ z) / (1 + u @ e)

    takes u to -e. Its term along e changes no deviation, and is left out. Both arguments and the
    result have shape (n_coarse_steps, refinement).
    """
    equal = np.full(normals.shape[1], 1 / np.sqrt(normals.shape[1]))
    variances = program.clip(variances, _MIN_VARIANCE, np.inf)
    shares = program.divide(variances, program.sum(variances, axis=-1)[:, None])
    u = program.apply("sqrt", shares)
    along = program.sum(program.multiply(program.affine(u, 1, equal), normals), axis=-1)
    projection = program.divide(along, program.linear(equal, u, 1))
    return program.subtract(normals, program.multiply(u, projection[:, None]))
