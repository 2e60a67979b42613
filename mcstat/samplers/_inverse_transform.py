"""Any law of one number, by inversion."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcstat._engine.integrand import Draws
from mcstat._engine.program import Program
from mcstat._engine.user_function import check_result
from mcstat._typing import FloatArray, Rows
from mcstat._validation import check_array, check_callable, describe
from mcstat.samplers._base import Sampler
from mcstat.samplers._law import Law, emit_classical_log_density
from mcstat.samplers._quantile_law import ArrayFunction, QuantileLaw, TabulatedLaw
from mcstat.samplers._resolve import resolve_law
from mcstat.samplers._tabulate import LEAST_MASS, tabulate_cdf, tabulate_pdf

_NAME = "InverseTransform"
_WHOLE_LINE = (-math.inf, math.inf)


class InverseTransform(Sampler):
    """Any law of one number, as its quantile function at a uniform.

    Give `distribution`, or at least one of the functions, each of which takes and returns an
    array. A law with no quantile function is inverted once into a table, and then sampled in
    compiled code; `fit` keeps the table for later calls.

    Parameters
    ----------
    distribution : scipy.stats distribution or sampler, optional
        Continuous or discrete, in scipy's old or new style.
    ppf : callable, optional
        The quantile function.
    cdf : callable, optional
        The distribution function. It may have jumps and flat stretches.
    pdf : callable, optional
        The density. Alone, it need not be normalised. Beside `ppf` or `cdf` it must be, and lets
        the law serve as a proposal.
    support : (low, high), optional
        The law is conditioned on this closed interval, whose ends may be infinite. With `cdf` or
        `pdf`, it also says where the formula holds.

    Examples
    --------
    >>> import numpy as np
    >>> from mcstat.samplers import InverseTransform
    >>> tail = InverseTransform(pdf=lambda x: np.exp(-x * x / 2), support=(9, np.inf)).fit()
    >>> print(tail.sample(100_000, random_state=0).mean().round(2))
    9.11
    """

    def __init__(
        self,
        distribution: Any = None,
        *,
        ppf: ArrayFunction | None = None,
        cdf: ArrayFunction | None = None,
        pdf: ArrayFunction | None = None,
        support: ArrayLike | None = None,
    ) -> None:
        self.distribution = distribution
        self.ppf = ppf
        self.cdf = cdf
        self.pdf = pdf
        self.support = support

    def _make_law(self) -> Law:
        support = _check_support(self.support)
        functions = {"ppf": self.ppf, "cdf": self.cdf, "pdf": self.pdf}
        given = [name for name, f in functions.items() if f is not None and check_callable(name, f)]
        if (self.distribution is None) == (not given):
            got = f"distribution and {given[0]}" if given else "none"
            raise ValueError(f"{_NAME} needs either distribution, or ppf, cdf or pdf, got {got}.")
        if self.distribution is not None:
            return _condition(_invert(self.distribution), support)
        if self.ppf is not None:
            law = _from_ppf(self.ppf, self.cdf, self.pdf, support)
            return _check_density(_condition(law, support))
        by_cdf = self.cdf is not None and (self.pdf is None or _has_digits(self.cdf, support))
        if self.cdf is not None and by_cdf:
            table = tabulate_cdf(self.cdf, support)
        else:
            table = tabulate_pdf(check_callable("pdf", self.pdf), support)
        log_density = self.pdf and functools.partial(_log_density, self.pdf, support, table.mass)
        law = TabulatedLaw(_NAME, table, log_density=log_density, support=support)
        return _check_density(law) if by_cdf else law


def _check_support(value: object) -> tuple[float, float]:
    if value is None:
        return _WHOLE_LINE
    ends = check_array("support", value, ndim=(1,), allow_infinite=True)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise ValueError(f"support must be (low, high) with low < high, got {describe(ends)}.")
    return float(ends[0]), float(ends[1])


def _has_digits(cdf: ArrayFunction, support: tuple[float, float]) -> bool:
    """Whether `cdf` rises enough over `support` to be inverted there, as it does not in a tail."""
    low, high = (
        cdf(np.array([end]))[0] if math.isfinite(end) else limit
        for end, limit in zip(support, (0, 1), strict=True)
    )
    return not high - low < LEAST_MASS


def _invert(distribution: object) -> Law:
    law = resolve_law(distribution).by_inversion()
    if not law.monotone and not law.shape and hasattr(distribution, "ppf"):
        return QuantileLaw(law.name, distribution.ppf, cdf=law.cdf, support=law.support)
    if not law.monotone:
        raise ValueError(f"distribution must have a quantile function, but {law.name} has none.")
    return law


def _from_ppf(
    ppf: ArrayFunction,
    cdf: ArrayFunction | None,
    pdf: ArrayFunction | None,
    support: tuple[float, float],
) -> Law:
    log_density = pdf and functools.partial(_log_density, pdf, support, 1.0)
    law = QuantileLaw(_NAME, ppf, cdf=cdf, log_density=log_density)
    u = np.linspace(0, 1, 257)[1:-1]
    x = law.quantile(u)
    i = np.diff(x).argmin()
    if x[i + 1] < x[i]:
        raise ValueError(
            f"ppf must never decrease, but ppf({u[i]}) = {x[i]} and ppf({u[i + 1]}) = {x[i + 1]}. "
            "If the formula has u where it should have 1 - u, swap them."
        )
    return law


def _log_density(
    pdf: ArrayFunction, support: tuple[float, float], mass: float, x: FloatArray
) -> FloatArray:
    inside = (x >= support[0]) & (x <= support[1])
    densities = np.zeros_like(x)
    if inside.any():
        densities[inside] = check_result("pdf", pdf(x[inside]), x[inside], ())
    if densities.min() < 0:
        i = densities.argmin()
        raise ValueError(f"pdf must not be negative, but pdf({x[i]}) = {densities[i]}.")
    with np.errstate(divide="ignore"):
        return np.log(densities / mass)


def _check_density(law: Law) -> Law:
    """Refuse a density that disagrees with the quantiles, since it would bias weights."""
    if law.has_density:
        u, step = np.linspace(0.05, 0.95, 19), 1e-5
        slopes = (law.quantile(u + step) - law.quantile(u - step)) / (2 * step)
        ratio = np.median(slopes * np.exp(law.log_density(law.quantile(u))))
        if abs(ratio - 1) > 1e-3:
            raise ValueError(
                f"pdf must be the normalised density of the law that ppf or cdf gives, but is "
                f"about {ratio:.4g} times that. Correct it, or leave it out."
            )
    return law


def _condition(law: Law, support: tuple[float, float]) -> Law:
    """`law`, given that its sample is in `support`."""
    low, high = max(support[0], law.support[0]), min(support[1], law.support[1])
    if (low, high) == law.support:
        return law
    if law.shape:
        raise ValueError(f"support needs a law of one number, but {law.name} is a vector.")
    below = float(law.cdf([np.nextafter(low, -np.inf)])[0]) if low > law.support[0] else 0.0
    mass = (float(law.cdf([high])[0]) if high < law.support[1] else 1.0) - below
    if mass < 1e-3 and low < high and law.has_density and not law.discrete:
        # Far in a tail the distribution function has run out of digits, but the density has not.
        peak = law.log_density([end for end in (low, high) if math.isfinite(end)]).max()
        if math.isfinite(peak):
            pdf = functools.partial(_scaled_density, law, peak)
            table = tabulate_pdf(pdf, (low, high))
            log_density = functools.partial(_log_density, pdf, (low, high), table.mass)
            return TabulatedLaw(law.name, table, log_density=log_density, support=(low, high))
    if not mass >= LEAST_MASS:
        raise ValueError(
            f"support={support} holds a probability of only {max(mass, 0):g} under {law.name}, "
            "which is too little to invert."
        )
    return _Conditioned(law, (low, high), below, mass)


def _scaled_density(law: Law, log_scale: float, x: FloatArray) -> FloatArray:
    return np.exp(law.log_density(x) - log_scale)


class _Conditioned(Law):
    """A law on part of its support, by squeezing the uniform into that part's probabilities."""

    n_uniforms = 1
    monotone = True

    def __init__(self, whole: Law, support: tuple[float, float], below: float, mass: float) -> None:
        self.name = f"{whole.name} on {support}"
        self.support = support
        self.discrete = whole.discrete
        self.has_density = whole.has_density
        self._whole, self._below, self._mass = whole, below, mass

    def emit(self, program: Program, draws: Draws) -> Rows:
        u = program.affine(draws.uniforms, self._mass, self._below)
        program.clip(u, np.nextafter(self._below, 1), 1 - 2**-53, out=u)
        x = self._whole.emit_quantile(program, u)
        return program.clip(x, *self.support, out=x)

    def emit_log_density(self, program: Program, x: Rows) -> Rows:
        restriction = emit_classical_log_density(
            program, x, constant=-math.log(self._mass), between=self.support
        )
        return program.linear(
            [1, 1], np.stack([self._whole.emit_log_density(program, x), restriction])
        )

    def cdf(self, x: ArrayLike) -> FloatArray:
        inside = np.clip(x, np.nextafter(self.support[0], -np.inf), self.support[1])
        return np.clip((self._whole.cdf(inside) - self._below) / self._mass, 0, 1)
