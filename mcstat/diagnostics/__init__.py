"""Studies of estimators: efficiency, convergence, step bias and sampling distributions."""

from mcstat.diagnostics._compare import Comparison, compare
from mcstat.diagnostics._convergence import Convergence, convergence
from mcstat.diagnostics._sampling_distribution import SamplingDistribution
from mcstat.diagnostics._sampling_study import SamplingStudy
from mcstat.diagnostics._step_bias import BudgetSplit, StepBias, step_bias

__all__ = [
    "BudgetSplit",
    "Comparison",
    "Convergence",
    "SamplingDistribution",
    "SamplingStudy",
    "StepBias",
    "compare",
    "convergence",
    "step_bias",
]
