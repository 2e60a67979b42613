"""The base class of everything that has settings."""

import functools
import inspect
from typing import Any, Self

from sklearn.base import BaseEstimator, clone

_IMMUTABLE = (int, float, str, type(None))


@functools.cache
def _parameter_names(cls: type) -> tuple[str, ...]:
    return tuple(sorted(inspect.signature(cls).parameters))


def _clone(value: Any) -> Any:
    if isinstance(value, _IMMUTABLE):
        return value
    if type(value) in (list, tuple):  # scikit-learn would make a deep copy of each number.
        return type(value)(map(_clone, value))
    return clone(value, safe=False)


class Component(BaseEstimator):
    """An object with scikit-learn's parameters, cloning and repr.

    Constructors only store their arguments. scikit-learn inspects the constructor on every
    ``get_params`` and ``clone``, which costs more than a small simulation, so the names are cached.
    """

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments; with `deep`, nested ones as ``outer__inner`` too."""
        if deep:
            return super().get_params(deep=True)
        cls: type = type(self)
        return {name: getattr(self, name) for name in _parameter_names(cls)}

    def __sklearn_clone__(self) -> Self:
        settings = self.get_params(deep=False)
        return type(self)(**{name: _clone(value) for name, value in settings.items()})
