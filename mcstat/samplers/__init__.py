"""Random variates from any distribution, with the same draws on any number of threads."""

from mcstat.samplers._acceptance_rejection import AcceptanceRejection
from mcstat.samplers._base import Sampler
from mcstat.samplers._beta import Beta
from mcstat.samplers._discrete import Discrete
from mcstat.samplers._exponential import Exponential
from mcstat.samplers._gamma import Gamma
from mcstat.samplers._inverse_transform import InverseTransform
from mcstat.samplers._multivariate_normal import MultivariateNormal
from mcstat.samplers._normal import Normal
from mcstat.samplers._uniform import Uniform

__all__ = [
    "AcceptanceRejection",
    "Beta",
    "Discrete",
    "Exponential",
    "Gamma",
    "InverseTransform",
    "MultivariateNormal",
    "Normal",
    "Sampler",
    "Uniform",
]
