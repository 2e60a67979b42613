"""Draw docs/images/convergence.png: error against samples for an Asian call with 64 fixings."""

from pathlib import Path

from mcstat import Pricer
from mcstat.models import GBM
from mcstat.payoffs import Asian
from mcstat.plot import ConvergenceDisplay

PICTURE = Path(__file__).resolve().parents[1] / "docs" / "images" / "convergence.png"
SIZES = [2**k for k in range(10, 19, 2)]


def main() -> None:
    problem = GBM(spot=100, rate=0.05, volatility=0.2), Asian(strike=100, maturity=1, fixings=64)
    pricers = {
        "pseudo-random": Pricer(*problem, generator="pseudo"),
        "Sobol (the default)": Pricer(*problem),
        'Sobol, variance_reduction="auto"': Pricer(*problem, variance_reduction="auto"),
    }
    # No outside value is as accurate as the best run, so the error shown is the reported one.
    display = ConvergenceDisplay.from_estimators(pricers, SIZES, n_repeats=4, random_state=0)
    display.ax_.set_title("Asian call with 64 fixings, worth 5.8369")
    display.figure_.set_size_inches(7, 4.4)
    display.figure_.savefig(PICTURE, dpi=120)
    for name, study in display.studies.items():
        print(f"{name}\n{study}\n")


if __name__ == "__main__":
    main()
