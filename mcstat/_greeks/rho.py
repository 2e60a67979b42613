"""Warns when rho moves only the discounting, because a user's drift does not read the rate."""

import numpy as np

from mcstat._engine.executor import collect
from mcstat._engine.program import Program
from mcstat._engine.tiles import Span
from mcstat._greeks.finite_difference import Difference
from mcstat._greeks.problem import GreekEstimator, GreekPath, GreekProblem
from mcstat._greeks.request import Request
from mcstat._typing import Rows
from mcstat._warnings import warn
from mcstat.models._core.dynamics import Dynamics, Noise
from mcstat.models._core.roles import Role

_PROBE_STEP = 1e-6  # in years: the step over which the drift is measured
_MAX_FORWARD_DRIFT = 1e-5  # a yearly drift that counts as zero, relative to the state's size


def warn_if_drift_stays(
    problem: GreekProblem, request: Request, estimators: list[GreekEstimator]
) -> None:
    """Warn if rho's bump leaves every path unchanged, unless the paths are those of a forward.

    The name "model__rate" draws no warning, since it asks only for that parameter's effect.
    """
    dynamics = problem.dynamics
    if (
        request.name != "rho"
        or request.role is not Role.RATE
        or dynamics.traits.quantity != "state"
    ):
        return
    if all(np.all(claim.deterministic) for claim in problem.claims):
        return
    if not _moves_paths(problem, estimators) and not _is_forward(problem):
        warn(
            f"rho moves only the discounting: the drift of this {dynamics.name} does not move with "
            "its rate. If the drift holds the rate, as a stock's does, this rho is wrong, perhaps "
            "in sign. Write the model as a CustomModel whose step uses self.rate. If the "
            "discounting alone is meant, ask for 'model__rate' in place of 'rho'."
        )


def _moves_paths(problem: GreekProblem, estimators: list[GreekEstimator]) -> bool:
    """Whether two points of rho's stencil give different pilot paths."""
    stencils = [
        one
        for estimator in estimators
        if isinstance(estimator, Difference)
        for one in estimator.stencils
    ]
    if not stencils or stencils[0] is None:
        return True
    models = [point.dynamics for point in stencils[0].points[:2]]

    def ends(greek_path: GreekPath) -> Rows:
        program, nodes = greek_path.program, problem.path_generator.nodes
        paths = [m.emit(program, nodes, greek_path.noise, m.initial_state(program)) for m in models]
        return np.array([path.values[[0, len(nodes) // 2, -1]] for path in paths])

    values = problem.pilot(ends)
    return not np.array_equal(values[:, 0], values[:, 1])


def _is_forward(problem: GreekProblem) -> bool:
    """Whether the contracts are on a value with no drift, as in Black's model of a forward.

    Our own heuristic: from today's state, at each node's time, take one very short step with the
    normals at +1 and one at -1. The mean of the two moves is the drift times the step. A user's
    payoff never counts, since it may read the state as something else, such as a log price.
    """
    if problem.dynamics.drivers.uniforms_per_step or any(
        claim.traits.lipschitz is None for claim in problem.claims
    ):
        return False
    program, dynamics = Program(traces=False), problem.dynamics
    starts = problem.path_generator.nodes[:-1]
    if not starts.size:
        return True
    rows = [[_emit_probe_step(program, dynamics, t, z) for z in (1, -1)] for t in starts]
    moves = collect(program, [np.array(rows)], Span.of(1))[0][0] - dynamics.initial_values
    sizes = np.abs(dynamics.initial_values) + np.abs(moves[:, 0]) / np.sqrt(_PROBE_STEP)
    return bool(np.all(np.abs(moves.mean(axis=1)) <= _MAX_FORWARD_DRIFT * _PROBE_STEP * sizes))


def _emit_probe_step(program: Program, dynamics: Dynamics, time: float, normal: float) -> Rows:
    """The values one short step after `time`, from today's state, if every normal is `normal`."""
    increments = program.constant(np.full((1, dynamics.n_noises), normal))
    noise, nodes = Noise(increments, increments[:, :0]), np.array([time, time + _PROBE_STEP])
    return dynamics.emit(program, nodes, noise, dynamics.initial_state(program)).values[-1]
