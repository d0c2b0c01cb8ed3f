"""Score tests of a dynamic quasi-likelihood fit, in the notation of likelihood.py.

Each sums moments w_i, one vector a unit, whose mean is zero under the model. Let E be minus
the derivative of that sum in b, and G_i unit i's share of the score. Then
u_i = w_i - E inv(A) G_i allows for b being estimated, and

    statistic = (m / n) sum(w_i)' pinv(sum u_i u_i') sum(w_i)

is chi-square on the rank of that matrix. A pattern Y in the shocks' covariance over time is
tested by w_i = v_i'R v_i. With C = I - 11'/T, R is C (Y + Y') C less C diag(c) C, where c
gives it a zero diagonal, so that the variances may differ freely.

These tests are our own; their evidence is in docs/checks.md.
"""

import numpy as np
from scipy import special

from sm_spatial.gmm.core.equations import residuals
from sm_spatial.gmm.core.likelihood import Panel, cross
from sm_spatial.gmm.core.likelihood_cov import inverse, unit_scores
from sm_spatial.tools.typing import FloatArray


class ScoreTests:
    """Each test gives its statistic and p-value, at the root of the adjusted scores."""

    def __init__(self, panel: Panel, params: FloatArray, jacobian: FloatArray) -> None:
        self._panel = panel
        self._params = params
        self._z = panel.treated()[..., 1:]
        self._v = v = residuals(panel.treated(), params)
        q = float(cross(v, v)) / (panel.effects.rank * (panel.n_periods - 1))
        self._influence = unit_scores(self._z, v, q) @ inverse(jacobian).T

    def _test(self, moments: FloatArray, slopes: FloatArray) -> tuple[float, float]:
        """From the w_i as rows, and E."""
        u = moments - self._influence @ slopes.T
        scale = np.linalg.norm(u, axis=0)
        u = u[:, scale > 0] / scale[scale > 0]
        total = moments.sum(axis=0)[scale > 0]
        values, vectors = np.linalg.eigh(u.T @ u)
        kept = values > 1e-10
        along = (total / scale[scale > 0]) @ vectors[:, kept]
        statistic = self._panel.effects.rank / len(u) * (along**2 / values[kept]).sum()
        return float(statistic), float(special.chdtrc(kept.sum(), statistic))

    def _pattern(self, pattern: FloatArray) -> tuple[float, float]:
        centring = np.eye(len(pattern)) - 1 / len(pattern)
        form = centring @ (pattern + pattern.T) @ centring
        c = np.linalg.solve(centring**2, form.diagonal())
        formed = self._v @ (form - (centring * c) @ centring)
        moments = (formed * self._v).sum(axis=1, keepdims=True)
        return self._test(moments, 2 * cross(formed, self._z)[None])

    def serial_correlation(self) -> tuple[float, float]:
        """Whether successive shocks are correlated."""
        return self._pattern(np.eye(self._panel.n_periods, k=1))

    def unequal_cycle(self) -> tuple[float, float]:
        """Whether the shocks move with the common cycle, unit by unit."""
        cycle = residuals(self._panel.within, self._params).mean(axis=0)
        return self._pattern(np.outer(cycle, cycle))

    def exogeneity(self) -> tuple[float, float]:
        """Whether a shock predicts the next period's regressors."""
        leads = self._z[:, 1:, self._panel.terms.count :]
        leads = leads - leads.mean(axis=1, keepdims=True)
        moments = np.einsum("it,itk->ik", self._v[:, :-1], leads)
        return self._test(moments, cross(leads, self._z[:, :-1]))
