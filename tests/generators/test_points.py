"""What holds for every generator."""

import pickle

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.stats import qmc
from sklearn.base import clone
from support import assert_agrees, assert_covers, assert_mean_agrees, assert_same_bits

from mcstat import Integral, Pricer
from mcstat.analytic import geometric_asian
from mcstat.generators import Faure, Halton, LatinHypercube, PseudoRandom, Sobol
from mcstat.models import GBM
from mcstat.payoffs import Asian

QUASI = [
    *map(Sobol, ["owen", "linear", "digital-shift", "shift"]),
    Halton(),
    Halton(randomize="shift"),
    Faure(),
    Faure("shift"),
]
PLAIN = [Sobol(None), Halton(randomize=None), Faure(None)]
SEQUENCES = [PseudoRandom(), *QUASI, *PLAIN]
RANDOMIZED = [PseudoRandom(), *QUASI, LatinHypercube()]
MODEL = GBM(100, 0.05, 0.2)


def each(generators):
    return pytest.mark.parametrize("generator", generators, ids=repr)


@each(SEQUENCES)
@pytest.mark.parametrize("d", [1, 3, 130])
def test_any_range_equals_the_rows_of_one_long_call(generator, d):
    whole = generator.points(2500, d, random_state=1)
    for start, n in [(0, 0), (5, 0), (0, 1), (1, 2), (5, 100), (511, 3), (700, 1800)]:
        part = generator.points(n, d, start=start, random_state=1)
        assert part.shape == (n, d)
        np.testing.assert_array_equal(part, whole[start : start + n])


@each(SEQUENCES)
@pytest.mark.parametrize("boundary", [2**30, 2**32, 3**25, 2**62])
def test_high_indices_are_right_or_refused(generator, boundary):
    end = 2**32 if isinstance(generator, Sobol) else 2**62
    if boundary + 5 > end:
        with pytest.raises(ValueError, match=f"at most {end:,}"):
            generator.points(10, 3, start=boundary - 5)
    start = min(boundary - 5, end - 10)
    points = generator.points(10, 3, start=start, random_state=0)
    singles = [generator.points(1, 3, start=start + i, random_state=0)[0] for i in range(10)]
    np.testing.assert_array_equal(points, singles)
    assert ((points > 0) & (points < 1)).all()
    if start >= 2**32:
        assert (points != generator.points(10, 3, start=start % 2**32, random_state=0)).any()


@each([*RANDOMIZED, *PLAIN])
def test_threads_do_not_change_the_points(generator):
    one, three = (generator.points(20_000, 7, random_state=0, n_threads=k) for k in (1, 3))
    np.testing.assert_array_equal(one, three)


@each(RANDOMIZED)
def test_seeds_and_replicates_differ_and_repeat(generator):
    rng = np.random.default_rng(0)
    options = [{"random_state": seed} for seed in [0, 1, 2, *[rng] * 8]]
    options += [{"random_state": 0, "replicate": replicate} for replicate in (1, 2**32 - 1)]
    runs = np.array([generator.points(2, 300, **option) for option in options])
    assert len(np.unique(runs)) == runs.size
    np.testing.assert_array_equal(runs[0], generator.points(2, 300, random_state=0))


@each(RANDOMIZED)
def test_each_point_is_uniform_over_the_randomisation(generator):
    runs = np.array([generator.points(12, 3, replicate=r, random_state=0) for r in range(500)])
    assert ((runs > 0) & (runs < 1)).all()
    for index in (0, 11):
        assert stats.kstest(runs[:, index].ravel(), "uniform").pvalue > 1e-4
        assert_mean_agrees(runs[:, index].prod(axis=1), 1 / 8, max_error=0.008)


@each(RANDOMIZED)
@pytest.mark.parametrize(("fixings", "max_error"), [(4, 0.08), (600, 0.15)])
def test_prices_agree_with_the_closed_form(generator, fixings, max_error):
    payoff = Asian(100, 1, fixings=fixings, average="geometric")
    pricer = Pricer(MODEL, payoff, generator=generator, construction="bridge", random_state=0)
    truth = geometric_asian(100, 100, 1, 0.05, 0.2, fixings=fixings)
    n_samples = 2**14 if fixings == 4 else 2**12
    shifted_faure = repr(generator) == repr(Faure("shift"))  # far from even below 601 points
    estimate = pricer.fit_estimate(n_samples)
    assert_agrees(estimate, truth, max_error=1.5 if shifted_faure else max_error)


@each([*QUASI, LatinHypercube()])
def test_replicate_intervals_cover(generator):
    integral = Integral(lambda x: np.exp(x.sum(axis=1)), [(0, 1)] * 3, generator=generator).fit()
    estimates = [integral.estimate(1024, random_state=seed) for seed in range(200)]
    assert_covers(estimates, (np.e - 1) ** 3)


@pytest.mark.parametrize("name", ["sobol", "Halton", "faure", "Latin hypercube"])
def test_a_run_to_a_tolerance_repeats_after_pickling(name):
    payoff = Asian(100, 1, fixings=4, average="geometric")
    pricer = Pricer(MODEL, payoff, generator=name, random_state=0).fit()
    estimate = pricer.estimate(abs_tol=0.002 if name[0] != "L" else 0.01)
    assert estimate.n_samples > 2**13
    assert_agrees(estimate, geometric_asian(100, 100, 1, 0.05, 0.2, fixings=4), max_error=0.005)
    assert_same_bits(pricer.estimate(5000), pickle.loads(pickle.dumps(pricer)).estimate(5000))


@each(PLAIN)
def test_the_origin_gives_a_finite_price_with_no_error_bar(generator):
    pricer = Pricer(MODEL, Asian(100, 1, fixings=3, average="geometric"), generator=generator)
    estimate = pricer.fit_estimate(2**14)
    assert estimate.value == pytest.approx(geometric_asian(100, 100, 1, 0.05, 0.2, fixings=3), 5e-3)
    assert np.isnan(estimate.standard_error)


@pytest.mark.parametrize(("generator", "d"), [(Sobol(), 21_203), (Halton(bases=[2, 3]), 4)])
def test_estimators_pad_where_points_refuses(generator, d):
    with pytest.raises(ValueError, match=f"d must be at most {d - 2:,}"):
        generator.points(1, d)
    integral = Integral(
        lambda x: x[:, -3:].prod(axis=1), [(0, 1)] * d, generator=generator, random_state=0
    )
    assert_agrees(integral.fit_estimate(512), 1 / 8, max_error=0.01)


@each([*RANDOMIZED, *PLAIN])
def test_scipy_accepts_the_engine(generator):
    engine = generator.to_scipy(2, random_state=0)
    result = integrate.qmc_quad(
        lambda x: np.exp(x[0] + x[1]), [0, 0], [1, 1], n_estimates=32, n_points=256, qrng=engine
    )
    assert 1e-9 < result.standard_error < 0.02
    assert abs(result.integral - (np.e - 1) ** 2) < 4 * result.standard_error
    cov = [[1, 0.5], [0.5, 2]]
    normals = qmc.MultivariateNormalQMC([0, 0], cov, engine=engine.reset()).random(2**14)
    np.testing.assert_allclose(np.cov(normals.T), cov, atol=0.09)


@each(SEQUENCES)
def test_the_engine_walks_through_the_sequence(generator):
    engine = generator.to_scipy(3, random_state=7)
    points = generator.points(20, 3, random_state=7)
    np.testing.assert_array_equal(np.vstack([engine.random(5), engine.random(15.0)]), points)
    np.testing.assert_array_equal(engine.reset().fast_forward(8).random(12), points[8:])
    far = engine.reset().fast_forward(2**31).random(2, workers=-1)
    np.testing.assert_array_equal(far, generator.points(2, 3, start=2**31, random_state=7))


def test_loose_input_gives_the_same_points():
    clean = Halton(bases=[2, 3], randomize="permute").points(100, 2, start=3, random_state=0)
    loose = clone(Halton(bases=np.array([2, 3], dtype=np.float32), randomize=" Permute"))
    np.testing.assert_array_equal(loose.points(1e2, np.int8(2), start=3.0, random_state=0), clean)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Sobol("owne").points(1, 1), ValueError, "Did you mean 'owen'"),
        (lambda: Sobol(False).points(1, 1), TypeError, "or None"),
        (lambda: Faure("owen").points(1, 1), ValueError, "randomize must be one of"),
        (lambda: Halton([2, 1]).points(1, 1), ValueError, r"bases\[1\] must be at least 2"),
        (lambda: Halton([2.5]).points(1, 1), ValueError, "whole numbers"),
        (lambda: Halton().points(-1, 1), ValueError, "n must be at least 0"),
        (lambda: Halton().points(1, 0), ValueError, "d must be at least 1"),
        (lambda: Faure().to_scipy(10**6), ValueError, "at most 100,000"),
        (lambda: PseudoRandom().points(10**12, 10), ValueError, "n=1,000,000,000,000 needs"),
        (lambda: LatinHypercube().points(4, 2, start=1), ValueError, "start must be 0"),
    ],
)
def test_bad_input_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()
