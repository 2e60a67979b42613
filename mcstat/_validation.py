"""Checks that turn what users pass into clean values, or into an error that names the argument."""

import datetime
import difflib
import math
import numbers
import reprlib
from collections.abc import Collection
from decimal import Decimal
from typing import Any

import numpy as np

from mcstat._errors import OutOfRangeError
from mcstat._typing import FloatArray, Symbolic
from mcstat._warnings import warn

# Dates closer than this many years (3 ms) are one date, so 0.1 * 3 and 0.3 coincide.
TIME_TOLERANCE = 1e-10

# Most arguments have one of these types, which is faster to test than `numbers.Real`.
_PLAIN_NUMBERS = (float, int, np.float64)
_DURATIONS = (np.timedelta64, datetime.timedelta)
_DATES = (np.datetime64, datetime.date)  # pandas's Timestamp is a datetime.date too.
_SHAPE_NAMES = {0: "a number", 1: "a one-dimensional array", 2: "a two-dimensional array"}


def describe(value: object) -> str:
    """Show a value briefly, for an error message."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist() if value.size <= 1000 else f"array of shape {value.shape}"
    return reprlib.repr(value)


def refuse_calendar(name: str, value: Any) -> None:
    """Refuse durations and dates, which NumPy would convert to a count of their own unit."""
    entries = value if isinstance(value, list | tuple) else [value]
    if hasattr(value, "dtype"):
        array = np.asarray(value)
        entries = list(array.flat if array.dtype == object else array.flat[:1])
    for entry in entries:
        if isinstance(entry, _DURATIONS + _DATES):
            raise TypeError(
                f"{name} must be in plain numbers, got {_calendar_advice(name, entry)}."
            )


def _calendar_advice(name: str, entry: Any) -> str:
    """The end of that error message: what `entry` is, and how to convert it to a number."""
    # NumPy cannot divide months or years by days.
    by_month = hasattr(entry, "dtype") and np.datetime_data(entry.dtype)[0] in ("M", "Y")
    unit, one = "years", 'np.timedelta64(12, "M")' if by_month else 'np.timedelta64(365, "D")'
    if name.endswith("seconds"):
        unit, one = "seconds", 'np.timedelta64(1, "s")'
    if isinstance(entry, _DATES):
        return f"the date {entry}. For a time in {unit}, subtract today's date and divide by {one}"
    return f"the duration {entry}. For a time in {unit}, divide it by {one}"


def check_float(
    name: str,
    value: Any,
    *,
    at_least: float | None = None,
    above: float | None = None,
    at_most: float | None = None,
    below: float | None = None,
    allow_infinite: bool = False,
) -> float:
    """Return `value` as a float within the bounds. NaN is never accepted."""
    if type(value) not in _PLAIN_NUMBERS:
        refuse_calendar(name, value)
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal):
            raise TypeError(f"{name} must be a real number, got {describe(value)}.")
    number = float(value)
    if math.isnan(number) or (math.isinf(number) and not allow_infinite):
        kind = "a number" if allow_infinite else "a finite number"
        raise OutOfRangeError(f"{name} must be {kind}, got {number}.")
    if at_least is not None and number < at_least:
        raise OutOfRangeError(f"{name} must be at least {at_least:g}, got {value}.")
    if above is not None and number <= above:
        raise OutOfRangeError(f"{name} must be greater than {above:g}, got {value}.")
    if at_most is not None and number > at_most:
        raise OutOfRangeError(f"{name} must be at most {at_most:g}, got {value}.")
    if below is not None and number >= below:
        raise OutOfRangeError(f"{name} must be less than {below:g}, got {value}.")
    return number


def check_count(name: str, value: object, *, at_least: int = 1, at_most: int = 2**62) -> int:
    """Return `value` as an int within the bounds. Whole floats such as ``1e6`` count."""
    if type(value) is int or (
        isinstance(value, numbers.Integral) and not isinstance(value, bool | np.timedelta64)
    ):
        count = int(value)
    else:
        number = check_float(name, value)
        if not number.is_integer():
            raise OutOfRangeError(f"{name} must be a whole number, got {number}.")
        count = int(number)
    if count < at_least:
        raise OutOfRangeError(f"{name} must be at least {at_least:,}, got {count:,}.")
    if count > at_most:
        raise OutOfRangeError(
            f"{name} must be at most {at_most:,}, which is the limit, got {count:,}."
        )
    return count


def as_float_array(name: str, value: object) -> FloatArray:
    """Return a private C-ordered float64 copy of `value`, with no check of shape or range."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill or drop them first.")
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must have rows of equal length, got {describe(value)}.") from None
    if array.dtype.kind not in "iuf":
        refuse_calendar(name, array)
        if array.dtype != object or not all(
            isinstance(x, numbers.Real | Decimal) for x in array.flat
        ):
            raise TypeError(f"{name} must hold real numbers, got {describe(value)}.")
    return np.array(array, dtype=np.float64, order="C")


def as_real_array(name: str, result: object) -> FloatArray:
    """What a user's function returned, as floats. Masked entries become NaN."""
    if isinstance(result, Symbolic):
        traced: Any = result
        return traced if traced.dtype == np.float64 else traced.astype(np.float64)
    if np.ma.isMaskedArray(result):
        refuse_calendar(f"The result of {name}", result)
        result = np.ma.filled(np.ma.asarray(result, dtype=np.float64), np.nan)
    try:
        array = np.asarray(result)
    except ValueError:
        raise ValueError(
            f"{name} must return one array, got parts of unequal shapes: {describe(result)}."
        ) from None
    if array.dtype.kind not in "biuf":
        refuse_calendar(f"The result of {name}", array)
        raise TypeError(f"{name} must return real numbers, got {describe(result)}.")
    return array.astype(np.float64, copy=False)


def is_finite(array: FloatArray) -> bool:
    """Whether a result of `as_real_array` has no NaN or infinity, as far as is known yet."""
    if isinstance(array, Symbolic):
        return True
    if 0 in array.strides:  # A broadcast array may be far larger than its memory.
        array = array[tuple(slice(None if stride else 1) for stride in array.strides)]
    return bool(np.isfinite(array).all())


def check_array(
    name: str,
    value: object,
    *,
    ndim: Collection[int] | None = (0, 1),
    allow_empty: bool = False,
    **bounds: Any,
) -> FloatArray:
    """Return a private float64 copy of `value`, each entry checked as by `check_float`.

    `ndim` lists the numbers of axes allowed; None allows any.
    """
    if type(value) in _PLAIN_NUMBERS and (ndim is None or 0 in ndim):
        return np.array(check_float(name, value, **bounds))
    array = as_float_array(name, value)
    if ndim is not None and array.ndim not in ndim:
        allowed = " or ".join(_SHAPE_NAMES.get(n, f"an array with {n} axes") for n in ndim)
        got = f"shape {array.shape}" if array.ndim else describe(value)
        raise ValueError(f"{name} must be {allowed}, got {got}.")
    if array.size == 0:
        if not allow_empty:
            raise ValueError(f"{name} must hold at least one number, got shape {array.shape}.")
        return array
    # Only the extremes can break a bound, and argmin and argmax both return the first NaN.
    for position in (array.argmin(), array.argmax()):
        index = ", ".join(map(str, np.unravel_index(position, array.shape)))
        check_float(f"{name}[{index}]" if index else name, array.item(position), **bounds)
    return array


def check_times(
    name: str, value: object, *, maturity: float = math.inf, allow_empty: bool = False
) -> FloatArray:
    """Return strictly increasing times from 0 to `maturity`, as a one-dimensional array."""
    times = check_array(name, value, at_least=0, allow_empty=allow_empty).reshape(-1)
    (out_of_order,) = (times[1:] - times[:-1] <= TIME_TOLERANCE).nonzero()
    if out_of_order.size:
        i = out_of_order[0]
        raise OutOfRangeError(
            f"{name} must be strictly increasing, but {name}[{i + 1}] = {times[i + 1]} follows "
            f"{times[i]}. Sort the times and drop repeats."
        )
    if times.size and times[-1] > maturity + TIME_TOLERANCE:
        raise OutOfRangeError(
            f"{name} must end by maturity={maturity:g}, got a date at {times[-1]:g}. "
            "Drop the later dates, or move the maturity."
        )
    return times


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return the choice that `value` names, whatever its letter case, spaces or underscores."""
    if isinstance(value, str) and value in choices:
        return str(value)
    listing = ", ".join(repr(choice) for choice in choices)
    if not isinstance(value, str):
        raise TypeError(f"{name} must be one of {listing}, got {describe(value)}.")
    by_spelling = {_normalised(choice): choice for choice in choices}
    if _normalised(value) in by_spelling:
        return by_spelling[_normalised(value)]
    close = difflib.get_close_matches(_normalised(value), by_spelling, n=1)
    hint = f" Did you mean {by_spelling[close[0]]!r}?" if close else ""
    raise ValueError(f"{name} must be one of {listing}, got {value!r}.{hint}")


def _normalised(text: str) -> str:
    """`text` in lower case, with each run of spaces, underscores or hyphens as one hyphen."""
    return "-".join(text.lower().replace("_", " ").replace("-", " ").split())


def check_flag(name: str, value: object) -> bool:
    """Return `value` as a bool, refusing anything that is merely truthy."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {describe(value)}.")
    return bool(value)


def check_callable(name: str, value: Any) -> Any:
    """Return `value` if it can be called."""
    if not callable(value):
        raise TypeError(f"{name} must be a function, got {describe(value)}.")
    return value


def warn_if_percentage(name: str, value: float | FloatArray, *, threshold: float) -> None:
    """Warn when a rate or a volatility is so large that it was probably given in per cent."""
    values = np.asarray(value)
    largest = abs(values.item()) if values.size == 1 else float(np.abs(values).max())
    if largest >= threshold:
        warn(
            f"{name} = {largest:g} means {100 * largest:g}% a year. "
            f"If you meant {largest:g}%, pass {largest / 100:g}."
        )
