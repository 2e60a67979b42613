"""Times contenders in turns, checks their answers, and reports ratios."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Contender:
    """`run` takes a seed and does `work` units. `is_right` judges its answer, off the clock."""

    name: str
    run: Callable[[int], Any]
    is_right: Callable[[Any], bool]
    work: float = 1.0
    clock: Callable[[], float] = time.perf_counter


def near(truth: float, allowed: float) -> Callable[[Any], bool]:
    return lambda answer: abs(float(answer) - truth) <= allowed


def time_in_turns(contenders: list[Contender], rounds: int) -> list[list[float]]:
    """Each contender's seconds for a unit of work, in each round after one that warms up."""
    times: list[list[float]] = [[] for _ in contenders]
    for seed in range(1, rounds + 2):
        for contender, record in zip(contenders, times, strict=True):
            time.sleep(0.05)  # The last contender's idle threads spin for a while.
            began = contender.clock()
            answer = contender.run(seed)
            record.append((contender.clock() - began) / contender.work)
            if not contender.is_right(answer):
                raise RuntimeError(f"{contender.name} gave a wrong answer: {answer}")
    return [record[1:] for record in times]


def race(title: str, unit: str, contenders: list[Contender], rounds: int = 7) -> None:
    """Print median times, and each round's ratio to the first contender: median and range."""
    times = time_in_turns(contenders, rounds)
    scale = {"ns": 1e9, "ms": 1e3}[unit[:2]]
    print(f"\n{title}")
    for contender, record in zip(contenders, times, strict=True):
        ratios = [theirs / ours for theirs, ours in zip(record, times[0], strict=True)]
        line = f"  {contender.name:<34}{scale * statistics.median(record):9.2f} {unit}"
        if record is not times[0]:
            line += f"{statistics.median(ratios):8.2f}x  ({min(ratios):.2f} to {max(ratios):.2f})"
        print(line, flush=True)
