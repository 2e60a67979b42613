"""Path simulation as a scikit-learn transformer."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import TransformerMixin

from mcstat._base import Component
from mcstat._engine.executor import load
from mcstat._engine.integrand import EDGE
from mcstat._engine.program import Program
from mcstat._typing import FloatArray
from mcstat._validation import check_array, check_times
from mcstat.models._base import Model, check_measure, check_model
from mcstat.models._paths import Paths
from mcstat.models._source import PathSource


class PathSimulator(TransformerMixin, Component):
    """Turn points of the unit cube into paths, as a step of a scikit-learn pipeline.

    It learns nothing, so `transform` works without `fit`.

    Parameters
    ----------
    model : Model
        From `mcstat.models`.
    times : array-like of shape (n_times,)
        Increasing times in years.
    construction : {"auto", "incremental", "bridge", "pca"}, default="auto"
        "auto" is the bridge, which suits both random and quasi-random points.
    measure : {"risk-neutral", "real-world"}, default="risk-neutral"
        Which drift to use.
    n_threads : int, optional
        The paths do not depend on it.

    Attributes
    ----------
    n_features_in_ : int
        The uniforms that one path consumes, which is ``model.dimension(times)``.

    Examples
    --------
    >>> from mcstat.generators import Sobol
    >>> from mcstat.models import GBM, PathSimulator
    >>> model, times = GBM(100, 0.05, 0.2), [0.25, 0.5, 1]
    >>> points = Sobol().points(1024, model.dimension(times), random_state=0)
    >>> PathSimulator(model, times).transform(points).shape
    (1024, 3)
    """

    def __init__(
        self,
        model: Model,
        times: ArrayLike,
        construction: str = "auto",
        *,
        measure: str = "risk-neutral",
        n_threads: int | None = None,
    ) -> None:
        self.model = model
        self.times = times
        self.construction = construction
        self.measure = measure
        self.n_threads = n_threads

    def fit(self, X: ArrayLike | None = None, y: object = None) -> Self:
        """Check the settings, and the points `X` if there are any. `y` is for later steps."""
        source, _ = self._source()
        if X is not None:
            _check_points(X, source.dimension)
        self.n_features_in_ = source.dimension
        return self

    def transform(self, X: ArrayLike) -> Paths:
        """Return one path for each point.

        Parameters
        ----------
        X : array-like of shape (n_paths, dimension)
            Numbers from 0 to 1. The ends themselves are moved inside by 2**-33.

        Returns
        -------
        Paths
        """
        source, dates = self._source()
        points = _check_points(X, source.dimension)
        points[points == 0], points[points == 1] = EDGE, 1 - EDGE  # as `simulate` does
        program = Program()
        uniforms = load(program, points)
        return source.collect(program, uniforms, dates, len(points), 0, self.n_threads, "len(X)")

    def _source(self) -> tuple[PathSource, FloatArray]:
        dynamics = check_model(self.model)._dynamics(check_measure(self.measure))
        dates = check_times("times", self.times)
        return PathSource.through(dynamics, dates, self.construction), dates

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags


def _check_points(X: ArrayLike, dimension: int) -> FloatArray:
    points = check_array("X", X, ndim=(2,), allow_empty=True, at_least=0, at_most=1)
    if points.shape[1] != dimension:
        raise ValueError(
            f"X must have {dimension} columns, which is model.dimension(times), got shape "
            f"{np.shape(points)}."
        )
    return points
