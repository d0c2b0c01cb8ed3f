"""Each regressor's status, and the instruments that it allows."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.gmm.core.dynamics import LagTerms
from sm_spatial.gmm.core.instruments import (
    InstrumentSeries,
)
from sm_spatial.gmm.holes import Neighbours, operate
from sm_spatial.gmm.regressors import Regressor, describe_columns
from sm_spatial.inputs.design import Factor
from sm_spatial.inputs.evaluate import Operators
from sm_spatial.inputs.formula import parse_formula
from sm_spatial.inputs.source import Sample, Source
from sm_spatial.tools.typing import FloatArray, Missing
from sm_spatial.tools.validation import as_tuple, check_int, check_names, list_some


def _spellings(regressor: Regressor) -> list[str]:
    """The names that select a regressor, from the most specific to the least."""
    operators, code = regressor.operators, regressor.variable
    for _ in range(operators.difference):
        code = f"D({code})"
    codes = [f"L({code}, {operators.lag})"] + [f"L({code})"] * (operators.lag == 1)
    codes = codes if operators.lag else [code]
    codes = [
        "W(" * operators.spatial + text + ")" * operators.spatial for text in codes
    ]
    return list(
        dict.fromkeys([regressor.name, *codes, regressor.term, regressor.variable])
    )


def _declared(names: Any, option: str, known: list[str]) -> tuple[str, ...]:
    """Check names, however they are spaced: patsy writes I(x**2) as I(x ** 2)."""
    respelt = {name.replace(" ", ""): name for name in known}
    given = [
        name if name in known else respelt.get(str(name).replace(" ", ""), name)
        for name in as_tuple(names)
    ]
    return check_names(given, option, known)


def _holds(factors: list[Factor], expression: str) -> bool:
    """Whether an expression such as np.log(x) is part of some factor."""
    return not expression.isidentifier() and any(expression in f.code for f in factors)


def first_lags(
    sample: Sample, regressors: list[Regressor], exogenous: Any, endogenous: Any
) -> list[tuple[int, bool] | None]:
    """For each regressor, the first valid lag of its variable and whether the user said so.

    None marks an exogenous regressor. One that is not listed itself is endogenous if it is
    computed from an endogenous variable, and exogenous if from exogenous columns alone.
    """
    design = sample.design
    factors = {
        term.name: [design.factors[f] for f in term.factors] for term in design.terms
    }
    reads = {
        term: {c for f in parts for c in f.columns_among(sample.frame.columns)}
        for term, parts in factors.items()
    }
    names = [name for regressor in regressors for name in _spellings(regressor)]
    names += [factor.variable for factor in design.factors.values()]
    names += sorted(set().union(*reads.values()))
    known = list(dict.fromkeys(names))
    exogenous = _declared(exogenous, "exogenous", known)
    endogenous = _declared(endogenous, "endogenous", known)
    if both := [name for name in exogenous if name in endogenous]:
        raise ValueError(f"{list_some(both)} cannot be both exogenous and endogenous")
    lags: list[tuple[int, bool] | None] = []
    for regressor in regressors:
        listed = [n for n in _spellings(regressor) if n in exogenous or n in endogenous]
        used = reads[regressor.term]
        shift = regressor.operators.lag
        if listed and listed[0] in exogenous:
            lags.append(None)
        elif listed:
            lags.append((2 if listed[0] == regressor.variable else 2 + shift, True))
        elif any(
            name in used or _holds(factors[regressor.term], name) for name in endogenous
        ):
            lags.append((2, True))
        elif used and used <= set(exogenous):
            lags.append(None)
        else:
            lags.append((1 + shift, False))
    return lags


def check_lag_ranges(ranges: Any) -> dict[str, tuple[int, int | None]]:
    """Read ``gmm_instruments``."""
    if not isinstance(ranges, Mapping | None):
        raise TypeError("gmm_instruments must map names to lags, as in {'x': (2, 4)}")
    checked = {}
    for name, pair in (ranges or {}).items():
        if len(as_tuple(pair)) != 2:
            raise ValueError(
                f"gmm_instruments[{name!r}] must be (first, last); got {pair!r}"
            )
        first = check_int(pair[0], f"the first lag of {name!r}")
        last = (
            None
            if pair[1] is None
            else check_int(pair[1], f"the last lag of {name!r}", first)
        )
        checked[name] = first, last
    return checked


class SourceList:
    """Collect instrument series, each once, with their spatial lags.

    Parameters
    ----------
    neighbours : Neighbours or None
        W, which must not look ahead.
    order : int
        The highest power of W that is applied to each series.
    depth : int or None
        How many lags a series supplies; None for all.
    ranges : dict
        Lag ranges by variable, which override the rest.
    """

    def __init__(
        self,
        neighbours: Neighbours | None,
        order: int,
        depth: int | None,
        ranges: dict[str, tuple[int, int | None]],
    ) -> None:
        self.neighbours, self.order = neighbours, order
        self.depth, self.ranges = depth, ranges
        self._sources: dict[tuple[str, str], InstrumentSeries] = {}
        self._declared: set[str] = set()

    def _series(
        self, variable: str, grid: FloatArray, operators: Operators, order: int
    ) -> Iterator[tuple[str, FloatArray]]:
        for power in range(operators.spatial + order + 1):
            if power and self.neighbours is not None:
                grid = self.neighbours.lag(grid)
            if power >= operators.spatial:
                name = replace(operators, spatial=power).name(variable)
                yield name, operate(grid, operators, None)

    def add_lags(
        self,
        variable: str,
        grid: FloatArray,
        operators: Operators,
        first: int,
        declared: bool,
        order: int | None = None,
    ) -> None:
        """Lagged levels. Where terms disagree, a declared endogeneity wins."""
        order = self.order if order is None else order
        grid = grid if self.neighbours is None else self.neighbours.known(grid)
        for name, values in self._series(
            variable, grid, replace(operators, lag=0), order
        ):
            start, earlier = first, self._sources.get((name, "lags"))
            if earlier is not None and name in self._declared:
                start = max(first, earlier.first) if declared else earlier.first
            elif earlier is not None and not declared:
                start = min(first, earlier.first)
            if declared:
                self._declared.add(name)
            usual = start, None if self.depth is None else start + self.depth - 1
            self._sources[name, "lags"] = InstrumentSeries(
                variable, name, values, "lags", *self.ranges.get(variable, usual)
            )

    def add_exogenous(
        self,
        variable: str,
        grid: FloatArray,
        operators: Operators,
        all_periods: bool,
        order: int | None = None,
    ) -> None:
        """The transformed regressor itself, or its variable's level in every period."""
        order = self.order if order is None else order
        operators = replace(operators, lag=0) if all_periods else operators
        for name, values in self._series(variable, grid, operators, order):
            source = InstrumentSeries(
                variable, name, values, "all" if all_periods else "own"
            )
            self._sources[name, source.style] = source

    def drop_current(self, name: str) -> None:
        """Keep an endogenous term out of the spatial lags of exogenous ones."""
        for style in ("own", "all"):
            self._sources.pop((name, style), None)

    def has_lags_of(self, variable: str) -> bool:
        """Whether some lags of a variable are listed."""
        return any(
            s.group == variable and s.style == "lags" for s in self._sources.values()
        )

    def __iter__(self) -> Iterator[InstrumentSeries]:
        return iter(self._sources.values())


def statuses_of(
    regressors: list[Regressor], lags: list[tuple[int, bool] | None]
) -> dict[str, list[str]]:
    """The regressors' names by status, from their :func:`first_lags`."""
    statuses: dict[str, list[str]] = {
        "exogenous": [],
        "predetermined": [],
        "endogenous": [],
    }
    for regressor, first in zip(regressors, lags, strict=True):
        if first is None:
            statuses["exogenous"].append(regressor.name)
        else:
            _, is_declared = first
            status = "endogenous" if is_declared else "predetermined"
            statuses[status].append(regressor.name)
    return statuses


def list_own(
    listed: SourceList,
    sample: Sample,
    terms: LagTerms,
    lags: list[tuple[int, bool] | None],
    all_periods: bool,
) -> None:
    """List the response and the regressors, given their :func:`first_lags`."""
    to_grid = sample.panel.to_grid
    regressors, variables = describe_columns(sample)
    (response,) = sample.design.endog_names
    if listed.ranges.get(response, (2,))[0] < 2:
        raise ValueError(f"lags of {response!r} are valid instruments only from lag 2")
    if terms.count or response in listed.ranges:
        order = max(listed.order, terms.spatial or terms.spacetime)
        listed.add_lags(
            response, to_grid(sample.endog[:, 0]), Operators(), 2, True, order
        )
    if all_periods and None not in lags:
        raise ValueError(
            "exogenous_instruments='all' needs regressors listed as exogenous"
        )
    for regressor, first in zip(regressors, lags, strict=True):
        series = (
            regressor.variable,
            to_grid(variables[regressor.variable]),
            regressor.operators,
        )
        if first is None:
            listed.add_exogenous(*series, all_periods)
        else:
            listed.add_lags(*series, *first)
    for name in statuses_of(regressors, lags)["endogenous"]:
        listed.drop_current(name)


def list_current(
    listed: SourceList, sample: Sample, terms: LagTerms, statuses: dict[str, list[str]]
) -> list[InstrumentSeries]:
    """The series for quadratic moments; ``listed`` holds the external ones.

    A forward deviation holds only present and later shocks, so a predetermined column
    is its own instrument, and an endogenous one has its lag.
    """
    (response,) = sample.design.endog_names
    regressors, variables = describe_columns(sample)

    def series(
        variable: str, values: FloatArray, operators: Operators, style: Any
    ) -> InstrumentSeries:
        grid = operate(sample.panel.to_grid(values), operators, listed.neighbours)
        return InstrumentSeries(variable, operators.name(variable), grid, style)

    sources = [
        series(response, sample.endog[:, 0], Operators(lag=lag), "predetermined")
        for lag in range(1, terms.depth + 1)
    ]
    for regressor in regressors:
        variable, operators = regressor.variable, regressor.operators
        if regressor.name in statuses["endogenous"]:
            operators = replace(operators, lag=operators.lag + 1)
        style = (
            "exogenous" if regressor.name in statuses["exogenous"] else "predetermined"
        )
        sources.append(series(variable, variables[variable], operators, style))
    return sources + [replace(s, name=s.group, style="external") for s in listed]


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
            listed.neighbours,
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
        if len(given) != len(source.frame) or not given.index.equals(
            source.frame.index
        ):
            raise ValueError(
                f"instruments must have the data's {len(source.frame)} rows, under the same "
                "index and in the same order; align them first"
            )
        return Source.from_arrays(pd.Series(0.0, source.frame.index, name=""), given)
    if source.formula is None:
        raise ValueError(
            f"without a formula, pass the values of {given!r} as instruments"
        )
    return replace(
        source, terms=parse_formula("_ ~ " + " + ".join(as_tuple(given) or "1"))[1]
    )
