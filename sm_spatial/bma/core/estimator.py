"""From the posterior over models to estimates in the data's own units."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sm_spatial.bma.core.search import Posterior
from sm_spatial.bma.core.space import ModelSpace
from sm_spatial.linalg.moran import moran_moments
from sm_spatial.tools.records import BaseFit, saveable
from sm_spatial.tools.typing import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Reduced:
    """The model space, and the way back from it to the data.

    Attributes
    ----------
    space : ModelSpace
    columns : ndarray
        For each column of the search, its place in the design.
    means, lengths : ndarray
        What centred and scaled those columns, and the response (last).
    vectors, loadings : list of ndarray
        Each filter's eigenvectors, and their products with the scaled columns.
    """

    space: ModelSpace
    columns: IntArray
    means: FloatArray
    lengths: FloatArray
    vectors: list[FloatArray]
    loadings: list[FloatArray]

    def moments(self, post: Posterior) -> tuple[FloatArray, FloatArray]:
        """The mean and covariance of the intercept and slopes."""
        mean, length = post.filter_probs @ post.slopes, self.lengths[-1]
        units = length / self.lengths[:-1]
        to_params = np.zeros((len(mean) + 1, len(mean)))
        to_params[0] = -self.means[:-1] * units
        to_params[1 + self.columns, np.arange(len(mean))] = units
        params = to_params @ mean
        cov = to_params @ (post.second - np.outer(mean, mean)) @ to_params.T
        params[0] += self.means[-1]
        cov[0, 0] += length**2 * post.error_variance / self.space.nobs
        np.fill_diagonal(cov, np.maximum(cov.diagonal(), 0))
        return params, (cov + cov.T) / 2

    def spatial_part(self, post: Posterior) -> FloatArray:
        """The filters' share of the fitted values."""
        part = np.zeros(len(self.vectors[0]))
        for z, vectors in enumerate(self.vectors):
            coefficients = self.loadings[z] @ np.r_[-post.slopes[z], post.shrinkage[z]]
            part += post.filter_probs[z] * (vectors @ coefficients)
        return part * self.lengths[-1]


@saveable("bma.fit")
@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(BaseFit):
    """The posterior, and how it was found.

    Attributes
    ----------
    moran : ndarray
        Moran's I of the residuals and its z, under each matrix.
    draws, burn : int or None
        Iterations of each chain; None after enumeration.
    draws_unused : bool
        Whether the caller tuned chains that were not run.
    """

    posterior: Posterior
    moran: FloatArray
    draws: int | None = None
    burn: int | None = None
    draws_unused: bool = False


def estimate(
    reduced: Reduced,
    posterior: Posterior,
    y: FloatArray,
    x: FloatArray,
    matrices: list[sparse.csr_array | None],
) -> Fit:
    """Average the models."""
    params, cov = reduced.moments(posterior)
    fitted = params[0] + x @ params[1:] + reduced.spatial_part(posterior)
    moran = np.full((len(matrices), 2), np.nan)
    for z, matrix in enumerate(matrices):
        if matrix is not None:
            moran[z, 0], mean, variance = moran_moments(y - fitted, matrix, False)
            if variance > 1e-14:
                moran[z, 1] = (moran[z, 0] - mean) / np.sqrt(variance)
    return Fit(
        params=params,
        cov=cov,
        fitted=fitted,
        resid=y - fitted,
        posterior=posterior,
        moran=moran,
    )
