"""The covariance of the quasi-likelihood estimates, in the notation of likelihood.py.

The scores of rho and r hold quadratic forms in the shocks, with the matrices
K_rho = J B W inv(I - rho W) inv(B) J and K_r = J M inv(B) J, whose diagonal is k.

The classical covariance is the inverse of the information of (b, r, sigma2), as in Lee and
Yu (2010). In it W y gives way to its expected part, and for two spatial parameters 1 and 2:

    N = Z'Z / sigma2,   plus T0 tr(K_1 K_2 + K_1'K_2) in the cell (1, 2),
    N[1, sigma2] = T0 tr(K_1) / sigma2,     N[sigma2, sigma2] = T0 m / (2 sigma2^2).

T0 counts the periods that the variance was estimated on. Any other covariance is
inv(A) O inv(A)', where O is the score's variance. With z = Z - v v'Z / v'v, unit i's share
of the score is G_i = sum_t z_it v_it / q, and the products across units are
x_it = v_it ((K v_t)_i - k_i v_it) / q, or x*_it with K'.

    dynamic, classical    O = H + D                                         (Yang 2018)
    dynamic, robust       O = H + D + sum (v_it^2 / mean(v^2) - 1) z_it z_it' / q, and in
                          rho's cell (n/m)^2 T/(T-1) sum x x* - (T-1) (S[l^2 s^2] - k'k)
    static, robust        O = sum G_i G_i', and in the cell (1, 2) sum_i (sum_t x_1)(sum_t x*_2)

The robust forms are our own; their evidence is in docs/studies/likelihood.md.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from sm_spatial.gmm.core.equations import residuals
from sm_spatial.gmm.core.likelihood import (
    Evaluation,
    Panel,
    cross,
    least_squares_curvature,
)
from sm_spatial.gmm.core.traces import ScoreForm, TimeEffects
from sm_spatial.linalg.resolvent import Resolvent
from sm_spatial.tools.typing import FloatArray


@dataclass(frozen=True)
class DenseForm:
    """A K that is held in full, with the methods of :class:`ScoreForm`."""

    matrix: FloatArray

    def times(self, values: FloatArray, transpose: bool = False) -> FloatArray:
        """K, or its transpose, times (units, columns)."""
        return (self.matrix.T if transpose else self.matrix) @ values

    def diagonal(self) -> FloatArray:
        """The vector k."""
        return self.matrix.diagonal()


def dense_forms(
    panel: Panel, effects: TimeEffects, params: FloatArray, r: float
) -> dict[int, DenseForm]:
    """K_rho and K_r, as far as the model has them, by their places in (b, r)."""
    spectrum = panel.spectrum
    errors = panel.error_spectrum
    terms = panel.terms
    # inv(B) J, to which both are applied.
    right = effects.remove(np.eye(spectrum.size))
    if errors is not None:
        right = Resolvent(errors, r).solve(right)
    forms = {}
    if terms.spatial:
        lagged = spectrum.product_form @ Resolvent(spectrum, params[terms.lags]).solve(
            right
        )
        if errors is not None:
            lagged -= r * (errors.product_form @ lagged)
        forms[terms.lags] = DenseForm(effects.remove(lagged))
    if errors is not None:
        forms[len(params)] = DenseForm(effects.remove(errors.product_form @ right))
    return forms


def information(
    panel: Panel,
    effects: TimeEffects,
    params: FloatArray,
    r: float,
    sigma2: float,
    n_periods: int,
    uncorrected: bool,
) -> FloatArray:
    """N, with T0 = ``n_periods``."""
    forms = dense_forms(panel, effects, params, r)
    z = panel.treated(r)[..., 1:].copy()
    if panel.terms.spatial:
        lag = panel.terms.lags
        if uncorrected:
            z[..., lag] = 0
            z[..., lag] = forms[lag].times(z @ params)
        else:
            z[..., lag] -= forms[lag].times(residuals(panel.treated(r), params))
    count = len(params)
    size = count + 1 if panel.error_spectrum is None else count + 2
    matrix = np.zeros((size, size))
    matrix[:count, :count] = cross(z, z) / sigma2
    for (i, first), (j, second) in product(forms.items(), repeat=2):
        traces = np.einsum("ij,ji", first.matrix, second.matrix)
        matrix[i, j] += n_periods * (traces + np.vdot(first.matrix, second.matrix))
    for i, form in forms.items():
        matrix[i, -1] = matrix[-1, i] = n_periods * form.matrix.trace() / sigma2
    matrix[-1, -1] = n_periods * effects.rank / (2 * sigma2**2)
    return matrix


def inverse(matrix: FloatArray) -> FloatArray:
    """The inverse of a matrix whose rows and columns differ much in scale."""
    scale = np.sqrt(np.abs(np.outer(matrix.diagonal(), matrix.diagonal())))
    return np.linalg.inv(matrix / scale) / scale


def _off_residuals(z: FloatArray, v: FloatArray) -> FloatArray:
    """The regressors less their projection on v."""
    return z - v[..., None] * (cross(v, z) / cross(v, v))


def unit_scores(z: FloatArray, v: FloatArray, q: float) -> FloatArray:
    """(units, parameters): the shares G_i."""
    return np.einsum("itk,it->ik", _off_residuals(z, v), v) / q


def _products_across(
    form: ScoreForm | DenseForm, k: FloatArray, v: FloatArray, q: float
) -> list[FloatArray]:
    """The arrays x and x*."""
    own = k[:, None] * v
    return [v * (form.times(v, transpose) - own) / q for transpose in (False, True)]


def _static_variance(
    z: FloatArray,
    v: FloatArray,
    q: float,
    forms: dict[int, ScoreForm] | dict[int, DenseForm],
) -> FloatArray:
    shares = unit_scores(z, v, q)
    variance = shares.T @ shares
    sums = {
        place: [x.sum(axis=1) for x in _products_across(form, form.diagonal(), v, q)]
        for place, form in forms.items()
    }
    for i, j in product(sums, repeat=2):
        variance[i, j] += (sums[i][0] @ sums[j][1] + sums[j][0] @ sums[i][1]) / 2
    return variance


def _dynamic_variance(
    z: FloatArray, point: Evaluation, forms: dict[int, ScoreForm], rank: int
) -> FloatArray:
    v, q = point.v, point.q
    n_units, n_periods = v.shape
    z = _off_residuals(z, v)
    excess = v**2 / (v**2).mean() - 1
    variance = point.hessian + point.bias_variance + cross(z * excess[..., None], z) / q
    for place, form in forms.items():
        k = form.diagonal()
        x, x_star = _products_across(form, k, v, q)
        observed = (
            (n_units / rank) ** 2 * n_periods / (n_periods - 1) * np.vdot(x, x_star)
        )
        expected = (n_periods - 1) * (point.lag_curvature - k @ k)
        variance[place, place] += observed - expected
    return variance


def _sandwich(jacobian: FloatArray, variance: FloatArray) -> FloatArray:
    bread = inverse(jacobian)
    cov = bread @ variance @ bread.T
    return (cov + cov.T) / 2


def adjusted_cov(point: Evaluation) -> FloatArray:
    """The classical covariance of the root of the adjusted scores."""
    return _sandwich(point.jacobian, point.hessian + point.bias_variance)


def robust_cov(panel: Panel, effects: TimeEffects, point: Evaluation) -> FloatArray:
    """The robust covariance under iid errors."""
    terms = panel.terms
    z = panel.treated()[..., 1:]
    forms = {}
    if terms.spatial:
        forms[terms.lags] = ScoreForm(panel.spectrum, effects, point.params[terms.lags])
    if terms.lags:
        return _sandwich(
            point.jacobian, _dynamic_variance(z, point, forms, effects.rank)
        )
    return _sandwich(point.jacobian, _static_variance(z, point.v, point.q, forms))


def robust_cov_with_errors(
    panel: Panel, effects: TimeEffects, params: FloatArray, r: float
) -> FloatArray:
    """The robust covariance of (b, r) in a static model with spatial errors."""
    forms = dense_forms(panel, effects, params, r)
    v = residuals(panel.treated(r), params)
    q = float(cross(v, v)) / (effects.rank * (panel.n_periods - 1))
    # r's column of Z is minus the derivative of v in r.
    z = np.dstack([panel.treated(r)[..., 1:], residuals(panel.error_lags, params)])
    hessian = least_squares_curvature(z, v, q)
    # v is bilinear in b and r.
    mixed = cross(v, panel.error_lags[..., 1:]) / q
    hessian[-1, :-1] += mixed
    hessian[:-1, -1] += mixed
    for place, form in forms.items():
        squared = np.einsum("ij,ji", form.matrix, form.matrix)
        hessian[place, place] += (panel.n_periods - 1) * squared
    return _sandwich(hessian, _static_variance(z, v, q, forms))
