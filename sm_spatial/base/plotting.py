"""What the models' plots share. matplotlib is imported on first use."""

from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.inputs.frames import find_column
from sm_spatial.tools.labels import match_ids, plain_labels
from sm_spatial.tools.validation import as_tuple, check_float, import_optional, show

_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))


def dashes(line: int) -> Any:
    """The style of a figure's nth line, so that lines differ in grey print too."""
    return _DASHES[line % len(_DASHES)]


def get_axes(ax: Any = None, size: tuple[float, float] = (7.0, 4.5)) -> Any:
    """The caller's axes, or those of a new figure."""
    if ax is not None:
        return ax
    pyplot = import_optional("matplotlib.pyplot", "plot")
    return pyplot.subplots(figsize=size, layout="constrained")[1]


def get_grid(
    count: int, columns: int = 3, size: tuple[float, float] = (3.6, 2.8)
) -> tuple[Any, list[Any]]:
    """A new figure and ``count`` panels of the given size, row by row."""
    pyplot = import_optional("matplotlib.pyplot", "plot")
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = pyplot.figure(
        figsize=(size[0] * columns, size[1] * rows), layout="constrained"
    )
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def plain_text(label: Any) -> str:
    """A user's label, kept from being read as mathematics."""
    return str(label).replace("$", r"\$")


def time_axis(periods: pd.Index, ax: Any) -> Any:
    """Periods in a form that matplotlib can place; whole years get whole ticks."""
    if periods.dtype.kind == "i":
        ax.xaxis.get_major_locator().set_params(integer=True)
    return periods.to_timestamp() if isinstance(periods, pd.PeriodIndex) else periods


def plot_map(
    values: pd.Series,
    geodataframe: Any,
    *,
    ids: str | None = None,
    label: str | None = None,
    cmap: Any = None,
    vmin: float | None = None,
    vmax: float | None = None,
    extent: Any = None,
    predicted: Any = (),
    ax: Any = None,
) -> Any:
    """Draw one value a unit as a choropleth.

    Parameters
    ----------
    values : Series
        Indexed by unit, such as one row of a counterfactual.
    geodataframe : GeoDataFrame
        The units' shapes. Shapes without a value are grey and crossed, with a key.
    ids : str, optional
        The column that holds the ids. By default it is the column named like the index
        of ``values``, or else the index.
    label : str, optional
        For the colour bar; by default the name of ``values``.
    cmap : str or Colormap, optional
    vmin, vmax : float, optional
        The ends of the colour scale. The bar is pointed where values lie beyond them.
    extent : tuple, optional
        ``(xmin, xmax, ymin, ymax)`` in the shapes' units, as in matplotlib; for example,
        to leave overseas regions out of the picture.
    predicted : array_like
        Ids whose values are predictions for units without data. They are hatched.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        By default, values of both signs get a colour scale that is centred on zero.
    """
    if not isinstance(values, pd.Series):
        raise TypeError(
            "values must be a Series indexed by unit, such as frame.iloc[-1]"
        )
    if not isinstance(geodataframe, import_optional("geopandas", "geo").GeoDataFrame):
        raise TypeError(
            f"the shapes must be a GeoDataFrame; got {type(geodataframe).__name__}"
        )
    column = find_column(geodataframe, ids or values.index.name)
    if column is None and ids is not None:
        raise ValueError(f"the shapes have no column {show(ids)}")
    shapes = plain_labels(geodataframe.index if column is None else column)
    shown = np.full(len(shapes), np.nan)
    advice = "; pass ids= to name the shapes' column of ids" if column is None else ""
    wanted = plain_labels(values.index)
    places = match_ids(wanted, shapes, "the values", "the shapes", advice)
    shown[places] = values
    colours, window = _colour_scale(shown, cmap, vmin, vmax), _read_extent(extent)
    ends = (shown < colours["vmin"]).any() + 2 * (shown > colours["vmax"]).any()
    label = label or ("" if values.name is None else str(values.name))
    ax = get_axes(ax)
    bar = {"shrink": 0.7, "extend": ("neither", "min", "max", "both")[ends]}
    geodataframe.plot(
        column=shown,
        ax=ax,
        legend=True,
        legend_kwds={"label": plain_text(label), **bar},
        edgecolor="0.4",
        linewidth=0.3,
        **colours,
    )
    guessed = np.isin(np.arange(len(shown)), places[values.index.isin(list(predicted))])
    _mark_absent(geodataframe, np.isnan(shown), guessed, ax)
    if window is not None:
        ax.set(xlim=window[:2], ylim=window[2:])
    ax.set_axis_off()
    return ax.figure


def _colour_scale(shown: Any, cmap: Any, vmin: Any, vmax: Any) -> dict[str, Any]:
    if not np.isfinite(shown).any():
        raise ValueError("the values are all missing; there is nothing to draw")
    low, high = shown[np.isfinite(shown)].min(), shown[np.isfinite(shown)].max()
    default = "RdBu" if low < 0 < high else "Reds_r" if low < 0 else "Blues"
    if low < 0 < high:
        low, high = min(low, -high), max(-low, high)
    low = low if vmin is None else check_float(vmin, "vmin")
    high = high if vmax is None else check_float(vmax, "vmax")
    if low > high:
        raise ValueError(f"vmin must be below vmax; got {low:g} and {high:g}")
    return {"cmap": default if cmap is None else cmap, "vmin": low, "vmax": high}


def _read_extent(extent: Any) -> list[float] | None:
    if extent is None:
        return None
    ends = [check_float(end, "each end of extent") for end in as_tuple(extent)]
    if len(ends) != 4 or ends[0] >= ends[1] or ends[2] >= ends[3]:
        raise ValueError(f"extent must be (xmin, xmax, ymin, ymax); got {extent!r}")
    return ends


def _mark_absent(geodataframe: Any, blank: Any, guessed: Any, ax: Any) -> None:
    """Hatch the shapes without data, so that they stand out in print, and give a key."""
    patches, handles = import_optional("matplotlib.patches", "plot"), []
    for chosen, label, style in (
        (blank, "no data", {"facecolor": "0.85", "hatch": "xxx"}),
        (
            guessed & ~blank,
            "no data: predicted",
            {"facecolor": "none", "hatch": "////"},
        ),
    ):
        if chosen.any():
            style |= {"edgecolor": "0.4"}
            geodataframe.geometry[chosen].plot(ax=ax, linewidth=0.3, **style)
            handles.append(patches.Patch(label=label, **style))
    if handles:
        corner = {"loc": "upper left", "bbox_to_anchor": (0, 0)}
        ax.legend(handles=handles, frameon=False, ncols=2, **corner)
