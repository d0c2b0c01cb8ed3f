"""The parent of every model."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Generic, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from sm_spatial.base.spec import SpecT, require_data
from sm_spatial.inputs.source import Sample, Source
from sm_spatial.tools.exceptions import recording
from sm_spatial.tools.records import rebuilt, without_rows
from sm_spatial.tools.saving import Versioned


class FromSpec:
    """A public attribute of a model that shows the spec's field of the same name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name
        self.__doc__ = f"The model's ``{name}``."

    def __get__(self, model: Any, owner: type) -> Any:
        if model is None:
            return self
        value = getattr(model._spec, self.name)
        # A caller who sorts a list of names must not relabel the fit.
        return copy(value) if isinstance(value, list | dict | np.ndarray) else value


class SpatialModel(Versioned, Model, Generic[SpecT]):
    """A statsmodels model that holds a ``Sample`` and a ``Spec``, and nothing else."""

    _stored: ClassVar[dict[str, str]] = {"sample": "_stored_sample", "spec": "_spec"}
    _unsaved = ("data", "endog", "exog", "k_constant", "_data_attr", "_init_keys")

    param_names = FromSpec()
    nobs = FromSpec()

    def _read(
        self, read: Callable[..., tuple[Any, ...]], arguments: dict[str, Any]
    ) -> None:
        """Build the model from the ``locals()`` of its constructor.

        ``read`` takes the ``Source`` and the options. It returns the ``Sample``, the ``Spec``
        and, if it had to build it, the ``_problem``. The summary repeats its warnings.
        """
        options = {name: value for name, value in arguments.items() if name != "self"}
        source = Source.from_arrays(options.pop("endog"), options.pop("exog"))
        with recording() as remarks:
            sample, spec, *problem = read(source, **options)
        if problem:
            self._problem = problem[0]
        self._stored_sample: Sample | None = sample
        self._spec: SpecT = replace(
            spec, notes=tuple(remarks.notes), warnings=tuple(remarks.warnings)
        )
        self._restored()

    @classmethod
    def _from_formula(cls, arguments: dict[str, Any]) -> Self:
        """Call the constructor with the ``locals()`` of ``from_formula``."""
        options = {name: value for name, value in arguments.items() if name != "cls"}
        own = {k: options.pop(k) for k in ("formula", "data", "subset", "eval_env")}
        source = Source.from_formula(**own, depth=3)
        # A subclass's constructor may have its own name for the weights.
        weights = [options.pop("weights")] if "weights" in options else []
        construct: Callable[..., Self] = cls
        return construct(source, None, *weights, **options)

    def _restored(self) -> None:
        """Give statsmodels finished frames: it never sees a formula or an option.

        It gets only the rows with a residual, or it would label a shorter result wrongly.
        """
        design, sample = self._spec.design, self._stored_sample
        if sample is None:
            endog = pd.DataFrame(columns=design.endog_names, dtype=float)
            exog = pd.DataFrame(columns=design.exog_names, dtype=float)
        else:
            label, rows = sample.panel.label_rows, self._spec.rows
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
        return self._spec.design.formula

    @property
    def exog_names(self) -> list[str]:
        """Names of the design's columns."""
        return self._spec.design.exog_names

    @property
    def entities(self) -> pd.Index:
        """The units' ids, sorted."""
        return self._spec.keys.entities

    def predict(self, params: Any, exog: Any = None) -> Any:
        """Not available: a prediction needs more of the fit than its parameters."""
        raise NotImplementedError("call predict on the results of fit")

    @property
    def _sample(self) -> Sample:
        return require_data(self._stored_sample)

    @cached_property
    def _problem(self) -> Any:
        """The estimator's arrays, built once for the model and its results."""
        return self._spec.problem(self._sample)

    def _without_data(self) -> Self:
        # A copy, since the caller's model and its other results still need the data.
        spec, n_units = without_rows(self._spec), len(self.entities)
        design = spec.design.without_data(n_units if n_units > 1 else spec.nobs)
        return rebuilt(self, _stored_sample=None, _spec=replace(spec, design=design))
