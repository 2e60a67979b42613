"""Laws from the distributions of scipy.stats."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mcstat._engine.integrand import Draws
from mcstat._engine.program import Program
from mcstat._typing import Rows
from mcstat._validation import check_array
from mcstat.samplers._beta import BetaLaw
from mcstat.samplers._discrete import DiscreteLaw
from mcstat.samplers._exponential import ExponentialLaw
from mcstat.samplers._gamma import GammaLaw
from mcstat.samplers._law import Law, broadcast_law
from mcstat.samplers._multivariate_normal import MultivariateNormal
from mcstat.samplers._normal import NormalLaw
from mcstat.samplers._quantile_law import FunctionLaw, QuantileLaw, TabulatedLaw
from mcstat.samplers._tabulate import tabulate_cdf, tabulate_pdf
from mcstat.samplers._uniform import UniformLaw

# The families that have compiled laws. None means that this member has none.
_COMPILED: dict[str, Callable[..., Law | None]] = {
    "norm": lambda loc, scale: NormalLaw(loc, scale),
    "uniform": lambda loc, scale: UniformLaw(loc, loc + scale),
    "expon": lambda loc, scale: None if loc else ExponentialLaw(scale),
    "gamma": lambda a, loc, scale: None if loc else GammaLaw(a, scale),
    "chi2": lambda df, loc, scale: None if loc else GammaLaw(df / 2, 2 * scale),
    "beta": lambda a, b, loc, scale: BetaLaw(a, b) if (loc, scale) == (0, 1) else None,
    "bernoulli": lambda p, loc: DiscreteLaw(np.array([loc, loc + 1]), np.array([1 - p, p])),
}


def law_from_scipy(name: str, distribution: Any) -> Law | None:
    """The law of a scipy distribution, old or new style, or None for any other object."""
    from scipy import stats

    families = (stats.rv_continuous, stats.rv_discrete)
    if isinstance(distribution, families):
        if distribution.numargs:
            raise TypeError(
                f"{name} needs the parameters of scipy's {distribution.name}. Call it with them, "
                f"as in {distribution.name}({distribution.shapes})."
            )
        distribution = distribution()
    if isinstance(getattr(distribution, "dist", None), families):
        return _from_frozen(name, distribution)
    if isinstance(distribution, type(stats.multivariate_normal())):
        return MultivariateNormal(distribution.mean, distribution.cov)._law()
    # scipy exports no base class for its newer distributions.
    if not isinstance(distribution, type) and all(
        hasattr(distribution, method) for method in ("icdf", "cdf", "logpdf", "support")
    ):
        return _from_new_style(name, distribution)
    return None


def _from_frozen(name: str, frozen: Any) -> Law:
    from scipy import stats

    family = frozen.dist
    discrete = isinstance(family, stats.rv_discrete)
    defaults = {"loc": 0.0} if discrete else {"loc": 0.0, "scale": 1.0}
    names = [*(family.shapes or "").replace(",", " ").split(), *defaults]
    given = defaults | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    label = family.name or type(family).__name__
    # A user's subclass may borrow a name, so the class must be scipy's own too.
    compiled = _COMPILED.get(label) if type(family) is type(getattr(stats, label, None)) else None

    def make(*values: float) -> Law:
        title = f"{label}({', '.join(f'{n}={v:g}' for n, v in zip(names, values, strict=True))})"
        support = _check_support(name, title, family.support(*values))
        if law := compiled and compiled(*values):
            return law
        member = family(*values) if np.ndim(frozen.support()[0]) else frozen
        return (_from_discrete if discrete else _from_continuous)(title, member, support)

    parameters = {n: check_array(f"{n} of {name}", given[n], allow_infinite=True) for n in names}
    return broadcast_law(make, **parameters)


def _from_continuous(title: str, frozen: Any, support: tuple[float, float]) -> Law:
    from scipy import stats

    functions = {"cdf": frozen.cdf, "log_density": frozen.logpdf, "support": support}
    # These are the hooks that scipy documents for subclasses. Without them it takes milliseconds
    # a sample, to find a root or an integral.
    own = type(frozen.dist)
    if own._ppf is stats.rv_continuous._ppf:
        with contextlib.suppress(ValueError):  # Slow is better than refused.
            if own._cdf is stats.rv_continuous._cdf:
                return TabulatedLaw(title, tabulate_pdf(frozen.pdf, support), **functions)
            return TabulatedLaw(title, tabulate_cdf(frozen.cdf, support), **functions)
    return QuantileLaw(title, frozen.ppf, **functions)


def _from_discrete(title: str, frozen: Any, support: tuple[float, float]) -> Law:
    functions = {"cdf": frozen.cdf, "log_density": frozen.logpmf, "support": support}
    if hasattr(frozen.dist, "xk"):  # made from a list of values
        return DiscreteLaw(frozen.dist.xk + (support[0] - frozen.dist.xk[0]), frozen.dist.pk * 1.0)
    # scipy searches afresh for each quantile, so a table of the likely values is much faster.
    for size in (2**8, 2**12, 2**16) if math.isfinite(support[0]) else ():
        values = support[0] + np.arange(min(size, support[1] - support[0] + 1))
        masses = frozen.pmf(values)
        if values[-1] == support[1] or (masses[-1] < 1e-20 and masses.sum() > 1 - 1e-10):
            return _ShortenedLaw(title, DiscreteLaw(values, masses), **functions)
    law = QuantileLaw(title, frozen.ppf, **functions)
    law.discrete = True
    return law


class _ShortenedLaw(FunctionLaw):
    """Samples only the values that a uniform can reach, but knows the probabilities of all."""

    discrete = True

    def __init__(self, name: str, reachable: DiscreteLaw, **functions: Any) -> None:
        super().__init__(name, **functions)
        self._reachable = reachable
        self.mean = reachable.mean
        self.deterministic = reachable.deterministic

    def emit(self, program: Program, draws: Draws) -> Rows:
        return self._reachable.emit(program, draws)


def _from_new_style(name: str, distribution: Any) -> Law:
    from scipy import stats

    if isinstance(distribution, stats.Normal):
        mean = check_array(f"mu of {name}", distribution.mean())
        std = check_array(f"sigma of {name}", distribution.standard_deviation())
        return broadcast_law(NormalLaw, mu=mean, sigma=std)
    low, high = distribution.support()
    if isinstance(distribution, stats.Uniform):
        low, high = check_array(f"a of {name}", low), check_array(f"b of {name}", high)
        return broadcast_law(UniformLaw, a=low, b=high)
    if np.ndim(low):
        raise ValueError(
            f"{name} has arrays for parameters. Pass a list of distributions, one for each "
            "coordinate."
        )
    title = str(distribution)
    support = _check_support(name, title, (low, high))
    discrete = hasattr(distribution, "pmf") and bool(distribution.pmf(distribution.icdf(0.5)) > 0)
    log_density = distribution.logpmf if discrete else distribution.logpdf
    law = QuantileLaw(
        title, distribution.icdf, cdf=distribution.cdf, log_density=log_density, support=support
    )
    law.discrete = discrete
    return law


def _check_support(name: str, title: str, support: tuple[float, float]) -> tuple[float, float]:
    # NaN is how scipy reports a parameter that is out of range.
    if np.isnan(support).any():
        raise ValueError(f"{name} has parameters that scipy does not allow: {title}.")
    return float(support[0]), float(support[1])
