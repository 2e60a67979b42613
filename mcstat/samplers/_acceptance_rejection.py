"""Acceptance-rejection for any density."""

from typing import Any

from sklearn.exceptions import NotFittedError

from mcstat._engine.integrand import Draws
from mcstat._engine.program import Program
from mcstat._engine.seeds import resolve_seed
from mcstat._typing import RandomStateLike, Rows
from mcstat._validation import check_count, check_float
from mcstat.samplers._base import Sampler
from mcstat.samplers._envelope import Envelope, Proposals
from mcstat.samplers._law import Law
from mcstat.samplers._resolve import resolve_law


class AcceptanceRejection(Sampler):
    """Acceptance-rejection sampling from any density.

    Draw x from the proposal, whose density is q, and u uniformly from (0, 1). Accept x if
    ``u * bound * q(x) < pdf(x)``, and otherwise try again. The acceptance rate is the integral of
    `pdf` divided by `bound`.

    Every trial checks the bound, and a point that breaks it is an error, as is an acceptance rate
    below 1e-5. The generator must be pseudo-random.

    Parameters
    ----------
    pdf : callable, scipy.LowLevelCallable or numba cfunc, or None
        The target density, which need not be normalised. It is restricted to the proposal's
        support. A NumPy function takes a block of points, of shape (n,) or (n, d), and returns
        shape (n,). A native one takes one point, as ``double (double)`` or
        ``double (int, double *)`` with an optional last ``void *``, and runs on many threads at
        once.
    proposal : sampler, scipy.stats distribution, or list of independent ones
        Its tails must be at least as heavy as the target's.
    bound : float, optional
        A number with ``pdf(x) <= bound * q(x)`` everywhere. Without it, call `fit` first.
    logpdf : callable, scipy.LowLevelCallable or numba cfunc, optional
        With ``pdf=None``, the log of the target density, for one that would underflow or overflow.
        It is ``-inf`` where the density is zero. `bound` still bounds the density, not its log.

    Attributes
    ----------
    bound_ : float
        `bound`, or 2% more than the highest ``pdf(x) / q(x)`` that `fit` finds. The search is our
        own heuristic, and can miss a narrow peak. With `logpdf` the bound may round to 0 or
        infinity, which does not affect the samples.
    acceptance_rate_ : float
        The share of proposals that are accepted, from a quasi-random pilot run.

    References
    ----------
    von Neumann (1951), "Various techniques used in connection with random digits", National Bureau
    of Standards Applied Mathematics Series 12, 36-38, as cited in secondary sources.

    Examples
    --------
    >>> from mcstat.samplers import AcceptanceRejection, Uniform
    >>> beta = AcceptanceRejection(lambda x: 60 * x**3 * (1 - x) ** 2, Uniform()).fit()
    >>> round(beta.bound_, 2), round(beta.acceptance_rate_, 2)
    (2.12, 0.47)
    >>> beta.sample(1000, random_state=0).shape
    (1000,)
    """

    logpdf: Any = None  # for a subclass whose constructor does not set it

    def __init__(
        self, pdf: Any, proposal: Any, bound: float | None = None, *, logpdf: Any = None
    ) -> None:
        self.pdf = pdf
        self.proposal = proposal
        self.bound = bound
        self.logpdf = logpdf

    def _make_law(self) -> Law:
        return _EnvelopeLaw(self._envelope())

    def _learn_law(self) -> Law:
        self._envelope_ = envelope = self._new_envelope()
        self.bound_ = envelope.bound
        self.acceptance_rate_ = envelope.acceptance_rate
        return _EnvelopeLaw(envelope)

    def _new_envelope(self) -> Envelope:
        bound = None if self.bound is None else check_float("bound", self.bound, above=0)
        is_log = self.logpdf is not None
        if is_log and self.pdf is not None:
            raise ValueError("AcceptanceRejection takes pdf or logpdf, got both. Pass pdf=None.")
        if not is_log and self.pdf is None:
            raise TypeError("pdf must be a function, got None. Give it, or give logpdf.")
        proposal = resolve_law(self.proposal, "proposal")
        return Envelope(self.logpdf if is_log else self.pdf, proposal, bound, is_log=is_log)

    def _envelope(self) -> Envelope:
        if self.__sklearn_is_fitted__():
            return self._envelope_
        if self.bound is None:
            raise NotFittedError(
                "This AcceptanceRejection has no bound yet. Call fit() to find one, or pass bound."
            )
        return self._new_envelope()

    def _proposals(self, n_proposals: int, random_state: RandomStateLike = None) -> Proposals:
        """Independent trials, and whether each is accepted, for plots."""
        n = check_count("n_proposals", n_proposals, at_most=2**28)
        return self._envelope().proposals(n, resolve_seed(random_state))


class _EnvelopeLaw(Law):
    """Repeats the trial of `Envelope` until it accepts. A sample's one uniform seeds its trials."""

    name = "AcceptanceRejection"
    n_uniforms = 1
    uses_rejection = True

    def __init__(self, envelope: Envelope) -> None:
        self._envelope = envelope
        self.shape = envelope.shape
        self.discrete = envelope.proposal.discrete
        self.support = envelope.proposal.support

    def emit(self, program: Program, draws: Draws) -> Rows:
        return self._envelope.emit_until_accepted(program, draws.uniforms)
