"""What people really pass gives the same bits as the clean form, and is left unchanged."""

import numpy as np
import pandas as pd
import pytest
from catalogue import CATALOGUE, NAMES
from sklearn.base import clone

from mcstat import McstatWarning, Pricer
from mcstat.models import CIR, GBM, Heston, Merton, Vasicek
from mcstat.payoffs import Vanilla


def read_only(array):
    frozen = array.copy()
    frozen.flags.writeable = False
    return frozen


def labelled(array):
    index = np.arange(len(array))[::-1]  # A position must not be mistaken for a label.
    return pd.Series(array, index) if array.ndim == 1 else pd.DataFrame(array, index)


def whole_where_possible(value):
    return np.asarray(value).astype(int)[()] if np.all(value == np.round(value)) else value


# Each form converts a float, an int, an array and a name.
FORMS = {
    "plain": (float, float, np.ndarray.tolist, str.upper),
    "whole": (whole_where_possible, np.int32, whole_where_possible, " {} ".format),
    "single": (np.float32, np.float32, lambda a: a.astype(np.float32), str.title),
    "frozen": (np.array, np.uint16, read_only, np.str_),
    "strided": (np.float64, np.int64, lambda a: np.asfortranarray(a.repeat(2, 0))[::2], str),
    "tuples": (float, int, lambda a: tuple(a.tolist()), lambda name: name.replace("-", "_")),
    "pandas": (float, int, labelled, str),
}


def in_form(instance, form):
    """The instance's arguments, nested ones too, that this form can convert."""
    converters = dict(zip((float, int, np.ndarray, str), FORMS[form], strict=True))
    return {
        name: converters[type(value)](value)
        for name, value in instance.get_params().items()
        if type(value) in converters and not name.endswith("random_state")
    }


@pytest.mark.parametrize(("instance", "use"), CATALOGUE, ids=NAMES)
def test_every_form_gives_the_same_bits(instance, use):
    expected = use(clone(instance))
    for form in FORMS:
        arguments = in_form(instance, form)
        result = use(clone(instance).set_params(**arguments))
        np.testing.assert_array_equal(result, expected, err_msg=form)
        for name, untouched in in_form(instance, form).items():
            np.testing.assert_array_equal(arguments[name], untouched, err_msg=name)


@pytest.mark.parametrize(("instance", "use"), CATALOGUE, ids=NAMES)
def test_a_misspelt_name_suggests_the_right_one(instance, use):
    for name, value in instance.get_params().items():
        if isinstance(value, str):
            with pytest.raises(ValueError, match=f"Did you mean '{value}'"):
                use(clone(instance).set_params(**{name: value + value[-1]}))


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (GBM(100, 0.05, 20), "volatility"),
        (GBM(100, 5, 0.2), "rate"),
        (GBM(100, 0.05, 0.2, dividend=3), "dividend"),
        (Heston(100, 5, 0.04, 1, 0.04, 0.5, -0.5), "rate"),
        (Merton(100, 0.05, 20, 1, 0, 0.1), "volatility"),
        (Vasicek(3, 1, 0.03, 0.01), "r0"),
        (CIR(0.03, 1, 3, 0.1), "theta"),
    ],
)
def test_a_percentage_warns(model, name):
    with pytest.warns(McstatWarning, match=f"{name} = .* If you meant"):
        model.simulate([1], 2)


def test_a_float_is_a_valid_count():
    pricer = Pricer(GBM(100, 0.05, 0.2), Vanilla(100, 1), generator="pseudo", random_state=0).fit()
    assert pricer.estimate(1e4).value == pricer.estimate(10_000).value
