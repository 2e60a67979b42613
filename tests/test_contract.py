"""What every public class with settings promises."""

import importlib
import inspect
import pickle

import numpy as np
import pytest
from catalogue import CATALOGUE, ESTIMATORS, NAMES
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from support import assert_same_bits

import mcstat

PACKAGES = [mcstat, *(getattr(mcstat, name) for name in mcstat._PACKAGES)]
PUBLIC = {name: getattr(package, name) for package in PACKAGES for name in package.__all__}
BASES = {"CustomModel", "CustomPayoff", "Model", "Payoff", "Sampler"}

each_instance = pytest.mark.parametrize(("instance", "use"), CATALOGUE, ids=NAMES)
each_estimator = pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda e: type(e).__name__)


def test_the_catalogue_is_complete():
    settable = {
        name
        for name, member in PUBLIC.items()
        if inspect.isclass(member) and issubclass(member, BaseEstimator)
    }
    nested = {
        type(value).__name__
        for instance, _ in CATALOGUE
        for value in instance.get_params().values()
    }
    assert settable - BASES - nested - set(NAMES) == set()


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_is_documented(name):
    assert PUBLIC[name].__doc__


def test_a_package_exports_what_it_lists():
    for package in PACKAGES[1:]:
        shown = {name for name in vars(importlib.import_module(package.__name__)) if name[0] != "_"}
        assert shown == set(package.__all__)


@each_instance
def test_a_constructor_only_stores(instance, use):
    markers = {name: object() for name in inspect.signature(type(instance)).parameters}
    blank = type(instance)(**markers)
    assert blank.get_params(deep=False) == markers
    assert clone(instance).set_params(**markers).get_params(deep=False) == markers
    with pytest.raises(ValueError, match="no_such_name"):
        clone(instance).set_params(no_such_name=1)


@each_instance
def test_clones_and_pickles_give_the_same_numbers(instance, use):
    used = clone(instance)
    before = repr(used)
    expected = use(used)
    assert np.isfinite(expected).all()
    assert before.startswith(f"{type(instance).__name__}(")
    assert repr(used).split(" at 0x")[0] == before.split(" at 0x")[0]
    np.testing.assert_array_equal(use(clone(used)), expected)
    np.testing.assert_array_equal(use(pickle.loads(pickle.dumps(used))), expected)


@each_instance
def test_a_senseless_argument_is_named(instance, use):
    for name in instance.get_params(deep=False):
        for nonsense in (object(), float("nan")):
            with pytest.raises((TypeError, ValueError), match=name):
                use(clone(instance).set_params(**{name: nonsense}))


@each_estimator
def test_an_estimator_needs_fit_and_its_clone_forgets_it(estimator):
    for unfitted in (clone(estimator), clone(clone(estimator).fit())):
        with pytest.raises(NotFittedError):
            unfitted.estimate()


@each_estimator
def test_a_fitted_estimator_survives_pickling(estimator):
    goal = {"abs_tol": 0.5} if isinstance(estimator, mcstat.Multilevel) else {"n_samples": 1024}
    fitted = clone(estimator).fit()
    assert_same_bits(pickle.loads(pickle.dumps(fitted)).estimate(**goal), fitted.estimate(**goal))
