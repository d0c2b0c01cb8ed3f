"""Parameter draws, and the intervals that are made of them.

Parameters are drawn from their estimates' normal distribution, and an interval is two
quantiles of what they give (Krinsky and Robb 1986).
"""

import numpy as np

from sm_spatial.tools.exceptions import StabilityWarning, warn
from sm_spatial.tools.typing import FloatArray


class ParameterSampler:
    """The estimates' asymptotic normal distribution."""

    def __init__(self, params: FloatArray, cov: FloatArray) -> None:
        scale = np.sqrt(cov.diagonal())
        values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
        self.params = params
        # The symmetric root is unique, so draws do not hang on the eigenvectors' signs.
        self.root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T * scale

    def draw(self, size: int, rng: np.random.Generator) -> FloatArray:
        """One set of parameters a row."""
        return self.params + rng.standard_normal((size, len(self.params))) @ self.root


def usable_draws(draws: FloatArray, what: str, advice: str = "") -> FloatArray:
    """Leave out the draws that are all NaN, and warn if that is more than 1 in 20."""
    usable = ~np.isnan(draws.reshape(len(draws), -1)).all(axis=1)
    lost = len(draws) - int(usable.sum())
    if lost > 0.05 * len(draws):
        warn(
            StabilityWarning,
            f"{lost} of {len(draws)} parameter draws were inadmissible or unstable, so they "
            f"have no {what}; the intervals rest on the others and understate the doubt"
            f"{advice}",
        )
    return draws[usable] if lost else draws


def spread(draws: FloatArray, alpha: float) -> FloatArray:
    """The standard deviation and the two percentile limits, over the first axis."""
    if len(draws) < 2:
        return np.full((3, *draws.shape[1:]), np.nan)
    return np.array(
        [
            draws.std(axis=0, ddof=1),
            *np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0),
        ]
    )


def unbounded_spread(draws: FloatArray, alpha: float) -> FloatArray:
    """:func:`spread` where draws may be infinite: order statistics, rounded outwards."""
    ordered = np.sort(draws, axis=0)
    outside = int(alpha / 2 * (len(draws) - 1))
    limits = ordered[[outside, -1 - outside]]
    std_err = [
        column[np.isfinite(column)].std(ddof=1) if np.isfinite(ends).all() else np.inf
        for column, ends in zip(draws.T, limits.T, strict=True)
    ]
    return np.array([std_err, *limits])
