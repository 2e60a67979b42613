from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from mcstat._kernels.stage import Stage
from mcstat._typing import Rows

COUNTER_STEP: int

class TrialUniforms(Stage):
    def __init__(self, counters: int, out: Rows) -> None: ...

class RejectionLoop(Stage):
    def __init__(
        self,
        seeds: int,
        counters: int,
        stages: Sequence[Stage],
        proposal: Rows,
        margin: int,
        out: Rows,
        max_trials: int,
        give_up: Callable[[], NoReturn],
    ) -> None: ...

class LaplaceTrial(Stage):
    def __init__(self, x: int, margin: int) -> None: ...

class LogisticTrial(Stage):
    def __init__(self, x: int, margin: int, a: float, share: float, sharpness: float) -> None: ...

class EnvelopeTest(Stage):
    def __init__(
        self,
        x: Rows,
        density: int,
        log_proposal: int,
        margin: int,
        log_bound: float,
        ceiling: float,
        complain: Callable[[list[float], float, float], NoReturn],
    ) -> None: ...

class NativeCall(Stage):
    def __init__(self, function: Any, x: Rows, out: int) -> None: ...
