"""The 64-fixing Asian call: cost for each path-step, and time to a given accuracy."""

import contextlib
import io
import math

import jax
import numba
import numpy as np
import qmcpy
import quantlib_peer
from race import Contender, near, race

from mcstat import Pricer
from mcstat.models import GBM
from mcstat.payoffs import Asian

jax.config.update("jax_enable_x64", True)

PRICE, PAYOFF_STD = 5.83689, 8.1
STEPS, BLOCK = 64, 512
DRIFT, SHOCK, DISCOUNT = (0.05 - 0.2**2 / 2) / STEPS, 0.2 / math.sqrt(STEPS), math.exp(-0.05)


def pricer(seed: int, **settings: object) -> Pricer:
    return Pricer(GBM(100, 0.05, 0.2), Asian(100, 1, fixings=STEPS), random_state=seed, **settings)


def blocked_numpy(n_paths: int, seed: int) -> float:
    """In place, on rows that stay in the cache, with NumPy's fastest bit generator."""
    rng = np.random.Generator(np.random.SFC64(seed))
    width = 8 * BLOCK
    log_price, total, row = np.empty((3, width))
    payout = 0.0
    for _ in range(n_paths // width):
        log_price[:] = math.log(100 / STEPS)
        total[:] = -100
        for _ in range(STEPS):
            rng.standard_normal(out=row)
            row *= SHOCK
            row += DRIFT
            log_price += row
            total += np.exp(log_price, out=row)
        payout += np.maximum(total, 0, out=total).sum()
    return DISCOUNT * payout / n_paths


@numba.njit(fastmath=True)
def _numba_loop(rng: np.random.Generator, n_paths: int) -> float:
    payout = 0.0
    for _ in range(n_paths):
        log_return = total = 0.0
        for _ in range(STEPS):
            log_return += DRIFT + SHOCK * rng.standard_normal()
            total += math.exp(log_return)
        payout += max(100 * total / STEPS - 100, 0.0)
    return DISCOUNT * payout / n_paths


def numba_loop(n_paths: int, seed: int) -> float:
    return _numba_loop(np.random.Generator(np.random.SFC64(seed)), n_paths)


@jax.jit
def _jax_blocks(keys: jax.Array) -> jax.Array:
    def block(key: jax.Array) -> jax.Array:
        steps = DRIFT + SHOCK * jax.random.normal(key, (STEPS, 4 * BLOCK))
        return jax.numpy.maximum(100 * jax.numpy.exp(steps.cumsum(0)).mean(0) - 100, 0).mean()

    return DISCOUNT * jax.lax.map(block, keys).mean()


def jax_blocks(n_paths: int, seed: int) -> float:
    return float(_jax_blocks(jax.random.split(jax.random.key(seed), n_paths // (4 * BLOCK))))


def financepy_pairs(n_pairs: int, seed: int) -> float:
    with contextlib.redirect_stdout(io.StringIO()):  # It prints a banner.
        from financepy.models.equity_asian_option_mc import equity_asian_value_mc_fast_numba
        from financepy.utils.global_types import OptionTypes

    call = OptionTypes.EUROPEAN_CALL.value
    return equity_asian_value_mc_fast_numba(
        0.0, 1.0, 1.0, 100.0, STEPS, call, 100.0, 0.05, 0.0, 0.2, n_pairs, seed, 0.0
    )


def path_steps() -> None:
    def entry(name: str, price: object, n_paths: int) -> Contender:
        is_right = near(PRICE, 5 * PAYOFF_STD / math.sqrt(n_paths))
        return Contender(name, lambda seed: price(n_paths, seed), is_right, n_paths * STEPS)

    def plain(n_paths: int, seed: int) -> object:
        return pricer(seed, generator="pseudo", n_threads=1).fit_estimate(n_paths)

    def pairs(n_pairs: int, seed: int) -> object:
        settings = {"generator": "pseudo", "n_threads": 1, "variance_reduction": "antithetic"}
        return pricer(seed, **settings).fit_estimate(2 * n_pairs)

    contenders = [
        entry("mcstat", plain, 2**19),
        entry("NumPy, blocked", blocked_numpy, 2**17),
        entry("numba", numba_loop, 2**17),
        entry("JAX, all cores", jax_blocks, 2**17),
        entry("QuantLib", quantlib_peer.asian, 2**14),
    ]
    race("Asian, 64 fixings, pseudo-random, one thread", "ns a path-step", contenders)
    # FinancePy always draws antithetic pairs.
    contenders = [entry("mcstat", pairs, 2**18), entry("FinancePy", financepy_pairs, 2**16)]
    race("The same with antithetic pairs", "ns a pair-step", contenders)


def to_tolerance(tolerance: float = 2e-4) -> None:
    def option(points: object, **settings: str) -> qmcpy.FinancialOption:
        terms = {"volatility": 0.2, "start_price": 100, "strike_price": 100, "interest_rate": 0.05}
        return qmcpy.FinancialOption(
            points, asian_mean_quadrature_rule="RIGHT", **terms, **settings
        )

    def replicated(seed: int) -> float:
        points = qmcpy.DigitalNetB2(STEPS, replications=32, seed=seed)
        rule = qmcpy.CubQMCRepStudentT(option(points), abs_tol=tolerance, alpha=0.05)
        return rule.integrate()[0].item()

    def net(seed: int) -> float:
        points = qmcpy.DigitalNetB2(STEPS, seed=seed)
        return qmcpy.CubQMCNetG(option(points), tolerance).integrate()[0].item()

    def controlled(seed: int) -> float:
        points = qmcpy.DigitalNetB2(STEPS, seed=seed)
        control = option(points, asian_mean="GEOMETRIC")
        mean = control.get_exact_value()
        rule = qmcpy.CubQMCNetG(
            option(points), tolerance, control_variates=[control], control_variate_means=[mean]
        )
        return rule.integrate()[0].item()

    def ours(seed: int) -> object:
        return pricer(seed, variance_reduction="auto").fit_estimate(abs_tol=tolerance)

    is_right = near(PRICE, 2.5 * tolerance)
    contenders = [
        Contender("mcstat", ours, is_right),
        Contender("QMCPy, replicates", replicated, is_right),
        Contender("QMCPy, net", net, is_right),
        Contender("QMCPy, net with geometric control", controlled, is_right),
    ]
    race(f"Asian to ±{tolerance} at 95%, fit included, all cores", "ms", contenders, rounds=5)
