"""Generalised least squares for a sparse design, by one sparse factorisation a point.

Z = [X, r] holds the design and the response. The covariance structure adds unknowns a,
which are the missing cells' errors or the latent effects. On (a, Z) it gives a sparse
symmetric matrix M whose Schur complement after a is Z' inv(V) Z:

    errors:  M = [E, Z]' Q [E, Z],
    latent:  M = [[Q + g C, c (C - Q) m], [c m'(C - Q), Zw'Zw + m'(c^2 Q + C / (1 + g)^2) m]].

E holds the missing cells' dummies. C holds the regions' counts, m their means of Z, and Zw what
is left of Z. There c = sqrt(g) / (1 + g): the effects count from a share g / (1 + g) of the
means, so that no digits cancel as rho nears 1, whatever the variance ratio g.

Split off r's row as (b, d), and let K be the rest. Then the slopes end inv(K) b, the
residual sum is d - b' inv(K) b, and

    -log|V| = log|Q| - log|M_aa|,      log|X' inv(V) X| = log|K| - log|M_aa|.

These are the mixed-model equations of Henderson (1975), with the slopes left sparse.
"""

import numpy as np

from sm_spatial.car.core.precision import MatrixFamily
from sm_spatial.car.core.structures import Structure
from sm_spatial.linalg.factor import Factor, PivotError
from sm_spatial.tools.typing import FloatArray


class NormalEquations:
    """K and (b, d) as functions of theta."""

    def __init__(self, structure: Structure, n_slopes: int) -> None:
        self._structure = structure
        terms = structure.joint_terms()
        size = terms[0].shape[0] - 1
        self._first = first = size - n_slopes
        self._last_rows = np.vstack([term[[size]].toarray() for term in terms])
        self._whole = MatrixFamily([term[:size][:, :size] for term in terms])
        self._unknowns = None
        if first:
            self._unknowns = MatrixFamily([term[:first][:, :first] for term in terms])

    def _solve(self, theta: FloatArray) -> tuple[Factor, FloatArray, float]:
        """The factor of K, the slopes and the residual sum."""
        coefficients = self._structure.joint_coefficients(theta)
        factor = self._whole.pattern.factor(coefficients @ self._whole.values)
        b, (d,) = np.split(coefficients @ self._last_rows, [-1])
        solution = factor.solve(b)
        return factor, solution[self._first :], d - b @ solution

    def sums(self, thetas: FloatArray, reml: bool) -> tuple[FloatArray, FloatArray]:
        """-log|V|, under REML less log|X' inv(V) X|, and the residual sum at each point.

        The sum is 0 where V does not exist.
        """
        logdets = self._structure.logdets(thetas)
        residual_sums = np.zeros(len(thetas))
        for i in np.flatnonzero(np.isfinite(logdets)):
            try:
                factor, _, residual_sum = self._solve(thetas[i])
                logdets[i] -= factor.logdet if reml else self._own_logdet(thetas[i])
            except PivotError:
                continue
            residual_sums[i] = residual_sum
        return logdets, residual_sums

    def _own_logdet(self, theta: FloatArray) -> float:
        """log|M_aa|."""
        if self._unknowns is None:
            return 0.0
        coefficients = self._structure.joint_coefficients(theta)
        return self._unknowns.pattern.logdet(coefficients @ self._unknowns.values)

    def estimates(
        self, thetas: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The slopes and the residual sum at each point; inv(X' inv(V) X) at the first."""
        slopes, residual_sums = zip(*(self._solve(t)[1:] for t in thetas), strict=True)
        factor = self._solve(thetas[0])[0]
        n_slopes = len(slopes[0])
        columns = np.eye(self._first + n_slopes, n_slopes, -self._first)
        inverse = factor.solve(columns)[self._first :].copy()
        return np.array(slopes), np.array(residual_sums), inverse
