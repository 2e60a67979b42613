"""Refuses arrays that cannot fit, before the operating system kills the process for them."""

import functools
import os


class TooLargeError(ValueError, MemoryError):
    """An argument asks for more memory than there is."""


@functools.cache
def _memory_bytes() -> int:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return 2**40


def check_allocation(name: str, count: int, doubles_each: float) -> None:
    """Check that the argument `name`, a `count` of things that take `doubles_each`, can be met."""
    needed, limit = 8 * count * doubles_each, _memory_bytes()
    if needed > limit:
        raise TooLargeError(
            f"{name}={count:,} needs {needed / 2**30:,.0f} GiB, and the limit is this machine's "
            f"memory, {limit / 2**30:,.0f} GiB. Ask for fewer at a time."
        )
