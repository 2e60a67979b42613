"""Names for the estimators in a table or a legend."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from mcstat._validation import describe
from mcstat.diagnostics._inputs import check_estimator

_MAX_NAME_LENGTH = 70


def by_name(estimators: Any) -> dict[str, Any]:
    """Check a dict, a list or one estimator. Unnamed ones are named by how they differ."""
    if isinstance(estimators, Mapping):
        entries = list(estimators.items())
    elif hasattr(estimators, "fit"):
        entries = [estimators]
    elif isinstance(estimators, Iterable) and not isinstance(estimators, str):
        entries = list(estimators)
    else:
        raise TypeError(f"estimators must be a dict or a list, got {describe(estimators)}.")
    if not entries:
        raise ValueError("estimators must hold at least one estimator, got none.")
    pairs = [e if isinstance(e, tuple | list) and len(e) == 2 else (None, e) for e in entries]
    checked = [
        check_estimator(f"estimators[{i if name is None else name!r}]", estimator)
        for i, (name, estimator) in enumerate(pairs)
    ]
    automatic = _describe_differences(checked)
    names = [
        own if name is None else str(name) for (name, _), own in zip(pairs, automatic, strict=True)
    ]
    uses = Counter(names)
    unique = [name if uses[name] == 1 else f"{name} #{i + 1}" for i, name in enumerate(names)]
    return dict(zip(unique, checked, strict=True))


def _describe_differences(estimators: list[Any]) -> list[str]:
    settings: list[dict[str, Any]] = [getattr(e, "get_params", dict)() for e in estimators]
    shown = [
        {key: " ".join(repr(value).split()) for key, value in each.items() if "__" not in key}
        for each in settings
    ]
    several_kinds = len(set(map(type, estimators))) > 1
    names = []
    for estimator, own in zip(estimators, shown, strict=True):
        differences = ", ".join(
            f"{key}={text}"
            for key, text in own.items()
            if any(other.get(key, text) != text for other in shown)
        )
        kind = type(estimator).__name__
        name = f"{kind}({differences})" if several_kinds and differences else differences or kind
        names.append(name if len(name) <= _MAX_NAME_LENGTH else f"{name[:_MAX_NAME_LENGTH]}...")
    return names
