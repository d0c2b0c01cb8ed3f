"""The normal distribution of slopes and effects, given a precision w for each row.

BYM2's independent part v is eliminated cell by cell, which leaves one sparse matrix H for
u. The slopes, the constraints and the columns that undo the pins form its border F, with
the Schur complement S. No jitter is needed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sm_spatial.car.core.effects import nearest_cells
from sm_spatial.car.core.families import Family, Gaussian
from sm_spatial.car.core.fields import Field, FieldAt
from sm_spatial.car.core.likelihood import refuse_exact_fit
from sm_spatial.tools.typing import FloatArray, IntArray

# A dispersion is kept this far above zero, in its natural unit.
LEAST_ALPHA, LEAST_NOISE = 1e-10, 1e-8


@dataclass(frozen=True, eq=False)
class Hyper:
    """The parameters other than the slopes: Q, the loadings of u and v, and the dispersion."""

    prior: FieldAt
    s: float
    t: float
    dispersion: float


class FieldModel:
    """Rows whose linear predictor is an offset, a regression and their cell's effect.

    The numerics see an orthogonal ``basis`` of the design, and slopes that count from a
    least squares start. So levels, units and collinear columns cost no accuracy.
    """

    def __init__(
        self,
        field: Field,
        family: Family,
        exog: FloatArray,
        offset: FloatArray,
        cells: IntArray,
    ) -> None:
        self.field, self.family, self.exog, self.cells = field, family, exog, cells
        self.nobs, self.n_slopes = exog.shape
        self.gaussian, self.user_offset = isinstance(family, Gaussian), offset
        basis, triangle = np.linalg.qr(exog)
        target = family.guess() - offset
        projection = target @ basis
        self.unit = 1.0
        if self.gaussian:
            refuse_exact_fit(target, resid := target - basis @ projection)
            self.unit = float(np.sqrt(np.mean(resid**2)))
        scale = self.unit * np.sqrt(self.nobs)
        self.basis, self.to_slopes = scale * basis, scale * np.linalg.inv(triangle)
        self.base = self.to_slopes @ projection / scale
        self.offset = offset + exog @ self.base
        self.log_units = float(np.log(np.abs(self.to_slopes.diagonal())).sum())
        self.by_cell = sparse.csr_array(
            (np.ones(self.nobs), (cells, np.arange(self.nobs))), (field.size, self.nobs)
        )
        self.least_dispersion = (
            LEAST_NOISE * self.unit**2 if self.gaussian else LEAST_ALPHA
        )

    @property
    def kinds(self) -> list[str]:
        """What each parameter after the slopes is."""
        field, dispersion = self.field, self.family.dispersion_name
        theta = ["rho", *["eta"] * (field.space.n_layers - 1), "rho_time"]
        own = ["phi"] * (field.kind == "bym2") + ["sigma2"]
        return theta[: field.n_theta] + own + ([dispersion] if dispersion else [])

    def hyper(self, values: FloatArray) -> Hyper:
        """Read the parameters after the slopes."""
        count = self.field.n_theta
        phi = values[count] if self.field.kind == "bym2" else 1.0
        sigma2 = values[-1 - bool(self.family.dispersion_name)]
        s, t = np.sqrt(sigma2 * np.array([phi, 1 - phi]))
        dispersion = max(values[-1], self.least_dispersion)
        return Hyper(self.field.at(values[:count]), s, t, dispersion)

    def slopes(self, shift: FloatArray) -> FloatArray:
        """The slopes of the design, from those of the basis."""
        return self.base + self.to_slopes @ shift


@dataclass(frozen=True)
class Solution:
    """u, v and the free slopes, with the cells' effects and the rows' x = e - offset."""

    u: FloatArray
    v: FloatArray
    shift: FloatArray
    effect: FloatArray
    x: FloatArray


class System:
    """The factored system. ``basis`` has no columns when the slopes are held.

    ``penalty`` is the precision of a normal prior on the slopes.
    """

    def __init__(
        self,
        model: FieldModel,
        hyper: Hyper,
        w: FloatArray,
        basis: FloatArray,
        penalty: FloatArray | float = 0.0,
    ) -> None:
        self.model, self.hyper, self.w, self.basis = model, hyper, w, basis
        prior, pattern, s, t = hyper.prior, model.field.pattern, hyper.s, hyper.t
        self.k = k = basis.shape[1]
        self._weight = self.totals(w)
        self._kept = 1 / (1 + t**2 * self._weight)
        values = prior.pinned.copy()
        values[pattern.diagonal] += s**2 * self._weight * self._kept
        self.factor = pattern.factor(values)
        weighted = w[:, None] * basis
        self._crossed = model.by_cell @ weighted if k else np.empty((pattern.size, 0))
        self._shrunk = self._crossed * self._kept[:, None]
        self._border = np.hstack([s * self._shrunk, prior.border])
        width = self._border.shape[1]
        self._solved = self.factor.solve(self._border) if width else self._border
        schur = -self._border.T @ self._solved
        schur[:k, :k] += basis.T @ weighted + penalty
        if t:
            schur[:k, :k] -= t**2 * self._crossed.T @ self._shrunk
        pins = np.arange((width + k) // 2, width)
        schur[pins, pins] += 1
        self._inverse = np.linalg.inv(schur)
        self.logdet = self.factor.logdet + float(np.linalg.slogdet(schur)[1])
        if t:
            self.logdet -= np.log(self._kept).sum()

    def totals(self, values: FloatArray) -> FloatArray:
        """Sum rows by cell."""
        return np.asarray(
            np.bincount(self.model.cells, values, self.model.field.size), float
        )

    @property
    def slope_cov(self) -> FloatArray:
        """The covariance of the basis's slopes."""
        block = self._inverse[: self.k, : self.k]
        return (block + block.T) / 2

    def solve(self, h: FloatArray, pull: FloatArray | float = 0.0) -> Solution:
        """The mean when each row adds h x to the log density, and the slopes ``pull``."""
        s, t, k, total = self.hyper.s, self.hyper.t, self.k, self.totals(h)
        u = self.factor.solve(s * total * self._kept)
        right = -u @ self._border
        right[:k] += h @ self.basis + pull - t**2 * (total @ self._shrunk)
        border = self._inverse @ right
        u -= self._solved @ border
        shift = border[:k]
        v = t * self._kept * (total - self._crossed @ shift - s * self._weight * u)
        effect = s * u + t * v
        return Solution(
            u, v, shift, effect, self.basis @ shift + effect[self.model.cells]
        )

    @cached_property
    def _cell_parts(self) -> tuple[FloatArray, FloatArray]:
        """Each effect's variance under H alone, and its loadings on the border."""
        through, t = self.hyper.s * self._kept, self.hyper.t
        loadings = through[:, None] * self._solved
        loadings[:, : self.k] += t**2 * self._shrunk
        variance = through**2 * self.factor.inverse_diagonal() + t**2 * self._kept
        return variance, loadings

    def _through_border(self, loadings: FloatArray, basis: FloatArray) -> FloatArray:
        loadings[:, : self.k] -= basis
        return np.einsum("ij,ij->i", loadings @ self._inverse, loadings)

    def row_variances(self) -> FloatArray:
        """The variance of each row's linear predictor."""
        (variance, loadings), cells = self._cell_parts, self.model.cells
        return variance[cells] + self._through_border(
            loadings.take(cells, 0), self.basis
        )

    def moments(
        self,
        slopes: FloatArray,
        effect: FloatArray,
        design: FloatArray,
        cells: IntArray,
    ) -> tuple[FloatArray, FloatArray]:
        """``Moments`` around a mean; the cells are coded as for ``nearest_cells``."""
        prior, (variance, loadings) = self.hyper.prior, self._cell_parts
        near, decay = nearest_cells(prior.field.cells, prior.theta, cells)
        total = decay**2 * variance[near] + self._through_border(
            decay[:, None] * loadings[near], design @ self.model.to_slopes
        )
        if (outside := cells < 0).any():
            fresh = prior.variances()[near[outside] // prior.field.cells.n_periods]
            total[outside] += (1 - decay[outside] ** 2) * self.hyper.s**2 * fresh
        return design @ slopes + decay * effect[near], np.maximum(total, 0)

    def trace(self, values: FloatArray, matrix: sparse.csr_array) -> float:
        """tr(Var(u) M), for M as its values on the pattern and as a matrix."""
        inner = self._solved.T @ (matrix @ self._solved)
        return self.factor.trace(values) + float((self._inverse * inner).sum())

    def weighted_covariances(self) -> tuple[float, float]:
        """The sums over rows of w Cov(e, u) and of w Cov(e, v), each in its own cell."""
        s, t, k, weight = self.hyper.s, self.hyper.t, self.k, self._weight
        loadings = weight[:, None] * self._cell_parts[1]
        loadings[:, :k] -= self._crossed
        loadings = loadings @ self._inverse
        kept = weight * self._kept
        with_u = s * kept * self.factor.inverse_diagonal()
        with_u += np.einsum("ij,ij->i", loadings, self._solved)
        with_v = kept.sum() - s * kept @ with_u + (loadings[:, :k] * self._shrunk).sum()
        return float(with_u.sum()), float(t * with_v)
