"""Moran's I on plain arrays.

For n values z about their mean, I = (n / total) z'W z / z'z (Moran 1950), where ``total``
sums W. Its moments need s1 = sum((W + W')^2) / 2 and s2 = sum((row sums + column sums)^2)
(Cliff and Ord 1981).
"""

from scipy import sparse

from sm_spatial.linalg.csr import row_sums
from sm_spatial.tools.typing import FloatArray


def moran_moments(
    values: FloatArray, matrix: sparse.csr_array, randomization: bool = True
) -> tuple[float, float, float]:
    """Moran's I, with its mean and variance under independence."""
    n = len(values)
    centred = values - values.mean()
    total = matrix.sum()
    squares = centred @ centred
    s1 = ((matrix + matrix.T).data ** 2).sum() / 2
    s2 = ((row_sums(matrix) + row_sums(matrix.T)) ** 2).sum()
    if randomization:
        kurtosis = n * (centred**4).sum() / squares**2
        second = (
            n * ((n * n - 3 * n + 3) * s1 - n * s2 + 3 * total**2)
            - kurtosis * (n * (n - 1) * s1 - 2 * n * s2 + 6 * total**2)
        ) / ((n - 1) * (n - 2) * (n - 3))
    else:
        second = (n * n * s1 - n * s2 + 3 * total**2) / (n * n - 1)
    mean = -1 / (n - 1)
    moran = n / total * (centred @ (matrix @ centred)) / squares
    return moran, mean, second / total**2 - mean**2
