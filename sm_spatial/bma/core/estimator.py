"""From the posterior over models to estimates in the data's own units.

The search sees columns that are centred and of length one. Under filter z the parameters
are C_z b, for its slopes b and the matrix C_z of ``to_params``. By the law of total variance,

    mean = sum_z p_z C_z E[b | z],
    cov  = sum_z p_z C_z Var[b | z] C_z' + the covariance of those means over z.

The intercept also has the variance of the errors' level: sigma^2 / N, or in the error forms
sigma^2 / |A 1|^2 with A = I - rho W. That has no finite mean over rho, so ``moments`` takes it
at the mean of rho.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from sm_spatial.bma.core.dependence import ERROR, LAG
from sm_spatial.bma.core.equations import Equation
from sm_spatial.bma.core.search import Posterior
from sm_spatial.bma.core.space import ModelSpace
from sm_spatial.linalg.csr import row_sums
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
        lags = self.space.dependence
        k = len(self.columns)
        size = self.space.gram.shape[1] - 1
        own = np.arange(k)
        units = self.lengths[-1] / self.lengths[:-1]
        change = np.zeros((1 + size, size if lags is None else size + 1))
        change[0, :k] = -self.means[:-1] * units
        change[1 + self.columns, own] = units
        if lags is not None:
            m = lags.matrices[z]
            lag_means = self.means + self.lengths * lags.lag_means[m]
            if lags.kinds[z] == LAG:
                change[0, -1] = -lag_means[-1]
            if size > k:
                units = units / lags.lag_lengths[m]
                change[0, k:-1] = -lag_means[:-1] * units
                change[1 + k + self.columns, k + own] = units / lags.radii[m]
        return change if self.has_intercept else change[1:]

    def level_precision(
        self, z: int, rho: Any, sum_variances: FloatArray | None
    ) -> Any:
        """|A 1|^2 under an error form, and else N; see ``Fit`` for ``sum_variances``."""
        lags = self.space.dependence
        if lags is None or lags.kinds[z] != ERROR or sum_variances is None:
            return self.space.nobs
        m = lags.matrices[z]
        spread = sum_variances[m] * (rho / lags.radii[m]) ** 2
        return self.space.nobs * ((1 - rho * lags.mean_sums[m]) ** 2 + spread)

    def moments(
        self, post: Posterior, sum_variances: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The mean and covariance of the parameters."""
        probs = post.filter_probs
        slopes = post.slopes
        seconds = post.second
        if self.space.dependence is None:
            # All filters have the same columns, so their moments were pooled.
            slopes = (probs @ slopes)[None]
            seconds = seconds[None]
            probs = np.ones(1)
        means = []
        cov = np.zeros(())
        for z, (prob, mean, second) in enumerate(
            zip(probs, slopes, seconds, strict=True)
        ):
            change = self.to_params(z)
            means.append(change @ mean)
            cov = cov + prob * (change @ (second - np.outer(mean, mean)) @ change.T)
        params = probs @ means
        gaps = np.array(means) - params
        cov += gaps.T * probs @ gaps
        if self.has_intercept:
            params[0] += self.means[-1]
            for z, prob in enumerate(post.filter_probs):
                precision = self.level_precision(z, post.slopes[z, -1], sum_variances)
                variance = self.lengths[-1] ** 2 * post.error_variance[z]
                cov[0, 0] += prob * variance / precision
        np.fill_diagonal(cov, np.maximum(cov.diagonal(), 0))
        return params, (cov + cov.T) / 2

    def rho(self, post: Posterior) -> tuple[FloatArray, FloatArray]:
        """The mean and SD of rho given each parametric filter; NaN if it has no mass."""
        lags = self.space.dependence
        assert lags is not None
        unvisited = self.space.has_rho & (post.given_filter[:, 0] == 0)
        mean = np.where(unvisited, np.nan, post.slopes[:, -1])
        sd = np.sqrt(np.maximum(post.second[:, -1, -1] - mean**2, 0))
        return mean / lags.radii[lags.matrices], sd / lags.radii[lags.matrices]

    def equations(self, post: Posterior) -> Iterator[tuple[float, int, Equation]]:
        """The probability, matrix and equation of each parametric filter with mass."""
        lags = self.space.dependence
        k = len(self.columns)
        assert lags is not None
        x_means = self.means[np.argsort(self.columns)]
        for z in map(int, np.flatnonzero(post.filter_probs > 1e-15)):
            m = lags.matrices[z]
            kind = lags.kinds[z]
            rho = post.slopes[z, -1]
            params = self.to_params(z) @ post.slopes[z]
            if not self.has_intercept:
                params = np.r_[0, params]
            slopes = params[1 : 1 + k]
            theta = params[1 + k :] if lags.has_theta[z] else np.zeros(k)
            level = params[0] + self.means[-1]
            level += x_means @ (slopes + theta * lags.radii[m])
            if kind == LAG:
                level += rho * self.means[-1]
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
    sum_variances : ndarray or None
        The variance of each matrix's row sums. Files of 0.2 lack it, and keep their intercept.
    """

    posterior: Posterior
    moran: FloatArray
    draws: int | None = None
    burn: int | None = None
    draws_unused: bool = False
    sum_variances: FloatArray | None = None


def estimate(
    reduced: Reduced,
    posterior: Posterior,
    y: FloatArray,
    x: FloatArray,
    matrices: list[sparse.csr_array | None],
    groups: IntArray | None,
) -> Fit:
    """Average the models. Without an intercept, y and x are net of the absorbed effects."""
    empty = sparse.csr_array((len(y), len(y)))
    filled = [empty if matrix is None else matrix for matrix in matrices]
    sum_variances = np.array([row_sums(matrix).var() for matrix in filled])
    params, cov = reduced.moments(posterior, sum_variances)
    if reduced.space.dependence is not None:
        fitted = y - sum(
            prob * equation.resid(y, x, filled[m], groups)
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
        sum_variances=sum_variances,
    )
