"""Pictures of effects and paths."""

from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.plotting import get_axes, plain_text, time_axis
from sm_spatial.tools.labels import match_ids, plain_labels
from sm_spatial.tools.validation import as_tuple

_HIGHLIGHTED = 5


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
        ax.errorbar(
            frame["estimate"],
            rows + offset,
            xerr=reach,
            fmt="o",
            ms=4,
            capsize=2,
            label=label,
        )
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
    title: str,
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
    lines = []
    for j in chosen:
        (line,) = ax.plot(times, whole.iloc[:, j], marker=".")
        lines.append(line)
        # Many bands on one baseline would hide each other.
        if units is None and observed is None and j != chosen[0]:
            continue
        band = [limit.iloc[:, j] for limit in limits]
        ax.fill_between(
            times[past:], *band, color=line.get_color(), alpha=0.15, linewidth=0
        )
    if observed is None:
        ax.axhline(0, color="0.3", linewidth=0.8)
    else:
        ax.axvline(times[past - 1], color="0.3", linewidth=0.8, linestyle=":")
    ax.legend(
        lines,
        [plain_text(unit) for unit in estimate.columns[chosen]],
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )
    ax.set_xlabel(plain_text(estimate.index.name or "period"))
    ax.set_title(plain_text(title))
    return ax.figure
