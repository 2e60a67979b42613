"""Correlated normals."""

import numpy as np
from numpy.typing import ArrayLike

from mcstat._engine.integrand import Draws
from mcstat._engine.program import Program
from mcstat._linalg import check_semidefinite, cholesky, principal_components
from mcstat._typing import FloatArray, Rows
from mcstat._validation import check_array, check_choice
from mcstat.samplers._base import Sampler, check_parameter
from mcstat.samplers._law import Law
from mcstat.samplers._normal import LOG_ROOT_TWO_PI


class MultivariateNormal(Sampler):
    """Correlated normals, as ``mean + A @ z`` where ``A @ A.T`` is the covariance.

    Parameters
    ----------
    mean : float or array-like of shape (d,)
        The mean. One number serves every coordinate.
    cov : array-like of shape (d, d)
        The covariance, which may be singular.
    factor : {"cholesky", "pca"}, default="cholesky"
        "cholesky" takes a lower triangular ``A``. "pca" gives the first draws the most variance,
        which suits quasi-random points.

    Examples
    --------
    >>> import numpy as np
    >>> from mcstat.samplers import MultivariateNormal
    >>> x = MultivariateNormal([0, 0], [[1, 0.7], [0.7, 1]]).sample(100_000, random_state=0)
    >>> print(np.corrcoef(x.T)[0, 1].round(1))
    0.7
    """

    def __init__(self, mean: ArrayLike, cov: ArrayLike, factor: str = "cholesky") -> None:
        self.mean = mean
        self.cov = cov
        self.factor = factor

    def _make_law(self) -> Law:
        factor = check_choice("factor", self.factor, ["cholesky", "pca"])
        mean = check_parameter("mean", self.mean)
        cov = check_array("cov", self.cov, ndim=(2,))
        size = mean.size if mean.ndim else len(cov)
        if cov.shape != (size, size):
            raise ValueError(
                f"cov must have shape ({size}, {size}), with a row and a column for each entry of "
                f"mean, got {cov.shape}."
            )
        return MultivariateNormalLaw(np.full(size, mean), check_semidefinite("cov", cov), factor)


class MultivariateNormalLaw(Law):
    def __init__(self, mean: FloatArray, cov: FloatArray, factor: str) -> None:
        self.name = f"MultivariateNormal in {len(mean)} dimensions"
        self.shape = mean.shape
        self.n_normals = len(mean)
        self.mean = self._location = mean
        self._factor = self._triangle = cholesky(cov)
        if factor == "pca":
            variances, vectors = principal_components(cov)
            # The root of an eigenvalue's rounding error would leave a singular law's subspace.
            variances[np.count_nonzero(self._triangle.diagonal()) :] = 0
            self._factor = vectors * np.sqrt(variances)
        self.deterministic = not cov.any()
        self.has_density = bool(self._triangle.diagonal().all())

    def emit(self, program: Program, draws: Draws) -> Rows:
        return program.linear(self._factor, draws.normals, self._location)

    def emit_log_density(self, program: Program, x: Rows) -> Rows:
        if not self.has_density:
            raise ValueError(f"{self.name} has a singular covariance, and so no density.")
        centred = program.affine(x, 1, -self._location)
        scores = program.linear(np.tril(np.linalg.inv(self._triangle)), centred)
        constant = -(np.log(self._triangle.diagonal()) + LOG_ROOT_TWO_PI).sum()
        squares = program.product(scores, scores, out=scores)
        return program.linear(np.full(self.shape, -0.5), squares, constant)
