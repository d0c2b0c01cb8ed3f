"""The pieces that unit-root and cointegration regressions share."""

import numpy as np

from sm_spatial.tools.typing import FloatArray


def adf_terms(
    y: FloatArray, lags: int
) -> tuple[FloatArray, list[FloatArray], FloatArray]:
    """y[t-1], the changes dy[t-1] to dy[t-lags], and dy[t]; time is the last axis."""
    dy = np.diff(y)
    lagged = [dy[..., lags - j : -j] for j in range(1, lags + 1)]
    return y[..., lags:-1], lagged, dy[..., lags:]


def bartlett_sums(h: FloatArray, bandwidth: int) -> tuple[FloatArray, FloatArray]:
    """C_0 and sum_j (1 - j / (bandwidth + 1)) C_j, of a batch by periods by series.

    C_j = sum_t h[t] h[t-j]' / T is not centred. With L the second sum, the long-run
    covariance of Newey and West (1987) is C_0 + L + L'.
    """
    now = np.einsum("bti,btj->bij", h, h)
    lagged = np.zeros_like(now)
    for j in range(1, bandwidth + 1):
        products = np.einsum("bti,btj->bij", h[:, j:], h[:, :-j])
        lagged += (1 - j / (bandwidth + 1)) * products
    return now / h.shape[1], lagged / h.shape[1]


def long_run_variance(series: FloatArray, bandwidth: int) -> FloatArray:
    """The Bartlett long-run variance of each row."""
    now, lagged = bartlett_sums(series[..., None], bandwidth)
    return (now + 2 * lagged)[:, 0, 0]
