"""Panels drawn from designs that keep a real panel's map, regressor, first year and shocks."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

import sm_spatial as sms
from tests.support import europe, extra_data, quiet

KEYS = {"entity": "unit", "time": "year"}
# The last province of each Italian region by ISTAT code, and the regions of the later codes.
_REGION_ENDS = [
    6,
    7,
    11,
    20,
    22,
    29,
    32,
    40,
    44,
    53,
    55,
    60,
    65,
    69,
    70,
    75,
    77,
    80,
    89,
    92,
]
_LATER_PROVINCES = [6, 14, 19, 0, 3, 3, 7, 9, 17, 17, 0]


@cache
def real_panel(name):
    """Unemployment ``y`` and growth ``x``, by ``unit``, ``group`` and ``year``; and W."""
    if name == "Italy":
        path = "ctss/do-not-copy/italy_unemployment"
        data = pd.read_csv(extra_data(f"{path}.csv")).query("time >= time.max() - 12")
        w = sms.SpatialWeights.read(extra_data(f"{path}_links.csv")).normalize("row")
        regions = np.r_[
            np.searchsorted(_REGION_ENDS, np.arange(1, 93)), _LATER_PROVINCES
        ]
        # The panel has no regressor, so one is drawn, once.
        x = np.random.default_rng(0).standard_normal(len(data))
        return data.assign(year=data.time, group=regions[data.unit], x=x), w
    if name == "Europe":
        data, w = europe()
        data = data.assign(
            unit=data.geo, group=data.country, y=data.urate, size=data.gdp
        )
    else:
        data = sms.datasets.load_us_states(divisions=True)
        data = data.assign(
            unit=data.state, group=data.division, y=data.unemp, size=data.emp
        )
        w = sms.datasets.load_us_states_weights().normalize("row")
    data = data.sort_values(["unit", "year"])
    growth = 100 * np.log(data["size"]).groupby(data.unit).diff()
    return data.assign(x=growth).dropna(subset="x"), w


@dataclass(frozen=True)
class FittedDesign:
    """Arrays are (periods, units). ``effects`` and ``resid`` start at the second period."""

    data: pd.DataFrame
    w: sms.SpatialWeights
    params: np.ndarray
    effects: np.ndarray
    resid: np.ndarray

    def with_lag(self, rho):
        """The same persistence, with another spatial lag."""
        gamma, _, _, beta = self.params
        return replace(self, params=np.array([gamma, rho, -gamma * rho, beta]))

    def draw(self, seed):
        """The real residuals, each with a random sign."""
        gamma, rho, theta, beta = self.params
        y, x = (self.data[v].to_numpy().reshape(-1, self.w.n).copy() for v in "yx")
        w = self.w.sparse.toarray()
        spread = np.linalg.inv(np.eye(self.w.n) - rho * w)
        signs = np.random.default_rng(seed).choice([-1, 1], self.resid.shape)
        for t, shock in enumerate(self.effects + signs * self.resid, 1):
            y[t] = spread @ (
                gamma * y[t - 1] + theta * w @ y[t - 1] + beta * x[t] + shock
            )
        return self.data.assign(y=y.ravel())


@cache
def fitted_design(name, time_effects, periods=None):
    data, w = real_panel(name)
    data = data.sort_values(["year", "unit"])[["unit", "group", "year", "y", "x"]]
    w = w.subset(data.unit.unique())
    with quiet():
        model = sms.SpatialPanelML.from_formula(
            "y ~ x", data, w, time_effects=time_effects, **KEYS
        )
        res = model.fit()
    gamma, rho, theta, beta = res.params
    y, x = (data[v].to_numpy().reshape(-1, w.n) for v in "yx")
    lagged = (rho * y[1:] + theta * y[:-1]) @ w.sparse.T
    level_resid = y[1:] - gamma * y[:-1] - lagged - beta * x[1:]
    resid = res.resid.to_numpy().reshape(-1, w.n)
    # The effects took some of the shocks' variance with them.
    scale = np.sqrt(res.error_params["sigma2_v"] / (resid**2).mean())
    count = (periods or len(y)) - 1
    return FittedDesign(
        data.iloc[: (count + 1) * w.n],
        w,
        res.params.to_numpy(),
        (level_resid - resid)[:count],
        scale * resid[:count],
    )
