import pickle

import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone

from mcstat import samplers
from mcstat.generators import Sobol


def bell(x):
    return np.exp(-0.5 * x**2)


SAMPLERS = [
    samplers.Uniform([0, 1], 2),
    samplers.Exponential(),
    samplers.Discrete([1, 2, 3], [0.2, 0.3, 0.5]),
    *[samplers.Normal(method=m) for m in ("inverse", "box-muller", "rejection", "sum-of-uniforms")],
    samplers.Beta(4, 3),
    samplers.Gamma(0.3),
    samplers.Gamma(2, method="inverse"),
    samplers.MultivariateNormal(0, [[2, 1], [1, 2]], "pca"),
    samplers.InverseTransform(stats.laplace()),
    samplers.InverseTransform(pdf=bell),
]
REJECTION = samplers.AcceptanceRejection(bell, stats.laplace())


@pytest.mark.parametrize("sampler", [*SAMPLERS, REJECTION], ids=lambda s: type(s).__name__)
def test_draws_depend_on_the_seed_and_the_index_alone(sampler):
    fitted = clone(sampler).fit()
    x = fitted.sample(70_001, random_state=0, n_threads=1)
    np.testing.assert_array_equal(fitted.sample(70_001, random_state=0, n_threads=3), x)
    copy = pickle.loads(pickle.dumps(fitted))
    for n in (0, 1, 5, 519):
        np.testing.assert_array_equal(copy.sample(n, random_state=0), x[:n], strict=True)
    assert not np.array_equal(fitted.sample(100, random_state=1), x[:100])


@pytest.mark.parametrize("sampler", SAMPLERS, ids=lambda s: type(s).__name__)
def test_the_origin_of_a_sequence_gives_a_finite_sample(sampler):
    assert np.isfinite(sampler.sample(4, generator=Sobol(randomize=None))).all()


def test_a_changed_parameter_undoes_fit():
    sampler = samplers.Uniform().fit()
    assert sampler.set_params(low=5, high=6).sample(10).min() > 5
    sampler.fit().low = 5.9
    assert sampler.sample(10).min() > 5.9


def test_fit_refuses_data():
    with pytest.raises(ValueError, match="cannot use X"):
        samplers.Normal().fit([1.0, 2.0])
