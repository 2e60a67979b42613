"""Antithetic variates."""

import numpy as np

from mcstat._engine.integrand import Draws, Integrand, Wrapper
from mcstat._engine.program import Program
from mcstat._engine.sampling import Sampling
from mcstat._typing import Rows
from mcstat.variance_reduction._base import Technique


class Antithetic(Technique):
    """Pair each draw with its mirror image. A pair is one observation and two samples."""

    def _fit(self, integrand: Integrand, sampling: Sampling, seed: int) -> Integrand:
        return _Mirrored(integrand)


class _Mirrored(Wrapper):
    def __init__(self, inner: Integrand) -> None:
        super().__init__(inner)
        self.evaluations = 2 * inner.evaluations

    def emit(self, program: Program, draws: Draws) -> Rows:
        first = self.inner.emit(program, draws)
        mean = program.allocate(first.shape)
        with program.scratch():
            mirror = Draws(program.affine(draws.normals, -1), program.affine(draws.uniforms, -1, 1))
            second = self.inner.emit(program, mirror)
            return program.linear([0.5, 0.5], np.stack([first, second], axis=-1), out=mean)
