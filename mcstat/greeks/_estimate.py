"""All the Greeks of a fitted estimator, as the outputs of one run."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcstat._engine.estimate import Estimate, summary_fields
from mcstat._engine.goal import Goal
from mcstat._engine.integrand import Draws, Integrand
from mcstat._engine.program import Program
from mcstat._engine.run import run
from mcstat._engine.sampling import Sampling
from mcstat._typing import FloatArray, Rows
from mcstat._validation import check_choice, check_float
from mcstat._warnings import warn
from mcstat.greeks._book import Book, Sample, Term
from mcstat.greeks._methods import METHODS, Planner
from mcstat.greeks._request import STANDARD, UndefinedError, check_names, resolve
from mcstat.variance_reduction._base import Place, Technique


@dataclass(frozen=True)
class _Greek:
    """One name's terms, one for each claim."""

    terms: list[Term]
    shape: tuple[int, ...]
    bias: str

    @property
    def rounding(self) -> FloatArray:
        parts = [np.broadcast_to(term.rounding, term.deterministic.shape) for term in self.terms]
        return np.concatenate(parts).ravel()


class _Greeks(Integrand):
    """Every output of every term, in order, on one path."""

    def __init__(self, book: Book, greeks: dict[str, _Greek]) -> None:
        self.book = book
        self.terms = [term for greek in greeks.values() for term in greek.terms]
        self.n_normals = book.source.n_normals
        self.n_uniforms = book.n_uniforms + max(term.n_spare_uniforms for term in self.terms)
        self.deterministic = np.concatenate([term.deterministic.ravel() for term in self.terms])

    def emit(self, program: Program, draws: Draws) -> Rows:
        sample = Sample(self.book, program, draws)
        return np.concatenate([term.emit(sample).ravel() for term in self.terms])


def estimate_greeks(
    planner: Planner,
    names: object,
    method: object,
    bump: object,
    techniques: Sequence[Technique],
    sampling: Sampling,
    goal: Goal,
    seed: int,
) -> dict[str, Estimate]:
    """Check a request for Greeks, and run it."""
    greeks = _plan(planner, names, check_choice("method", method, METHODS), bump)
    integrand = _reduce_variance(_Greeks(planner.book, greeks), techniques)
    callback: Callable[[Any], object] | None = goal.callback
    if callback:
        goal = dataclasses.replace(goal, callback=lambda whole: callback(_split(whole, greeks)))
    return _split(run(integrand, sampling, goal, seed), greeks)


def _plan(planner: Planner, names: object, method: str, bump: object) -> dict[str, _Greek]:
    book = planner.book
    chosen = check_names(names, book)
    bumps = _check_bumps(bump, chosen, method)
    greeks = {}
    for name in chosen:
        try:
            requests = [resolve(name, book, member) for member in range(len(book.claims))]
        except UndefinedError:
            if names is STANDARD:
                continue
            raise
        if len({request.shape for request in requests}) > 1:
            raise ValueError(
                f"names holds {name!r}, whose shape differs between the payoffs of the list. "
                "Use one pricer for each."
            )
        own_method = "bump" if name in bumps else method
        terms = planner.terms(requests, own_method, bumps.get(name))
        bias = planner.bias(requests[0], terms)
        greeks[name] = _Greek(terms, book.shape + requests[0].shape, bias)
    if not greeks:
        raise ValueError("names must be given: this model has none of the standard Greeks.")
    return greeks


def _check_bumps(bump: object, names: list[str], method: str) -> dict[str, float]:
    if bump is None:
        return {}
    if method not in ("auto", "bump"):
        raise ValueError(f"bump has no use with method={method!r}. Leave one of them out.")
    if not isinstance(bump, Mapping):
        return dict.fromkeys(names, check_float("bump", bump, above=0))
    return {
        check_choice("Each key of bump", name, names): check_float(f"bump[{name!r}]", size, above=0)
        for name, size in bump.items()
    }


def _reduce_variance(integrand: Integrand, techniques: Sequence[Technique]) -> Integrand:
    """Apply the techniques that only change the draws, and so hold for any function of them."""
    for technique in sorted(techniques, key=lambda technique: technique._place):
        carried = technique._carry(integrand)
        if carried is integrand and technique._place in (Place.WEIGHTS, Place.DRAWS):
            warn(
                f"variance_reduction holds {type(technique).__name__}, which was fitted on other "
                "draws than these Greeks use, so they go without it. Their error bars still hold."
            )
        integrand = carried
    return integrand


def _split(whole: Estimate, greeks: dict[str, _Greek]) -> dict[str, Estimate]:
    """An estimate for each name, from the one of all the outputs."""
    summary = whole._summary
    assert summary is not None
    arrays = {key: value for key, value in vars(summary).items() if isinstance(value, np.ndarray)}
    estimates, first = {}, 0
    for name, greek in greeks.items():
        own = slice(first, first + math.prod(greek.shape))
        parts: dict[str, Any] = {key: array[..., own] for key, array in arrays.items()}
        # Where a Greek is truly zero, a difference holds nothing but rounding.
        parts["standard_error"] = np.maximum(parts["standard_error"], greek.rounding)
        part = dataclasses.replace(summary, **parts)
        fields = summary_fields(part, greek.shape, whole.confidence_level)
        estimates[name] = dataclasses.replace(whole, bias=greek.bias, **fields)
        first = own.stop
    return estimates
