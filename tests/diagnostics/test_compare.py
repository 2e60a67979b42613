import json
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from support import assert_same_bits

from mcstat import Integral, Pricer
from mcstat.diagnostics import compare
from mcstat.generators import Sobol
from mcstat.models import GBM
from mcstat.payoffs import Vanilla


def exponential(**options):
    return Integral(np.exp, (0, 1), **{"generator": "pseudo"} | options)


@pytest.fixture(scope="module")
def table():
    methods = {"plain": exponential(), "pairs": exponential(variance_reduction="antithetic")}
    return compare(methods, 1e5, random_state=0)


def test_the_variance_ratio_of_antithetic_pairs(table):
    assert table.variance_ratio[0] == table.efficiency[0] == 1
    assert abs(table.variance_ratio[1] - 30.93109216) < 4 * table.variance_ratio_se[1] < 1


def test_efficiency_is_squared_error_times_time(table):
    cost = table.standard_error**2 * table.seconds
    np.testing.assert_allclose(table.efficiency, cost[0] / cost)
    assert_same_bits(table.estimates["plain"], exponential().fit_estimate(1e5, random_state=0))


@pytest.mark.parametrize("generator", ["pseudo", "latin-hypercube"])
def test_the_error_of_a_variance_ratio_matches_its_spread(generator):
    methods = [exponential(random_state=np.random.default_rng(0)).fit()]
    methods.append(exponential(generator=generator, random_state=np.random.default_rng(1)).fit())
    tables = [compare(methods, 512, max_seconds=60) for _ in range(200)]
    spread = np.std([np.log(table.variance_ratio[1]) for table in tables])
    reported = np.mean([table.variance_ratio_se[1] / table.variance_ratio[1] for table in tables])
    assert reported == pytest.approx(spread, rel=0.2)


def test_the_table_converts(table, monkeypatch):
    frame = table.to_frame()
    assert frame["name"].tolist() == ["plain", "pairs"]
    assert frame.to_dict("records") == list(table) == [table[0], table[-1]]
    assert json.loads(json.dumps(table.to_dict()))["value"] == table["value"].tolist()
    with pytest.raises(KeyError, match="The columns are"):
        table["error"]
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="use to_dict"):
        table.to_frame()


def test_columns_line_up(table):
    heading, rule, plain, pairs, *notes = str(table).splitlines()
    assert len(heading) == len(rule) == len(plain) == len(pairs)
    assert plain.split()[:4] == ["plain", f"{table.value[0]:.4f}", "0.00155", "100,000"]
    assert notes[0] == "± is one standard error."


def test_names_are_escaped():
    name = "<b>R&D</b>\n\x1b[2J"
    table = compare({name: exponential()}, 100)
    cell = ElementTree.fromstring(table._repr_html_()).find("tbody/tr/td")
    assert cell.text == r"<b>R&D</b>\n\x1b[2J"
    assert str(table).splitlines()[2].startswith(cell.text)
    assert table.name == [name]


def test_unnamed_estimators_are_named_by_their_differences():
    methods = [exponential(), exponential(generator="sobol"), exponential(generator="sobol")]
    names = ["generator='pseudo'", "generator='sobol' #2", "generator='sobol' #3"]
    assert compare(methods, 100).name == names
    pricers = [Pricer(GBM(100, 0, volatility), Vanilla(100, 1)) for volatility in (0.1, 0.2)]
    assert compare(pricers, 1024, random_state=0).name[1] == "model__volatility=0.2"
    assert not any(method.__sklearn_is_fitted__() for method in methods)


def test_each_output_has_a_row():
    calls = GBM(100, 0.05, 0.2), Vanilla([90, 110], 1)
    methods = [(name, Pricer(*calls, generator=name)) for name in ("pseudo", "sobol")]
    table = compare(methods, abs_tol=0.1, random_state=0)
    assert table.name == ["pseudo [0]", "pseudo [1]", "sobol [0]", "sobol [1]"]
    np.testing.assert_array_equal(table.value[2:], table.estimates["sobol"].value)


def test_plain_points_have_no_efficiency():
    table = compare([exponential(), exponential(generator=Sobol(None))], 1024)
    assert np.isnan(table.efficiency[1])
    assert "no error bar" in str(table)


@pytest.mark.parametrize(
    ("estimators", "error", "message"),
    [
        ([], ValueError, "at least one"),
        ("sobol", TypeError, "a dict or a list"),
        ({"model": GBM(100, 0, 0.2)}, TypeError, r"estimators\['model'\] must be an estimator"),
        ([exponential(), Pricer(GBM(1, 0, 0.2), Vanilla([1, 1], 1))], ValueError, "same number"),
    ],
)
def test_bad_estimators_are_refused(estimators, error, message):
    with pytest.raises(error, match=message):
        compare(estimators, 1024, random_state=0)
