import numpy as np
import pytest
from support import assert_agrees

from mcstat import Integral, Pricer
from mcstat.models import GBM
from mcstat.payoffs import Barrier


@pytest.mark.parametrize("generator", ["sobol", "halton", "faure", "latin-hypercube"])
def test_a_jump_near_the_edge_of_a_cell_is_inside_the_error_bar(generator):
    edge = (100 + 0.02) / 256  # Half of all runs have no sample between the cell's edge and this.
    integral = Integral(lambda x: x * (x < edge), (0, 1), generator=generator).fit()
    for seed in range(20):
        assert_agrees(integral.estimate(2**13, random_state=seed), edge**2 / 2, max_error=2e-4)


def test_a_barrier_watched_once_is_a_jump_in_one_dimension():
    barrier = Barrier(100, 1, barrier=120, knock="up-and-out", monitoring=1)
    pricer = Pricer(GBM(100, 0.05, 0.2), barrier).fit()
    for seed in range(20):
        assert_agrees(pricer.estimate(random_state=seed), 2.9578251, max_error=5e-4)


@pytest.mark.parametrize(
    ("func", "truth"),
    [(np.exp, np.e - 1), (lambda x: np.abs(x - 0.3), 0.29)],
    ids=["smooth", "kink"],
)
def test_a_continuous_function_keeps_its_small_error(func, truth):
    assert_agrees(Integral(func, (0, 1), random_state=0).fit_estimate(), truth, max_error=5e-7)


def test_estimate_calls_a_function_on_its_samples_alone():
    sizes = []
    integral = Integral(lambda x: sizes.append(len(x)) or x, (0, 1)).fit()
    sizes.clear()
    assert integral.estimate(2**12).n_samples == sum(sizes)
