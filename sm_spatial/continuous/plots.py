"""Response functions, mean paths and smoothed paths."""

from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.plotting import get_axes, plain_text
from sm_spatial.base.results import wald_frame
from sm_spatial.continuous.core import smoother as paths
from sm_spatial.continuous.core.system import discretize, growth_rate
from sm_spatial.tools.typing import FloatArray
from sm_spatial.tools.validation import check_choice, check_float

_POINTS = 161


def _spans(res: Any, horizon: float | None) -> FloatArray:
    if horizon is None:
        interval = res.model._scaling.time_scale
        rate = -growth_rate(res.drift.to_numpy())
        horizon = min(4 / rate, 50 * interval) if res.is_stable else 5 * interval
    return np.linspace(0, check_float(horizon, "horizon", 0), _POINTS)


def _band(ax: Any, x: FloatArray, frame: pd.DataFrame, label: str) -> Any:
    (line,) = ax.plot(x, frame["estimate"], label=plain_text(label))
    colour = line.get_color()
    ax.fill_between(x, frame["lower"], frame["upper"], color=colour, alpha=0.18, lw=0)
    return colour


def _finish(ax: Any, xlabel: str, ylabel: str, title: str) -> Any:
    ax.set(
        xlabel=plain_text(xlabel), ylabel=plain_text(ylabel), title=plain_text(title)
    )
    ax.margins(x=0.01)
    ax.legend(frameon=False)
    return ax.figure


def _since(res: Any, event: str) -> str:
    unit = "Time" if res.model._calendar.kind == "number" else "Years"
    return f"{unit} since the {event}"


def autoregression(res: Any, horizon: float | None, alpha: float, ax: Any) -> Any:
    """See ``plot_autoregression``."""
    times = _spans(res, horizon)
    frame, ax = res.impulse_responses(times, alpha=alpha), get_axes(ax)
    ax.axhline(0, color="0.5", lw=0.8)
    for state in res.model.states:
        _band(ax, times, frame.xs((state, state), level=(1, 2)), state)
    return _finish(ax, _since(res, "impulse"), "Share left", "Autoregression functions")


def cross_lagged(
    res: Any, horizon: float | None, standardized: bool, alpha: float, ax: Any
) -> Any:
    """See ``plot_cross_lagged``."""
    if len(res.model.states) < 2:
        raise ValueError("cross-lagged responses need two or more states")
    times = _spans(res, horizon)
    frame, ax = res.impulse_responses(times, standardized, alpha), get_axes(ax)
    ax.axhline(0, color="0.5", lw=0.8)
    for (response, impulse), peak in res.peaks(standardized).iterrows():
        curve = frame.xs((response, impulse), level=(1, 2))
        colour = _band(ax, times, curve, f"{impulse} → {response}")
        if peak["estimate"] <= times[-1]:
            ax.plot(peak["estimate"], peak["height"], "o", color=colour)
    ylabel = "Response, in SDs per SD" if standardized else "Response"
    return _finish(ax, _since(res, "impulse"), ylabel, "Cross-lagged effect functions")


def mean_path(res: Any, horizon: float | None, exog: Any, alpha: float, ax: Any) -> Any:
    """See ``plot_mean_path``."""
    times = _spans(res, horizon)
    frame, ax = res.mean_path(times, exog, alpha), get_axes(ax)
    limits = res.mean_path(np.inf, exog)["estimate"] if res.is_stable else None
    for i, state in enumerate(res.model.states):
        colour = _band(ax, times, frame.xs(state, level=1), state)
        if limits is not None:
            ax.axhline(limits.iloc[i], color=colour, lw=0.8, ls="--")
    title = "Mean paths" + ("" if limits is None else " and equilibria")
    return _finish(ax, _since(res, "first wave"), "Mean", title)


def smoothed(
    res: Any, unit: Any, state: str | None, until: Any, alpha: float, ax: Any
) -> Any:
    """See ``plot_smoothed``."""
    model, spec, system = res.model, res._spec, res._system
    chosen = res._read_units(unit)
    own = model._data.take(model._data.unit == chosen[0])
    if len(chosen) > 1 or not len(own):
        raise ValueError("name one unit to plot, which has rows in the sample")
    state = check_choice(state or spec.states[0], "state", spec.states)
    i, (start, last) = spec.states.index(state), own.time[[0, -1]]
    end = last + (last - start) / 3 if until is None else res._read_times([until])[1][0]
    if not end > start:
        raise ValueError("until must be after the unit's first row")
    times = np.union1d(np.linspace(start, end, _POINTS), own.time[own.time <= end])
    units = np.full(len(times), chosen[0])
    moments = res._smoothed(units, times)
    estimate, std_err = (part[:, i] for part in res._states_in_data_units(moments))
    merged, added = own.insert(units, times)
    mean = paths.mean_states(system, merged)[added, i]

    scaling, marker, ax = model._scaling, spec.markers[i], get_axes(ax)
    center, scale = scaling.endog_center[marker], scaling.endog_scale[marker]
    x = scaling.time_origin + scaling.time_scale * times
    frame = wald_frame(estimate, std_err, alpha, pd.Index(x))
    _band(ax, x, frame, f"smoothed, with {100 * (1 - alpha):g}% band")
    ax.plot(x, center + scale * mean, color="0.4", ls="--", label="mean")
    if spec.random:
        cov, n = system.initial_cov, spec.n
        shift = cov[:, n:] @ np.linalg.pinv(cov[n:, n:]) @ moments[0, 0, n:]
        own_mean = mean + (discretize(system, times - start)[0] @ shift)[:, i]
        label = "mean, given the unit's intercepts"
        ax.plot(x, center + scale * own_mean, ls="-.", label=label)
    shown = own.take(own.time <= end)
    ax.plot(
        scaling.time_origin + scaling.time_scale * shown.time,
        center + scale * shown.endog[:, marker],
        "o",
        color="black",
        markersize=4,
        label="observed",
    )
    ax.ticklabel_format(axis="x", useOffset=False)
    title = str(model._units[chosen[0]]) if len(model._units) > 1 else ""
    return _finish(ax, str(model._key_names[1] or "time"), state, title)
