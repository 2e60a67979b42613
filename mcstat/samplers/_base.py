"""The base class of samplers."""

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, Self

from mcstat._cloning import is_native
from mcstat._compiler.report import explanation
from mcstat._engine.executor import collect
from mcstat._engine.program import Program
from mcstat._engine.seeds import resolve_seed, stream_key
from mcstat._engine.threads import check_n_threads
from mcstat._engine.tiles import Span
from mcstat._rebuilding import Rebuildable
from mcstat._settings import get_config
from mcstat._typing import FloatArray, RandomStateLike
from mcstat._validation import check_array, check_count
from mcstat.generators._resolve import resolve_points
from mcstat.samplers._law import Law
from mcstat.samplers._native import Portable

MAX_SAMPLE_DOUBLES = 2**34  # numbers that one call of `sample` may return
_LARGEST_PARAMETER = 1e300  # in absolute value, so that samples cannot overflow
# What `fit` sets, besides the attributes whose names end in an underscore.
_SET_BY_FIT = ("_fitted_law", "_recipe", "_settings_snapshot")


def check_parameter(name: str, value: object, **bounds: Any) -> FloatArray:
    """Check a parameter that is one number, or one for each coordinate."""
    limits: dict[str, Any] = {"at_least": -_LARGEST_PARAMETER, "at_most": _LARGEST_PARAMETER}
    return check_array(name, value, **(limits | bounds))


class Sampler(Rebuildable, ABC):
    """Base class of samplers. For your own distribution, use `InverseTransform` or rejection."""

    _fitted_law: Law
    _rebuilt = ("_fitted_law",)

    @abstractmethod
    def _make_law(self) -> Law:
        """Check the parameters, and return the distribution."""

    def _learn_law(self) -> Law:
        """As `_make_law`, for `fit`. A sampler that learns sets its fitted attributes here."""
        return self._make_law()

    def _law(self) -> Law:
        """The fitted distribution, or a new one if the sampler is not fitted."""
        if not self.__sklearn_is_fitted__():
            return self._make_law()
        self._warn_if_stale()  # The caller may be an object that holds this one, say as a proposal.
        self._rebuild_if_loaded()
        return self._fitted_law

    def fit(self, X: None = None, y: None = None) -> Self:
        """Check the parameters, and do once whatever set-up the method needs.

        Parameters
        ----------
        X, y : None
            A sampler is defined by its parameters, so it refuses data.

        Returns
        -------
        self
        """
        if X is not None or y is not None:
            raise ValueError(
                f"{type(self).__name__} is defined by its parameters and cannot use X or y. "
                "Call fit() with no arguments."
            )
        self._forget()
        law = self._learn_law()
        if get_config()["compile"] == "require":
            _program_of(law)  # so that `fit` is what refuses
        self._fitted_law = law
        self._keep_recipe()
        return self

    def _fit_from(self, recipe: dict[str, Any]) -> None:
        self._fitted_law = self._learn_law()

    def sample(
        self,
        n_samples: float,
        *,
        generator: Any = "pseudo",
        random_state: RandomStateLike = None,
        n_threads: int | None = None,
    ) -> FloatArray:
        """Draw samples.

        Parameters
        ----------
        n_samples : int
            The number of samples.
        generator : generator or str, default="pseudo"
            From `mcstat.generators`, or the name of one. With quasi-random points, inversion takes
            the place of rejection.
        random_state : int, SeedSequence, Generator or RandomState, optional
            The seed.
        n_threads : int, optional
            The samples do not depend on it.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, d)
        """
        points = resolve_points(generator)
        law = self._law().for_points(points)
        limit = min(points.max_points, MAX_SAMPLE_DOUBLES // math.prod(law.shape))
        span = Span.of(check_count("n_samples", n_samples, at_least=0, at_most=limit))
        key = stream_key(resolve_seed(random_state), "sample")
        program = Program()
        rows = law.draw(program, points)
        return collect(program, [rows], span, key=key, n_threads=check_n_threads(n_threads))[0]

    def explain(self) -> str:
        """Say how `sample` runs, and whether each of your own functions is compiled.

        Returns
        -------
        str
            The draws for one sample and the threads, and for a function that runs in NumPy, the
            reason, its line and a remedy.
        """
        law = self._law()
        facts = {"dimension": law.n_normals + law.n_uniforms}
        return explanation(type(self).__name__, facts, lambda: _program_of(law), None)

    def __setattr__(self, name: str, value: object) -> None:
        # A fit to the old parameters would give samples of the wrong distribution.
        if not name.startswith("_") and not name.endswith("_"):
            self._forget()
        super().__setattr__(name, value)

    def set_params(self, **params: Any) -> Self:
        """Change parameters, and forget the last `fit`."""
        self._forget()
        return super().set_params(**params)

    def _forget(self) -> None:
        for name in [name for name in vars(self) if name.endswith("_") or name in _SET_BY_FIT]:
            delattr(self, name)

    def _save(self, attributes: dict[str, Any], record: dict[str, Any]) -> None:
        """Leave out what loading rebuilds, and wrap native functions so that they pickle."""
        super()._save(attributes, record)
        for name in list(filter(_is_private_fitted, attributes)):
            del attributes[name]
        portables: dict[int, Portable] = {}  # shared, so loading compiles each function once
        for settings in (attributes, record.get("recipe", {}).get("settings", {})):
            for name, value in settings.items():
                if is_native(value):
                    settings[name] = portables.setdefault(id(value), Portable(value))

    if not TYPE_CHECKING:  # It would make the type checker accept any attribute.

        def __getattr__(self, name: str) -> Any:
            if _is_private_fitted(name):
                self._rebuild_if_loaded()
            return object.__getattribute__(self, name)


def _program_of(law: Law) -> Program:
    program = Program()
    law.draw(program, resolve_points("pseudo"))
    return program


def _is_private_fitted(name: str) -> bool:
    """Whether `name` is like ``_table_``: set by `_learn_law`, and rebuilt after loading."""
    return name.startswith("_") and name.endswith("_") and not name.startswith(("__", "_repr_"))
