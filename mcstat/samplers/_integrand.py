"""The integrand of an expectation or an integral: a user's function of samples from a law."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from mcstat._compiler.calls import append_call
from mcstat._compiler.function import UserFunction
from mcstat._engine.executor import collect
from mcstat._engine.integrand import Draws, Integrand, PointSource, TailDirection, Traits
from mcstat._engine.program import Program, PythonStage
from mcstat._engine.reliability.tails import coordinate_directions
from mcstat._engine.seeds import stream_key
from mcstat._engine.tiles import Span
from mcstat._engine.user_function import check_result
from mcstat._typing import FloatArray, Rows, Symbolic
from mcstat._validation import check_callable
from mcstat.generators._pseudo import PseudoRandomSource
from mcstat.samplers._blocks import call_on_block
from mcstat.samplers._integral_guard import IntegralGuard
from mcstat.samplers._interval import orientation
from mcstat.samplers._law import Law

_MAX_CALL_SAMPLES = 2**14  # in one call, so that NumPy's temporaries stay in the cache
# Samples with few coordinates fill a batch of this size over several calls, to spread its overhead.
_TARGET_BATCH_DOUBLES = 2**17
_CALL_COST = 20  # the `Program.cost` assumed for each output of a user's function


class SampleFunction:
    """A user's function of a block of samples. One small call finds the shape of its result."""

    _guard: IntegralGuard | None = None

    def __init__(self, name: str, func: Callable[[FloatArray], ArrayLike], law: Law) -> None:
        self.name = name
        self.func = UserFunction(name, check_callable(name, func))
        program = Program(traces=False)
        rows = law.draw(program, PseudoRandomSource())
        # An unusual count, so that the sample axis is not taken for one of coordinates or outputs.
        span = Span.of(41 if law.shape == (37,) else 37)
        (x,) = collect(program, [rows], span, key=stream_key(0, "shape"), n_threads=1, by_row=True)
        self._guard = IntegralGuard.if_needed(name, self.func, law)
        result = call_on_block(name, self._guard or self.func, x.copy("K"))
        self._examples = x.T
        self.shape = check_result(name, result, x, None).shape[1:]

    def emit(self, program: Program, x: Rows) -> Rows:
        """Add the call on the samples in `x`, and return new rows, shaped () or (k,)."""
        out = program.allocate(self.shape)
        batch = max(_TARGET_BATCH_DOUBLES // (x.size + out.size), _MAX_CALL_SAMPLES)
        stage = PythonStage(self._call, (x,), out, batch)
        append_call(program, stage, [self.func], [self._examples], cost=_CALL_COST * out.size)
        return out

    def _call(self, x: FloatArray) -> FloatArray:
        """Call the function on `x`, whose last axis is the sample, in blocks of limited size."""
        if x.shape[-1] == 1:  # Functions that squeeze their result drop the axis of a lone sample.
            return self._call(x.repeat(2, axis=-1))[..., :1]
        if x.shape[-1] <= _MAX_CALL_SAMPLES or isinstance(x, Symbolic):
            result = (self._guard or self.func)(x.T)
            return check_result(self.name, result, x.T, self.shape).T
        out = np.empty((*self.shape, x.shape[-1]))
        for first in range(0, x.shape[-1], _MAX_CALL_SAMPLES):
            out[..., first : first + _MAX_CALL_SAMPLES] = self._call(
                x[..., first : first + _MAX_CALL_SAMPLES]
            )
        return out


class SampleIntegrand(Integrand):
    """An integrand whose leading draws are those that `law` turns into a sample."""

    law: Law


class LawIntegrand(SampleIntegrand):
    """The mean of ``function(X)`` times a weight, where X follows `law`.

    The weight of an expectation is 1. That of an integral is one over the density of `law`, which
    on a finite box is the volume, with a minus sign for each pair of limits that is reversed.
    A `weight` of None means that the density is not constant, as on an infinite range.
    """

    def __init__(self, law: Law, function: SampleFunction, weight: float | None = 1.0) -> None:
        self.law = law
        self.function = function
        self.weight = weight
        self.n_normals = law.n_normals
        self.n_uniforms = law.n_uniforms
        self.traits = Traits(
            bias="none",
            has_step_bias=False,
            deterministic=law.deterministic or weight == 0,
            is_continuous=False,
            tails="doubtful" if law.discrete else "unknown",  # An atom may be rare and far out.
        )

    def with_law(self, law: Law) -> "LawIntegrand":
        """The same problem by another method of sampling, such as ``law.by_inversion()``."""
        return LawIntegrand(law, self.function, self.weight)

    def tail_directions(self) -> list[TailDirection]:
        return coordinate_directions(self.dimension)

    def draw(self, program: Program, points: PointSource) -> Draws:
        # A sampler names its own method, so its normals come by inversion under any generator.
        return PointSource.draws(points, program, self.n_normals, self.n_uniforms)

    def emit(self, program: Program, draws: Draws) -> Rows:
        return self.emit_at(program, self.law.emit(program, draws))

    def emit_at(self, program: Program, x: Rows, function: SampleFunction | None = None) -> Rows:
        """The weighted value of the user's function, or of another, at the samples in `x`."""
        values = (function or self.function).emit(program, x)
        if self.weight is None:
            weights = program.apply(
                "exp", program.affine(self.law.emit_log_density(program, x), -1)
            )
            if orientation(self.law) < 0:
                weights = program.affine(weights, -1)
            return program.multiply(values, weights)
        return values if self.weight == 1 else program.affine(values, self.weight)
