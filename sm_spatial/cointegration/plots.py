"""Plots of the cointegration results."""

from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.plotting import get_axes, get_grid, plain_text, time_axis
from sm_spatial.base.spec import BaseSpec
from sm_spatial.inputs.source import Sample
from sm_spatial.tools.labels import match_ids, plain_labels
from sm_spatial.tools.typing import FloatArray
from sm_spatial.tools.validation import as_tuple, check_alpha

_MOST_PANELS = 60


def distribution(draws: pd.Series, test: pd.Series, alpha: float, ax: Any) -> Any:
    """A histogram of the draws, with the statistic and the critical value."""
    critical = draws.quantile(check_alpha(alpha))
    ax = get_axes(ax)
    bins = int(np.clip(np.sqrt(len(draws)), 5, 60))
    ax.hist(draws, bins, density=True, color="0.78", label="draws under the null")
    ax.axvline(critical, color="0.3", ls="--", label=f"{100 * alpha:g}% critical value")
    label = f"data: {test['statistic']:.2f} (p = {test['pvalue']:.3g})"
    ax.axvline(test["statistic"], color="C3", lw=2, label=label)
    ax.set(xlabel=f"{draws.name} of the units' ADF statistics", ylabel="density")
    ax.margins(y=0.25)
    ax.legend(loc="upper right", framealpha=0.95)
    return ax.figure


def fit_by_unit(
    sample: Sample, spec: BaseSpec, fitted: FloatArray, units: Any, label: str, ax: Any
) -> Any:
    """The response and the fitted values over time, one panel a unit."""
    rows = spec.rows
    entities = spec.keys.entities
    if units is None and len(entities) > _MOST_PANELS:
        raise ValueError(f"there are {len(entities)} units; choose some with units=")
    wanted = entities if units is None else plain_labels(as_tuple(units))
    if len(wanted) == 0:
        raise ValueError("units is empty")
    places = match_ids(wanted, entities, "units", "the model")
    if ax is None:
        axes = get_grid(len(places), max(3, int(np.sqrt(len(places)))))[1]
    else:
        axes = list(np.ravel(ax))
    if len(axes) != len(places):
        raise ValueError(f"ax has {len(axes)} axes for {len(places)} units")
    panel = sample.panel
    actual = sample.endog[rows, 0]
    for place, axis in zip(places, axes, strict=True):
        own = panel.unit[rows] == place
        periods = time_axis(panel.periods[panel.period[rows][own]], axis)
        axis.plot(periods, actual[own], color="0.2", label="actual")
        axis.plot(periods, fitted[own], color="C3", ls="--", label=label)
        axis.set_title(plain_text(entities[place]))
        if periods.dtype.kind in "if":
            axis.locator_params(axis="x", nbins=5)
    axes[0].set_ylabel(plain_text(spec.design.endog_names[0]))
    axes[0].legend(frameon=False)
    return axes[0].figure
