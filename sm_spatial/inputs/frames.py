"""Users' tables and columns, reduced to plain frames and dtypes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from sm_spatial.tools.validation import list_some, show

_NUMBERS = ("floating", "integer", "mixed-integer-float", "decimal", "empty")
# Decimal commas, thousands separators, and a trailing flag such as Eurostat's "1.5 p".
_NUMBER_AS_TEXT = (
    r"[-+\u2212]?[.,]?\d[\d.,' \u00a0\u202f]*(?:[eE][-+]?\d+)?(?: ?%| [a-z]{1,3})?"
)
_MISSING_AS_TEXT = r"(?i)|[:.\-]+(?: [a-z]{1,3})?|#?n/?a|n\.a\.|nan|null"


def to_pandas(data: Any) -> Any:
    """Convert a table or column of polars, Arrow or the like; leave all else as it is."""
    return data.to_pandas() if hasattr(type(data), "to_pandas") else data


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """View a DataFrame, GeoDataFrame, PanelData or dict of columns as a plain frame."""
    data = to_pandas(data)
    if type(data).__name__ == "PanelData" and hasattr(data, "dataframe"):
        # PanelData pads an unbalanced panel with empty rows.
        data = data.dataframe.dropna(how="all")
    if not isinstance(data, pd.DataFrame | Mapping):
        lazy = hasattr(data, "collect") or hasattr(data, "compute")
        raise TypeError(
            f"{name} must be a DataFrame, a PanelData or a dict of columns; "
            f"got {type(data).__name__}"
            + ("; call its collect() or compute()" if lazy else "")
        )
    if isinstance(data, Mapping) and data and not any(map(np.ndim, data.values())):
        raise TypeError(f"{name} must hold columns of rows; got single values")
    return pd.DataFrame(data)


def find_column(frame: pd.DataFrame, name: Any) -> pd.Series | None:
    """The column or index level of that name."""
    if name in frame.columns:
        column = frame[name]
        if isinstance(column, pd.DataFrame):
            raise ValueError(
                f"the data have {column.shape[1]} columns named {show(name)}"
            )
        return column
    if name is not None and name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name), frame.index, name=name)
    return None


def plain_column(column: pd.Series) -> pd.Series:
    """Copy a column to NumPy's dtypes, which patsy and users' functions understand."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype | pd.PeriodDtype | pd.DatetimeTZDtype):
        return column.copy()
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        # Narrow integers overflow in x ** 2, and float32 loses digits in np.log(x).
        wide = {"i": np.int64, "u": np.int64, "f": np.float64}.get(dtype.kind, dtype)
        return pd.Series(
            column.to_numpy(wide, copy=True), column.index, name=column.name, copy=False
        )
    absent = column.isna().to_numpy()
    if types.is_numeric_dtype(dtype) and not types.is_bool_dtype(dtype):
        whole = types.is_integer_dtype(dtype) and not absent.any()
        values = (
            column.to_numpy(np.int64)
            if whole
            else column.to_numpy(float, na_value=np.nan)
        )
    else:
        values = column.to_numpy(object, copy=True)
        values[absent] = np.nan
        kind = types.infer_dtype(values[~absent])
        if kind in _NUMBERS:
            values = values.astype(
                np.int64 if kind == "integer" and not absent.any() else float
            )
        elif kind == "boolean" and not absent.any():
            values = values.astype(bool)
    return pd.Series(values, column.index, values.dtype, column.name, copy=True)


def refuse_numbers_as_text(values: Any, name: str) -> None:
    """Report text that is really a numeric column, before it becomes dummies."""
    if np.asarray(values).dtype.kind not in "OU":
        return
    text = pd.Series(pd.unique(pd.Series(values).dropna()), dtype=object).map(str)
    text = text.astype(object).str.strip()
    numeric = text.str.fullmatch(_NUMBER_AS_TEXT).to_numpy(bool)
    blank = text.str.fullmatch(_MISSING_AS_TEXT).to_numpy(bool)
    if 2 * numeric.sum() <= (~blank).sum():
        return
    odd = text[pd.to_numeric(text, errors="coerce").isna()]
    raise TypeError(
        f"{show(name)} holds numbers as text, such as "
        f"{list_some(odd if len(odd) else text, 3)}. Convert it to numbers, for example "
        "with pandas.read_csv(..., decimal=',', na_values=':') or pandas.to_numeric; or "
        f"write C({name}) if these are categories"
    )
