import ctypes
import ctypes.util
import pickle

import numpy as np
import pytest
from scipy import LowLevelCallable, stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from support import assert_agrees, assert_mean_agrees

from mcstat import Expectation
from mcstat.samplers import AcceptanceRejection, Beta, Gamma, Normal, Uniform


def beta_pdf(x):
    return 60 * x * x * x * (1 - x) * (1 - x)


@pytest.mark.parametrize(
    ("pdf", "proposal", "least_bound", "law"),
    [
        (beta_pdf, Uniform(), 2.0736, stats.beta(4, 3)),
        (stats.norm.pdf, stats.laplace(), 1.315489247, stats.norm()),
        (lambda x: 1e-200 * np.exp(-x * x / 2), stats.cauchy(), 3.81094453e-200, stats.norm()),
        (lambda x: x**-0.5 * np.exp(-x), Gamma(0.5, 2), np.sqrt(2 * np.pi), stats.gamma(0.5)),
        (lambda x: (x * (1 - x)) ** -0.4, Beta(0.5, 0.5), np.pi * 0.25**0.1, stats.beta(0.6, 0.6)),
        (stats.poisson(3).pmf, stats.geom(0.25, loc=-1), 2.12424825, stats.poisson(3)),
    ],
)
def test_fit_finds_a_safe_bound(pdf, proposal, least_bound, law, assert_fits):
    sampler = AcceptanceRejection(pdf, proposal).fit()
    assert least_bound <= sampler.bound_ <= 1.03 * least_bound
    assert_fits(sampler.sample(100_000, random_state=0), law)


@pytest.mark.parametrize(
    ("pdf", "proposal", "bound", "rate"),
    [
        (beta_pdf, Uniform(), 2.0736, 0.48225308642),
        (beta_pdf, Uniform(), 3, 1 / 3),
        (beta_pdf, Uniform(), 4, 1 / 4),
        (stats.norm.pdf, stats.laplace(), 1.315489247, 0.76017345053),
        (stats.norm.pdf, stats.laplace(), 1.32, 0.75757575758),
    ],
)
def test_textbook_acceptance_rates(pdf, proposal, bound, rate):
    sampler = AcceptanceRejection(pdf, proposal, bound).fit()
    assert sampler.bound_ == bound
    assert sampler.acceptance_rate_ == pytest.approx(rate, abs=1e-4)
    accepted = sampler._proposals(100_000, random_state=0).accepted
    assert_mean_agrees(np.diff(np.flatnonzero(accepted)), 1 / rate, max_error=0.025)


def test_many_dimensions(assert_fits):
    ball = AcceptanceRejection(lambda x: (x**2).sum(axis=1) < 1, [Uniform(-1, 1)] * 3).fit()
    assert ball.acceptance_rate_ * ball.bound_ == pytest.approx(4 * np.pi / 3, rel=0.005)
    assert_fits(np.linalg.norm(ball.sample(100_000, random_state=0), axis=1), stats.beta(3, 1))


def test_a_multivariate_density_from_scipy():
    target = stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]])
    sampler = AcceptanceRejection(target.pdf, Normal([0, 0], 2)).fit()
    assert sampler.bound_ == pytest.approx(1.02 * 4 / np.sqrt(0.75), rel=1e-3)
    assert_mean_agrees(sampler.sample(20_000, random_state=0).prod(axis=1), 0.5, max_error=0.01)
    assert sampler.sample(1).shape == (1, 2)


def test_a_python_density_gets_blocks_even_when_few_are_accepted():
    sizes = []

    def narrow(x):
        sizes.append(len(x))
        return x < 1e-3

    sampler = AcceptanceRejection(narrow, Uniform(), bound=1).fit()
    sizes.clear()
    assert_mean_agrees(sampler.sample(1000, random_state=0), 5e-4, max_error=1e-5)
    assert np.mean(sizes) > 4000
    assert sum(sizes) < 1.3e6


@pytest.mark.parametrize(
    ("pdf", "proposal", "bound", "message"),
    [
        (stats.beta(2, 2).pdf, Uniform(), 1, r"bound=1 is too small: at the point 0\.(50|49)"),
        (np.zeros_like, Uniform(), 1, r"pdf is zero at 0\.\d+"),
        (beta_pdf, Uniform(), 1e9, "acceptance rate .* Lower bound"),
        (stats.cauchy.pdf, Normal(), None, "acceptance rate .* tails at least as heavy"),
        (stats.arcsine.pdf, Uniform(), None, "acceptance rate"),
        (lambda x: np.exp(-(x**2)) + np.exp(-((x - 50) ** 2)), Normal(), None, "acceptance rate"),
        (lambda x: x - 0.5, Uniform(), None, r"not negative, but pdf\(0\.\d+\)"),
        (lambda x: np.where(x > 0.9, np.nan, 1), Uniform(), None, r"pdf\(0\.9\d+\) = nan"),
        (lambda x: x, Uniform([0, 0]), None, "one row for each sample"),
        (beta_pdf, Normal(method="sum-of-uniforms"), None, "known density"),
        (beta_pdf, Uniform(), 0, "bound must be greater than 0"),
    ],
)
def test_bad_envelopes_are_refused(pdf, proposal, bound, message):
    with pytest.raises(ValueError, match=message):
        AcceptanceRejection(pdf, proposal, bound).fit()


@pytest.mark.parametrize(("factor", "message"), [(2, "too small"), (0, "in a row were rejected")])
def test_sampling_checks_what_fit_could_not_see(factor, message):
    scale = [1]
    sampler = AcceptanceRejection(lambda x: scale[0] * beta_pdf(x), Uniform()).fit()
    scale[0] = factor
    with pytest.raises(ValueError, match=message):
        sampler.sample(100, random_state=0)


def test_needs_a_bound_and_pseudo_random_points():
    with pytest.raises(NotFittedError, match="fit"):
        AcceptanceRejection(beta_pdf, Uniform()).sample(1)
    with pytest.raises(ValueError, match="fixed dimension"):
        AcceptanceRejection(beta_pdf, Uniform(), 3).sample(1, generator="sobol")


@pytest.fixture(scope="module")
def cfunc():
    return pytest.importorskip("numba").cfunc


def test_native_and_python_densities_give_the_same_draws(cfunc):
    expected = AcceptanceRejection(beta_pdf, Uniform(), 2.1).sample(70_001, random_state=0)
    native = cfunc("float64(float64)")(beta_pdf)
    for pdf in (native, LowLevelCallable(native.ctypes)):
        sampler = clone(AcceptanceRejection(pdf, Uniform(), 2.1)).fit()
        for n_threads in (1, 3):
            x = sampler.sample(70_001, random_state=0, n_threads=n_threads)
            np.testing.assert_array_equal(x, expected)
    copy = pickle.loads(pickle.dumps(AcceptanceRejection(native, Uniform(), 2.1)))
    np.testing.assert_array_equal(copy.sample(100, random_state=0), expected[:100])


def test_native_density_of_a_vector_in_an_expectation(cfunc):
    disc = cfunc("float64(intc, CPointer(float64))")(lambda n, x: 1.0 * (x[0] ** 2 + x[1] ** 2 < 1))
    sampler = AcceptanceRejection(disc, Uniform([-1, -1], 1))
    moments = clone(Expectation(np.square, sampler, generator="pseudo", random_state=0))
    assert_agrees(moments.fit_estimate(), [0.25, 0.25], max_error=1e-3)


def test_a_fault_inside_the_threaded_loop_reaches_the_caller():
    height = ctypes.c_double(1)

    @ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double, ctypes.c_void_p)
    def flat(x, data):
        return ctypes.c_double.from_address(data).value

    pdf = LowLevelCallable(flat, ctypes.c_void_p(ctypes.addressof(height)))
    sampler = clone(AcceptanceRejection(pdf, Uniform(), 1.5)).fit()
    height.value = 2
    with pytest.raises(ValueError, match=r"bound=1\.5 is too small: at the point 0\.\d+, pdf is 2"):
        sampler.sample(10_000, n_threads=2)
    with pytest.raises(TypeError, match="cannot be pickled"):
        pickle.dumps(sampler)


def test_function_of_a_shared_library(assert_fits):
    sine = ctypes.CDLL(ctypes.util.find_library("m")).sin
    sine.restype, sine.argtypes = ctypes.c_double, [ctypes.c_double]
    sampler = AcceptanceRejection(LowLevelCallable(sine), Uniform(0, np.pi)).fit()
    x = pickle.loads(pickle.dumps(sampler)).sample(100_000, random_state=0)
    assert_fits(np.cos(x), stats.uniform(-1, 2))
    with pytest.raises(TypeError, match="2 coordinates must have the signature"):
        AcceptanceRejection(sine, Uniform([0, 0])).fit()
