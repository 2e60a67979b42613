"""Inverse transform sampling of any univariate distribution."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcstat._compiler.function import UserFunction
from mcstat._engine.integrand import Draws
from mcstat._engine.program import Program
from mcstat._engine.user_function import probing
from mcstat._errors import EvaluationError, NotApplicableError
from mcstat._typing import FloatArray, Rows
from mcstat._validation import check_array, check_callable, describe
from mcstat.samplers._base import Sampler
from mcstat.samplers._density import DensityFunction, LogDensity
from mcstat.samplers._law import Law, emit_classical_log_density
from mcstat.samplers._quantile_law import ArrayFunction, QuantileLaw, TabulatedLaw
from mcstat.samplers._resolve import resolve_law
from mcstat.samplers._tabulate import MIN_CDF_RISE, tabulate_cdf
from mcstat.samplers._tabulate_density import tabulate_density

_NAME = "InverseTransform"
_WHOLE_LINE = (-math.inf, math.inf)


class InverseTransform(Sampler):
    """Inverse transform sampling of any univariate distribution.

    A uniform ``u`` gives the quantile ``inf {x: F(x) >= u}``, where F is the distribution function.

    Give `distribution`, or at least one of the functions, each of which takes and returns an array
    of shape (n,). Without a quantile function, F is inverted numerically into a table of piecewise
    polynomials, which is sampled in compiled code; `fit` keeps the table for later calls.

    Parameters
    ----------
    distribution : scipy.stats distribution or sampler, optional
        Continuous or discrete, in scipy's old or new style.
    ppf : callable, optional
        The quantile function.
    cdf : callable, optional
        The distribution function. It may have jumps and flat stretches.
    pdf : callable, optional
        The density. Alone, it need not be normalised. With `ppf` or `cdf` it must be, and lets
        the sampler serve as a proposal.
    support : (low, high), optional
        The distribution is truncated to (conditioned on) this closed interval, whose ends may be
        infinite. With `cdf`, `pdf` or `logpdf`, it also says where the formula holds.
    logpdf : callable, optional
        The log of the density, in place of `pdf`, for one that would underflow or overflow, such
        as a likelihood. It is ``-inf`` where the density is zero.

    References
    ----------
    Devroye (1986), Non-Uniform Random Variate Generation, Springer, as cited in Wikipedia's
    "Inverse transform sampling".

    Derflinger, Hörmann and Leydold (2010), "Random variate generation by numerical inversion when
    only the density is known", ACM Transactions on Modeling and Computer Simulation 20(4), as given
    in the documentation of scipy's ``NumericalInversePolynomial``. Our table is a variant.

    Examples
    --------
    >>> import numpy as np
    >>> from mcstat.samplers import InverseTransform
    >>> tail = InverseTransform(pdf=lambda x: np.exp(-x * x / 2), support=(9, np.inf)).fit()
    >>> print(tail.sample(100_000, random_state=0).mean().round(2))
    9.11
    >>> posterior = InverseTransform(logpdf=lambda p: 5000 * np.log(p * (1 - p)), support=(0, 1))
    >>> print(posterior.sample(100_000, random_state=0).std().round(4))
    0.005
    """

    logpdf: Any = None  # for a subclass whose constructor does not set it

    def __init__(
        self,
        distribution: Any = None,
        *,
        ppf: ArrayFunction | None = None,
        cdf: ArrayFunction | None = None,
        pdf: ArrayFunction | None = None,
        support: ArrayLike | None = None,
        logpdf: ArrayFunction | None = None,
    ) -> None:
        self.distribution = distribution
        self.ppf = ppf
        self.cdf = cdf
        self.pdf = pdf
        self.support = support
        self.logpdf = logpdf

    def _make_law(self) -> Law:
        """Invert the first that is given of `distribution`, `ppf`, `cdf` and the density.

        The density takes the place of a `cdf` that rises too little over `support`.
        """
        support = _check_support(self.support)
        functions = {"ppf": self.ppf, "cdf": self.cdf, "pdf": self.pdf, "logpdf": self.logpdf}
        given = [name for name, f in functions.items() if f is not None and check_callable(name, f)]
        if (self.distribution is None) == (not given):
            got = f"distribution and {given[0]}" if given else "none"
            raise ValueError(
                f"{_NAME} needs either distribution, or ppf, cdf, pdf or logpdf, got {got}."
            )
        if self.distribution is not None:
            return _truncate(_invert(self.distribution), support)
        if self.pdf is not None and self.logpdf is not None:
            raise ValueError(f"{_NAME} takes pdf or logpdf, got both. Leave one out.")
        name = "logpdf" if self.pdf is None else "pdf"
        function = functions[name]
        density = None
        if function is not None:
            density = DensityFunction(UserFunction(name, function), is_log=name == "logpdf")
        if self.ppf is not None:
            law = _from_ppf(self.ppf, self.cdf, density, support)
            return _check_density(_truncate(law, support), density)
        if density and (self.cdf is None or not _cdf_rises_enough(self.cdf, support)):
            return _from_density(_NAME, density, support)
        table = tabulate_cdf(check_callable("cdf", self.cdf), support)
        log_mass = math.log(table.mass)
        log_density = density and LogDensity(density, support, log_mass)
        law = TabulatedLaw(_NAME, table, log_density=log_density, support=support)
        return _check_density(law, density)


def _check_support(value: object) -> tuple[float, float]:
    if value is None:
        return _WHOLE_LINE
    ends = check_array("support", value, ndim=(1,), allow_infinite=True)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise ValueError(f"support must be (low, high) with low < high, got {describe(ends)}.")
    return float(ends[0]), float(ends[1])


def _cdf_rises_enough(cdf: ArrayFunction, support: tuple[float, float]) -> bool:
    """Whether `cdf` rises enough over `support` to be inverted. In a far tail it does not."""
    low, high = (
        cdf(np.array([end]))[0] if math.isfinite(end) else limit
        for end, limit in zip(support, (0, 1), strict=True)
    )
    return not high - low < MIN_CDF_RISE


def _invert(distribution: object) -> Law:
    """A sampler or a scipy distribution, in a form that is drawn by inversion."""
    law = resolve_law(distribution).by_inversion()
    if not law.monotone and not law.shape and hasattr(distribution, "ppf"):
        return QuantileLaw(law.name, distribution.ppf, cdf=law.cdf, support=law.support)
    if not law.monotone:
        raise NotApplicableError(
            f"distribution must have a quantile function, but {law.name} has none."
        )
    return law


def _from_ppf(
    ppf: ArrayFunction,
    cdf: ArrayFunction | None,
    density: DensityFunction | None,
    support: tuple[float, float],
) -> Law:
    """The distribution with this quantile function, which is checked on a grid not to decrease."""
    log_density = density and LogDensity(density, support, 0.0)
    law = QuantileLaw(_NAME, UserFunction("ppf", ppf), cdf=cdf, log_density=log_density)
    u = np.linspace(0, 1, 257)[1:-1]
    x = law.quantile(u)
    i = np.diff(x).argmin()
    if x[i + 1] < x[i]:
        raise ValueError(
            f"ppf must never decrease, but ppf({u[i]}) = {x[i]} and ppf({u[i + 1]}) = {x[i + 1]}. "
            "If the formula has u where it should have 1 - u, swap them."
        )
    return law


def _from_density(name: str, density: DensityFunction, support: tuple[float, float]) -> Law:
    table, log_mass = tabulate_density(density, support)
    drawn = (table.edges[0, 0], table.edges[-1, 1])
    log_density = LogDensity(density, support, log_mass, drawn)
    return TabulatedLaw(name, table, log_density=log_density, support=support)


def _check_density(law: Law, density: DensityFunction | None) -> Law:
    """Refuse a density that disagrees with the quantiles, since it would bias importance weights.

    A density f and its quantile function Q satisfy ``f(Q(u)) Q'(u) = 1``. Our own heuristic: test
    the median of that product over 19 values of u, with Q' by central differences.
    """
    if density:
        u, step = np.linspace(0.05, 0.95, 19), 1e-5
        slopes = (law.quantile(u + step) - law.quantile(u - step)) / (2 * step)
        ratio = np.median(slopes * np.exp(law.log_density(law.quantile(u)).clip(max=700)))
        if abs(ratio - 1) > 1e-3:
            raise ValueError(
                f"{density.name} must give the normalised density of the law that ppf or cdf "
                f"gives, but gives about {ratio:.4g} times that. Correct it, or leave it out."
            )
    return law


def _truncate(law: Law, support: tuple[float, float]) -> Law:
    """`law` truncated to the closed interval `support`, by the first of these that applies.

    1. For a discrete distribution, sum and renormalise the probabilities of the atoms there.
    2. For a continuous one, tabulate the density there if the probability is below 1e-3.
    3. Rescale the uniform, as `_Truncated` does.
    """
    low, high = law.support_within(*support)
    if (low, high) == law.support:
        return law
    if law.shape:
        raise ValueError(f"support needs a law of one number, but {law.name} is a vector.")
    below = mass = 0.0
    if low <= high:
        below = float(law.cdf([np.nextafter(low, -np.inf)])[0]) if low > law.support[0] else 0.0
        mass = (float(law.cdf([high])[0]) if high < law.support[1] else 1.0) - below
        if summed := law.truncate_atoms(low, high, mass):
            return summed
    cause = None
    if mass < 1e-3 and low < high and law.has_density and not law.discrete:
        # In a far tail, differences of the cdf are lost to rounding, but the density is accurate.
        try:
            with probing():
                return _from_density(
                    law.name, DensityFunction(law.log_density, is_log=True), (low, high)
                )
        except (NotApplicableError, EvaluationError) as error:
            cause = error
    if not mass >= MIN_CDF_RISE:
        remedy = "Widen it." if law.has_density else "Widen it, or give the law's pdf or logpdf."
        raise NotApplicableError(
            f"support={support} holds a probability of only {max(mass, 0):g} under {law.name}, "
            f"which is too little to invert. {remedy}"
        ) from cause
    return _Truncated(law, (low, high), below, mass)


class _Truncated(Law):
    """A truncated distribution, by inversion: ``Q(below + mass * u)`` for a uniform u.

    Q is the quantile function of `whole`. `below` is its probability below `support`, and `mass`
    its probability in `support`.
    """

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
        u = program.clip(u, np.nextafter(self._below, 1), 1 - 2**-53)
        x = self._whole.emit_quantile(program, u)
        return program.clip(x, *self.support)

    def emit_log_density(self, program: Program, x: Rows) -> Rows:
        restriction = emit_classical_log_density(
            program, x, constant=-math.log(self._mass), between=self.support
        )
        return program.add(self._whole.emit_log_density(program, x), restriction)

    def cdf(self, x: ArrayLike) -> FloatArray:
        inside = np.clip(x, np.nextafter(self.support[0], -np.inf), self.support[1])
        return np.clip((self._whole.cdf(inside) - self._below) / self._mass, 0, 1)
