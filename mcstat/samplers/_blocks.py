"""Calls to a user's function, which must take many points at once."""

from collections.abc import Callable
from typing import Any

from mcstat._typing import FloatArray


def call_on_block(name: str, function: Callable[[FloatArray], Any], x: FloatArray) -> Any:
    """``function(x)``. An exception passes through, with a note of what the function was given."""
    try:
        return function(x)
    except Exception as error:
        error.add_note(
            f"{name} raised this on an array of shape {x.shape}, with a row for each point. If it "
            "takes one point at a time, rewrite it with NumPy or wrap it in numpy.vectorize."
        )
        raise
