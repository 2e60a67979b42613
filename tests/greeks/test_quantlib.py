"""Greeks against differences of QuantLib's prices."""

import pytest
from support import assert_agrees

from mcstat.exercise import LongstaffSchwartz
from mcstat.models import GBM, Heston
from mcstat.payoffs import American, Asian, Barrier, Digital, Vanilla

ql = pytest.importorskip("QuantLib")

START = ql.Date(2, 1, 2025)
EXPIRY = ql.EuropeanExercise(START + 360)
CALL = ql.PlainVanillaPayoff(ql.Option.Call, 105)
MODEL = GBM(100, 0.05, 0.25, dividend=0.02)


def curve(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(0, ql.NullCalendar(), rate, ql.Actual360()))


def black_scholes(engine, dividend=0.02):
    def make(spot, volatility, rate):
        surface = ql.BlackConstantVol(0, ql.NullCalendar(), volatility, ql.Actual360())
        quote, surface = ql.makeQuoteHandle(spot), ql.BlackVolTermStructureHandle(surface)
        return engine(ql.BlackScholesMertonProcess(quote, curve(dividend), curve(rate), surface))

    return make


def differentiate(option, make_engine, spot=100, volatility=0.25, rate=0.05, step=0.01):
    def price(spot=spot, volatility=volatility, rate=rate, days=0):
        ql.Settings.instance().evaluationDate = START + days
        option.setPricingEngine(make_engine(spot, volatility, rate))
        return option.NPV()

    with ql.SavedSettings():
        up, down = price(spot + step), price(spot - step)
        return {
            "delta": (up - down) / (2 * step),
            "gamma": (up - 2 * price() + down) / step**2,
            "vega": 500 * (price(spot, volatility + 1e-3) - price(spot, volatility - 1e-3)),
            "rho": 500 * (price(rate=rate + 1e-3) - price(rate=rate - 1e-3)),
            "theta": 180 * (price(days=1) - price(days=-1)),
        }


def assert_all_agree(estimates, truths, *, precision, bias=1e-3):
    assert estimates
    for name, estimate in estimates.items():
        size = abs(truths[name])
        assert_agrees(estimate, truths[name], max_error=precision * size, slack=bias * size)


@pytest.mark.parametrize("method", ["auto", "bump", "likelihood-ratio"])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (Vanilla(105, 1), CALL),
        (Digital(125, 1), ql.CashOrNothingPayoff(ql.Option.Call, 125, 1)),
        (Digital(80, 1, "put", pays="asset"), ql.AssetOrNothingPayoff(ql.Option.Put, 80)),
    ],
)
def test_vanillas_and_digitals(greeks, method, ours, theirs):
    engine = black_scholes(ql.AnalyticEuropeanEngine)
    truths = differentiate(ql.VanillaOption(theirs, EXPIRY), engine)
    assert_all_agree(greeks(MODEL, ours, n_samples=2**17, method=method), truths, precision=0.03)


@pytest.mark.parametrize(
    ("knock", "kind", "level"),
    [
        ("down-and-out", ql.Barrier.DownOut, 85),
        ("down-and-in", ql.Barrier.DownIn, 97),
        ("up-and-out", ql.Barrier.UpOut, 135),
        ("up-and-in", ql.Barrier.UpIn, 125),
    ],
)
def test_barriers(greeks, knock, kind, level):
    option = ql.BarrierOption(kind, level, 0, CALL, EXPIRY)
    truths = differentiate(option, black_scholes(ql.AnalyticBarrierEngine))
    barrier = Barrier(105, 1, barrier=level, knock=knock)
    assert_all_agree(greeks(MODEL, barrier), truths, precision=0.02)
    pathwise = greeks(MODEL, barrier, ["delta", "vega"], method="pathwise")
    assert_all_agree(pathwise, truths, precision=0.01)


@pytest.mark.parametrize("method", ["auto", "bump", "likelihood-ratio"])
def test_geometric_asian(greeks, method):
    dates = [START + 60 * k for k in range(1, 7)]
    option = ql.DiscreteAveragingAsianOption(ql.Average.Geometric, 1.0, 0, dates, CALL, EXPIRY)
    truths = differentiate(
        option, black_scholes(ql.AnalyticDiscreteGeometricAveragePriceAsianEngine)
    )
    asian = Asian(105, 1, fixings=6, average="geometric")
    assert_all_agree(greeks(MODEL, asian, method=method), truths, precision=0.04)


def test_heston(greeks):
    def engine(spot, volatility, rate, kappa=1.5):
        market = curve(rate), curve(0.02), ql.makeQuoteHandle(spot)
        process = ql.HestonProcess(*market, volatility**2, kappa, 0.12, 0.5, -0.7)
        return ql.AnalyticHestonEngine(ql.HestonModel(process))

    def by_kappa(spot, kappa, rate):
        return engine(spot, 0.25, rate, kappa)

    option = ql.VanillaOption(CALL, EXPIRY)
    truths = differentiate(option, engine)
    truths["model__kappa"] = differentiate(option, by_kappa, volatility=1.5)["vega"]
    model = Heston(100, 0.05, 0.0625, 1.5, 0.12, 0.5, -0.7, dividend=0.02)
    estimates = greeks(model, Vanilla(105, 1), list(truths), 2**15)
    assert_all_agree(estimates, truths, precision=0.04, bias=5e-3)


@pytest.mark.parametrize(("spot", "volatility"), [(36, 0.2), (44, 0.4)])
def test_american_put(spot, volatility):
    exercise = ql.AmericanExercise(START - 1, START + 360)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 40), exercise)
    engine = black_scholes(lambda process: ql.FdBlackScholesVanillaEngine(process, 400, 400), 0)
    truths = differentiate(option, engine, spot, volatility, 0.06, step=0.3)
    put = American(Vanilla(40, 1, "put"))
    policy = LongstaffSchwartz(GBM(spot, 0.06, volatility), put, random_state=0).fit()
    estimates = policy.greeks(n_samples=2**16)
    # Fifty dates stand for all times, and the fitted boundary for the best one.
    assert_all_agree(estimates, truths, precision=0.03, bias=0.03)
    assert_agrees(estimates["delta"], truths["delta"], max_error=0.001, slack=0.002)
