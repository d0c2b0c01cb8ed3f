"""The profile likelihood, traces and posteriors."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sm_spatial.base.plotting import dashes, get_axes, get_grid, plain_text
from sm_spatial.tools.typing import FloatArray


def profile(
    values: pd.Series,
    estimate: float,
    interval: tuple[float, float],
    alpha: float,
    ax: Any,
) -> Any:
    """A profile log-likelihood relative to its maximum, with the cut of an interval."""
    ax = get_axes(ax)
    grid = values.index
    cut = -special.chdtri(1, alpha) / 2
    ax.plot(grid, values.to_numpy(), color="C0")
    label = f"{100 * (1 - alpha):g}% interval"
    ax.axvspan(
        *np.clip(interval, grid[0], grid[-1]), color="C0", alpha=0.12, label=label
    )
    ax.axhline(cut, color="0.4", linestyle=":", label="cut-off")
    if estimate <= grid[-1]:
        ax.plot(estimate, 0, "o", color="C0", label="estimate")
    ax.set_ylim(max(ax.get_ylim()[0], 4 * cut), -cut / 5)
    ax.set(xlabel=grid.name, ylabel="profile log-likelihood less its maximum")
    ax.legend(frameon=False)
    return ax.figure


def _panels(count: int, ax: Any) -> list[Any]:
    if ax is None:
        return get_grid(count)[1]
    if count > 1:
        raise ValueError("ax holds one panel; name a single parameter, or leave ax out")
    return [ax]


def traces(draws: dict[str, FloatArray], ax: Any) -> Any:
    """One panel for each array of (ensemble, chain, sweep)."""
    panels = _panels(len(draws), ax)
    for panel, (name, values) in zip(panels, draws.items(), strict=True):
        for i, ensemble in enumerate(values):
            low, middle, high = np.quantile(ensemble, [0.05, 0.5, 0.95], axis=0)
            panel.fill_between(
                range(len(low)), low, high, color=f"C{i}", alpha=0.2, lw=0
            )
            name_of_line = f"ensemble {i + 1}"
            panel.plot(middle, color=f"C{i}", lw=0.7, ls=dashes(i), label=name_of_line)
        panel.set(title=plain_text(name), xlabel="sweep after burn-in")
    panels[0].set_ylabel("median and middle 90% of chains")
    panels[0].legend(fontsize="small")
    return panels[0].figure


def posteriors(draws: dict[str, FloatArray], alpha: float, ax: Any) -> Any:
    """One histogram for each array, cut where a heavy tail would flatten it."""
    panels = _panels(len(draws), ax)
    for panel, (name, values) in zip(panels, draws.items(), strict=True):
        tails = np.array([alpha / 40, alpha / 2])
        start, low, middle, high, end = np.quantile(
            values, [*tails, 0.5, *1 - tails[::-1]]
        )
        span = max(start, 2 * low - high), min(end, 2 * high - low)
        counts, edges = np.histogram(values, 60, span)
        density = counts / values.size / np.diff(edges)
        panel.stairs(density, edges, fill=True, color="C0", alpha=0.6)
        panel.axvline(middle, color="0.2", label="median")
        panel.axvline(
            low, color="0.2", ls=":", label=f"{100 * (1 - alpha):g}% interval"
        )
        panel.axvline(high, color="0.2", ls=":")
        panel.set(title=plain_text(name), xlabel="value", ylabel="density")
    panels[0].legend(fontsize="small")
    return panels[0].figure
