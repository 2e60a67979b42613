"""Payoffs against QuantLib's engines, over a seeded spread of parameters."""

from types import SimpleNamespace

import numpy as np
import pytest
from support import assert_agrees

from mcstat import Pricer
from mcstat.models import CIR, GBM, Heston, Vasicek
from mcstat.payoffs import (
    Asian,
    Barrier,
    Basket,
    Bond,
    BondOption,
    Cap,
    Chooser,
    Digital,
    Lookback,
    Vanilla,
)

ql = pytest.importorskip("QuantLib")

TODAY = ql.Date(2, 1, 2025)
DAYS = ql.Actual360()
KINDS = {"call": ql.Option.Call, "put": ql.Option.Put}
KNOCKS = {
    "down-and-out": ql.Barrier.DownOut,
    "down-and-in": ql.Barrier.DownIn,
    "up-and-out": ql.Barrier.UpOut,
    "up-and-in": ql.Barrier.UpIn,
}


def curve(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS))


def process(spot, rate, volatility, dividend):
    surface = ql.BlackConstantVol(TODAY, ql.NullCalendar(), volatility, DAYS)
    return ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        curve(dividend),
        curve(rate),
        ql.BlackVolTermStructureHandle(surface),
    )


def value(option, engine):
    option.setPricingEngine(engine)
    return option.NPV()


def price(model, payoff, n_samples=2**19):
    return Pricer(model, payoff, random_state=0).fit().estimate(n_samples)


@pytest.fixture(params=range(6))
def case(request):
    ql.Settings.instance().evaluationDate = TODAY
    rng = np.random.default_rng(request.param)
    spot, rate, volatility, dividend = rng.uniform([80, -0.01, 0.15, 0], [120, 0.08, 0.5, 0.05])
    days = 12 * int(rng.integers(15, 60))
    kind = ["call", "put"][request.param % 2]
    strike = spot * rng.uniform(0.92, 1.08)
    return SimpleNamespace(
        rng=rng,
        spot=spot,
        rate=rate,
        strike=strike,
        kind=kind,
        days=days,
        maturity=days / 360,
        terms=(strike, days / 360, kind),
        model=GBM(spot, rate, volatility, dividend=dividend),
        process=process(spot, rate, volatility, dividend),
        exercise=ql.EuropeanExercise(TODAY + days),
        plain=ql.PlainVanillaPayoff(KINDS[kind], strike),
    )


def test_vanillas_and_digitals(case):
    payoffs = [Vanilla(*case.terms), Digital(*case.terms), Digital(*case.terms, pays="asset")]
    theirs = [
        case.plain,
        ql.CashOrNothingPayoff(KINDS[case.kind], case.strike, 1),
        ql.AssetOrNothingPayoff(KINDS[case.kind], case.strike),
    ]
    engine = ql.AnalyticEuropeanEngine(case.process)
    truth = [value(ql.VanillaOption(payoff, case.exercise), engine) for payoff in theirs]
    assert_agrees(price(case.model, payoffs), truth, max_error=[0.005, 1e-4, 0.02])


@pytest.mark.parametrize("knock", KNOCKS)
def test_barriers(case, knock):
    level = case.spot * (1 + case.rng.uniform(0.12, 0.3) * (1 if "up" in knock else -1))
    # QuantLib pays the rebate of a knock-out at the touch, so only knock-ins compare.
    rebate = 2 if knock.endswith("in") else 0
    option = ql.BarrierOption(KNOCKS[knock], level, rebate, case.plain, case.exercise)
    truth = value(option, ql.AnalyticBarrierEngine(case.process))
    payoff = Barrier(*case.terms, barrier=level, knock=knock, rebate=rebate)
    assert_agrees(price(case.model, payoff), truth, max_error=0.005)


def test_lookbacks(case):
    fixed = ql.ContinuousFixedLookbackOption(case.spot, case.plain, case.exercise)
    floating = ql.ContinuousFloatingLookbackOption(
        case.spot, ql.FloatingTypePayoff(KINDS[case.kind]), case.exercise
    )
    truth = [
        value(fixed, ql.AnalyticContinuousFixedLookbackEngine(case.process)),
        value(floating, ql.AnalyticContinuousFloatingLookbackEngine(case.process)),
    ]
    payoffs = [Lookback(*case.terms), Lookback(None, case.maturity, case.kind)]
    assert_agrees(price(case.model, payoffs), truth, max_error=0.01)


def test_asians(case):
    dates = [TODAY + case.days * i // 12 for i in range(1, 13)]
    past = case.spot * case.rng.uniform(0.9, 1.1, 3)

    def option(average, running, count):
        return ql.DiscreteAveragingAsianOption(
            average, running, count, dates, case.plain, case.exercise
        )

    geometric = ql.AnalyticDiscreteGeometricAveragePriceAsianEngine(case.process)
    arithmetic = ql.ChoiAsianEngine(case.process, 10, 2**14)
    truth = [
        value(option(ql.Average.Geometric, 1, 0), geometric),
        value(option(ql.Average.Geometric, past.prod(), 3), geometric),
        value(option(ql.Average.Arithmetic, past.sum(), 3), arithmetic),
    ]
    payoffs = [
        Asian(*case.terms, fixings=12, average="geometric"),
        Asian(*case.terms, fixings=12, average="geometric", past_fixings=past),
        Asian(*case.terms, fixings=12, past_fixings=past),
    ]
    assert_agrees(price(case.model, payoffs, 2**16), truth, max_error=0.005, slack=1e-4)


def test_chooser(case):
    days = int(case.rng.integers(1, case.days))
    option = ql.SimpleChooserOption(TODAY + days, case.strike, case.exercise)
    truth = value(option, ql.AnalyticSimpleChooserEngine(case.process))
    payoff = Chooser(case.strike, case.maturity, choice_time=days / 360)
    assert_agrees(price(case.model, payoff), truth, max_error=0.01)


def test_best_and_worst_of_two_and_their_spread(case):
    spots = [case.spot, case.spot * case.rng.uniform(0.9, 1.1)]
    volatilities, rho = case.rng.uniform(0.15, 0.4, 2), case.rng.uniform(-0.7, 0.7)
    first, second = (process(s, case.rate, v, 0) for s, v in zip(spots, volatilities, strict=True))
    stulz = ql.StulzEngine(first, second, rho)
    # At a strike of zero, Kirk's approximation is Margrabe's exact formula.
    exchange = ql.SpreadBasketPayoff(ql.PlainVanillaPayoff(KINDS[case.kind], 0))
    truth = [
        value(ql.BasketOption(ql.MaxBasketPayoff(case.plain), case.exercise), stulz),
        value(ql.BasketOption(ql.MinBasketPayoff(case.plain), case.exercise), stulz),
        value(ql.BasketOption(exchange, case.exercise), ql.KirkEngine(first, second, rho)),
    ]
    payoffs = [
        Basket(*case.terms, combine="max"),
        Basket(*case.terms, combine="min"),
        Basket(0, case.maturity, case.kind, weights=[1, -1]),
    ]
    model = GBM(spots, case.rate, volatilities, correlation=rho)
    assert_agrees(price(model, payoffs), truth, max_error=0.01)


@pytest.mark.parametrize("name", ["Vasicek", "CIR"])
def test_bonds_their_options_and_caps(case, name):
    r0, kappa, theta, sigma = case.rng.uniform([0.03, 0.2, 0.03, 0.01], [0.06, 0.8, 0.06, 0.02])
    if name == "CIR":
        model = CIR(r0, kappa, theta, 5 * sigma)
        theirs = ql.CoxIngersollRoss(r0, theta, kappa, 5 * sigma)
    else:
        model, theirs = Vasicek(r0, kappa, theta, sigma), ql.Vasicek(r0, kappa, theta, sigma)
    zeros = np.array([theirs.discountBond(0, t, r0) for t in (0.5, 1, 3)])
    strike, is_call = zeros[2] / zeros[1], case.kind == "call"
    # A caplet is a number of puts on a zero-coupon bond, and a floorlet as many calls.
    caplets = [
        repayment * theirs.discountBondOption(KINDS[case.kind], 1 / repayment, start, end)
        for start, end, repayment in [(0.5, 1, 1 + 0.045 * 0.5), (1, 3, 1 + 0.045 * 2)]
    ]
    truth = [
        zeros @ [0.02, 0.03, 1],
        theirs.discountBondOption(KINDS[case.kind], strike, 1, 3),
        sum(caplets),
    ]
    payoffs = [
        Bond(3, coupons=[0.02, 0.03], coupon_times=[0.5, 1]),
        BondOption(strike, 1, case.kind, bond=Bond(3)),
        Cap(0.045, [0.5, 1, 3], "floor" if is_call else "cap"),
    ]
    step_bias = 1e-5 if name == "CIR" else 0
    assert_agrees(price(model, payoffs, 2**14), truth, max_error=4e-5, slack=step_bias)


def test_a_barrier_under_heston_nears_finite_differences():
    ql.Settings.instance().evaluationDate = TODAY
    variance = (0.04, 1.5, 0.05, 0.5, -0.7)
    spot = ql.QuoteHandle(ql.SimpleQuote(100))
    theirs = ql.HestonModel(ql.HestonProcess(curve(0.03), curve(0), spot, *variance))
    call, exercise = ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(TODAY + 360)
    option = ql.BarrierOption(ql.Barrier.DownOut, 90, 0, call, exercise)
    truth = value(option, ql.FdHestonBarrierEngine(theirs, 100, 200, 50))
    payoff = Barrier(100, 1, barrier=90, knock="down-and-out")
    estimate = price(Heston(100, 0.03, *variance), payoff, 2**17)
    assert_agrees(estimate, truth, max_error=0.015, slack=0.005 * truth)
    assert estimate.bias == "discretisation"
