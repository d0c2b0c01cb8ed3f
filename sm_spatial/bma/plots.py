"""Pictures of the posterior."""

from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.plotting import get_axes, plain_text
from sm_spatial.bma.core._search import Walker
from sm_spatial.bma.core.search import Models
from sm_spatial.bma.core.space import ModelSpace
from sm_spatial.tools.typing import FloatArray
from sm_spatial.tools.validation import import_optional

_SIGN_COLOURS = {"negative": "#c44e52", "several columns": "0.6", "positive": "#4c72b0"}


def _term_axes(terms: pd.Index, ax: Any) -> Any:
    ax = get_axes(ax, (7.0, max(3.0, 1.6 + 0.22 * len(terms))))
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
    masks, walker = models.masks[:count], Walker(space)
    firsts = np.eye(space.starts[-1])[space.starts[:-1]]
    slopes = np.vstack(
        [
            walker.project(mask[None], z, firsts)[0]
            for mask, z in zip(masks, models.filters[:count], strict=True)
        ]
    )
    return np.where(masks, np.sign(slopes) * (np.diff(space.starts) == 1), np.nan).T


def model_image(signs: pd.DataFrame, probs: FloatArray, ax: Any) -> Any:
    """The best models side by side."""
    ax = _term_axes(signs.index, ax)
    colours = import_optional("matplotlib.colors", "plot").ListedColormap(
        list(_SIGN_COLOURS.values())
    )
    patch = import_optional("matplotlib.patches", "plot").Patch
    values = signs.to_numpy()
    if len(signs):
        edges = np.r_[0, probs.cumsum()], np.arange(len(signs) + 1) - 0.5
        ax.pcolormesh(*edges, values, cmap=colours, vmin=-1, vmax=1)
    handles = [
        patch(color=colour, label=label)
        for sign, (label, colour) in enumerate(_SIGN_COLOURS.items(), start=-1)
        if (values == sign).any()
    ]
    ax.legend(
        handles=handles,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=3,
        frameon=False,
    )
    ax.set_xlabel(f"Cumulative probability of the best {len(probs)} models")
    return ax.figure


def density(curve: pd.Series, ax: Any) -> Any:
    """A density, with its mass at zero as a stem on a scale from 0 to 1."""
    ax, mass = get_axes(ax), curve.attrs["mass_at_zero"]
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
