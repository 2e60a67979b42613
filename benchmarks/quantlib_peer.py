"""QuantLib's Monte Carlo engines, set up for the benchmarks' contracts."""

import QuantLib as ql

TODAY = ql.Date(2, 1, 2030)
DAY_COUNT = ql.Actual360()
ql.Settings.instance().evaluationDate = TODAY


def _curve(level: float) -> ql.YieldTermStructureHandle:
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, level, DAY_COUNT))


def _black_scholes(spot: float, rate: float, volatility: float) -> ql.BlackScholesProcess:
    surface = ql.BlackConstantVol(TODAY, ql.NullCalendar(), volatility, DAY_COUNT)
    return ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)), _curve(rate), ql.BlackVolTermStructureHandle(surface)
    )


def _price(option: ql.Option, engine: ql.PricingEngine) -> float:
    option.setPricingEngine(engine)
    return option.NPV()


def asian(n_paths: int, seed: int) -> float:
    # Fixings fall on whole days, so a year is squeezed into 64 of them.
    speed = 360 / 64
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic,
        [TODAY + day for day in range(1, 65)],
        ql.PlainVanillaPayoff(ql.Option.Call, 100),
        ql.EuropeanExercise(TODAY + 64),
    )
    process = _black_scholes(100, 0.05 * speed, 0.2 * speed**0.5)
    engine = ql.MCDiscreteArithmeticAPEngine(
        process, "pseudorandom", brownianBridge=False, requiredSamples=n_paths, seed=seed
    )
    return _price(option, engine)


def heston(parameters: tuple[float, ...], n_paths: int, seed: int) -> float:
    spot = ql.QuoteHandle(ql.SimpleQuote(100))
    scheme = ql.HestonProcess.QuadraticExponentialMartingale
    process = ql.HestonProcess(_curve(0.05), _curve(0), spot, *parameters, scheme)
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(TODAY + 360)
    )
    engine = ql.MCEuropeanHestonEngine(
        process, "pseudorandom", timeSteps=64, requiredSamples=n_paths, seed=seed
    )
    return _price(option, engine)


def american_put(n_paths: int, seed: int) -> float:
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, 40), ql.AmericanExercise(TODAY, TODAY + 360)
    )
    engine = ql.MCAmericanEngine(
        _black_scholes(36, 0.06, 0.2),
        "pseudorandom",
        timeSteps=50,
        polynomOrder=3,
        requiredSamples=n_paths,
        nCalibrationSamples=n_paths,
        seed=seed,
    )
    return _price(option, engine)
