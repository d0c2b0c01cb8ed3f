"""Response functions, mean paths and smoothed paths, from the results' frames."""

from typing import Any

import pandas as pd

from sm_spatial.base.plotting import get_axes, plain_text
from sm_spatial.continuous.spec import Spec


def _band(ax: Any, frame: pd.DataFrame, label: str) -> Any:
    x = frame.index.to_numpy()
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


def _since(spec: Spec, event: str) -> str:
    unit = "Time" if spec.calendar.kind == "number" else "Years"
    return f"{unit} since the {event}"


def autoregression(spec: Spec, responses: pd.DataFrame, ax: Any) -> Any:
    """Each state's own curve among the impulse responses."""
    ax = get_axes(ax)
    ax.axhline(0, color="0.5", lw=0.8)
    for state in spec.states:
        _band(ax, responses.xs((state, state), level=(1, 2)), state)
    return _finish(
        ax, _since(spec, "impulse"), "Share left", "Autoregression functions"
    )


def cross_lagged(
    spec: Spec,
    responses: pd.DataFrame,
    peaks: pd.DataFrame,
    standardized: bool,
    ax: Any,
) -> Any:
    """The other impulse responses, with their peaks."""
    ax = get_axes(ax)
    ax.axhline(0, color="0.5", lw=0.8)
    for (response, impulse), peak in peaks.iterrows():
        curve = responses.xs((response, impulse), level=(1, 2))
        colour = _band(ax, curve, f"{impulse} → {response}")
        if peak["estimate"] <= curve.index[-1]:
            ax.plot(peak["estimate"], peak["height"], "o", color=colour)
    ylabel = "Response, in SDs per SD" if standardized else "Response"
    return _finish(ax, _since(spec, "impulse"), ylabel, "Cross-lagged effect functions")


def mean_path(
    spec: Spec, means: pd.DataFrame, limits: pd.Series | None, ax: Any
) -> Any:
    """The states' means, and their equilibria if there are any."""
    ax = get_axes(ax)
    for i, state in enumerate(spec.states):
        colour = _band(ax, means.xs(state, level=1), state)
        if limits is not None:
            ax.axhline(limits.iloc[i], color=colour, lw=0.8, ls="--")
    title = "Mean paths" + ("" if limits is None else " and equilibria")
    return _finish(ax, _since(spec, "first wave"), "Mean", title)


def smoothed(
    spec: Spec,
    unit: Any,
    paths: pd.DataFrame,
    observed: pd.Series,
    alpha: float,
    ax: Any,
) -> Any:
    """One unit's smoothed state, the means that it reverts to, and its data."""
    ax = get_axes(ax)
    _band(ax, paths, f"smoothed, with {100 * (1 - alpha):g}% band")
    ax.plot(paths["mean"], color="0.4", ls="--", label="mean")
    if "own_mean" in paths:
        ax.plot(paths["own_mean"], ls="-.", label="mean, given the unit's intercepts")
    ax.plot(observed, "o", color="black", markersize=4, label="observed")
    ax.ticklabel_format(axis="x", useOffset=False)
    title = str(unit) if len(spec.units) > 1 else ""
    return _finish(ax, str(spec.keys.names[1] or "time"), str(observed.name), title)
