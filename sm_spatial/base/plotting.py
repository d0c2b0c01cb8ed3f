"""What the models' plots share. matplotlib is imported on first use."""

from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.inputs.frames import find_column
from sm_spatial.tools.labels import match_ids, plain_labels
from sm_spatial.tools.validation import import_optional, show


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
    ax: Any = None,
) -> Any:
    """Draw one value a unit as a choropleth.

    Parameters
    ----------
    values : Series
        Indexed by unit, such as one row of a counterfactual.
    geodataframe : GeoDataFrame
        The units' shapes. Shapes without a value are grey.
    ids : str, optional
        The column that holds the ids. By default it is the column named like the index
        of ``values``, or else the index.
    label : str, optional
        For the colour bar; by default the name of ``values``.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure
        Values of both signs get a colour scale that is centred on zero.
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
    shown[match_ids(plain_labels(values.index), shapes, "the values", "the shapes")] = (
        values
    )
    low, high = np.nanmin(shown), np.nanmax(shown)
    reach = max(-low, high)
    colours = (
        {"cmap": "RdBu", "vmin": -reach, "vmax": reach}
        if low < 0 < high
        else {"cmap": "Reds_r" if low < 0 else "Blues"}
    )
    label = label or ("" if values.name is None else str(values.name))
    ax = get_axes(ax)
    geodataframe.plot(
        column=shown,
        ax=ax,
        legend=True,
        legend_kwds={"label": plain_text(label), "shrink": 0.7},
        missing_kwds={"color": "0.85"} if np.isnan(shown).any() else None,
        edgecolor="0.4",
        linewidth=0.3,
        **colours,
    )
    ax.set_axis_off()
    return ax.figure
