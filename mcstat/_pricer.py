"""Prices of contracts without early exercise."""

from typing import Any

from sklearn.base import clone

from mcstat._engine.integrand import Integrand
from mcstat._engine.sampling import Sampling
from mcstat._estimator import MonteCarloEstimator
from mcstat._typing import RandomStateLike
from mcstat.models._base import Model, check_model
from mcstat.payoffs._base import Payoff
from mcstat.payoffs._pricing import Pricing


class Pricer(MonteCarloEstimator):
    """Price payoffs as their mean discounted value over a model's risk-neutral paths.

    Parameters
    ----------
    model : Model
        From `mcstat.models`.
    payoff : Payoff or list of Payoff
        From `mcstat.payoffs`. A list is priced on one set of paths, and its outputs come in order.
    construction : {"auto", "incremental", "bridge", "pca"}, default="auto"
        How normals become a Brownian path. It matters only for quasi-random points, where "auto"
        picks PCA for averages and baskets and the bridge otherwise.
    generator : generator or str, default="sobol"
        From `mcstat.generators`, or "pseudo", "sobol", "halton", "faure" or "latin-hypercube".
    n_replicates : int, default=32
        Independent randomisations of quasi-random points. The error bar comes from their spread.
    variance_reduction : technique, str or list, optional
        From `mcstat.variance_reduction`, or their names, or "auto".
    random_state : int, SeedSequence, Generator or RandomState, optional
        The seed. None takes fresh entropy at each call.
    n_threads : int, optional
        By default, what ``OMP_NUM_THREADS``, threadpoolctl and the container allow.
    n_jobs : int, optional
        The number of joblib workers. Neither they nor the threads change the result.

    Attributes
    ----------
    model_ : Model
        The clone of `model` that was fitted.
    payoff_ : Payoff or list of Payoff
        The clone of `payoff` that was fitted.
    construction_ : str
        The construction in use.
    variance_reduction_ : list
        The fitted techniques.

    Examples
    --------
    >>> from mcstat import Pricer
    >>> from mcstat.models import GBM
    >>> from mcstat.payoffs import Asian
    >>> pricer = Pricer(GBM(100, 0.05, 0.2), Asian(100, 1, fixings=64), random_state=0).fit()
    >>> round(pricer.estimate(abs_tol=1e-3).value, 2)
    5.84
    """

    def __init__(
        self,
        model: Model,
        payoff: Payoff | list[Payoff],
        *,
        construction: str = "auto",
        generator: Any = "sobol",
        n_replicates: int = 32,
        variance_reduction: Any = None,
        random_state: RandomStateLike = None,
        n_threads: int | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.model = model
        self.payoff = payoff
        self.construction = construction
        self.generator = generator
        self.n_replicates = n_replicates
        self.variance_reduction = variance_reduction
        self.random_state = random_state
        self.n_threads = n_threads
        self.n_jobs = n_jobs

    def _problem(self, sampling: Sampling, seed: int) -> Integrand:
        self.model_ = clone(check_model(self.model))
        self.payoff_ = clone(self.payoff, safe=False)
        pricing = Pricing.of(self.model_, self.payoff_, self.construction, sampling.points)
        self.construction_ = pricing.source.construction
        return pricing
