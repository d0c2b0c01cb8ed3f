"""From the options of SpatialPanelML and the data to its Spec, with every refusal."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sm_spatial.base.spec import shared_fields
from sm_spatial.gmm.core.dynamics import LagTerms
from sm_spatial.gmm.core.equations import complete_cells
from sm_spatial.gmm.core.errors import ErrorKind
from sm_spatial.gmm.core.levels import require_variation
from sm_spatial.gmm.core.likelihood import Panel, cross
from sm_spatial.gmm.holes import find_holes, imbalance_error
from sm_spatial.gmm.panel import (
    PanelSpec,
    count_periods,
    level_grid,
    neighbours_of,
    read_sample,
    read_weights,
)
from sm_spatial.gmm.regressors import describe_columns
from sm_spatial.inputs.groups import read_time_effects
from sm_spatial.inputs.source import Sample, Source
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import FloatArray, IntArray, Missing
from sm_spatial.tools.validation import check_bool, check_choice, check_int, list_some

_BY_GMM = 'use DynamicSpatialGMM(moments="quadratic", holes="fill")'


@saveable("likelihood.spec")
@dataclass(frozen=True, eq=False, kw_only=True)
class Spec(PanelSpec):
    """The model of :class:`SpatialPanelML`."""

    def problem(self, sample: Sample) -> Panel:
        """The estimator's arrays."""
        return self.problem_from(self.level_data(sample))

    def problem_from(self, data: FloatArray) -> Panel:
        """The same, from the grid of levels."""
        assert self.spectrum is not None
        groups = None
        if self.time_effects:
            groups = self.groups.codes if self.groups else np.zeros(data.shape[1], int)
        return Panel(
            data=data,
            deterministic=np.empty((len(data), 0)),
            complete=complete_cells(data),
            has_intercept=False,
            groups=groups,
            terms=self.lag_terms,
            spectrum=self.spectrum,
            error_spectrum=self.error_spectrum,
        )


def read_spec(
    source: Source,
    *,
    weights: Any,
    entity: Any,
    time: Any,
    lags: int,
    spatial_lag: bool,
    spacetime_lag: bool,
    errors: ErrorKind,
    error_weights: Any,
    time_effects: Any,
    missing: Missing,
) -> tuple[Sample, Spec, Panel]:
    """Check the model's arguments, and refuse what cannot be estimated."""
    terms = _read_terms(lags, spatial_lag, spacetime_lag)
    _check_errors(errors, error_weights, terms)
    if weights is None:
        raise ValueError("SpatialPanelML needs weights; DynamicSpatialGMM fits without")
    panel = source.index(entity, time)
    time_effects, groups = read_time_effects(time_effects, source, panel)
    weights, error_weights = read_weights(weights, error_weights, errors, panel)
    neighbours = neighbours_of(weights, len(panel.periods), fill=False)
    sample = read_sample(source, panel, neighbours, terms, groups, missing)
    names = terms.names(sample.design.endog_names[0]) + sample.design.exog_names
    if not names:
        raise ValueError("the model has no coefficients; add a lag or a regressor")
    data = level_grid(sample, terms, neighbours)
    ticks = _balanced_ticks(sample, data)
    spec = Spec(
        **shared_fields(sample, np.isin(panel.tick, ticks), names),
        groups=groups,
        lag_terms=terms,
        weights=weights,
        errors=errors,
        error_weights=error_weights,
        time_effects=time_effects,
        regressors=describe_columns(sample)[0],
        level_periods=panel.labels_at(ticks),
        n_groups=panel.n_entities,
        n_periods=count_periods(data),
    )
    problem = spec.problem_from(data)
    require_variation(cross(problem.treated(), problem.treated()), problem, names)
    _require_fit_weights(problem)
    return sample, spec, problem


def _read_terms(lags: int, spatial_lag: bool, spacetime_lag: bool) -> LagTerms:
    if check_int(lags, "lags") > 1:
        raise ValueError(
            f"lags must be 0 or 1; got {lags}. DynamicSpatialGMM takes more"
        )
    spacetime = check_bool(spacetime_lag, "spacetime_lag") and lags == 1
    return LagTerms(int(lags), check_bool(spatial_lag, "spatial_lag"), bool(spacetime))


def _check_errors(errors: ErrorKind, error_weights: Any, terms: LagTerms) -> None:
    check_choice(errors, "errors", ("iid", "sar"))
    if errors == "iid" and error_weights is not None:
        raise ValueError("error_weights has no use with errors='iid'")
    if errors == "sar" and terms.lags:
        raise ValueError(
            "errors='sar' needs the static model, lags=0; DynamicSpatialGMM has spatial "
            "errors in a dynamic one"
        )


def _balanced_ticks(sample: Sample, data: FloatArray) -> IntArray:
    """The periods with an equation, which every unit must have, without a gap."""
    panel = sample.panel
    if holes := find_holes(sample, describe_columns(sample)[1]):
        raise imbalance_error(panel, holes, "SpatialPanelML needs", [_BY_GMM])
    ticks = np.flatnonzero(complete_cells(data).all(axis=1))
    if len(ticks) < 2:
        raise ValueError(
            "too few periods: the unit effects need two with the response, its lag and "
            "every regressor"
        )
    gaps = np.setdiff1d(np.arange(ticks[0], ticks[-1]), ticks)
    if len(gaps):
        raise ValueError(
            "SpatialPanelML needs consecutive periods, but no unit has an equation in "
            f"{list_some(panel.labels_at(gaps))}; number the periods yourself, or {_BY_GMM}"
        )
    return ticks


def _require_fit_weights(problem: Panel) -> None:
    """Refuse weights under which the likelihood has no bounds, or is none."""
    spectra = {"weights": problem.spectrum} if problem.terms.count else {}
    if problem.error_spectrum is not None:
        spectra["error weights"] = problem.error_spectrum
    for name, spectrum in spectra.items():
        if spectrum.radius == 0:
            raise ValueError(
                f"no chain of the {name}' links returns to its start, so the spatial "
                "parameter has no bounds; use DynamicSpatialGMM"
            )
        if problem.error_spectrum and not problem.effects.closes(spectrum.matrix):
            cure = (
                "time_effects=False, and put the dummies in the formula, as in C(year)"
            )
            if problem.groups is not None and problem.groups.any():
                cure = "errors='iid', or use DynamicSpatialGMM with moments='quadratic'"
            raise ValueError(
                f"errors='sar' with time effects needs {name} whose rows have equal sums, "
                f"with no link between groups, or the errors' rho is biased; pass {cure}"
            )
