"""A model's data as aligned arrays."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sm_spatial.base.design import Design
from sm_spatial.base.panel import PanelIndex
from sm_spatial.base.records import saveable
from sm_spatial.base.typing import BoolArray, FloatArray


@saveable("sample")
@dataclass(frozen=True, eq=False)
class Sample:
    """Every row of the data, in the panel's sorted order, with NaN where missing.

    Attributes
    ----------
    panel : PanelIndex
    design : Design
    endog, exog : ndarray
        Rows by responses, and rows by columns of the design.
    variables : dict
        Each numeric variable before its operators: ``x`` for ``W(L(x))``.
    frame : DataFrame
        A copy of the raw columns that the formula reads.
    n_missing : int
        Rows in which one of those columns is missing, or evaluates to NaN.
    """

    panel: PanelIndex
    design: Design
    endog: FloatArray
    exog: FloatArray
    variables: dict[str, FloatArray]
    frame: pd.DataFrame
    n_missing: int

    @property
    def complete(self) -> BoolArray:
        """Which rows have every response and every column."""
        return np.asarray(~np.isnan(np.hstack([self.endog, self.exog])).any(axis=1))
