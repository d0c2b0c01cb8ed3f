"""A forecast or a counterfactual, with its simulated intervals."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from sm_spatial.gmm import plots
from sm_spatial.tools.records import saveable
from sm_spatial.tools.saving import Versioned


@saveable("SimulatedPaths")
@dataclass(frozen=True, repr=False, eq=False)
class SimulatedPaths(Versioned):
    """What ``get_forecast`` and ``get_counterfactual`` return.

    Attributes
    ----------
    estimate, std_err, lower, upper : DataFrame
        Periods by units: the path at the estimates, the standard deviation of the draws,
        and their percentile limits.
    long_run : DataFrame
        The same four as columns, for each unit's limit. NaN if the fit is unstable.
    alpha : float
        The intervals cover ``1 - alpha``.
    n_draws, n_long_run_draws : int
        The draws behind the path and behind the limit. Draws with an inadmissible spatial
        lag have neither, and unstable ones have no limit.
    observed : DataFrame or None
        For a forecast, the response in the sample.
    label : str
        What the values are.

    Examples
    --------
    >>> import sm_spatial as sms
    >>> data, w, m = sms.datasets.simulate_dynamic_panel(rng=0)
    >>> model = sms.DynamicSpatialGMM.from_formula(
    ...     "y ~ x1 + x2", data, w, entity="unit", time="period",
    ...     error_weights=m, moments="quadratic", time_effects=False,
    ... )
    >>> model.fit().get_forecast(3, draws=100, rng=0).lower.shape
    (3, 255)
    """

    estimate: pd.DataFrame
    std_err: pd.DataFrame
    lower: pd.DataFrame
    upper: pd.DataFrame
    long_run: pd.DataFrame
    alpha: float
    n_draws: int
    n_long_run_draws: int
    observed: pd.DataFrame | None
    label: str

    def summary_frame(self) -> pd.DataFrame:
        """One row a unit and period: ``estimate``, ``std_err``, ``lower``, ``upper``."""
        return pd.DataFrame(
            {name: getattr(self, name).unstack() for name in self.long_run}
        )

    def plot(self, units: Any = None, *, ax: Any = None) -> Any:
        """Draw the paths. Needs the ``plot`` extra.

        Parameters
        ----------
        units : sequence, optional
            The units to draw, with their intervals. By default all are drawn, and if they
            are many, the few that end furthest from their start are highlighted.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        limits = self.lower, self.upper
        return plots.plot_paths(
            self.estimate, limits, self.observed, self.label, self.alpha, units, ax
        )

    def __repr__(self) -> str:
        periods, units = self.estimate.shape
        size = f"{periods} periods, {units} units, {self.n_draws} draws"
        return f"<SimulatedPaths: {self.label}, {size}>"
