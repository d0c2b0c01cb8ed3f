"""The Gaussian likelihood, with the slopes and the scale concentrated out.

The errors y - X beta have the covariance scale V(theta). The Cholesky factor of Z' inv(V) Z, for
Z = [X, y], holds the GLS slopes, log|X' inv(V) X| and the residual sum SS. With m = n under ML,
and m = n - k under REML (Patterson and Thompson 1971), scale = SS / m and

    2 l(theta) = -log|V| - m (log(2 pi SS / m) + 1),

from which REML also takes log|X' inv(V) X|.
"""

from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from sm_spatial.car.core.normal_equations import NormalEquations
from sm_spatial.car.core.precision import PanelPrecision
from sm_spatial.car.core.structures import LatentEffects, PeriodErrors, Structure
from sm_spatial.linalg.dummies import (
    MANY_COLUMNS,
    factor_design,
)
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


def refuse_exact_fit(endog: FloatArray, resid: FloatArray) -> None:
    """Refuse a Gaussian response whose least squares residuals are rounding error."""
    if np.linalg.norm(resid) <= 1e-13 * np.linalg.norm(endog):
        raise ValueError(
            "the regressors fit the response exactly; no error is left to model"
        )


def _invert_upper(triangle: FloatArray) -> Any:
    if len(triangle) < MANY_COLUMNS:
        return np.linalg.inv(triangle)
    return linalg.lapack.dtrtri(triangle)[0]


class Likelihood:
    """A regression under a CAR structure; ``period`` is None for latent effects.

    Cross-products are taken of an orthonormal basis of the design and of the least
    squares residual, so that levels and collinear columns cost no accuracy.
    """

    def __init__(
        self,
        panel: PanelPrecision,
        endog: FloatArray,
        exog: Any,
        unit: IntArray,
        period: IntArray | None,
    ) -> None:
        self.endog = endog
        self.exog = exog
        self.nobs, self.n_slopes = exog.shape
        basis, self._triangle, root = factor_design(exog)
        self._projection = endog @ basis
        if root is not None:
            self._projection = linalg.cho_solve((root, False), self._projection)
        self._inverse = _invert_upper(self._triangle)
        resid = endog - basis @ self._projection
        refuse_exact_fit(endog, resid)
        if sparse.issparse(basis):
            self._inverse = sparse.csr_array(self._inverse)
            data = sparse.csr_array(
                sparse.hstack([basis, sparse.csr_array(resid[:, None])])
            )
            # A formula's dummies may be the regions' own, which gain nothing when sparse.
            if period is None and not sparse.issparse(exog):
                data = data.toarray()
        else:
            data = np.column_stack([basis, resid])
        self._sparse = sparse.issparse(data)
        self.precision = panel.space
        self.ar1 = panel.ar1
        self.structure: Structure = (
            LatentEffects(panel.space, unit, data)
            if period is None
            else PeriodErrors(panel, unit, period, data)
        )
        self.n_theta = panel.n_theta + (1 if self.structure.latent else 0)

    def interpolated(self, first: float, last: float) -> "Likelihood":
        """A twin that reads log|Q| from a series, for rho between two values."""
        twin = copy(self)
        twin.structure = copy(self.structure)
        twin.structure.series = self.precision.interpolant(first, last)
        return twin

    def evaluate(self, thetas: FloatArray) -> Evaluation:
        """Factor the cross-products at one point a row."""
        logdets, grams = self.structure.moments(thetas)
        valid = np.isfinite(logdets)
        identity = np.eye(self.n_slopes + 1)
        grams[~valid] = identity
        factors = None
        if self.n_slopes < MANY_COLUMNS:
            with suppress(np.linalg.LinAlgError):
                factors = np.linalg.cholesky(grams)
        if factors is None:
            factors = grams
            for i, gram in enumerate(grams):
                # In place: the transpose is in LAPACK's order.
                if linalg.lapack.dpotrf(gram.T, overwrite_a=True)[1]:
                    factors[i] = identity
                    valid[i] = False
        return Evaluation(valid, np.where(valid, logdets, 0), factors)

    def degrees_of_freedom(self, reml: bool) -> int:
        """What the residual sum is divided by."""
        return self.nobs - self.n_slopes if reml else self.nobs

    def concentrated(self, thetas: FloatArray, reml: bool) -> FloatArray:
        """The log-likelihood at its maximum over the slopes and the scale."""
        count = self.degrees_of_freedom(reml)
        if self._sparse:
            logdet, residual_sum = self._equations.sums(thetas, reml)
            valid = residual_sum > 0
            residual_sum[~valid] = 1
            # The equations have put it into logdet.
            design_logdet: FloatArray = np.zeros(len(thetas))
        else:
            at = self.evaluate(thetas)
            valid = at.valid
            logdet = at.logdet
            design_logdet = at.design_logdet
            residual_sum = at.residual_sum
        twice = logdet - count * (np.log(2 * np.pi * residual_sum / count) + 1)
        if reml:
            units = 2 * np.log(np.abs(self._triangle.diagonal())).sum()
            twice -= design_logdet + units
        return np.where(valid, twice / 2, -np.inf)

    @cached_property
    def _equations(self) -> NormalEquations:
        return NormalEquations(self.structure, self.n_slopes)

    def estimates(
        self, thetas: FloatArray, reml: bool
    ) -> tuple[FloatArray, FloatArray]:
        """All parameters given each theta, and the slopes' covariance at the first."""
        count = self.degrees_of_freedom(reml)
        if self._sparse:
            shifts, residual_sum, inverse = self._equations.estimates(thetas)
            scale = residual_sum / count
            slopes = (self._projection + shifts) @ self._inverse.T
            cov = scale[0] * (self._inverse @ inverse @ self._inverse.T)
        else:
            at = self.evaluate(thetas)
            scale = at.residual_sum / count
            slopes = self.slopes(at)
            root = np.sqrt(scale[0]) * self.slope_root(at)
            cov = root @ root.T
        return self.join(slopes, thetas, scale), cov

    def slopes(self, at: Evaluation, shocks: FloatArray | float = 0.0) -> FloatArray:
        """The GLS slopes; shocks of variance ``scale`` give draws around them."""
        upper = at.factor[:, :-1, :-1].transpose(0, 2, 1)
        right = (at.factor[:, -1, :-1] + shocks)[..., None]
        if self.n_slopes < MANY_COLUMNS:
            shift = np.linalg.solve(upper, right)
        else:
            pairs = zip(upper, right, strict=True)
            shift = np.array([linalg.solve_triangular(*pair) for pair in pairs])
        return (self._projection + shift[..., 0]) @ self._inverse.T

    def slope_root(self, at: Evaluation) -> FloatArray:
        """R with R R' = inv(X' inv(V) X), at the first point."""
        return self._inverse @ _invert_upper(at.factor[0, :-1, :-1].T)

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
