"""What ``get_prediction`` returns."""

from collections.abc import Callable

import pandas as pd

_NAMES = {
    "estimate": "mean",
    "std_err": "obs_se",
    "lower": "obs_ci_lower",
    "upper": "obs_ci_upper",
}


class Prediction:
    """Predictions with intervals for new observations, under statsmodels' names."""

    def __init__(self, compute: Callable[..., pd.DataFrame]) -> None:
        self._compute = compute
        self._frames: dict[float, pd.DataFrame] = {}
        self.predicted_mean = self.summary_frame()["mean"]

    def _frame(self, alpha: float) -> pd.DataFrame:
        if alpha not in self._frames:
            self._frames[alpha] = self._compute(alpha=alpha)
        return self._frames[alpha].copy()

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """``mean``, ``obs_se``, ``obs_ci_lower`` and ``obs_ci_upper`` for each row."""
        return self._frame(alpha).rename(columns=_NAMES)

    def conf_int(self, alpha: float = 0.05, *, obs: bool = True) -> pd.DataFrame:
        """``lower`` and ``upper`` limits for each row's new observation."""
        if not obs:
            raise ValueError("obs must be true: the intervals are for new observations")
        return self._frame(alpha)[["lower", "upper"]]
