"""The problem to differentiate, the path that its Greeks share, and the estimators' base class."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from mcstat._engine.executor import collect
from mcstat._engine.integrand import Draws
from mcstat._engine.program import Program
from mcstat._engine.seeds import stream_key
from mcstat._engine.tiles import Span
from mcstat._typing import FloatArray, Rows
from mcstat.generators._pseudo import PseudoRandomSource
from mcstat.models._core.base import Model
from mcstat.models._core.dynamics import Dynamics, Noise
from mcstat.models._core.path_generator import PathGenerator
from mcstat.models._core.path_rows import PathRows
from mcstat.payoffs._core.base import Payoff
from mcstat.payoffs._core.claim import Claim
from mcstat.payoffs._core.pricing import constant_outputs

# Makes the bound claim from a model's dynamics and a payoff, either of which may be bumped.
Bind: TypeAlias = Callable[[Dynamics, Any], Claim]
T = TypeVar("T")

_TUNING_PATHS = 2**9  # paths from which bump scales and baselines are measured
_UNLIMITED_STEP = 1e6  # in years: a max_step that is longer than any contract


def _bind_payoff(dynamics: Dynamics, payoff: Payoff) -> Claim:
    return payoff._claim().bind(dynamics)


def _bind_without_steps(bind: Bind, dynamics: Dynamics, payoff: Any) -> Claim:
    """Bind a claim without letting it shorten the steps: the price's grid has done that."""
    if dynamics.steps.max_step is None:
        dynamics = dynamics.with_max_step(_UNLIMITED_STEP)
    return bind(dynamics, payoff)


@dataclass(frozen=True)
class GreekProblem:
    """A model, the payoffs on it, and the paths that price them."""

    model: Model
    payoffs: tuple[Any, ...]
    claims: tuple[Claim, ...]
    path_generator: PathGenerator
    bind: Bind
    is_list: bool

    @classmethod
    def of(
        cls, model: Model, payoff: Any, path_generator: PathGenerator, bind: Bind = _bind_payoff
    ) -> Self:
        """The problem of one payoff, or of a list of them."""
        is_list = isinstance(payoff, list | tuple)
        payoffs = tuple(payoff) if is_list else (payoff,)
        bind = functools.partial(_bind_without_steps, bind)
        claims = tuple(
            bind(path_generator.dynamics, one).on_grid(path_generator.nodes) for one in payoffs
        )
        return cls(model, payoffs, claims, path_generator, bind, is_list)

    def on_steps(self, path_generator: PathGenerator) -> Self:
        """The same problem on another grid."""
        claims = tuple(claim.on_grid(path_generator.nodes) for claim in self.claims)
        return replace(self, path_generator=path_generator, claims=claims)

    def on_bumped_path(self, claim: Claim, greek_path: "GreekPath") -> Claim:
        """The claim to evaluate on a bumped copy of `greek_path`. Early exercise overrides it."""
        return claim

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the price."""
        n_outputs = sum(math.prod(claim.shape) for claim in self.claims)
        return (n_outputs,) if self.is_list else self.claims[0].shape

    @property
    def exact(self) -> bool:
        return self.dynamics.traits.exact and all(claim.traits.exact for claim in self.claims)

    @property
    def dynamics(self) -> Dynamics:
        return self.path_generator.dynamics

    @property
    def n_uniforms(self) -> int:
        return self.path_generator.n_uniforms + max(claim.n_uniforms for claim in self.claims)

    def pilot(self, emit: Callable[["GreekPath"], Rows]) -> FloatArray:
        """The values of `emit`'s rows on a few pilot paths, along the first axis.

        The pilot has a fixed seed and draws of its own, so tuning a method on it adds no bias.
        """
        program = Program(traces=False)
        uniforms = PseudoRandomSource().emit(
            program, self.path_generator.n_normals + self.n_uniforms
        )
        draws = Draws.from_uniforms(program, uniforms, self.path_generator.n_normals)
        rows = emit(GreekPath(self, program, draws))
        return collect(program, [rows], Span.of(_TUNING_PATHS), key=stream_key(0, "tuning"))[0]


def is_constant(claim: Claim, dynamics: Dynamics) -> NDArray[np.bool_]:
    """Which of the claim's outputs have the same value on every path, shaped (n_outputs, 1)."""
    return constant_outputs(claim, dynamics)[:, None]


class GreekPath:
    """One unbumped path in a program, with its draws and a cache of the rows that Greeks share."""

    def __init__(
        self, problem: GreekProblem, program: Program, draws: Draws, path: PathRows | None = None
    ) -> None:
        self.problem = problem
        self.program = program
        self.draws = draws
        path_generator = problem.path_generator
        path = path or path_generator.emit(program, draws)
        assert path.increments is not None
        self.path = path
        uniforms = draws.uniforms[: path_generator.n_uniforms]
        by_step = uniforms.reshape(
            path_generator.n_steps, problem.dynamics.drivers.uniforms_per_step
        )
        self.noise = Noise(path.increments, by_step)
        shared = draws.uniforms[problem.path_generator.n_uniforms :]
        self.claim_uniforms = [shared[: claim.n_uniforms] for claim in problem.claims]
        self.spare_uniforms = draws.uniforms[problem.n_uniforms :]
        self._done: dict[Hashable, Any] = {}

    def once(self, key: Hashable, emit: Callable[[], T]) -> T:
        """The result of `emit`, whose stages are added only the first time that `key` is seen."""
        if key not in self._done:
            self._done[key] = emit()
        return self._done[key]

    def value(self, index: int) -> Rows:
        """The discounted payoffs (n_outputs,) of one claim."""
        claim, uniforms = self.problem.claims[index], self.claim_uniforms[index]
        return self.once(
            ("value", index), lambda: np.ravel(claim.emit(self.program, self.path, uniforms))
        )


class GreekEstimator(ABC):
    """An estimator of one Greek of one claim."""

    exact = True  # It adds no bias to that of the price.
    deterministic: NDArray[np.bool_]  # (n_outputs, n_directions): the same on every path
    rounding: FloatArray | float = 0.0  # of the same shape: an error that does not average out
    n_spare_uniforms = 0  # draws beyond those of the price

    @abstractmethod
    def emit(self, greek_path: GreekPath) -> Rows:
        """Rows of shape (n_outputs, n_directions), whose means are the derivatives."""


class Price(GreekEstimator):
    """The price itself, as the derivative of order 0."""

    def __init__(self, problem: GreekProblem, index: int) -> None:
        self.index = index
        self.deterministic = is_constant(problem.claims[index], problem.dynamics)

    def emit(self, greek_path: GreekPath) -> Rows:
        return greek_path.value(self.index)[:, None]
