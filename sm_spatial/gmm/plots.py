"""Pictures of effects and paths."""

from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.plotting import dashes, get_axes, plain_text, time_axis
from sm_spatial.tools.labels import match_ids, plain_labels
from sm_spatial.tools.validation import as_tuple

_HIGHLIGHTED = 5
# Series must differ in print too, where colour is lost.
_MARKERS = "os^Dv"
_HATCHES = ("//", "\\\\", "||", "--", "..")


def plot_effects(
    frames: dict[str, pd.DataFrame], response: str, alpha: float, ax: Any
) -> Any:
    """One row for each effect, with a point and an interval for each horizon."""
    index = next(iter(frames.values())).index
    # A blank row separates the variables.
    rows = np.arange(len(index)) + 0.6 * pd.factorize(index.get_level_values(0))[0]
    ax = get_axes(ax, (7.0, 1.6 + 0.4 * len(index)))
    for k, (label, frame) in enumerate(frames.items()):
        offset = (k - (len(frames) - 1) / 2) * 0.6 / len(frames)
        reach = [frame["estimate"] - frame["lower"], frame["upper"] - frame["estimate"]]
        drawn = ax.errorbar(
            frame["estimate"],
            rows + offset,
            xerr=reach,
            fmt=_MARKERS[k % len(_MARKERS)],
            ms=4,
            capsize=2,
            label=label,
        )
        drawn.lines[2][0].set_linestyle(dashes(k))
    ax.axvline(0, color="0.5", linewidth=0.8)
    ax.set_yticks(rows, [plain_text(f"{term}: {kind}") for term, kind in index])
    ax.set_ylim(rows[-1] + 0.6, -0.6)
    ax.set_xlabel(
        plain_text(f"Effect on {response}, with {100 * (1 - alpha):g}% interval")
    )
    ax.legend()
    return ax.figure


def plot_paths(
    estimate: pd.DataFrame,
    limits: tuple[pd.DataFrame, pd.DataFrame],
    observed: pd.DataFrame | None,
    label: str,
    alpha: float,
    units: Any,
    ax: Any,
) -> Any:
    """Chosen units in colour with their bands; without a choice, the rest in grey."""
    chosen: Any
    if units is None:
        start = 0 if observed is None else observed.iloc[-1]
        moved = (estimate.iloc[-1] - start).abs().fillna(-1).to_numpy()
        chosen = np.argsort(-moved, kind="stable")[:_HIGHLIGHTED]
    else:
        chosen = match_ids(
            plain_labels(as_tuple(units)), estimate.columns, "units", "the paths"
        )
    ax = get_axes(ax)
    whole = estimate if observed is None else pd.concat([observed, estimate])
    times, past = time_axis(whole.index, ax), len(whole) - len(estimate)
    if units is None:
        ax.plot(times, whole.to_numpy(), color="0.8", linewidth=0.6)
    handles, names = [], []
    for k, j in enumerate(chosen):
        style = k % len(_MARKERS)
        unit = plain_text(estimate.columns[j])
        (line,) = ax.plot(
            times,
            whole.iloc[:, j],
            linestyle=dashes(style),
            marker=_MARKERS[style],
            ms=3,
        )
        # Many bands on one baseline would hide each other.
        if units is None and observed is None and k:
            handles.append(line)
            names.append(unit)
            continue
        band = ax.fill_between(
            times[past:],
            *(limit.iloc[:, j] for limit in limits),
            facecolor=(line.get_color(), 0.1),
            edgecolor=(line.get_color(), 0.4),
            hatch=_HATCHES[style],
            linewidth=0,
        )
        handles.append((band, line))
        names.append(f"{unit}, with {100 * (1 - alpha):g}% interval")
    if observed is None:
        ax.axhline(0, color="0.3", linewidth=0.8)
    else:
        ax.axvline(times[past - 1], color="0.3", linewidth=0.8, linestyle=":")
    title = (
        "Grey: other units" if units is None and len(chosen) < whole.shape[1] else None
    )
    ax.legend(handles, names, title=title, loc="upper left", bbox_to_anchor=(1, 1))
    ax.set_xlabel(plain_text(estimate.index.name or "period"))
    ax.set_ylabel(plain_text(label))
    return ax.figure
