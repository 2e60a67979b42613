"""A model with its parameters checked: what the rest of the package works with."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from mcstat._engine.program import Program
from mcstat._typing import FloatArray, Rows
from mcstat.models._lognormal import Lognormal
from mcstat.models._path_rows import PathRows, State
from mcstat.models._timeline import merge_times, subdivide


@dataclass(frozen=True)
class Noise:
    """What drives the steps of one path."""

    # (n_steps, n_noises): Brownian increments over the root of their step, already correlated.
    increments: Rows
    uniforms: Rows  # (n_steps, uniforms_per_step)


class Dynamics(ABC):
    """A Markov process and the scheme that steps it.

    It declares what it needs and what it offers, so that no other code asks what kind it is.
    """

    name: str  # for messages
    initial_values: FloatArray  # (n_assets,)
    initial_factors: FloatArray = np.empty(0)  # hidden state
    is_vector = False

    correlation: FloatArray = np.ones((1, 1))  # of the Brownian noises
    noise_scales: FloatArray = np.ones(1)  # how much each noise matters, which orders PCA
    uniforms_per_step = 0

    max_step: float | None = None
    breakpoints: FloatArray = np.empty(0)  # times that no step may cross
    exact = True  # The values at the nodes have the model's own law.
    deterministic = False

    lognormal: Lognormal | None = None  # the model's law in continuous time, if it is GBM

    @property
    def n_assets(self) -> int:
        return len(self.initial_values)

    @property
    def n_noises(self) -> int:
        return len(self.correlation)

    def nodes(self, times: FloatArray, start: float = 0.0) -> FloatArray:
        """`start`, and then the end of each step on a way through all of `times`."""
        crossed = self.breakpoints[(self.breakpoints > start) & (self.breakpoints < times[-1])]
        return subdivide(merge_times([start, times, crossed]), self.max_step)

    def initial_state(self, program: Program) -> State:
        return State(program.constant(self.initial_values), program.constant(self.initial_factors))

    @abstractmethod
    def emit(self, program: Program, nodes: FloatArray, noise: Noise, state: State) -> PathRows:
        """Add the stages that step from `state` at ``nodes[0]``; return the path at every node.

        `state` may differ from sample to sample, as in a nested simulation, and there may be no
        steps at all. `noise` and `state` are left unchanged.
        """
