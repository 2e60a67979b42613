"""Simulated paths, as users see them."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mcstat._storage import Storable
from mcstat._typing import FloatArray, Symbolic
from mcstat._validation import as_float_array, check_times


class Paths(Storable):
    """Paths of a model at a set of times. Rows are paths, so scikit-learn can split them.

    Parameters
    ----------
    times : array-like of shape (n_times,)
        Increasing times in years.
    values : array-like of shape (n_paths, n_times) or (n_paths, n_times, n_assets)
        The prices or states. There is an axis of assets if the model's start is a vector.
    discount : array-like, optional
        Discount factors to today, which broadcast to (n_paths, n_times).
    factors : array-like of shape (n_paths, n_times) or (n_paths, n_times, n_factors), optional
        Hidden state, such as Heston's variance.

    Examples
    --------
    >>> from mcstat.models import Paths
    >>> paths = Paths([0.5, 1], [[101, 104], [97, 95], [100, 99]])
    >>> paths[1:].shape
    (2, 2)
    """

    def __init__(
        self,
        times: ArrayLike,
        values: ArrayLike,
        discount: ArrayLike | None = None,
        factors: ArrayLike | None = None,
    ) -> None:
        self.times = check_times("times", times)
        self.values = _as_floats("values", values)
        self.discount = None if discount is None else _as_floats("discount", discount)
        self.factors = None if factors is None else _as_floats("factors", factors)
        shape = (*self.values.shape[:1], len(self.times))
        for name, array in (("values", self.values), ("factors", self.factors)):
            if array is not None and (array.ndim > 3 or array.shape[:2] != shape):
                raise ValueError(
                    f"{name} must have one row for each path and one column for each of the "
                    f"{len(self.times)} times, and at most one more axis, got shape {array.shape}."
                )
        if self.discount is not None and self.discount.shape not in (shape, shape[1:]):
            try:
                np.broadcast_to(self.discount, shape)
            except ValueError:
                raise ValueError(
                    f"discount must broadcast to {shape}, got shape {self.discount.shape}."
                ) from None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `values`."""
        return self.values.shape

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> Self:
        if isinstance(rows, tuple):
            # scikit-learn selects rows as X[rows, ...].
            if any(part is not Ellipsis for part in rows[1:]):
                raise IndexError("Paths are indexed by path only. For more, index paths.values.")
            rows = rows[0]
        if isinstance(rows, int | np.integer):
            rows = [rows]
        discount = self.discount
        if discount is not None and discount.ndim == 2 and len(discount) == len(self):
            discount = discount[rows]
        factors = None if self.factors is None else self.factors[rows]
        return type(self)(self.times, self.values[rows], discount, factors)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> FloatArray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        return f"<Paths of shape {self.shape}, from time {self.times[0]:g} to {self.times[-1]:g}>"


def _as_floats(name: str, value: ArrayLike) -> FloatArray:
    # Paths can be large, so an array that is already right is shared, not copied.
    if (type(value) is np.ndarray and value.dtype == np.float64) or isinstance(value, Symbolic):
        return value
    return as_float_array(name, value)
