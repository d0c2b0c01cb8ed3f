"""The parent of every model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from sm_spatial.base.columns import as_frame, find_column
from sm_spatial.base.design import Factor
from sm_spatial.base.exceptions import SpecificationWarning, warn
from sm_spatial.base.inspection import whole_column_terms
from sm_spatial.base.panel import PanelIndex
from sm_spatial.base.records import shallow_copy
from sm_spatial.base.sample import Sample
from sm_spatial.base.saving import Versioned
from sm_spatial.base.source import Source, replay
from sm_spatial.base.typing import BoolArray
from sm_spatial.base.validation import list_some
from sm_spatial.weights.ids import match_ids


class RaisesWarnings:
    """Mixin that raises named warnings and remembers them for the summary."""

    _warnings: tuple[tuple[str, str], ...] = ()

    def _warn(self, category: type[Warning], message: str) -> None:
        if (category.__name__, message) not in self._warnings:
            self._warnings = (*self._warnings, (category.__name__, message))
        warn(category, message)


class SpatialModel(Versioned, RaisesWarnings, Model):
    """A statsmodels model on an aligned sample.

    Parameters
    ----------
    sample : Sample
        All rows of the data.
    rows : ndarray of bool
        The sorted rows that have a residual. Only these go to statsmodels, which would
        otherwise put the wrong labels on a shorter result.
    param_names : sequence of str
        Every parameter, in order.
    """

    # Attributes that hold observations; remove_data sets them to None.
    _data_attributes: ClassVar[tuple[str, ...]] = ()
    _unsaved = ("data", "endog", "exog", "k_constant", "_data_attr", "_init_keys")

    def __init__(
        self, sample: Sample, rows: BoolArray, param_names: Sequence[str]
    ) -> None:
        names = pd.Index(param_names)
        if names.has_duplicates:
            raise ValueError(
                f"two parameters would be named {list_some(names[names.duplicated()])}; "
                "rename the column or remove the term"
            )
        self._stored_sample: Sample | None = sample
        self._rows: Any = rows
        self._design = sample.design
        self._calendar = sample.panel.calendar
        self._key_names = (sample.panel.entities.name, sample.panel.periods.name)
        self._n_missing = sample.n_missing
        self.entities = sample.panel.entities
        self.param_names = list(param_names)
        self.nobs = int(rows.sum())
        self._restored()

    def _restored(self) -> None:
        """Give statsmodels finished frames: it never sees a formula or an option."""
        design, sample = self._design, self._stored_sample
        if sample is None:
            endog = pd.DataFrame(columns=design.endog_names, dtype=float)
            exog = pd.DataFrame(columns=design.exog_names, dtype=float)
        else:
            label, rows = sample.panel.label_rows, self._rows
            endog = label(sample.endog[rows], rows, design.endog_names)
            exog = label(sample.exog[rows], rows, design.exog_names)
        # hasconst=False skips a rank computation that no model here needs.
        Model.__init__(
            self, endog.squeeze(axis=1), exog if exog.shape[1] else None, hasconst=False
        )
        self.k_constant = int(any(not term.factors for term in design.terms))
        self.data.param_names = self.param_names
        self.data.xnames = design.exog_names
        if sample is None:
            self.endog = self.exog = None

    @property
    def formula(self) -> str | None:
        """The formula, or None for a model built from arrays."""
        return self._design.formula

    def predict(self, params: Any, exog: Any = None) -> Any:
        """Not available: a prediction needs more of the fit than its parameters."""
        raise NotImplementedError("call predict on the results of fit")

    @property
    def _sample(self) -> Sample:
        if self._stored_sample is None:
            raise ValueError("this needs the data, which remove_data() has removed")
        return self._stored_sample

    def _without_data(self) -> Self:
        # A copy, since the caller's model and its other results still need the data.
        twin = shallow_copy(self)
        for name in ("_stored_sample", "_rows", *self._data_attributes):
            setattr(twin, name, None)
        twin._design = self._design.without_data()
        twin._restored()
        return twin

    @property
    def _terms_of_time(self) -> list[Factor]:
        """The factors that read the time column."""
        time = [name for name in self._key_names[1:] if isinstance(name, str)]
        return [f for f in self._design.factors.values() if f.columns_among(time)]

    @cached_property
    def _whole_column_terms(self) -> list[str]:
        return whole_column_terms(self._sample)

    def _check_replay(self) -> None:
        """Warn if the formula would mean something else on other rows."""
        if self._stored_sample is not None and (names := self._whole_column_terms):
            warn(
                SpecificationWarning,
                f"{list_some(names)} depends on the other rows of the data, so on new rows "
                "it is not what was fitted and the result may be wrong; use center() or "
                "standardize(), or compute the column beforehand",
            )

    def _new_frame(self, data: Any) -> pd.DataFrame:
        """Read new data; a model built from arrays also takes an array of regressors."""
        if self.formula is not None or not isinstance(data, np.ndarray | list):
            return as_frame(data, "exog")
        names = [factor.variable for factor in self._design.factors.values()]
        values = np.array(data, ndmin=1)
        values = (
            values.reshape(-1, 1)
            if len(names) == values.ndim == 1
            else np.atleast_2d(values)
        )
        ones = np.flatnonzero((values == 1).all(axis=0))
        if values.shape[1] == len(names) + 1 and ones.size:
            intercept = [
                i for i, term in enumerate(self._design.terms) if not term.factors
            ]
            values = np.delete(values, (intercept or ones)[0], axis=1)
        if values.shape[1] != len(names):
            raise ValueError(
                f"exog must have the columns {list_some(names)}; got {values.shape[1]}"
            )
        return pd.DataFrame(values, columns=names)

    def _index_new(
        self,
        frame: pd.DataFrame,
        units: pd.Index | None = None,
        *,
        allow_repeats: bool = False,
    ) -> PanelIndex:
        """Index new rows by the fitted keys and calendar.

        With ``units``, rows are matched to those ids, and ``unit`` counts in their order.
        """
        entity, time = (
            n if find_column(frame, n) is not None else None for n in self._key_names
        )
        panel = Source(frame, [], []).index(
            entity,
            time,
            "cross-section" if self._calendar is None else "panel",
            allow_repeats=allow_repeats,
            allow_single_series=self._key_names[0] is None and len(self.entities) == 1,
            calendar=self._calendar,
        )
        if units is None:
            return panel
        unit = match_ids(panel.entities, units, "the new data", "the model")[panel.unit]
        order = np.lexsort((panel.period, unit))
        return replace(
            panel,
            entities=units,
            unit=unit[order],
            period=panel.period[order],
            order=panel.order[order],
        )

    def _evaluate_new(
        self,
        data: Any,
        units: pd.Index | None = None,
        matrix: Any = None,
        *,
        response: bool = False,
        keyed: bool = False,
        allow_repeats: bool = False,
    ) -> Sample:
        """Compute the design on new data. Lags look within those data.

        ``matrix`` serves ``W()``, and ``units`` are its ids. Without ``units``, operators
        or ``keyed``, the rows need no keys.
        """
        frame = self._new_frame(data)
        self._check_replay()
        keyed = keyed or self._design.uses_time or self._design.uses_weights
        if units is None and not keyed:
            panel = PanelIndex.build(pd.RangeIndex(len(frame)), None, frame.index)
        else:
            panel = self._index_new(frame, units, allow_repeats=allow_repeats)
        return replay(self._design, frame, panel, matrix, response=response)
