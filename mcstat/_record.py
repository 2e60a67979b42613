"""Private data classes that are cheap to make."""

from dataclasses import dataclass, field
from typing import TypeVar, dataclass_transform

Instance = TypeVar("Instance")


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def record(cls: type[Instance]) -> type[Instance]:
    """A data class that the type checker holds frozen.

    One that is frozen at run time is three times as slow to make, which shows in a small run.
    """
    return dataclass(unsafe_hash=True)(cls)
