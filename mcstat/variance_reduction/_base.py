"""What all techniques share."""

from abc import ABC, abstractmethod

from mcstat._base import Component
from mcstat._engine.integrand import Integrand
from mcstat._engine.sampling import Sampling


class Technique(Component, ABC):
    """A change to an integrand that keeps its mean."""

    @abstractmethod
    def _fit(self, integrand: Integrand, sampling: Sampling, seed: int) -> Integrand:
        """Learn from a pilot run, set the fitted attributes, and return the changed integrand."""
