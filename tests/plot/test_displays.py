import functools
import importlib
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

from mcstat import Integral, Pricer, plot
from mcstat.diagnostics import compare, convergence, step_bias
from mcstat.exercise import LongstaffSchwartz
from mcstat.generators import Halton, Sobol
from mcstat.models import GBM, Paths, Vasicek
from mcstat.payoffs import American, Basket, Vanilla
from mcstat.risk import profit_and_loss
from mcstat.samplers import AcceptanceRejection, Uniform

MODEL = GBM(100, 0.02, 0.2, real_world_drift=0.1)
METHODS = {name: Integral(np.exp, (0, 1), generator=name) for name in ("pseudo", "sobol")}
EULER = Pricer(GBM(100, 0.2, 0.2, scheme="euler"), Vanilla(0, 1), random_state=0)
AWKWARD = r"_cost in $\nonsense$"
BETA = AcceptanceRejection(lambda x: 60 * x**3 * (1 - x) ** 2, Uniform(), bound=3)


@functools.cache
def policy(n_assets=1):
    put = Vanilla(40, 1, "put") if n_assets == 1 else Basket(40, 1, "put", combine="geometric")
    model = GBM(np.squeeze([40] * n_assets), 0.1, 0.2)
    return LongstaffSchwartz(model, American(put, 8), n_train=2**14, random_state=0).fit()


DRAW = {
    "profit": lambda ax: plot.ProfitAndLossDisplay(
        {AWKWARD: profit_and_loss(MODEL, Vanilla(100, 1), 2000, random_state=0)}
    ).plot(ax),
    "rejection": lambda ax: plot.RejectionDisplay.from_sampler(BETA, 10, ax=ax),
    "boundary": lambda ax: plot.ExerciseBoundaryDisplay.from_estimator(policy(), 1, ax=ax),
    "paths": lambda ax: plot.PathsDisplay.from_model(MODEL, [0.5, 1], ax=ax),
    "points": lambda ax: plot.PointsDisplay([[0.1, 0.2]], name=AWKWARD).plot(ax),
    "convergence": lambda ax: plot.ConvergenceDisplay.from_estimators(
        {AWKWARD: METHODS["pseudo"]}, [100, 1000], against="Seconds", ax=ax
    ),
    "efficiency": lambda ax: plot.EfficiencyDisplay.from_estimators(
        {AWKWARD: METHODS["pseudo"]}, 1024, ax=ax
    ),
    "step bias": lambda ax: plot.StepBiasDisplay(
        {AWKWARD: step_bias(EULER, [1, 0.5], 1024, true_value=100)}
    ).plot(ax),
}


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def labelled(ax, start):
    handles, labels = ax.get_legend_handles_labels()
    return next(h for h, label in zip(handles, labels, strict=True) if label.startswith(start))


@pytest.mark.parametrize("name", DRAW)
def test_a_display_renders_on_the_given_axes_with_labels(name):
    figure, ax = plt.subplots()
    display = DRAW[name](ax)
    assert (display.ax_, display.figure_) == (ax, figure)
    assert plt.get_fignums() == [figure.number]
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    figure.draw_without_rendering()  # It would fail on the name, if that were read as a formula.


@pytest.mark.parametrize("name", DRAW)
def test_a_missing_matplotlib_is_explained(name, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        DRAW[name](None)


def test_importing_needs_neither_matplotlib_nor_pandas(monkeypatch):
    monkeypatch.setattr("mcstat.plot", plot)
    monkeypatch.setattr("mcstat.diagnostics", sys.modules["mcstat.diagnostics"])
    for name in list(sys.modules):
        if name.startswith(("mcstat.plot", "mcstat.diagnostics")):
            monkeypatch.delitem(sys.modules, name)
        elif name.startswith(("matplotlib", "pandas")):
            monkeypatch.setitem(sys.modules, name, None)
    assert importlib.import_module("mcstat.plot").PathsDisplay is not plot.PathsDisplay


def test_the_two_measures_share_their_draws():
    times = np.array([0, 0.5, 2])
    real, neutral = plot.PathsDisplay.from_model(MODEL, times[1:], 3, random_state=0).ax_
    assert (real.get_title(), neutral.get_title()) == ("real-world", "risk-neutral")
    assert len(real.lines) == 3 + 1
    for first, second in zip(real.lines, neutral.lines, strict=True):
        np.testing.assert_allclose(first.get_ydata() / second.get_ydata(), np.exp(0.08 * times))
    np.testing.assert_allclose(labelled(real, "mean").get_ydata(), 100 * np.exp(0.1 * times), 0.02)
    band = labelled(neutral, "middle 90%").get_paths()[0].vertices
    ends = 100 * np.exp(0.2 * np.sqrt(2) * stats.norm.ppf([0.05, 0.95]))
    np.testing.assert_allclose([band[:, 1].min(), band[:, 1].max()], ends, rtol=0.04)


def test_a_model_with_one_measure_gets_one_panel():
    assert (
        plot.PathsDisplay.from_model(Vasicek(0.03, 1, 0.04, 0.01), 1).ax_.get_ylabel()
        == "short rate"
    )


def test_one_asset_of_several_is_drawn():
    paths = Paths([0, 1], np.arange(12).reshape(2, 2, 3))
    ax = plot.PathsDisplay(paths, asset=2).plot().ax_
    assert [line.get_ydata().tolist() for line in ax.lines] == [[2, 5], [8, 11], [5, 8]]


def test_points_are_the_chosen_coordinates():
    ax = plot.PointsDisplay.from_generator(Halton(randomize=None), 3, coordinates=(2, 0)).ax_
    np.testing.assert_allclose(ax.collections[0].get_offsets(), [[0, 0], [0.2, 0.5], [0.4, 0.25]])


def test_convergence_shows_each_study_with_its_line():
    studies = {name: convergence(m, [2**12, 2**10], random_state=0) for name, m in METHODS.items()}
    ax = plot.ConvergenceDisplay({AWKWARD: studies["pseudo"]}).plot().ax_
    plot.ConvergenceDisplay(studies["sobol"]).plot(ax)
    assert legend(ax)[0].startswith(r" _cost in \$\nonsense\$: slope −0.")
    assert legend(ax)[1].startswith("slope −1.")
    for points, line, study in zip(ax.lines[::2], ax.lines[1::2], studies.values(), strict=True):
        np.testing.assert_array_equal(points.get_ydata(), study.error[::-1])
        np.testing.assert_allclose(line.get_ydata(), study.error[::-1])  # two points fix a line
    assert len({line.get_color() for line in ax.lines}) == 2


def test_efficiency_marks_what_it_cannot_draw():
    table = compare(METHODS | {"plain": Integral(np.exp, (0, 1), generator=Sobol(None))}, 1024)
    ax = plot.EfficiencyDisplay(table).plot().ax_
    np.testing.assert_array_equal(labelled(ax, "efficiency")[0].get_xdata(), table.efficiency[:2])
    assert [label.get_text() for label in ax.get_yticklabels()] == table.name
    assert [text.get_text() for text in ax.texts][::2] == ["1×", "no error bar"]


def test_the_step_bias_curve_leads_to_the_limit():
    study = step_bias(EULER, [1, 0.5], 1024, true_value=100)
    points, curve = plot.StepBiasDisplay(study).plot().ax_.lines
    np.testing.assert_array_equal(points.get_ydata(), study.value)
    np.testing.assert_allclose(curve.get_ydata()[[0, -1]], [100, study.value[0]])


def test_accepted_draws_lie_under_the_density():
    ax = plot.RejectionDisplay.from_sampler(BETA, 10_000, random_state=0).ax_
    (x, y), (x_out, y_out) = (labelled(ax, s).get_offsets().T for s in ("accepted", "rejected"))
    assert np.all(y < BETA.pdf(x))
    assert np.all((BETA.pdf(x_out) < y_out) & (y_out < 3))
    assert len(x) / 10_000 == pytest.approx(1 / 3, abs=0.019)
    assert f"accepted, {len(x) / 10_000:.1%}" in legend(ax)


def test_draws_in_two_dimensions_are_projected():
    def triangle(x):
        return 1.0 * (x[:, 0] < x[:, 1])

    sampler = AcceptanceRejection(triangle, [Uniform(), Uniform()], bound=1)
    ax = plot.RejectionDisplay.from_sampler(sampler, coordinates=(1, 0), random_state=0).ax_
    assert triangle(labelled(ax, "rejected").get_offsets()).all()
    assert not triangle(labelled(ax, "accepted").get_offsets()).any()


@pytest.mark.parametrize("n_assets", [1, 3])
def test_paths_stop_when_they_first_cross_the_boundary(n_assets):
    display = plot.ExerciseBoundaryDisplay.from_estimator(policy(n_assets), 50)
    *paths, boundary = (line.get_ydata() for line in display.ax_.lines)
    crossed = np.array(paths) < boundary
    assert (crossed.sum(axis=1) <= 1).all()
    stops = labelled(display.ax_, "exercise of").get_offsets()
    assert 10 < len(stops) < 50
    np.testing.assert_array_equal(stops[:, 1], np.array(paths)[crossed])


def test_losses_are_marked_on_the_left_of_the_histogram():
    result = profit_and_loss(MODEL, Vanilla(0, 1), 20_000, random_state=0)  # one share
    ax = plot.ProfitAndLossDisplay(result, level=0.99, n_bins=20).plot().ax_
    law = stats.lognorm(0.2, loc=-100, scale=100 * np.exp(0.06))
    shares, edges, _ = ax.patches[0].get_data()
    np.testing.assert_allclose(shares, 100 * np.diff(law.cdf(edges)), atol=1)
    mean, risk, shortfall = (line.get_xdata()[0] for line in ax.lines)
    assert (mean, risk) == pytest.approx((law.mean(), law.ppf(0.01)), abs=1.4)
    assert edges[0] <= shortfall < risk
    assert legend(ax)[1].startswith("99% VaR 3")


def test_a_legend_hides_no_data():
    ax = plot.RejectionDisplay.from_sampler(BETA, random_state=0).ax_
    ax.figure.draw_without_rendering()
    assert ax.get_legend().get_window_extent().y0 > ax.transData.transform((0, 3))[1]


@pytest.mark.parametrize(
    ("display", "error", "message"),
    [
        (plot.PointsDisplay([[0.5, 2]]), ValueError, "must be at most 1"),
        (plot.PointsDisplay([[0.5]]), ValueError, "below the dimension, 1"),
        (plot.PointsDisplay([[0, 0]], coordinates=1), TypeError, "a pair"),
        (plot.PathsDisplay(np.ones((2, 2))), TypeError, "a model's simulate"),
        (plot.PathsDisplay(Paths([1], [[1]]), asset=1), ValueError, "number of assets, 1"),
        (plot.RejectionDisplay(Uniform()), TypeError, "must be an AcceptanceRejection"),
        (plot.RejectionDisplay(BETA, coordinates=(1, 2)), ValueError, "below the dimension, 1"),
        (plot.ExerciseBoundaryDisplay([1, 2], [1], [[1, 2]], [0]), ValueError, "must have shape"),
        (plot.ExerciseBoundaryDisplay([1], [1], [[1]], [1]), ValueError, "less than 1"),
        (plot.ProfitAndLossDisplay([1, 2]), TypeError, "risk.profit_and_loss"),
        (plot.ConvergenceDisplay({}), ValueError, "at least one"),
        (plot.EfficiencyDisplay(METHODS), TypeError, "diagnostics.compare"),
        (plot.StepBiasDisplay(EULER), TypeError, "diagnostics.step_bias"),
    ],
)
def test_bad_input_leaves_no_figure_open(display, error, message):
    with pytest.raises(error, match=message):
        display.plot()
    assert not plt.get_fignums()


def test_bad_axes_are_refused():
    figure, axes = plt.subplots(3)
    with pytest.raises(TypeError, match="ax must be one matplotlib Axes"):
        DRAW["points"](figure)
    with pytest.raises(ValueError, match="each of the 2 sets of paths, got 3"):
        DRAW["paths"](axes)
