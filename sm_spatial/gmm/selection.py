"""From the model's options to the series that serve as instruments."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.gmm.core.dynamics import LagTerms
from sm_spatial.gmm.regressors import Regressor, SourceList, first_lags
from sm_spatial.inputs.design import parse_formula
from sm_spatial.inputs.evaluate import Operators
from sm_spatial.inputs.source import Sample, Source
from sm_spatial.tools.typing import FloatArray, Missing
from sm_spatial.tools.validation import as_tuple


def list_own(
    listed: SourceList,
    sample: Sample,
    terms: LagTerms,
    regressors: list[Regressor],
    variables: dict[str, FloatArray],
    exogenous: Sequence[str],
    endogenous: Sequence[str],
    all_periods: bool,
) -> dict[str, list[str]]:
    """List the response and the regressors; return the regressors' names by status."""
    to_grid = sample.panel.to_grid
    (response,) = sample.design.endog_names
    if listed.ranges.get(response, (2,))[0] < 2:
        raise ValueError(f"lags of {response!r} are valid instruments only from lag 2")
    if terms.count or response in listed.ranges:
        order = max(listed.order, terms.spatial or terms.spacetime)
        listed.add_lags(
            response, to_grid(sample.endog[:, 0]), Operators(), 2, True, order
        )
    lags = first_lags(sample, regressors, exogenous, endogenous)
    if all_periods and None not in lags:
        raise ValueError(
            "exogenous_instruments='all' needs regressors listed as exogenous"
        )
    statuses: dict[str, list[str]] = {
        "exogenous": [],
        "predetermined": [],
        "endogenous": [],
    }
    for regressor, first in zip(regressors, lags, strict=True):
        status = (
            "exogenous"
            if first is None
            else "endogenous"
            if first[1]
            else "predetermined"
        )
        statuses[status].append(regressor.name)
        series = (
            regressor.variable,
            to_grid(variables[regressor.variable]),
            regressor.operators,
        )
        if first is None:
            listed.add_exogenous(*series, all_periods)
        else:
            listed.add_lags(*series, *first)
    for name in statuses["endogenous"]:
        listed.drop_current(name)
    return statuses


def list_external(
    listed: SourceList,
    source: Source,
    sample: Sample,
    variables: dict[str, FloatArray],
    instruments: Any,
    missing: Missing,
) -> list[str]:
    """List ``instruments`` and the other lag ranges; return the former's names."""
    panel = sample.panel

    def columns(given: Any) -> dict[str, FloatArray]:
        extra = _instrument_source(source, given).evaluate(
            panel,
            listed.matrix,
            missing=missing,
            drop_intercept=True,
            response_lags=None,
        )
        return dict(zip(extra.design.exog_names, extra.exog.T, strict=True))

    external = {} if instruments is None else columns(instruments)
    known = variables | external
    for name, values in external.items():
        # Without a formula, this is the only way to pass a series whose lags are wanted.
        if name not in listed.ranges or source.formula is not None:
            listed.add_exogenous(
                name, panel.to_grid(values), Operators(), False, order=0
            )
    for name in listed.ranges:
        if listed.has_lags_of(name):
            continue
        groups = {s.name: s.group for s in listed if s.style == "lags"}
        found = {name: known[name]} if name in known else {}
        if not found and name not in groups:
            found = columns(name)
        if group := next((groups[n] for n in (name, *found) if n in groups), None):
            raise ValueError(
                "gmm_instruments sets the lags of a variable and of its spatial lags "
                f"together; name {group!r} instead of {name!r}"
            )
        if len(found) != 1:
            raise ValueError(
                f"gmm_instruments needs one numeric column; {name!r} is not"
            )
        listed.add_lags(
            name, panel.to_grid(*found.values()), Operators(), 0, True, order=0
        )
    return list(external)


def _instrument_source(source: Source, given: Any) -> Source:
    """External instruments on the model's rows, from formula terms or from values."""
    if isinstance(given, pd.DataFrame | pd.Series | np.ndarray):
        if source.subset is not None and len(given) == len(source.subset):
            given = given[source.subset]
        if isinstance(given, np.ndarray):
            given = pd.DataFrame(given).rename(columns=lambda j: f"z{j + 1}")
            given = (
                given.set_axis(source.frame.index)
                if len(given) == len(source.frame)
                else given
            )
        return Source.from_arrays(pd.Series(0.0, source.frame.index, name=""), given)
    if source.formula is None:
        raise ValueError(
            f"without a formula, pass the values of {given!r} as instruments"
        )
    return replace(
        source, terms=parse_formula("_ ~ " + " + ".join(as_tuple(given) or "1"))[1]
    )
