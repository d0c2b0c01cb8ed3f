"""Pictures of the posterior."""

from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.plotting import get_axes, plain_text
from sm_spatial.bma.core.search import Models, median_rho, walker_on
from sm_spatial.bma.core.space import ModelSpace
from sm_spatial.tools.typing import FloatArray

_SIGNS = {
    1: {"label": "positive", "facecolor": "#2f4f8f"},
    -1: {"label": "negative", "facecolor": "#f2b8a8", "hatch": "////"},
    0: {"label": "several columns", "facecolor": "0.85", "hatch": "...."},
}


def _term_axes(terms: Any, ax: Any, height: float = 0.22) -> Any:
    ax = get_axes(ax, (7.0, max(3.0, 1.6 + height * len(terms))))
    ax.set_yticks(np.arange(len(terms)), [plain_text(term) for term in terms])
    ax.set_ylim(max(len(terms), 1) - 0.5, -0.5)
    return ax


def inclusion(pip: pd.Series, ax: Any) -> Any:
    """Bars of inclusion probabilities."""
    ax = _term_axes(pip.index, ax)
    ax.barh(np.arange(len(pip)), pip)
    ax.set(xlim=(0, 1), xlabel="Posterior inclusion probability")
    return ax.figure


def model_signs(space: ModelSpace, models: Models, count: int) -> FloatArray:
    """Terms by models: a slope's sign, 0 for a term of several columns, NaN if out."""
    masks = models.masks[:count]
    walker = walker_on(space)
    firsts = np.eye(space.gram.shape[1] - 1)[space.starts[:-1]]
    slopes = np.empty(masks.shape)
    for i, z in enumerate(models.filters[:count]):
        rho = median_rho(walker, masks[i], z)
        slopes[i] = walker.project(masks[[i]], rho, z, firsts)[0]
    return np.where(masks, np.sign(slopes) * (np.diff(space.starts) == 1), np.nan).T


def _legend_above(ax: Any) -> None:
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)


def model_image(
    signs: pd.DataFrame, probs: FloatArray, filters: list[str], ax: Any
) -> Any:
    """The best models side by side, above their filters."""
    used = list(dict.fromkeys(filters))
    ax = _term_axes([*signs.index, *used], ax)
    lefts = probs.cumsum() - probs

    def draw(rows: Any, models: Any, **style: Any) -> None:
        if len(rows):
            ax.barh(
                rows,
                probs[models],
                0.9,
                lefts[models],
                linewidth=0,
                edgecolor="0.2",
                **style,
            )

    for sign, style in _SIGNS.items():
        draw(*np.nonzero(signs.to_numpy() == sign), **style)
    draw(
        [len(signs) + used.index(f) for f in filters],
        np.arange(len(filters)),
        facecolor="0.5",
    )
    if used:
        ax.axhline(len(signs) - 0.5, color="k", linewidth=0.8)
    if len(signs):
        _legend_above(ax)
    ax.set(
        xlim=(0, probs.sum()),
        xlabel=f"Cumulative probability of the best {len(probs)} models",
    )
    return ax.figure


def effects(frame: pd.DataFrame, alpha: float, ax: Any) -> Any:
    """Medians and credible intervals of the three effects, term by term."""
    ax = _term_axes(frame.index.unique("term"), ax, 0.5)
    ax.axvline(0, color="0.6", linewidth=0.8)
    for i, (effect, marker) in enumerate(
        zip(frame.index.unique("effect"), "o^s", strict=True)
    ):
        median, lower, upper = frame.xs(effect, level="effect").to_numpy().T
        rows = np.arange(len(median)) + 0.22 * (i - 1)
        ax.errorbar(
            median, rows, None, [median - lower, upper - median], marker, label=effect
        )
    ax.set_xlabel(f"Posterior median and {100 * (1 - alpha):g}% credible interval")
    _legend_above(ax)
    return ax.figure


def density(curve: pd.Series, ax: Any) -> Any:
    """A density, with its mass at zero as a stem on a scale from 0 to 1."""
    ax = get_axes(ax)
    mass = curve.attrs["mass_at_zero"]
    (line,) = ax.plot(curve.index, curve.to_numpy())
    ax.fill_between(curve.index, curve.to_numpy(), alpha=0.2, color=line.get_color())
    ax.plot(
        [0, 0],
        [0, mass],
        "o-",
        markevery=[1],
        color="0.2",
        clip_on=False,
        transform=ax.get_xaxis_transform(),
        label=f"mass at zero: {mass:.3f}",
    )
    ax.set(
        xlabel=plain_text(curve.index.name), ylabel="Posterior density", ylim=(0, None)
    )
    ax.legend(frameon=False)
    return ax.figure


def joint(table: pd.DataFrame, ax: Any) -> Any:
    """A heat map of terms by matrices."""
    ax = _term_axes(table.index, ax)
    image = ax.imshow(table.to_numpy(), cmap="Blues", vmin=0, aspect="auto")
    names = [plain_text(name) for name in table.columns]
    ax.set_xticks(np.arange(len(names)), names, rotation=45, ha="right")
    ax.figure.colorbar(image, ax=ax, label="Joint posterior probability")
    return ax.figure
