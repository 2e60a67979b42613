"""The settings that apply to all of mcstat."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

from mcstat._validation import check_choice

# A `config_context` puts a dictionary of its own in the place of the process's.
_PROCESS_SETTINGS = {"compile": "auto"}
_SETTINGS = ContextVar("settings", default=_PROCESS_SETTINGS)


def get_config() -> dict[str, str]:
    """Return the present settings, by the names of the arguments of `set_config`.

    Examples
    --------
    >>> import mcstat
    >>> mcstat.get_config()
    {'compile': 'auto'}
    """
    return dict(_SETTINGS.get())


def set_config(*, compile: str | None = None) -> None:
    """Change the settings for all threads, or inside a `config_context`, until that ends.

    A run reads them when it starts, and passes them to its workers.

    Parameters
    ----------
    compile : {"auto", "never", "require"}, optional
        Whether your own NumPy functions are compiled. "auto", the initial setting, compiles those
        that can be, and runs the rest in NumPy. "require" raises a ValueError for those, with the
        reason and the line. None leaves the setting as it is.

    Examples
    --------
    >>> import mcstat
    >>> mcstat.set_config(compile="auto")
    """
    if compile is not None:
        choice = check_choice("compile", compile, ["auto", "never", "require"])
        _SETTINGS.get()["compile"] = choice


@contextlib.contextmanager
def config_context(*, compile: str | None = None) -> Iterator[None]:
    """Change the settings inside a ``with`` block, for this thread and its runs' workers.

    Parameters
    ----------
    compile : {"auto", "never", "require"}, optional
        As for `set_config`.

    Examples
    --------
    >>> import mcstat
    >>> with mcstat.config_context(compile="never"):
    ...     mcstat.get_config()
    {'compile': 'never'}
    """
    token = _SETTINGS.set(get_config())
    try:
        set_config(compile=compile)
        yield
    finally:
        _SETTINGS.reset(token)
