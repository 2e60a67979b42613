"""An estimate against the step of its scheme."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from mcstat.diagnostics import StepBias
from mcstat.diagnostics._table import with_error
from mcstat.plot._display import Display, by_label, series_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class StepBiasDisplay(Display):
    """Estimates against step size, with the fitted curve that leads to the value at step 0.

    Parameters
    ----------
    studies : StepBias, or dict of them by name
        From `mcstat.diagnostics.step_bias`. The bars are one standard error.

    Attributes
    ----------
    ax_, figure_
        Where it was drawn.

    Examples
    --------
    >>> from mcstat import Pricer
    >>> from mcstat.diagnostics import step_bias
    >>> from mcstat.models import GBM
    >>> from mcstat.payoffs import Vanilla
    >>> from mcstat.plot import StepBiasDisplay
    >>> euler = Pricer(GBM(100, 0.1, 0.2, scheme="euler"), Vanilla(0, 1), random_state=0)
    >>> study = step_bias(euler, [1 / 2, 1 / 4, 1 / 8], true_value=100)
    >>> StepBiasDisplay(study).plot().ax_.get_xlabel()
    'step in years'
    """

    def __init__(self, studies: StepBias | Mapping[str, StepBias]) -> None:
        self.studies = studies

    def _checked(self) -> dict[str, StepBias]:
        return by_label("studies", self.studies, StepBias, "diagnostics.step_bias")

    def _draw(self, ax: "Axes", studies: dict[str, StepBias]) -> None:
        for position, (label, study) in enumerate(studies.items(), len(ax.containers)):
            style, steps = series_style(position), np.linspace(0, study.step.max(), 200)
            finding, curve = "no visible bias", np.full_like(steps, study.limit)
            if not np.isnan(study.order):
                finding = f"order {with_error(study.order, study.order_se)}"
                curve += study.coefficient * steps**study.order
            label = f"{label}: {finding}" if label else finding
            points = study.step, study.value, study.standard_error
            ax.errorbar(*points, linestyle="none", markersize=5, label=label, **style)
            ax.plot(steps, curve, color=style["color"], linewidth=1.2)
        ax.set(xlabel="step in years", ylabel="estimate", xlim=(0, None))
        ax.grid(alpha=0.3)
        ax.legend()
