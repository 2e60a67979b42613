"""The progress bar."""

import numpy as np

from mcstat._engine.estimate import Estimate, plus_minus


class ProgressBar:
    """Shows the samples done and the running estimate of the first output."""

    def __init__(self) -> None:
        from tqdm.auto import tqdm  # Importing it is slow, and most runs show no bar.

        self._bar = tqdm(unit=" samples", unit_scale=True)

    def show(self, estimate: Estimate, total: int) -> None:
        self._bar.total = total
        text = plus_minus(np.ravel(estimate.value)[0], np.ravel(estimate.standard_error)[0])
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(estimate.n_samples - self._bar.n)

    def close(self) -> None:
        self._bar.close()
