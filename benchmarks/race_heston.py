"""A European call under Heston's model, by 64 steps of the QE scheme."""

import math

import pyfeng
import quantlib_peer
from race import Contender, near, race

from mcstat import Pricer, analytic
from mcstat.models import Heston
from mcstat.payoffs import Vanilla

PARAMETERS = V0, KAPPA, THETA, XI, RHO = 0.04, 1.5, 0.04, 0.5, -0.7
STEPS, PAYOFF_STD = 64, 11.0


def ours(n_paths: int, seed: int) -> object:
    model = Heston(100, 0.05, *PARAMETERS, max_step=1 / STEPS)
    pricer = Pricer(model, Vanilla(100, 1), generator="pseudo", random_state=seed, n_threads=1)
    return pricer.fit_estimate(n_paths)


def conditional(n_paths: int, seed: int) -> float:
    model = pyfeng.HestonMcAndersen2008(V0, vov=XI, mr=KAPPA, rho=RHO, theta=THETA, intr=0.05)
    model.configure(n_path=n_paths, dt=1 / STEPS, rn_seed=seed, antithetic=False)
    return model.price(100, 100, 1)


def steps() -> None:
    truth = float(analytic.heston(100, 100, 1, 0.05, *PARAMETERS))

    def entry(name: str, price: object, n_paths: int) -> Contender:
        is_right = near(truth, 5 * PAYOFF_STD / math.sqrt(n_paths))
        return Contender(name, lambda seed: price(n_paths, seed), is_right, n_paths * STEPS)

    contenders = [
        entry("mcstat", ours, 2**18),
        entry("PyFENG, conditional", conditional, 2**15),
        entry("QuantLib", lambda n, seed: quantlib_peer.heston(PARAMETERS, n, seed), 2**13),
    ]
    race("Heston QE, 64 steps, one thread", "ns a step", contenders)
