"""The prior of the effects, for rows that observe them with noise.

A cell's effect is s u + t v: u has the precision Q, and v is independent with variance 1.
Only BYM2 has a t: s^2 = phi sigma2 and t^2 = (1 - phi) sigma2 (Riebler, Sorbye, Simpson and
Rue 2016). There and for intrinsic effects Q is R = c (D - W), scaled in each component
(Freni-Sterrantino, Ventrucci and Rue 2018), and u sums to zero in each. Such a Q is singular, so
one region of each component is pinned: Q + E E' doubles its diagonal entry.

For the prior of phi, with K components and R+ the pseudo-inverse, the squared distance is

    phi (tr R+ - N + K) + K log phi - log|(1 - phi) R + phi I| + log pdet R.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sm_spatial.car.core.precision import MatrixFamily, PanelPrecision
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.typing import FloatArray, IntArray

# Independent effects are an intrinsic field in which every region is an island.
SCALED = ("intrinsic", "bym2", "independent")


@dataclass(frozen=True)
class Components:
    """The parts of a map on which D - W is singular, each with one region to pin.

    ``labels`` is -1 for a region in none of them, such as an island.
    """

    labels: IntArray
    pins: IntArray

    @classmethod
    def of(cls, laplacian: Any, islands: IntArray) -> "Components":
        """Find them. An island's row sum of 1 makes its own component regular."""
        links = sparse.csr_array(laplacian != 0)
        labels = csgraph.connected_components(links, directed=False)[1]
        singular = np.ones(labels.max() + 1, dtype=bool)
        singular[labels[islands]] = False
        pins = np.unique(labels, return_index=True)[1][singular]
        return cls(np.where(singular, np.cumsum(singular) - 1, -1)[labels], pins)

    def in_each(self, n_periods: int) -> "Components":
        """The same components of cells, one for each period."""
        labels = self.labels[:, None]
        periods = np.arange(n_periods)
        return Components(
            np.where(labels < 0, -1, labels * n_periods + periods).ravel(),
            (self.pins[:, None] * n_periods + periods).ravel(),
        )

    def means(self, values: FloatArray) -> FloatArray:
        """Each region's component mean; 0 outside the components."""
        groups = self.labels + 1
        means = np.bincount(groups, values) / np.maximum(np.bincount(groups), 1)
        means[0] = 0
        return means[groups]

    @cached_property
    def sizes(self) -> IntArray:
        """The regions in each."""
        return np.bincount(self.labels + 1)[1:]

    @cached_property
    def indicators(self) -> FloatArray:
        """One column of length 1 for each."""
        size = len(self.labels)
        count = len(self.pins)
        require_memory(
            8.0 * 16 * size * count,
            f"constraining {count:,} separate components of {size:,} regions",
            "link the small components to their nearest regions, or use car_type='leroux'",
        )
        return (self.labels[:, None] == np.arange(count)) / np.sqrt(self.sizes)


class Field:
    """Q as a function of theta: rho, the etas and rho_time, or nothing if ``kind`` is scaled.

    With ``at_limit``, a proper or Leroux field is taken at rho = 1, where it is intrinsic.
    """

    def __init__(
        self, cells: PanelPrecision, kind: str, at_limit: bool = False
    ) -> None:
        self.cells = cells
        self.space = cells.space
        self.kind = kind
        self.size = cells.size
        self.at_limit = at_limit
        self.n_theta = 0 if kind in SCALED else cells.n_theta
        self._family: MatrixFamily = self.space
        if cells.n_periods > 1:
            self._family = MatrixFamily(cells.terms)
        self.pattern = self._family.pattern

    @cached_property
    def scaled(self) -> "ScaledField":
        """The intrinsic field of the first layer."""
        return ScaledField(self)

    def at(self, theta: FloatArray) -> "FieldAt":
        """The prior at one point, or :class:`PivotError`."""
        if self.kind in SCALED:
            return self.scaled.prior
        if not self.at_limit:
            values = self.cells.coefficients(theta) @ self._family.values
            factor = self.space.pattern.factor(self.space.values_at(theta))
            logdet = self.cells.extend(factor.logdet, theta)
            return FieldAt(self, theta, values, float(logdet), None, factor)
        theta = np.r_[1, theta[1:]]
        values = self.cells.coefficients(theta) @ self._family.values
        laplacian = self.space.pattern.matrix_of(self.space.values_at(theta))
        parts = Components.of(laplacian, self.space.islands)
        # Only slopes and effects are found here, for which log|Q| is a constant.
        return FieldAt(self, theta, values, 0.0, parts.in_each(self.cells.n_periods))

    def derivatives(self, theta: FloatArray) -> FloatArray:
        """The values of dQ/dtheta, one row a parameter."""
        return self.cells.derivatives(theta) @ self._family.values


@dataclass(frozen=True, eq=False)
class FieldAt:
    """Q's values and log-determinant, its constraints, and one period's factor if regular."""

    field: Field
    theta: FloatArray
    values: FloatArray
    logdet: float
    components: Components | None
    factor: Any = None

    @cached_property
    def matrix(self) -> Any:
        """Q."""
        return self.field.pattern.matrix_of(self.values)

    @cached_property
    def pinned(self) -> FloatArray:
        """The values of Q + E E', which is positive definite."""
        values = self.values.copy()
        if self.components is not None:
            values[self.field.pattern.diagonal[self.components.pins]] *= 2
        return values

    @cached_property
    def border(self) -> FloatArray:
        """[C, E]: the components' indicators, and the columns that pin them."""
        if self.components is None:
            return np.empty((self.field.size, 0))
        pins = self.components.pins
        indicators = self.components.indicators
        columns = np.zeros_like(indicators)
        diagonal = self.values[self.field.pattern.diagonal[pins]]
        columns[pins, np.arange(len(pins))] = np.sqrt(diagonal)
        return np.hstack([indicators, columns])

    def logdet_gradient(self) -> FloatArray:
        """The derivatives of log|Q|."""
        cells = self.field.cells
        traces = cells.space.derivatives(self.theta) @ self.factor.selected_inverse
        if not cells.ar1:
            return cells.n_periods * traces
        a = self.theta[-1]
        steps = cells.size - cells.space.size
        return np.r_[cells.n_periods * traces, 2 * a * steps / (1 - a**2)]

    def variances(self) -> FloatArray:
        """The variance of each region's u in a period without data."""
        if self.factor is None:
            # At rho = 1 nothing bounds the level of a new period.
            return np.full(self.field.space.size, np.inf)
        return self.factor.inverse_diagonal()


class ScaledField:
    """R = c (D - W), with c such that each component's variances have a geometric mean of 1.

    Attributes
    ----------
    scaling : ndarray
        Each component's c.
    """

    def __init__(self, field: Field) -> None:
        pattern = field.pattern
        laplacian = field.space.terms[0]
        parts = Components.of(laplacian, field.space.islands)
        plain = FieldAt(field, np.empty(0), field.space.values[0], 0.0, parts)
        factor = pattern.factor(plain.pinned)
        # The pseudo-inverse is the pinned inverse, centred on both sides.
        sizes = np.r_[parts.sizes, np.inf][parts.labels]
        row_means = factor.solve(np.ones(field.size)) / sizes
        variances = factor.inverse_diagonal() - 2 * row_means + parts.means(row_means)
        scale = np.exp(parts.means(np.log(variances)))
        self.scaling = scale[parts.pins]
        self._trace = (variances / scale).sum()
        values = pattern.values_of(sparse.diags_array(scale) @ laplacian)
        # By the matrix-tree theorem, the product of R's non-zero eigenvalues.
        logdet = factor.logdet + np.log(scale).sum() + np.log(parts.sizes).sum()
        logdet -= np.log(values[pattern.diagonal[parts.pins]]).sum()
        self.prior = FieldAt(field, np.empty(0), values, float(logdet), parts)

    def distance(self, phi: float) -> float:
        """The root of twice the Kullback-Leibler divergence of BYM2 from phi = 0."""
        prior = self.prior
        pattern = self.prior.field.pattern
        count = len(self.scaling)
        mixed = pattern.logdet((1 - phi) * prior.values + phi * pattern.identity)
        square = phi * (self._trace - pattern.size + count) + count * np.log(phi)
        return float(np.sqrt(max(square - mixed + prior.logdet, 0)))
