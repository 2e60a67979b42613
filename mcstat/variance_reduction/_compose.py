"""The ``variance_reduction`` argument."""

from sklearn.base import clone

from mcstat._engine.integrand import Integrand
from mcstat._engine.sampling import Sampling
from mcstat._validation import check_choice
from mcstat.variance_reduction._antithetic import Antithetic
from mcstat.variance_reduction._base import Technique

_BY_NAME: dict[str, type[Technique]] = {"antithetic": Antithetic}


def fit_techniques(
    requested: object, problem: Integrand, sampling: Sampling, seed: int
) -> tuple[Integrand, list[Technique]]:
    """Fit clones of the requested techniques, and return the integrand that uses them all."""
    if requested is None:
        return problem, []
    techniques = [
        clone(item)
        if isinstance(item, Technique)
        else _BY_NAME[check_choice("variance_reduction", item, _BY_NAME)]()
        for item in (requested if isinstance(requested, list | tuple) else [requested])
    ]
    for technique in techniques:
        problem = technique._fit(problem, sampling, seed)
    return problem, techniques
