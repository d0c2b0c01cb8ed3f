"""What each regressor is a term of, and which instruments its status allows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sm_spatial.gmm.core.instruments import InstrumentSeries
from sm_spatial.inputs.design import Factor
from sm_spatial.inputs.evaluate import Operators
from sm_spatial.inputs.source import Sample
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import FloatArray
from sm_spatial.tools.validation import as_tuple, check_int, check_names, list_some


@saveable("gmm.regressor")
@dataclass(frozen=True)
class Regressor:
    """A column, as operators on a variable. An interaction or a dummy is its own variable."""

    name: str
    term: str
    variable: str
    operators: Operators


def describe_columns(sample: Sample) -> tuple[list[Regressor], dict[str, FloatArray]]:
    """The design's columns, and each variable's values on the sorted rows."""
    design, values = sample.design, {}
    regressors: list[Regressor] = []
    for term in design.terms:
        factor = design.factors[term.factors[0]]
        plain = len(term.factors) == 1 and factor.levels is None
        for j, name in enumerate(term.columns):
            if plain:
                variable = factor.variable + name.removeprefix(factor.name)
                values[variable] = sample.variables[factor.variable][:, j]
            else:
                variable = name
                values[variable] = sample.exog[:, len(regressors)]
            operators = factor.operators if plain else Operators()
            regressors.append(Regressor(name, term.name, variable, operators))
    return regressors, values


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
    matrix : sparse array or None
    order : int
        The highest power of W that is applied to each series.
    depth : int or None
        How many lags a series lends; None for all.
    ranges : dict
        Lag ranges by variable, which override the rest.
    """

    def __init__(
        self,
        matrix: Any,
        order: int,
        depth: int | None,
        ranges: dict[str, tuple[int, int | None]],
    ) -> None:
        self.matrix, self.order, self.depth, self.ranges = matrix, order, depth, ranges
        self._sources: dict[tuple[str, str], InstrumentSeries] = {}
        self._declared: set[str] = set()

    def _series(
        self, variable: str, grid: FloatArray, operators: Operators, order: int
    ) -> Iterator[tuple[str, FloatArray]]:
        for _ in range(operators.difference):
            grid = grid - shift(grid, 1)
        grid = shift(grid, operators.lag)
        for power in range(operators.spatial + order + 1):
            if power:
                grid = np.ascontiguousarray((self.matrix @ grid.T).T)
            if power >= operators.spatial:
                yield replace(operators, spatial=power).name(variable), grid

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


def shift(grid: FloatArray, lag: int) -> FloatArray:
    """Lag a grid along its first axis."""
    if lag == 0:
        return grid
    lagged = np.full(grid.shape, np.nan)
    lagged[lag:] = grid[:-lag]
    return lagged
