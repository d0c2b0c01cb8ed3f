"""Rows whose linear predictor is an offset, a regression and their cell's effect.

    e = offset + X beta + s u[cell] + t v[cell]

The numerics see beta = base + to_slopes @ shift, where ``base`` is a least squares start and
``basis`` = X @ to_slopes has orthogonal columns. So levels, units and collinear columns cost
no accuracy. Dummies that are kept sparse are only scaled.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from sm_spatial.car.core.families import Family, Gaussian
from sm_spatial.car.core.fields import Field, FieldAt
from sm_spatial.car.core.likelihood import refuse_exact_fit
from sm_spatial.linalg.dummies import as_dense
from sm_spatial.linalg.factor import Pattern, analyze
from sm_spatial.tools.typing import FloatArray, IntArray

# A dispersion is kept this far above zero, in its natural unit.
LEAST_ALPHA = 1e-10
LEAST_NOISE = 1e-8


@dataclass(frozen=True, eq=False)
class Hyper:
    """The parameters other than the slopes: Q, the loadings of u and v, and the dispersion."""

    prior: FieldAt
    s: float
    t: float
    dispersion: float


class FieldModel:
    """The rows, their family and the prior of their effects.

    The last ``n_dummies`` columns of a sparse ``exog`` are dummies of disjoint sets of rows,
    and stay sparse. ``unit`` is a Gaussian response's residual SD, and else 1.
    """

    def __init__(
        self,
        field: Field,
        family: Family,
        exog: Any,
        offset: FloatArray,
        cells: IntArray,
        n_dummies: int = 0,
    ) -> None:
        self.field = field
        self.family = family
        self.exog = exog if n_dummies else as_dense(exog)
        self.user_offset = offset
        self.cells = cells
        self.n_dummies = n_dummies
        self.nobs, self.n_slopes = exog.shape
        self.gaussian = isinstance(family, Gaussian)
        n_dense = self.n_slopes - n_dummies
        regressors = as_dense(exog[:, :n_dense]) if n_dummies else self.exog
        self._orthonormal, self._triangle = np.linalg.qr(regressors)
        self.dummies = exog[:, n_dense:] if n_dummies else None

        target = family.guess() - offset
        self.base = self.least_squares(target)
        self.offset = offset + self.exog @ self.base
        self.unit = 1.0
        if self.gaussian:
            resid = target - self.exog @ self.base
            refuse_exact_fit(target, resid)
            self.unit = float(np.sqrt(np.mean(resid**2)))
        self.least_dispersion = (
            LEAST_NOISE * self.unit**2 if self.gaussian else LEAST_ALPHA
        )

        scale = self.unit * np.sqrt(self.nobs)
        self.dense_basis = scale * self._orthonormal
        self.basis: Any = self.dense_basis
        self.to_slopes = scale * np.linalg.inv(self._triangle)
        if self.dummies is not None:
            parts = [sparse.csr_array(self.dense_basis), self.unit * self.dummies]
            self.basis = sparse.csr_array(sparse.hstack(parts))
            self.to_slopes = linalg.block_diag(
                self.to_slopes, self.unit * np.eye(n_dummies)
            )
        self.log_units = float(np.log(np.abs(self.to_slopes.diagonal())).sum())
        self.by_cell = sparse.csr_array(
            (np.ones(self.nobs), (cells, np.arange(self.nobs))), (field.size, self.nobs)
        )

    def least_squares(self, values: FloatArray) -> FloatArray:
        """The slopes of one or several columns on the design."""
        basis = self._orthonormal
        if self.dummies is None:
            return np.linalg.solve(self._triangle, basis.T @ values)
        # Frisch and Waugh: take the dummies' means out first.
        averages = sparse.diags_array(1 / self.dummies.sum(axis=0)) @ self.dummies.T
        within = basis - self.dummies @ (averages @ basis)
        shift = np.linalg.solve(within.T @ within, within.T @ values)
        levels = averages @ (values - basis @ shift)
        return np.concatenate([np.linalg.solve(self._triangle, shift), levels])

    @cached_property
    def layout(self) -> "Layout":
        """Where the effects and the sparse dummies lie in one matrix."""
        return Layout(self)

    def at_limit(self) -> "FieldModel":
        """The intrinsic model that a proper or Leroux one becomes at rho = 1."""
        field = Field(self.field.cells, self.field.kind, at_limit=True)
        return FieldModel(
            field, self.family, self.exog, self.user_offset, self.cells, self.n_dummies
        )

    @property
    def kinds(self) -> list[str]:
        """What each parameter after the slopes is."""
        field = self.field
        theta = ["rho", *["eta"] * (field.space.n_layers - 1), "rho_time"]
        kinds = theta[: field.n_theta]
        kinds += ["phi", "sigma2"] if field.kind == "bym2" else ["sigma2"]
        if self.family.dispersion_name:
            kinds.append(self.family.dispersion_name)
        return kinds

    def hyper(self, values: FloatArray) -> Hyper:
        """Read the parameters after the slopes."""
        count = self.field.n_theta
        phi = values[count] if self.field.kind == "bym2" else 1.0
        sigma2 = values[-2] if self.family.dispersion_name else values[-1]
        s, t = np.sqrt(sigma2 * np.array([phi, 1 - phi]))
        dispersion = max(values[-1], self.least_dispersion)
        return Hyper(self.field.at(values[:count]), s, t, dispersion)

    def slopes(self, shift: FloatArray) -> FloatArray:
        """The slopes of the design, from those of the basis."""
        return self.base + self.to_slopes @ shift


class Layout:
    """The pattern of z = (u, v, d): the cells' effects, then the dummies' coefficients.

    Attributes
    ----------
    cell_nodes, row_nodes : ndarray
        The places in z of each cell's u and any v; of each row's, and of its dummy.
    has_dummy : ndarray of bool
        A row without one points to the first dummy, with a loading of 0.
    field_places, cell_places, row_places : ndarray
        Among the pattern's values: those of Q, and of each pair of a cell's or row's nodes.
    """

    def __init__(self, model: FieldModel) -> None:
        assert model.dummies is not None
        n_cells = model.field.size
        n_parts = 2 if model.field.kind == "bym2" else 1
        self.first_dummy = n_parts * n_cells
        self.size = self.first_dummy + model.n_dummies
        self.cell_nodes = np.arange(self.first_dummy).reshape(n_parts, n_cells).T
        self.has_dummy = model.dummies.sum(axis=1) > 0
        dummy = (model.dummies @ np.arange(model.n_dummies)).astype(np.int64)
        self.row_nodes = np.column_stack(
            [self.cell_nodes[model.cells], self.first_dummy + dummy]
        )
        own = model.field.pattern
        field = sparse.coo_array(own.matrix_of(np.ones(own.n_values)))
        links = [
            (field.row, field.col),
            _pairs(self.cell_nodes),
            _pairs(self.row_nodes),
        ]
        ends = np.hstack([np.reshape(link, (2, -1)) for link in links])
        shape = self.size, self.size
        structure = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape)
        self.pattern: Pattern = analyze(structure, symmetric=True)
        places = self.pattern.matrix_of(np.arange(self.pattern.n_values, dtype=float))
        self.field_places, self.cell_places, self.row_places = (
            np.reshape(places[i.ravel(), j.ravel()], i.shape).astype(np.int64)
            for i, j in links
        )


def _pairs(nodes: IntArray) -> Any:
    """Both ends of every pair within a row of ``nodes``."""
    return np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
