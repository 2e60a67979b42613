"""Distributions of scipy.stats that are sampled as transforms of simpler variates."""

import functools
import math
from typing import Any

import numpy as np

from mcstat._engine.integrand import Draws
from mcstat._engine.program import NO_ROWS, Program, PythonStage
from mcstat._typing import FloatArray, Rows
from mcstat.samplers._beta import BetaLaw
from mcstat.samplers._gamma import GammaLaw
from mcstat.samplers._law import Independent, Law
from mcstat.samplers._multivariate_normal import MultivariateNormal
from mcstat.samplers._quantile_law import FunctionLaw


class LogNormalLaw(FunctionLaw):
    """The lognormal distribution, as ``loc + scale * exp(s Z)`` for a standard normal Z.

    It takes a normal draw, which can reach much further into the upper tail than a uniform can.
    """

    n_normals, n_uniforms = 1, 0

    def __init__(self, s: float, loc: float, scale: float) -> None:
        from scipy import stats

        frozen = stats.lognorm(s, loc, scale)
        name = f"lognorm(s={s:g}, loc={loc:g}, scale={scale:g})"
        super().__init__(name, cdf=frozen.cdf, log_density=frozen.logpdf, support=(loc, math.inf))
        self.mean = loc + scale * math.exp(s * s / 2) if s < 30 else None
        self._s, self._loc, self._scale = s, loc, scale

    def emit(self, program: Program, draws: Draws) -> Rows:
        x = program.affine(draws.normals.reshape(()), self._s)
        return program.affine(program.apply("exp", x), self._scale, self._loc)


class StableLaw(FunctionLaw):
    """The alpha-stable distribution, by the Chambers-Mallows-Stuck method.

    From uniforms u1 and u2, take the angle ``V = pi (u1 - 1/2)`` and the exponential variate
    ``W = -log(u2)``. If alpha is not 1, with ``skew = beta tan(pi alpha / 2)``::

        T = alpha V + arctan(skew)
        X = (sqrt(1 + skew**2) / cos(V))**(1 / alpha) sin(T) |cos(V - T) / W|**(1 / alpha - 1)

    If alpha is 1::

        c = 1 + (2 / pi) beta V
        X = c tan(V) - (2 / pi) beta log(W cos(V) / c)

    The sample is ``loc + shift + scale X``. The shift is ``-scale skew`` in scipy's S0
    parameterisation if alpha is not 1, ``(2 / pi) beta scale log(scale)`` in S1 if alpha is 1, and
    otherwise 0.

    Source: Chambers, Mallows and Stuck (1976), "A method for simulating stable random variables",
    Journal of the American Statistical Association 71, 340-344. The formulas are in the form of
    Weron (1996), as given in the XploRe tutorials and in scipy's ``levy_stable``.
    """

    n_uniforms = 2
    monotone = False

    def __init__(self, family: Any, alpha: float, beta: float, loc: float, scale: float) -> None:
        arguments = {"alpha": alpha, "beta": beta, "loc": loc, "scale": scale}
        super().__init__(
            f"levy_stable(alpha={alpha:g}, beta={beta:g}, loc={loc:g}, scale={scale:g})",
            cdf=functools.partial(family.cdf, **arguments),
            log_density=functools.partial(family.logpdf, **arguments),
        )
        self._alpha, self._beta, self._loc, self._scale = alpha, beta, loc, scale
        self._skew = beta * math.tan(math.pi * alpha / 2)
        if family.parameterization == "S0" and alpha != 1:
            self._loc -= scale * self._skew
        elif family.parameterization == "S1" and alpha == 1:
            self._loc += 2 / math.pi * beta * scale * math.log(scale)

    def emit(self, program: Program, draws: Draws) -> Rows:
        out = program.allocate()
        program.append(PythonStage(self._standard, (draws.uniforms,), out), cost=60)
        return program.affine(out, self._scale, self._loc)

    def _standard(self, uniforms: FloatArray) -> FloatArray:
        """X, of shape (n,), from uniforms of shape (2, n)."""
        alpha, beta = self._alpha, self._beta
        v, w = np.pi * (uniforms[0] - 0.5), -np.log(uniforms[1])
        if alpha == 1:
            c = 1 + 2 / np.pi * beta * v
            return c * np.tan(v) - 2 / np.pi * beta * np.log(w * np.cos(v) / c)
        t = alpha * v + math.atan(self._skew)
        factor = (math.hypot(1, self._skew) / np.cos(v)) ** (1 / alpha)
        return factor * np.sin(t) * np.abs(np.cos(v - t) / w) ** (1 / alpha - 1)


class MultivariateTLaw(Law):
    """The multivariate Student t distribution, as a normal variance mixture.

    A sample, of shape (d,), is ``loc + Y / sqrt(W)``. Y is normal with mean 0 and scipy's ``shape``
    as its covariance, and W is an independent chi-square with df degrees of freedom, divided by df.
    """

    n_uniforms = 1

    def __init__(self, frozen: Any) -> None:
        self._normal = MultivariateNormal(0, frozen.shape)._law()
        self._mixing = GammaLaw(frozen.df / 2, 2 / frozen.df)
        self._frozen = frozen
        self.name = f"multivariate_t in {frozen.dim} dimensions"
        self.shape, self.n_normals = self._normal.shape, self._normal.n_normals
        self.has_density = self._normal.has_density
        # The mean is for control variates, which also need a finite variance.
        self.mean = frozen.loc * 1.0 if frozen.df > 2 else None

    def emit(self, program: Program, draws: Draws) -> Rows:
        x = self._normal.emit(program, Draws(draws.normals, NO_ROWS))
        square = self._mixing.emit(program, Draws(NO_ROWS, draws.uniforms))
        x = program.divide(x, program.apply("sqrt", program.clip(square, 1e-300, math.inf)))
        return program.affine(x, 1, self._frozen.loc)

    def emit_log_density(self, program: Program, x: Rows) -> Rows:
        if not self.has_density:
            return super().emit_log_density(program, x)
        out = program.allocate()
        program.append(PythonStage(self._log_density, (x,), out), cost=30 * x.size)
        return out

    def _log_density(self, x: FloatArray) -> FloatArray:
        return self._frozen.logpdf(x.T)


class DirichletLaw(Law):
    """The Dirichlet distribution, by stick-breaking. A sample has shape (d,), and sums to 1.

    With independent ``B[i] ~ Beta(alpha[i], alpha[i + 1] + ... + alpha[d - 1])`` for i < d - 1::

        X[i] = B[i] (1 - B[0]) ... (1 - B[i - 1])

    The last coordinate is the remainder.
    """

    def __init__(self, alpha: FloatArray) -> None:
        tail_sums = alpha[::-1].cumsum()[::-1][1:]
        self._shares = Independent(list(map(BetaLaw, alpha.tolist(), tail_sums.tolist())))
        self.name = f"dirichlet in {len(alpha)} dimensions"
        self.shape, self.n_uniforms = alpha.shape, len(tail_sums)
        self.mean = alpha / alpha.sum()
        self.support = (0.0, 1.0)

    def emit(self, program: Program, draws: Draws) -> Rows:
        left, taken = program.constant(1.0), []
        for share in self._shares.emit(program, draws):
            taken.append(program.multiply(share, left))
            left = program.multiply(left, program.affine(share, -1, 1))
        return np.stack([*taken, left])
