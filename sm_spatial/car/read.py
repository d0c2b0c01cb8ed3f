"""From the options and the data to a ``Spec``, with every refusal that needs the data."""

from typing import Any, NamedTuple

import numpy as np

from sm_spatial.base.spec import shared_fields
from sm_spatial.car import counts
from sm_spatial.car.core.fields import SCALED
from sm_spatial.car.layers import align_layers, warn_of_islands, without_links
from sm_spatial.car.options import Options, read_options
from sm_spatial.car.sampling import read_variances
from sm_spatial.car.spec import Spec, with_lags
from sm_spatial.car.time_effects import (
    TimeEffects,
    check_regressors,
    rows_of_infinite_effects,
)
from sm_spatial.inputs.groups import Groups, read_time_effects
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.inputs.source import Sample, Source, refuse_response_on_right
from sm_spatial.linalg.dummies import is_well_conditioned
from sm_spatial.tools.exceptions import SpecificationWarning, units_error, warn
from sm_spatial.tools.typing import BoolArray, FloatArray, Missing
from sm_spatial.tools.validation import check_full_rank


class Rows(NamedTuple):
    """Which sorted rows are used, and what the options say of each."""

    used: BoolArray
    n_missing: int
    sizes: FloatArray | None = None
    variances: FloatArray | None = None


def read_spec(
    source: Source,
    weights: Any,
    *,
    entity: Any,
    time: Any,
    time_effects: Any,
    missing: Missing,
    **given: Any,
) -> tuple[Sample, Spec]:
    """Check the options and the layers, and evaluate the formula."""
    options = read_options(weights is not None, **given)
    panel = source.index(entity, time, "either", allow_repeats=True)
    time_effects, groups = read_time_effects(time_effects, source, panel)
    _check_panel(panel, options, bool(time_effects))
    if options.car_type == "independent":
        layers = [without_links(panel)]
        lag_weights = matrix = None
    else:
        layers, lag_weights = align_layers(weights, panel)
        matrix = (lag_weights or layers[0])._matrix
    sample = source.evaluate(panel, matrix, missing=missing, response_lags=options.lags)
    lags_in_formula = refuse_response_on_right(
        sample,
        "use lags=1 for its past, or DynamicSpatialGMM for a spatial lag",
        allow_lags=True,
    )
    rows = _read_rows(source, sample, options, missing)
    if time_effects and rows.sizes is not None:
        rows = _without_infinite_effects(sample, options, groups, rows)
    rest = options.covariance_names(len(layers))
    slopes, dummies = _read_slopes(sample, options, rows, rest, time_effects, groups)
    fields = shared_fields(sample, rows.used, slopes + rest)
    fields["n_missing"] = rows.n_missing
    trials = _trials(options, rows)
    spec = Spec(
        **fields,
        groups=groups,
        weights=layers,
        lags=options.lags,
        structure=options.structure,
        lags_in_formula=lags_in_formula,
        n_observed_regions=int(np.count_nonzero(np.bincount(panel.unit[rows.used]))),
        n_periods=_count_periods(panel, rows.used, options.ar1),
        family=options.family,
        car_type=options.car_type,
        ar1=options.ar1,
        sizes=rows.sizes,
        size_columns={k: counts.column_name(v) for k, v in options.sizes.items()},
        lag_weights=lag_weights,
        binary=trials is not None and bool((trials[rows.used] == 1).all()),
        known_variance=rows.variances is not None,
        variances=rows.variances,
        variance_column=counts.column_name(options.variance),
        dummies=dummies,
    )
    if spec.car_type in SCALED:
        _check_scaled(spec)
    if not spec.gaussian:
        endog = sample.endog[:, 0].round()
        design = spec.row_design(sample)
        counts.refuse_separation(panel, design, slopes, endog, trials, rows.used)
    if spec.car_type != "independent":
        warn_of_islands(layers, spec.car_type == "proper")
    if spec.lags or lags_in_formula:
        _warn_of_lags(spec)
    return sample, spec


def _check_panel(panel: PanelIndex, options: Options, time_effects: bool) -> None:
    if panel.has_repeats and not options.latent:
        repeated = panel.entities[np.unique(panel.unit[1:][panel._repeats])]
        raise units_error(
            f"duplicate rows for {panel.describe(int(panel._repeats.argmax()))} "
            f"({len(repeated)} region(s) in all); if the data are a panel, name its time "
            "column, and for several observations of a region pass structure='latent'",
            repeated,
        )
    if time_effects and panel.calendar is None:
        raise ValueError(
            "time_effects needs a panel, so name its time column; in a cross-section, put "
            "the groups into the formula, as in C(country)"
        )


def _read_rows(
    source: Source, sample: Sample, options: Options, missing: Missing
) -> Rows:
    """The rows that have the response, its lags, the regressors and a size or variance."""
    panel = sample.panel
    endog = sample.endog[:, 0]
    used = ~(np.isnan(with_lags(sample, options.lags)).any(axis=1) | np.isnan(endog))
    if options.variance is not None:
        variances = read_variances(source, panel, options.variance, used, missing)
        absent = used & np.isnan(variances)
        n_missing = sample.n_missing + int(absent.sum())
        return Rows(used & ~absent, n_missing, variances=variances)
    if options.family == "gaussian":
        return Rows(used, sample.n_missing)
    sizes = counts.read_sizes(source, panel, options.sizes, used, missing)
    absent = used & np.isnan(sizes).any(axis=0)
    role = "trials" if options.family == "binomial" else "exposure"
    empty = counts.rows_at_no_risk(panel, role, endog, sizes[1], used & ~absent)
    rows = Rows(used & ~absent & ~empty, sample.n_missing + int(absent.sum()), sizes)
    if rows.used.any():
        (name,) = sample.design.endog_names
        counts.check_counts(panel, name, endog, _trials(options, rows), rows.used)
    return rows


def _trials(options: Options, rows: Rows) -> FloatArray | None:
    """A binomial's trials in each sorted row."""
    if rows.sizes is None or options.family != "binomial":
        return None
    return rows.sizes[1]


def _without_infinite_effects(
    sample: Sample, options: Options, groups: Groups | None, rows: Rows
) -> Rows:
    endog = sample.endog[:, 0].round()
    trials = _trials(options, rows)
    dropped = rows_of_infinite_effects(sample.panel, groups, endog, trials, rows.used)
    return rows._replace(used=rows.used & ~dropped)


def _read_slopes(
    sample: Sample,
    options: Options,
    rows: Rows,
    rest: list[str],
    time_effects: bool | str,
    groups: Groups | None,
) -> tuple[list[str], TimeEffects | None]:
    """The names of all slopes, if the rows can determine them, and the time effects."""
    (response,) = sample.design.endog_names
    names = [f"L{lag}.{response}" for lag in range(1, options.lags + 1)]
    names += sample.design.exog_names
    _check_row_count(rows.used, len(names + rest))
    design = with_lags(sample, options.lags)
    if not is_well_conditioned(design[rows.used]):
        check_full_rank(design[rows.used], names)
    if not time_effects:
        return names, None
    check_regressors(sample.panel, groups, design, names, rows.used)
    dummies = TimeEffects.of(sample.panel, groups, design, rows.used)
    names += dummies.names(groups)
    _check_row_count(rows.used, len(names + rest))
    return names, dummies


def _check_row_count(rows: BoolArray, n_params: int) -> None:
    if rows.sum() <= n_params:
        raise ValueError(
            f"{rows.sum()} complete row(s) are too few for {n_params} parameters"
        )


def _count_periods(panel: PanelIndex, rows: BoolArray, ar1: bool) -> int:
    """The periods with a complete row; under ``ar1``, those between them too."""
    count = int(np.count_nonzero(np.bincount(panel.period[rows])))
    if not ar1:
        return count
    if count < 2:
        raise ValueError(
            "ar1=True needs a panel of two periods or more; name its time column"
        )
    return int(np.ptp(panel.tick[rows])) + 1


def _warn_of_lags(spec: Spec) -> None:
    if spec.ar1:
        warn(
            SpecificationWarning,
            "with ar1=True a lag of the response is correlated with the first period's "
            "effect, so the estimates are inconsistent in a short panel; use one of the two",
        )
    if spec.latent:
        warn(
            SpecificationWarning,
            "a lag of the response is correlated with the constant region effects, so "
            "the estimates are inconsistent in a short panel; structure='errors' "
            "does not have this problem",
        )


def _check_scaled(spec: Spec) -> None:
    option = f"car_type={spec.car_type!r}"
    noisy = spec.gaussian and not spec.known_variance
    if spec.car_type == "independent" and not spec.latent and spec.n_periods > 1:
        raise ValueError("without weights, a panel needs structure='latent'")
    if spec.eta_names:
        raise ValueError(
            f"{option} takes one layer of weights; for several, use 'leroux' or 'proper'"
        )
    if not spec.latent and (noisy or spec.n_periods > 1):
        raise ValueError(
            f"{option} needs structure='latent' for "
            f"{'a Gaussian response' if noisy else 'a panel'}; for "
            "structure='errors' use car_type='leroux'"
        )
    if noisy and spec.car_type == "bym2" and spec.nobs == spec.n_observed_regions:
        raise ValueError(
            f"with one Gaussian row a region, the independent part of {option} cannot be "
            "told from the noise; car_type='intrinsic' is the same model, unless you pass "
            "the sampling variances as variance="
        )
