"""`Law`, the checked form of a sampler, which the rest of the package works with."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mcstat._engine.executor import collect, load
from mcstat._engine.integrand import Draws, PointSource, interior_uniforms
from mcstat._engine.program import NO_ROWS, Program
from mcstat._engine.tiles import Span
from mcstat._errors import NotApplicableError
from mcstat._kernels.random import variates
from mcstat._typing import FloatArray, Rows


@dataclass(frozen=True)
class Family:
    """A parametric family's name, and the arguments of its sampler that give this member."""

    name: str
    parameters: Mapping[str, float]


class Law(ABC):
    """A map from `n_normals` normal and `n_uniforms` uniform draws to a sample of shape `shape`.

    Its attributes declare what it needs and supports, so that no other code tests its class. A
    sample is a function of its own draws alone, even if it is made by rejection.
    """

    name: str  # for messages
    shape: tuple[int, ...] = ()  # of one sample: () or (d,)
    n_normals = 0
    n_uniforms = 0

    # Each coordinate is drawn by inversion of one draw, so stratifying the draws stratifies it.
    monotone = False
    # Some draw only seeds a rejection loop, so stratified, antithetic or quasi-random draws gain
    # nothing there.
    uses_rejection = False
    discrete = False  # Some coordinate is discrete, and its "density" is a probability mass.
    deterministic = False
    has_density = False
    family: Family | None = None
    mean: float | FloatArray | None = None  # if it is known
    support: tuple[float, float] = (-math.inf, math.inf)  # an interval that holds every coordinate
    # If this samples one coordinate of an integral: the limits of integration, in the order given.
    limits: tuple[float, float] | None = None

    @abstractmethod
    def emit(self, program: Program, draws: Draws) -> Rows:
        """Add the stages that make a sample, and return new rows of shape `shape`."""

    def emit_log_density(self, program: Program, x: Rows) -> Rows:
        """Add the stages for the log density at `x`, which is minus infinity off the support."""
        raise NotApplicableError(f"{self.name} has no known density.")

    def cdf(self, x: ArrayLike) -> FloatArray:
        """P(X <= x), for a univariate distribution."""
        raise NotApplicableError(f"{self.name} has no known distribution function.")

    def support_within(self, low: float, high: float) -> tuple[float, float]:
        """The ends of the part of the support in [low, high]. They are reversed if it is empty."""
        return max(low, self.support[0]), min(high, self.support[1])

    def truncate_atoms(self, low: float, high: float, mass: float) -> "Law | None":
        """This distribution truncated by summing its atoms in [low, high], or None if it cannot be.

        The ends come from `support_within`. `mass` is the interval's probability according to
        `cdf`, which in a far tail is lost to rounding.
        """
        return None

    def by_inversion(self) -> "Law":
        """The same distribution, drawn by inversion where possible. Check `monotone` afterwards."""
        return self

    @property
    def parts(self) -> tuple["Law", ...]:
        """The independent distributions whose samples are concatenated to make this one."""
        return (self,)

    def split(self, draws: Draws) -> list[Draws]:
        """The draws of each of `parts`."""
        normal_ends = np.cumsum([part.n_normals for part in self.parts[:-1]], dtype=int)
        uniform_ends = np.cumsum([part.n_uniforms for part in self.parts[:-1]], dtype=int)
        normals = np.split(draws.normals, normal_ends)
        return list(map(Draws, normals, np.split(draws.uniforms, uniform_ends)))

    def for_points(self, points: PointSource) -> "Law":
        """This distribution, with inversion in place of rejection unless the points are i.i.d."""
        if points.independent or not self.uses_rejection:
            return self
        law = self.by_inversion()
        if law.uses_rejection:
            rejecting = next(part for part in law.parts if part.uses_rejection)
            raise NotApplicableError(
                f"{rejecting.name} draws by rejection, which uses a random number of uniforms for "
                f"each sample, while {points.name} points have a fixed dimension. Pass "
                'generator="pseudo", or use InverseTransform(pdf=...) in one dimension.'
            )
        return law

    def draw(self, program: Program, points: PointSource) -> Rows:
        """Add the stages that make a sample from a generator's points."""
        uniforms = interior_uniforms(program, points, self.n_normals + self.n_uniforms)
        return self.emit(program, Draws.from_uniforms(program, uniforms, self.n_normals))

    def emit_quantile(self, program: Program, uniforms: Rows) -> Rows:
        """Add the stages for the quantiles at `uniforms`, one for each coordinate."""
        if not self.monotone:
            raise NotApplicableError(
                f"{self.name} is not drawn by inversion, so it has no quantiles."
            )
        rows = uniforms.ravel()
        normal = np.array([part.n_normals > 0 for part in self.parts])
        normals = program.apply("normal_quantile", rows[normal]) if normal.any() else NO_ROWS
        return self.emit(program, Draws(normals, rows[~normal]))

    def quantile(self, probabilities: ArrayLike) -> FloatArray:
        """`emit_quantile` for an array of shape (n, *shape), strictly inside (0, 1)."""
        return evaluate(self.emit_quantile, probabilities)

    def log_density(self, x: ArrayLike) -> FloatArray:
        """`emit_log_density` for an array of shape (n, *shape)."""
        return evaluate(self.emit_log_density, x)


def evaluate(emit: Callable[[Program, Rows], Rows], inputs: ArrayLike) -> FloatArray:
    """Run the stages that `emit` adds over an array whose first axis is the sample."""
    array = np.asarray(inputs, dtype=np.float64)
    program = Program(traces=False)
    out = emit(program, load(program, array))
    return collect(program, [out], Span.of(len(array)), n_threads=1)[0]


def emit_classical_log_density(
    program: Program,
    x: Rows,
    *,
    constant: float,
    location: float = 0.0,
    scale: float = 1.0,
    between: tuple[float, float] = (-math.inf, math.inf),
    linear: float = 0.0,
    square: float = 0.0,
    power: float = 0.0,
    mirror_power: float = 0.0,
) -> Rows:
    """Add the stage for a log density of the uniform, normal, exponential, gamma or beta form.

    With ``y = (x - location) / scale``, it is -inf unless y lies in `between`, and there it is::

        constant - log(scale) + linear y + square y**2 + power log(y) + mirror_power log(1 - y)
    """
    out = program.allocate()
    terms = (constant - math.log(scale), linear, square, power, mirror_power)
    program.append(variates.LogDensity(int(x), int(out), location, scale, *between, *terms), cost=3)
    return out


class Independent(Law):
    """The product of independent distributions, whose samples are concatenated to shape (d,)."""

    def __init__(self, laws: Sequence[Law]) -> None:
        self._parts = parts = tuple(part for law in laws for part in law.parts)
        self._sizes = [math.prod(part.shape) for part in parts]
        self.name = f"[{', '.join(part.name for part in parts[:4])}{', ...' * (len(parts) > 4)}]"
        self.shape = (sum(self._sizes),)
        self.n_normals = sum(part.n_normals for part in parts)
        self.n_uniforms = sum(part.n_uniforms for part in parts)
        self.monotone = all(part.monotone for part in parts)
        self.uses_rejection = any(part.uses_rejection for part in parts)
        self.discrete = any(part.discrete for part in parts)
        self.deterministic = all(part.deterministic for part in parts)
        self.has_density = all(part.has_density for part in parts)
        self.support = (min(p.support[0] for p in parts), max(p.support[1] for p in parts))

    @property
    def parts(self) -> tuple[Law, ...]:
        return self._parts

    def emit(self, program: Program, draws: Draws) -> Rows:
        shares = zip(self.parts, self.split(draws), strict=True)
        return np.hstack([part.emit(program, share) for part, share in shares])

    def emit_log_density(self, program: Program, x: Rows) -> Rows:
        shares = zip(self.parts, np.split(x, np.cumsum(self._sizes[:-1], dtype=int)), strict=True)
        terms = [part.emit_log_density(program, rows.reshape(part.shape)) for part, rows in shares]
        return program.sum(np.stack(terms))

    def by_inversion(self) -> Law:
        return Independent([part.by_inversion() for part in self.parts])


def broadcast_law(make: Callable[..., Law], **parameters: FloatArray) -> Law:
    """One distribution for scalar parameters, or an `Independent` of them if some are vectors."""
    try:
        arrays = np.broadcast_arrays(*parameters.values())
    except ValueError:  # For arrays, this can only be about their shapes.
        shapes = " and ".join(f"{name} {array.shape}" for name, array in parameters.items())
        raise ValueError(f"The shapes of {shapes} must match, or be single numbers.") from None
    if arrays[0].ndim == 0:
        return make(*map(float, arrays))
    return Independent([make(*map(float, values)) for values in zip(*arrays, strict=True)])
