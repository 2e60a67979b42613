"""The weak and strong orders of Euler's and Milstein's schemes."""

import numpy as np
import pytest
from scipy import stats

from mcstat.generators import Sobol
from mcstat.models import GBM, SDE, BrownianMotion, PathSimulator

COUNTS = np.array([8, 16, 32, 64])


def geometric(scheme, step):
    return GBM(1, 0.6, 0.5, scheme=scheme, max_step=step)


def hyperbolic(scheme, step):
    return SDE(1, lambda t, x: x / 2, lambda t, x: np.sqrt(1 + x**2), scheme=scheme, max_step=step)


def diagonal(scheme, step):
    def diffusion(t, x):
        return x * [0.3, 0.5]

    return SDE([2, 1], lambda t, x: 0.6 * x, diffusion, correlation=1, scheme=scheme, max_step=step)


def errors(make, scheme, solution):
    """For each count of steps, the error at time 1 of each path. The bridge fixes W there first."""
    points = Sobol().points(4096, 2 * COUNTS[-1], random_state=0)
    w = PathSimulator(BrownianMotion(), [1]).transform(points[:, :1]).values[:, 0]
    for count in COUNTS:
        model = make(scheme, 1 / count)
        paths = PathSimulator(model, [1], "bridge").transform(points[:, : model.dimension([1])])
        yield paths.values.reshape(len(w), -1)[:, -1] - solution(w)


def order(sizes):
    return -stats.linregress(np.log(COUNTS), np.log(sizes)).slope


@pytest.mark.parametrize(("scheme", "strong"), [("euler", 0.5), ("milstein", 1)])
@pytest.mark.parametrize(
    ("make", "solution"),
    [
        (geometric, lambda w: np.exp(0.475 + 0.5 * w)),
        (diagonal, lambda w: np.exp(0.475 + 0.5 * w)),
        (hyperbolic, lambda w: np.sinh(np.arcsinh(1) + w)),
    ],
)
def test_orders(make, solution, scheme, strong):
    gaps = np.array(list(errors(make, scheme, solution)))
    assert order(np.abs(gaps).mean(axis=1)) == pytest.approx(strong, abs=0.12)
    if make is not hyperbolic:  # Its weak error is lost in the noise of so few paths.
        assert order(np.abs(gaps.mean(axis=1))) == pytest.approx(1, abs=0.25)
