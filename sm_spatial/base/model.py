"""The parent of every model."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import pandas as pd
from statsmodels.base.model import Model

from sm_spatial.inputs.design import Factor
from sm_spatial.inputs.newdata import check_replay, evaluate_new
from sm_spatial.inputs.panel import Keys
from sm_spatial.inputs.source import Sample
from sm_spatial.tools.exceptions import warn
from sm_spatial.tools.records import shallow_copy
from sm_spatial.tools.saving import Versioned
from sm_spatial.tools.typing import BoolArray
from sm_spatial.tools.validation import list_some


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

    @property
    def _keys(self) -> Keys:
        return Keys(self.entities, self._key_names, self._calendar)

    def _evaluate_new(self, data: Any, *args: Any, **options: Any) -> Sample:
        check_replay(self._stored_sample)
        return evaluate_new(data, self._design, self._keys, *args, **options)
