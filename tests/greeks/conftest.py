import pytest

from mcstat import Pricer


@pytest.fixture
def greeks():
    """Estimate Greeks from a fixed seed."""

    def estimate(model, payoff, names=None, n_samples=2**16, *, method="auto", **options):
        pricer = Pricer(model, payoff, random_state=0, **options).fit()
        chosen = {} if names is None else {"names": names}
        return pricer.greeks(**chosen, n_samples=n_samples, method=method)

    return estimate


@pytest.fixture
def slope():
    """A derivative of a formula at 0, by central differences."""

    def differentiate(formula, step=1e-4, order=1):
        if order == 2:
            return (formula(step) - 2 * formula(0) + formula(-step)) / step**2
        return (formula(step) - formula(-step)) / (2 * step)

    return differentiate


@pytest.fixture
def greeks_of(slope):
    """The five Greeks of ``formula(spot, volatility, rate, elapsed)``."""

    def differentiate(formula, spot, volatility, rate):
        return {
            "delta": slope(lambda h: formula(spot + h, volatility, rate, 0), 1e-3),
            "gamma": slope(lambda h: formula(spot + h, volatility, rate, 0), 1e-2, order=2),
            "vega": slope(lambda h: formula(spot, volatility + h, rate, 0)),
            "rho": slope(lambda h: formula(spot, volatility, rate + h, 0)),
            "theta": slope(lambda h: formula(spot, volatility, rate, h)),
        }

    return differentiate
