"""From the name of a Greek to the parameter that it moves."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from mcstat._typing import FloatArray
from mcstat._validation import as_float_array, check_choice, describe
from mcstat.greeks._book import Book
from mcstat.greeks._standard import STANDARD
from mcstat.models._piecewise import Piecewise

TIME = "time"

# Each of these moves the first parameter on its list that the model has.
_PARAMETERS = {
    "delta": ("spot", "x0", "r0"),
    "gamma": ("spot", "x0", "r0"),
    "vega": ("volatility", "sigma", "v0"),
    "rho": ("rate", "r0"),
}
_NOT_SENSITIVITIES = {
    "max_step": "is a setting of the simulation",
    "n_dates": "is a count",
    "exercise_times": "is what the policy was fitted on",
    "real_world_drift": "plays no part in a price",
    "market_price_of_risk": "plays no part in a price",
}
_SCHEDULES = ("fixings", "monitoring")


class UndefinedError(ValueError):
    """One of the standard Greeks has no meaning for this model or contract."""


@dataclass(frozen=True)
class Request:
    """One derivative of one payoff."""

    name: str
    order: int = 1
    of_payoff: bool = False
    parameter: str = TIME  # nested, within the model or the payoff
    shape: tuple[int, ...] = ()  # of the directions in which the parameter moves
    value: FloatArray | None = None  # the numbers that move
    key: str = ""  # sets them, and differs from `parameter` for a Piecewise
    by_root: bool = False  # A variance moves by way of its square root.
    sign: float = 1.0  # Passing time may stand for a falling maturity.

    @property
    def n_directions(self) -> int:
        return math.prod(self.shape)

    @property
    def leaf(self) -> str:
        """The name of the parameter, without the components that hold it."""
        return self.parameter.removesuffix("__values").rpartition("__")[2]

    def direction(self, number: int) -> FloatArray:
        """What a unit step adds to `value`."""
        direction = np.zeros(self.shape)
        direction.flat[number] = self.sign
        if self.leaf == "correlation" and direction.ndim == 2:
            # A pair's two entries move together, and the diagonal cannot move.
            return (direction + direction.T) * (1 - np.eye(len(direction)))
        return direction

    def magnitude(self, number: int) -> float:
        """The smallest size, apart from zero, among the numbers that a direction moves."""
        assert self.value is not None
        sizes = np.abs(self.value * self.direction(number)) ** (0.5 if self.by_root else 1)
        return float(sizes[sizes > 0].min()) if sizes.any() else 0.0

    def moved(self, owner: Any, number: int, step: float) -> Any:
        """A clone of the model or the payoff after a step in one direction."""
        assert self.value is not None
        change = step * self.direction(number)
        value = (np.sqrt(self.value) + change) ** 2 if self.by_root else self.value + change
        return clone(owner).set_params(**{self.key: value if value.ndim else float(value)})


def check_names(names: object, book: Book) -> list[str]:
    """The names in their proper spelling, each once."""
    listed = [names] if isinstance(names, str) else names
    if not np.iterable(listed):
        raise TypeError(f"names must be a name or a list of names, got {describe(names)}.")
    known = [*STANDARD, "price"]
    for prefix, owners in (("model", [book.model]), ("payoff", book.payoffs)):
        known += dict.fromkeys(f"{prefix}__{key}" for one in owners for key in one.get_params())
    chosen = list(dict.fromkeys(check_choice("names", name, known) for name in listed))
    if not chosen:
        raise ValueError("names must hold at least one name, got none.")
    return chosen


def resolve(name: str, book: Book, member: int) -> Request:
    """What `name` asks of one of the book's payoffs."""
    if name == "price":
        return Request(name, order=0)
    if name == "theta":
        if not book.claims[member].times[-1]:
            raise UndefinedError("names holds 'theta', but the payoff has no time left to pass.")
        return Request(name)
    if name in _PARAMETERS:
        return _standard(name, book)
    owner, _, parameter = name.partition("__")
    return _nested(name, book.model if owner == "model" else book.payoffs[member], parameter)


def _standard(name: str, book: Book) -> Request:
    settings = book.model.get_params(deep=False)
    parameter = next((key for key in _PARAMETERS[name] if key in settings), None)
    if parameter is None:
        raise UndefinedError(
            f"names holds {name!r}, but {type(book.model).__name__} has no "
            f"{' or '.join(_PARAMETERS[name])} to move. Name a parameter, as in 'model__...'."
        )
    key, value = _numbers(name, parameter, settings[parameter])
    per_asset = book.dynamics.is_vector and name != "rho"
    if per_asset and key != parameter and value.ndim == 1:
        value = value[:, None]
    shape = (book.dynamics.n_assets,) if per_asset else ()
    order = 2 if name == "gamma" else 1
    return Request(name, order, False, parameter, shape, value, key, by_root=parameter == "v0")


def _nested(name: str, owner: Any, parameter: str) -> Request:
    settings = owner.get_params()
    if parameter not in settings:
        raise ValueError(
            f"names holds {name!r}, but {type(owner).__name__} has no {parameter}. Every payoff "
            "of a list must have it."
        )
    key, value = _numbers(name, parameter, settings[parameter])
    leaf = parameter.removesuffix("__values").rpartition("__")[2]
    reason = "is a count" if leaf in _SCHEDULES and not value.ndim else _NOT_SENSITIVITIES.get(leaf)
    if reason:
        raise ValueError(f"names holds {name!r}, which {reason}, so it has no sensitivity.")
    shape = value.shape if key == parameter else value.shape[1:]
    if parameter == "strike":
        shape = ()  # Each strike has an output of its own, which depends on no other.
    return Request(name, 1, name.startswith("payoff"), parameter, shape, value, key)


def _numbers(name: str, parameter: str, setting: object) -> tuple[str, FloatArray]:
    """The key that sets a parameter's numbers, and those numbers. A curve moves in parallel."""
    if isinstance(setting, Piecewise):
        parameter, setting = f"{parameter}__values", setting.values
    try:
        value = as_float_array(name, setting)
    except TypeError:
        value = np.empty(0)
    if not value.size:
        raise ValueError(
            f"names holds {name!r}, but {parameter} is {describe(setting)}. Only a parameter that "
            "was given as numbers has a sensitivity."
        )
    return parameter, value
