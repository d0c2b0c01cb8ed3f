"""From the posterior over models to estimates in the data's own units."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sm_spatial.bma.core.dependence import LAG
from sm_spatial.bma.core.equations import Equation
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
    has_intercept : bool
        False where absorbed effects take its place.
    """

    space: ModelSpace
    columns: IntArray
    means: FloatArray
    lengths: FloatArray
    vectors: list[FloatArray]
    loadings: list[FloatArray]
    has_intercept: bool

    def to_params(self, z: int) -> FloatArray:
        """From filter z's slopes, and rho if it is parametric, to the parameters.

        The intercept also gains the response's mean.
        """
        lags, k = self.space.dependence, len(self.columns)
        size, own = self.space.gram.shape[1] - 1, np.arange(k)
        units = self.lengths[-1] / self.lengths[:-1]
        change = np.zeros((1 + size, size + (lags is not None)))
        change[0, :k], change[1 + self.columns, own] = -self.means[:-1] * units, units
        if lags is not None:
            m = lags.matrices[z]
            lag_means = self.means + self.lengths * lags.lag_means[m]
            change[0, -1] = -lag_means[-1] * (lags.kinds[z] == LAG)
            if size > k:
                units = units / lags.lag_lengths[m]
                change[0, k:-1] = -lag_means[:-1] * units
                change[1 + k + self.columns, k + own] = units / lags.radii[m]
        return change[0 if self.has_intercept else 1 :]

    def moments(self, post: Posterior) -> tuple[FloatArray, FloatArray]:
        """The mean and covariance of the parameters."""
        groups = [(1.0, post.filter_probs @ post.slopes, post.second)]
        if self.space.dependence is not None:
            groups = list(zip(post.filter_probs, post.slopes, post.second, strict=True))
        means, cov = [], np.zeros(())
        for z, (prob, mean, second) in enumerate(groups):
            change = self.to_params(z)
            means.append(change @ mean)
            cov = cov + prob * (change @ (second - np.outer(mean, mean)) @ change.T)
        probs = np.array([group[0] for group in groups])
        params = probs @ means
        gaps = np.array(means) - params
        cov += gaps.T * probs @ gaps
        if self.has_intercept:
            params[0] += self.means[-1]
            cov[0, 0] += self.lengths[-1] ** 2 * post.error_variance / self.space.nobs
        np.fill_diagonal(cov, np.maximum(cov.diagonal(), 0))
        return params, (cov + cov.T) / 2

    def rho(self, post: Posterior) -> tuple[FloatArray, FloatArray]:
        """The mean and SD of rho given each parametric filter; NaN if it has no mass."""
        lags = self.space.dependence
        assert lags is not None
        mean = np.where(
            self.space.has_rho & (post.given_filter[:, 0] == 0),
            np.nan,
            post.slopes[:, -1],
        )
        sd = np.sqrt(np.maximum(post.second[:, -1, -1] - mean**2, 0))
        return mean / lags.radii[lags.matrices], sd / lags.radii[lags.matrices]

    def equations(self, post: Posterior) -> Iterator[tuple[float, int, Equation]]:
        """The probability, matrix and equation of each parametric filter with mass."""
        lags, k = self.space.dependence, len(self.columns)
        assert lags is not None
        x_means = self.means[np.argsort(self.columns)]
        for z in map(int, np.flatnonzero(post.filter_probs > 1e-15)):
            m, kind, rho = lags.matrices[z], lags.kinds[z], post.slopes[z, -1]
            params = self.to_params(z) @ post.slopes[z]
            slopes, theta = params[1 : 1 + k], np.r_[params[1 + k :], np.zeros(k)][:k]
            level = params[0] + self.means[-1] * (1 + rho * (kind == LAG))
            level += x_means @ (slopes + theta * lags.radii[m])
            equation = Equation(
                kind, rho / lags.radii[m], slopes, theta, level, x_means, self.means[-1]
            )
            yield post.filter_probs[z], m, equation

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
    """Average the models. Without an intercept, y and x are net of the absorbed effects."""
    params, cov = reduced.moments(posterior)
    if reduced.space.dependence is not None:
        empty = sparse.csr_array((len(y), len(y)))
        fitted = y - sum(
            prob * equation.resid(y, x, empty if matrices[m] is None else matrices[m])
            for prob, m, equation in reduced.equations(posterior)
        )
    elif reduced.has_intercept:
        fitted = params[0] + x @ params[1:] + reduced.spatial_part(posterior)
    else:
        fitted = x @ params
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
