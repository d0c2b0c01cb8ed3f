"""What every model knows once its input is read, and keeps when its data are removed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypedDict, TypeVar

import pandas as pd

from sm_spatial.inputs.design import Design, Factor
from sm_spatial.inputs.groups import Groups
from sm_spatial.inputs.panel import Keys
from sm_spatial.inputs.source import Sample
from sm_spatial.tools.records import per_row
from sm_spatial.tools.typing import BoolArray, Raised
from sm_spatial.tools.validation import list_some


@dataclass(frozen=True, eq=False, kw_only=True)
class BaseSpec:
    """The part of a ``Spec`` that all models share; each adds its options and weights.

    Attributes
    ----------
    design : Design
    keys : Keys
    param_names : list of str
        Every parameter, in order.
    rows : ndarray of bool
        The sorted rows that have a residual.
    nobs, n_missing : int
        The observations that count, and the rows with a missing value.
    groups : Groups or None
        Those that ``time_effects`` names.
    notes, warnings : tuple
        What was remarked while the input was read.
    """

    design: Design
    keys: Keys
    param_names: list[str]
    rows: BoolArray = per_row()
    nobs: int
    n_missing: int
    groups: Groups | None = None
    notes: tuple[str, ...] = ()
    warnings: Raised = ()

    def problem(self, sample: Sample) -> Any:
        """The arrays that the model's estimator works on, if it keeps any."""
        raise NotImplementedError

    @property
    def terms_of_time(self) -> list[Factor]:
        """The factors that read the time column."""
        time = [name for name in self.keys.names[1:] if isinstance(name, str)]
        return [f for f in self.design.factors.values() if f.columns_among(time)]


SpecT = TypeVar("SpecT", bound=BaseSpec)


class SharedFields(TypedDict):
    """The arguments of :class:`BaseSpec`."""

    design: Design
    keys: Keys
    param_names: list[str]
    rows: BoolArray
    nobs: int
    n_missing: int


def shared_fields(
    sample: Sample, rows: BoolArray, param_names: Sequence[str], nobs: int | None = None
) -> SharedFields:
    """Start a spec, as in ``Spec(**shared_fields(sample, rows, names), lags=1)``."""
    names = pd.Index(param_names)
    if names.has_duplicates:
        raise ValueError(
            f"two parameters would be named {list_some(names[names.duplicated()])}; "
            "rename the column or remove the term"
        )
    return SharedFields(
        design=sample.design,
        keys=sample.panel.keys,
        param_names=list(param_names),
        rows=rows,
        nobs=int(rows.sum()) if nobs is None else nobs,
        n_missing=sample.n_missing,
    )


def require_data(sample: Sample | None) -> Sample:
    """The sample, unless it has been removed."""
    if sample is None:
        raise ValueError("this needs the data, which remove_data() has removed")
    return sample
