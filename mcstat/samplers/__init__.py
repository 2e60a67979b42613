"""Random variates from any distribution, with the same draws on any number of threads."""

from mcstat.samplers._base import Sampler
from mcstat.samplers._discrete import Discrete
from mcstat.samplers._exponential import Exponential
from mcstat.samplers._multivariate_normal import MultivariateNormal
from mcstat.samplers._normal import Normal
from mcstat.samplers._uniform import Uniform

__all__ = ["Discrete", "Exponential", "MultivariateNormal", "Normal", "Sampler", "Uniform"]
