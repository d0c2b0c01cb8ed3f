"""The CAR precision Q = D - rho W of layered weights, on one symbolic analysis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from sm_spatial.linalg.factor import PivotError, analyze
from sm_spatial.tools.typing import FloatArray


class MatrixFamily:
    """The linear combinations of some symmetric sparse matrices.

    ``extra`` adds cells on which the selected inverse is wanted.
    """

    def __init__(self, terms: Sequence[Any], extra: Sequence[Any] = ()) -> None:
        self.pattern = analyze(*terms, *extra, symmetric=True)
        self.values = np.array([self.pattern.values_of(term) for term in terms])

    def logdets(self, coefficients: FloatArray) -> FloatArray:
        """One log-determinant a row; -inf where the matrix is not positive definite."""
        result = np.full(len(coefficients), -np.inf)
        logdet, values = self.pattern.logdet, self.values
        for i, row in enumerate(coefficients):
            try:
                result[i] = logdet(row.dot(values))
            except PivotError:
                continue
        return result


class Precision(MatrixFamily):
    """Q as the sum over layers of eta (D - W) + eta (1 - rho) W, with a first eta of 1.

    In these terms nothing cancels as rho nears 1. A point ``theta`` starts with rho,
    followed by the eta of each further layer.
    """

    def __init__(self, layers: Sequence[sparse.csr_array]) -> None:
        self.size, self.n_layers = layers[0].shape[0], len(layers)
        degrees = np.array([layer.sum(axis=1) for layer in layers])
        # An island of the first layer keeps a density, also where every eta is 0.
        degrees[0, degrees[0] == 0] = 1
        self.degrees = degrees
        # The eta at which each further layer weighs as much as the first.
        self.eta_units = degrees[0].sum() / degrees[1:].sum(axis=1)
        self.terms = [
            sparse.csr_array(term)
            for layer, degree in zip(layers, degrees, strict=True)
            for term in (sparse.diags_array(degree) - layer, layer)
        ]
        super().__init__(self.terms)

    def coefficients(self, theta: FloatArray) -> FloatArray:
        """The multiples of ``terms``, for one point or for one point a row."""
        result = np.ones((*theta.shape[:-1], 2 * self.n_layers))
        result[..., 2::2] = theta[..., 1 : self.n_layers]
        result[..., 1::2] = result[..., ::2] * (1 - theta[..., :1])
        return result

    def values_at(self, theta: FloatArray) -> FloatArray:
        """The values of Q on the pattern."""
        return self.coefficients(theta) @ self.values

    def information(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """tr(inv(Q) Q_i) and tr(inv(Q) Q_i inv(Q) Q_j), for Q's derivatives Q_i."""
        # Q is linear in each parameter, so a difference is its derivative.
        here = self.values_at(theta)
        slopes = self.values_at(theta + np.eye(len(theta))) - here

        def traces(values: FloatArray) -> FloatArray:
            return slopes @ self.pattern.factor(values).selected_inverse

        steps = 1e-5 * np.r_[1 - theta[0], theta[1:] + self.eta_units / 100]
        second = [
            (traces(here - step * slope) - traces(here + step * slope)) / (2 * step)
            for step, slope in zip(steps, slopes, strict=True)
        ]
        return traces(here), (np.array(second) + np.array(second).T) / 2
