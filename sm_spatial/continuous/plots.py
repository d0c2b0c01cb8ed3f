"""Response functions, mean paths and smoothed paths, from the results' frames."""

from typing import Any

import pandas as pd

from sm_spatial.base.plotting import dashes, get_axes, plain_text
from sm_spatial.continuous.spec import Spec


def _band(ax: Any, keys: dict[str, Any], frame: pd.DataFrame, label: str) -> Any:
    """Draw a line with dashes of its own, in a band edged with the same; add it to ``keys``."""
    x = frame.index.to_numpy()
    style = dashes(len(keys))
    (line,) = ax.plot(x, frame["estimate"], ls=style, label=plain_text(label))
    colour = line.get_color()
    band = ax.fill_between(
        x,
        frame["lower"],
        frame["upper"],
        facecolor=(colour, 0.15),
        edgecolor=(colour, 0.7),
        linestyle=[style],
        lw=0.6,
    )
    keys[plain_text(label)] = band, line
    return line


def _finish(
    ax: Any, keys: dict[str, Any], alpha: float, more: str = "", **labels: str
) -> Any:
    """Label the axes, and put the key below them, where it covers nothing."""
    ax.set(**{name: plain_text(text) for name, text in labels.items()})
    ax.margins(x=0.01)
    ax.legend(
        keys.values(),
        keys,
        title=f"Shaded: pointwise {100 * (1 - alpha):g}% intervals. {more}".strip(),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=3.5,
        ncols=min(len(keys), 4),
        handlelength=3,
        columnspacing=1.2,
        frameon=False,
    )
    return ax.figure


def _net(spec: Spec, label: str) -> str:
    return f"{label}, less the period effects" if spec.form.time_effects else label


def _since(spec: Spec, event: str) -> str:
    unit = "Time" if spec.calendar.kind == "number" else "Years"
    return f"{unit} since the {event}"


def autoregression(spec: Spec, responses: pd.DataFrame, alpha: float, ax: Any) -> Any:
    """Each state's own curve among the impulse responses."""
    ax = get_axes(ax)
    keys: dict[str, Any] = {}
    ax.axhline(0, color="0.5", lw=0.8)
    for state in spec.states:
        _band(ax, keys, responses.xs((state, state), level=(1, 2)), state)
    labels = {"ylabel": "Share left", "title": "Autoregression functions"}
    return _finish(ax, keys, alpha, xlabel=_since(spec, "impulse"), **labels)


def cross_lagged(
    spec: Spec,
    responses: pd.DataFrame,
    peaks: pd.DataFrame,
    standardized: bool,
    alpha: float,
    ax: Any,
) -> Any:
    """The other impulse responses, with their peaks."""
    ax = get_axes(ax)
    more = ""
    keys: dict[str, Any] = {}
    ax.axhline(0, color="0.5", lw=0.8)
    for (response, impulse), peak in peaks.iterrows():
        curve = responses.xs((response, impulse), level=(1, 2))
        line = _band(ax, keys, curve, f"{impulse} → {response}")
        if peak["estimate"] <= curve.index[-1]:
            ax.plot(peak["estimate"], peak["height"], "o", color=line.get_color())
            more = "Dots: peaks."
    return _finish(
        ax,
        keys,
        alpha,
        more,
        xlabel=_since(spec, "impulse"),
        ylabel="Response, in SDs per SD" if standardized else "Response",
        title="Cross-lagged effect functions",
    )


def mean_path(
    spec: Spec, means: pd.DataFrame, limits: pd.Series | None, alpha: float, ax: Any
) -> Any:
    """The states' means, and their equilibria if there are any."""
    ax = get_axes(ax)
    keys: dict[str, Any] = {}
    for i, state in enumerate(spec.states):
        line = _band(ax, keys, means.xs(state, level=1), state)
        if limits is not None:
            ax.axhline(limits.iloc[i], color=line.get_color(), lw=0.8, ls=dashes(i))
    return _finish(
        ax,
        keys,
        alpha,
        "" if limits is None else "Thin level lines: equilibria.",
        xlabel=_since(spec, "first wave"),
        ylabel=_net(spec, "Mean"),
        title="Mean paths" + ("" if limits is None else " and equilibria"),
    )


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
    keys: dict[str, Any] = {}
    _band(ax, keys, paths, "smoothed")
    lines = ax.plot(paths["mean"], color="0.4", ls="--", label="mean")
    if "own_mean" in paths:
        lines += ax.plot(paths["own_mean"], ls="-.", label="mean, given own intercepts")
    lines += ax.plot(observed, "o", color="black", markersize=4, label="observed")
    ax.locator_params(axis="x", integer=True)
    ax.ticklabel_format(axis="x", useOffset=False)
    return _finish(
        ax,
        keys | {line.get_label(): line for line in lines},
        alpha,
        xlabel=str(spec.keys.names[1] or "time"),
        ylabel=_net(spec, str(observed.name)),
        title=str(unit) if len(spec.units) > 1 else "",
    )
