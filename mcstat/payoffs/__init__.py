"""Contracts. Each states its own dates; the model turns them into steps."""

from mcstat.payoffs._asian import Asian
from mcstat.payoffs._base import Payoff
from mcstat.payoffs._basket import Basket
from mcstat.payoffs._early_exercise import American, Bermudan, observation_times
from mcstat.payoffs._path_payoff import PathPayoff
from mcstat.payoffs._vanilla import Vanilla

__all__ = [
    "American",
    "Asian",
    "Basket",
    "Bermudan",
    "PathPayoff",
    "Payoff",
    "Vanilla",
    "observation_times",
]
