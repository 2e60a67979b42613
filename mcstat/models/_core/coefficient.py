"""A user's function of time and a block of states."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from mcstat._compiler.function import UserFunction
from mcstat._errors import EvaluationError, OutOfRangeError
from mcstat._typing import FloatArray
from mcstat._validation import as_real_array, describe, is_finite

CoefficientLike = Callable[[float, FloatArray], ArrayLike]
PYTHON_STEP_COST = 16  # of one step of one state in Python, as the `cost` of `Program.append`


def probe_block(start: FloatArray) -> FloatArray:
    """A block of copies of `start`, whose odd length tells the axis of paths from the others."""
    return np.repeat(start[None], 67 if start.size == 61 else 61, axis=0)


def example_inputs(
    start: FloatArray, n_steps: int, n_normals: int, n_uniforms: int = 0
) -> list[FloatArray]:
    """States at `start`, and normals and uniforms for some steps, with the paths on the last axis.

    They are real inputs of a stage that takes steps, on which to check its trace.
    """
    states, rng = probe_block(start).T, np.random.default_rng(0)
    normals = rng.standard_normal((n_steps, n_normals, states.shape[1]))
    return [states, normals, rng.random((n_steps, n_uniforms, states.shape[1]))]


def require_finite(name: str, result: FloatArray, t: float, x: FloatArray) -> None:
    """Raise an error that names the first state of `x` whose row of `result` is not finite."""
    if not is_finite(result):
        sample = np.isfinite(result).reshape(len(x), -1).all(axis=1).argmin()
        raise EvaluationError(
            f"{name} returned {describe(result[sample])} at t={t:g} for the state "
            f"{describe(x[sample])}. Every value must be finite. A step can leave the model's "
            "domain, so guard roots and logs, as in np.sqrt(np.maximum(x, 0)), or lower max_step."
        )


@dataclass(frozen=True)
class Coefficient:
    """Calls ``function(t, x)`` and checks the result, which may broadcast to its full shape.

    Callers turn NumPy's warnings off, since `require_finite` gives a clearer error.
    """

    function: UserFunction
    noise_axis: tuple[int, ...] = ()  # (n_noises,), if the result has that extra last axis

    @classmethod
    def checked(cls, name: str, function: object) -> Self:
        if not callable(function):
            raise TypeError(
                f"{name} must be a function of (t, x), got {describe(function)}. For a constant c, "
                "pass lambda t, x: c."
            )
        return cls(UserFunction(name, function))

    @property
    def name(self) -> str:
        return self.function.name

    def raw(self, t: float, x: FloatArray) -> FloatArray:
        """The function's result, with no check of its shape or that it is finite."""
        # The function gets a copy, which it may change.
        return as_real_array(self.function.name, self.function(t, x.copy("K")))

    def probe(self, block: FloatArray) -> FloatArray:
        """Call it at time 0 on the initial state. A result that is not finite is a bad setting."""
        try:
            with np.errstate(all="ignore"):
                return self(0.0, block)
        except EvaluationError as error:
            raise OutOfRangeError(*error.args) from None

    def __call__(self, t: float, x: FloatArray) -> FloatArray:
        result, shape = self.raw(t, x), x.shape + self.noise_axis
        if result.shape != shape:
            try:
                result = np.broadcast_to(result, shape)
            except ValueError:
                raise ValueError(
                    f"{self.name} must return shape {shape}, or a constant, for a block of states "
                    f"of shape {x.shape}, but returned shape {result.shape}. Paths are on the "
                    "first axis, so join parts with np.stack(..., axis=-1)."
                ) from None
        require_finite(self.name, result, t, x)
        return result
