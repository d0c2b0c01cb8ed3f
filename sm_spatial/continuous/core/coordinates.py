"""The optimiser's unconstrained coordinates.

Covariance matrices are Cholesky factors with a free sign on the diagonal, and error
variances are standard deviations, so that a singular optimum is an ordinary point.
This is the Cholesky parametrisation of Pinheiro and Bates (1996). Every other entry of the
system is linear in the coordinates x.
"""

import numpy as np

from sm_spatial.continuous.core.parameters import Standardizer
from sm_spatial.continuous.core.system import InadmissibleError, System
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray


def singular_cells(cov: FloatArray) -> BoolArray:
    """The cells of a standardised covariance matrix that belong to its singular part."""
    vanished = cov.diagonal() < 1e-11
    sd = np.sqrt(np.where(vanished, np.inf, cov.diagonal()))
    correlation = cov / np.outer(sd, sd) + np.diag(vanished)
    sizes, vectors = np.linalg.eigh(correlation)
    tied = (np.abs(vectors[:, sizes < 1e-7]) > 1e-3).any(axis=1)
    return np.outer(tied, tied) | vanished | vanished[:, None]


class CovarianceBlock:
    """A covariance matrix with some cells fixed, as L L'.

    A fixed cell of the matrix determines the same cell of L, given the earlier ones.

    Parameters
    ----------
    cells : ndarray
        The matrix's places in the system's vector.
    values : ndarray
        That vector, with the fixed values.
    coordinate : ndarray
        For each place, its coordinate, or -1 if it is fixed.
    """

    def __init__(
        self, cells: IntArray, values: FloatArray, coordinate: IntArray
    ) -> None:
        diagonal = cells.diagonal()
        is_free = coordinate[diagonal] >= 0
        # Fixed variances come first, where nothing else can use them up.
        order = np.argsort(is_free, kind="stable")
        order = order[(is_free | (values[diagonal] != 0))[order]]
        self.cells = cells[np.ix_(order, order)]
        self._target = values[self.cells]
        rows, columns = np.tril_indices(len(order))
        found = coordinate[self.cells[rows, columns]]
        free = found >= 0
        self._free = (rows[free], columns[free])
        self.coordinates = found[free]
        self._fixed = list(zip(rows[~free], columns[~free], strict=True))

    def factor(self, x: FloatArray) -> FloatArray:
        """L at the coordinates."""
        root = np.zeros(self.cells.shape)
        root[self._free] = x[self.coordinates]
        for i, j in self._fixed:
            rest = self._target[i, j] - root[i, :j] @ root[j, :j]
            if i == j and rest >= 0:
                root[i, i] = np.sqrt(rest)
            elif i != j and root[j, j] != 0:
                root[i, j] = rest / root[j, j]
            elif abs(rest) > 1e-12 * abs(self._target[i, j]):
                raise InadmissibleError("the fixed cells form no covariance matrix")
        return root

    def pull_back(self, root: FloatArray, by_cov: FloatArray) -> FloatArray:
        """Turn a derivative by the matrix into one by the block's coordinates."""
        by_root = (by_cov + by_cov.T) @ root
        for i, j in reversed(self._fixed):
            if root[j, j] != 0:
                by_rest = by_root[i, j] / (root[j, j] * (2 if i == j else 1))
                by_root[i, :j] -= by_rest * root[j, :j]
                by_root[j, :j] -= by_rest * root[i, :j]
                if i != j:
                    by_root[j, j] -= by_rest * root[i, j]
        return by_root[self._free]

    def encode(self, values: FloatArray) -> FloatArray:
        """Coordinates near a given matrix, but off the edge, where gradients vanish."""
        cov = values[self.cells]
        sd = np.sqrt(np.maximum(cov.diagonal(), 1e-8))
        sizes, vectors = np.linalg.eigh(cov / np.outer(sd, sd))
        correlation = (vectors * np.maximum(sizes, 1e-4)) @ vectors.T
        return (sd[:, None] * np.linalg.cholesky(correlation))[self._free]


class Coordinates:
    """The map from one coordinate for each free parameter to the standardised system.

    Parameters
    ----------
    standardizer : Standardizer
    fixed : ndarray
        The fixed parameters' values in the data's units, and NaN for the free ones.
    """

    def __init__(self, standardizer: Standardizer, fixed: FloatArray) -> None:
        form = self.form = standardizer.form
        self.standardizer = standardizer
        self.is_free = np.isnan(fixed)
        self._places = places = form.places[self.is_free]
        base = standardizer.system(np.nan_to_num(fixed)).values
        coordinate = np.full(len(base), -1)
        index = np.arange(len(places))
        coordinate[places] = coordinate[form.mirrors[self.is_free]] = index

        cells = form.cells
        n = form.n
        first = 0 if form.initial == "free" else n
        matrices = [cells.diffusion[:n, :n], cells.initial_cov[first:, first:]]
        matrices += [cells.error_var[j : j + 1, None] for j in form.noisy]
        blocks = [CovarianceBlock(m.astype(int), base, coordinate) for m in matrices]
        self.blocks = [block for block in blocks if block.cells.size]

        # A fixed intercept moves, once centred, with the free slopes of its equation.
        self._linear = standardizer.shift[:, places]
        self._linear[places] = 0
        base[places] = 0
        self._linear[places, index] = 1
        self._linear[-1] *= standardizer.scaling.rho_scale
        self._base = base

    def rho(self, x: FloatArray) -> float:
        """The system's rho."""
        return float(self._base[-1] + self._linear[-1] @ x)

    def decode(self, x: FloatArray) -> tuple[System, list[FloatArray]]:
        """The system, and the factors that :meth:`pull_back` needs."""
        values = self._base + self._linear @ x
        roots = [block.factor(x) for block in self.blocks]
        for block, root in zip(self.blocks, roots, strict=True):
            values[block.cells] = root @ root.T
        return System(self.form.shape, values), roots

    def pull_back(self, roots: list[FloatArray], slopes: FloatArray) -> FloatArray:
        """Turn a derivative by the system's vector into one by the coordinates."""
        result = slopes @ self._linear
        for block, root in zip(self.blocks, roots, strict=True):
            result[block.coordinates] = block.pull_back(root, slopes[block.cells])
        return result

    def encode(self, system: System) -> FloatArray:
        """Coordinates near a system."""
        x = system.values[self._places]
        x = x / self._linear[self._places, np.arange(len(x))]
        for block in self.blocks:
            x[block.coordinates] = block.encode(system.values)
        return x

    def jacobian(self, x: FloatArray) -> FloatArray:
        """Derivatives of the rescaled, uncentred parameters by the coordinates."""
        roots = self.decode(x)[1]
        shift = self.standardizer.shift
        rows = (np.eye(len(shift)) - shift)[self.form.places]
        jacobian = np.array([self.pull_back(roots, row) for row in rows])
        return jacobian * self.is_free[:, None]

    def on_boundary(self, x: FloatArray) -> BoolArray:
        """Which free parameters belong to the singular part of a covariance matrix."""
        values = self.decode(x)[0].values
        flagged = np.zeros(len(values), dtype=bool)
        for block in self.blocks:
            flagged[block.cells] = singular_cells(values[block.cells])
        return flagged[self.form.places] & self.is_free
