"""The Gaussian likelihood, with the slopes and the scale concentrated out."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from sm_spatial.car.core.precision import Precision
from sm_spatial.car.core.structures import LatentEffects, PeriodErrors, Structure
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class Evaluation:
    """-log|V| and the Cholesky factor of Z' inv(V) Z, for a batch of points.

    Where V does not exist, ``valid`` is False and the other entries are placeholders.
    """

    valid: BoolArray
    logdet: FloatArray
    factor: FloatArray

    @property
    def residual_sum(self) -> FloatArray:
        """The generalised residual sum of squares."""
        return self.factor[:, -1, -1] ** 2

    @property
    def design_logdet(self) -> FloatArray:
        """log|X' inv(V) X| for the orthonormal design."""
        return 2 * np.log(np.diagonal(self.factor, 0, 1, 2)[:, :-1]).sum(axis=1)


class Likelihood:
    """A regression under a CAR structure; ``period`` is None for latent effects.

    Cross-products are taken of an orthonormal basis of the design and of the least
    squares residual, so that levels and collinear columns cost no accuracy.
    """

    def __init__(
        self,
        precision: Precision,
        endog: FloatArray,
        exog: FloatArray,
        unit: IntArray,
        period: IntArray | None,
    ) -> None:
        self.endog, self.exog = endog, exog
        self.nobs, self.n_slopes = exog.shape
        basis, self._triangle = np.linalg.qr(exog)
        self._inverse = np.linalg.inv(self._triangle)
        self._projection = endog @ basis
        resid = endog - basis @ self._projection
        if np.linalg.norm(resid) <= 1e-13 * np.linalg.norm(endog):
            raise ValueError(
                "the regressors fit the response exactly; no error is left to model"
            )
        data = np.column_stack([basis, resid])
        self.precision = precision
        self.structure: Structure = (
            LatentEffects(precision, unit, data)
            if period is None
            else PeriodErrors(precision, unit, period, data)
        )
        self.n_theta = precision.n_layers + self.structure.latent

    def evaluate(self, thetas: FloatArray) -> Evaluation:
        """Factor the cross-products at one point a row."""
        logdets, grams = self.structure.moments(thetas)
        valid, identity = np.isfinite(logdets), np.eye(self.n_slopes + 1)
        grams[~valid] = identity
        try:
            factors = np.linalg.cholesky(grams)
        except np.linalg.LinAlgError:
            factors = np.empty_like(grams)
            for i, gram in enumerate(grams):
                factor, failed = linalg.lapack.dpotrf(gram, lower=True)
                factors[i] = identity if failed else factor
                valid[i] &= not failed
        return Evaluation(valid, np.where(valid, logdets, 0), factors)

    def degrees_of_freedom(self, reml: bool) -> int:
        """What the residual sum is divided by."""
        return self.nobs - reml * self.n_slopes

    def concentrated(self, thetas: FloatArray, reml: bool) -> FloatArray:
        """The log-likelihood at its maximum over the slopes and the scale."""
        at, count = self.evaluate(thetas), self.degrees_of_freedom(reml)
        twice = at.logdet - count * (np.log(2 * np.pi * at.residual_sum / count) + 1)
        if reml:
            units = 2 * np.log(np.abs(self._triangle.diagonal())).sum()
            twice -= at.design_logdet + units
        return np.where(at.valid, twice / 2, -np.inf)

    def slopes(self, at: Evaluation, shocks: FloatArray | float = 0.0) -> FloatArray:
        """The GLS slopes; shocks of variance ``scale`` give draws around them."""
        upper = at.factor[:, :-1, :-1].transpose(0, 2, 1)
        shift = np.linalg.solve(upper, (at.factor[:, -1, :-1] + shocks)[..., None])
        return (self._projection + shift[..., 0]) @ self._inverse.T

    def slope_root(self, at: Evaluation) -> FloatArray:
        """R with R R' = inv(X' inv(V) X), at the first point."""
        return self._inverse @ np.linalg.inv(at.factor[0, :-1, :-1]).T

    def deviance(
        self, at: Evaluation, slopes: FloatArray, scale: FloatArray
    ) -> FloatArray:
        """Minus twice the log-likelihood, with nothing concentrated out."""
        shift = slopes @ self._triangle.T - self._projection
        excess = np.einsum("bi,bij->bj", shift, at.factor[:, :-1, :-1])
        squares = ((excess - at.factor[:, -1, :-1]) ** 2).sum(axis=1) + at.residual_sum
        return self.nobs * np.log(2 * np.pi * scale) - at.logdet + squares / scale

    def join(
        self, slopes: FloatArray, thetas: FloatArray, scale: FloatArray
    ) -> FloatArray:
        """Rows of parameters as users see them: the ratio g becomes a variance."""
        params = np.column_stack([slopes, thetas, scale])
        if self.structure.latent:
            params[:, -2] *= scale
        return params

    def split(self, params: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Undo :meth:`join`."""
        thetas = params[:, self.n_slopes : -1].copy()
        if self.structure.latent:
            thetas[:, -1] /= params[:, -1]
        return params[:, : self.n_slopes], thetas, params[:, -1]
