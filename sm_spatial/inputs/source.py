"""A model's input, whether formula and frame or arrays, on its way to a Sample."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any, Literal

import numpy as np
import pandas as pd

from sm_spatial.inputs import design as coding
from sm_spatial.inputs.calendar import Calendar
from sm_spatial.inputs.design import Design, Factor, Term
from sm_spatial.inputs.evaluate import Categories, Evaluator, Operators
from sm_spatial.inputs.formula import dropped_powers, parse_formula
from sm_spatial.inputs.frames import as_frame, find_column, to_pandas
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.inputs.scope import Scope, capture_namespace
from sm_spatial.inputs.trials import (
    comparisons_of_missing,
    order_dependent_terms,
    whole_column_terms,
)
from sm_spatial.tools.exceptions import (
    MissingDataWarning,
    SpecificationWarning,
    units_error,
    warn,
)
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import BoolArray, EvalEnv, FloatArray, Missing
from sm_spatial.tools.validation import check_choice, list_some, show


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

    @cached_property
    def whole_column_terms(self) -> list[str]:
        """The variables whose value in a row depends on other rows."""
        return whole_column_terms(self.frame, self.design)


Layout = Literal["panel", "cross-section", "either"]
_TIME_WORD = re.compile(
    r"(?<![a-z])(date|day|month|period|quarter|t|time|wave|week|year|yr)s?(?![a-z])"
)


@dataclass(frozen=True, eq=False)
class Source:
    """A frame, and what to compute from it.

    ``from_formula`` hands one to the model's constructor in place of ``endog``, so both
    ways of building a model share one path: :meth:`index`, then :meth:`evaluate`.
    """

    frame: pd.DataFrame
    responses: list[str]
    terms: list[list[str]]
    formula: str | None = None
    namespace: Mapping[str, Any] = field(default_factory=dict)
    intercept_name: str = "Intercept"
    subset: BoolArray | None = None
    has_labels: bool = True

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, subset: Any, eval_env: EvalEnv, depth: int = 2
    ) -> "Source":
        """Read a formula's arguments; the user's frame is ``depth`` calls up."""
        responses, terms = parse_formula(formula)
        frame = as_frame(data)
        namespace = capture_namespace(eval_env, depth)
        rows = None if subset is None else _subset_rows(frame, to_pandas(subset))
        if rows is not None:
            frame = frame[rows]
        source = cls(frame, responses, terms, formula, namespace)
        return replace(source, subset=rows, has_labels=_has_labels(data))

    @classmethod
    def from_arrays(cls, endog: Any, exog: Any) -> "Source":
        """Read a constructor's arguments. A column of ones is the intercept."""
        if isinstance(endog, Source):
            return endog
        endog, exog = to_pandas(endog), to_pandas(exog)
        left = _named_columns(endog, "endog")
        right = left.iloc[:, :0] if exog is None else _named_columns(exog, "exog")
        if len(left) != len(right):
            raise ValueError(f"endog has {len(left)} rows and exog has {len(right)}")
        labelled = [
            f.index for f, given in ((left, endog), (right, exog)) if _has_labels(given)
        ]
        index = labelled[0] if labelled else left.index
        if labelled and not index.equals(labelled[-1]):
            raise ValueError("endog and exog have different indexes; align them first")
        frame = pd.concat([left.set_axis(index), right.set_axis(index)], axis=1)
        if frame.columns.has_duplicates:
            twice = frame.columns[frame.columns.duplicated()]
            raise ValueError(f"endog and exog use the name {list_some(twice)} twice")
        ones = [name for name, column in right.items() if _is_ones(column)][:1]
        terms = [[] if name in ones else [name] for name in right]
        name = ones[0] if ones else "const"
        return cls(
            frame, list(left), terms, intercept_name=name, has_labels=bool(labelled)
        )

    def index(
        self,
        entity: Any,
        time: Any,
        layout: Layout = "panel",
        *,
        allow_repeats: bool = False,
        allow_single_series: bool = False,
        calendar: Calendar | None = None,
    ) -> PanelIndex:
        """Index the rows. A key is a column's name, an index level's, or an array."""
        index = self.frame.index
        if len(index) == 0:
            raise ValueError("the data have no rows")
        units, times = self.key(entity, "entity"), self.key(time, "time")
        if layout != "cross-section" and index.nlevels == 2:
            levels = [index.get_level_values(i) for i in range(2)]
            if units is None and times is None:
                _warn_of_swapped_levels(*levels)
            if units is None:
                units = levels[times is not None and levels[0].equals(pd.Index(times))]
            if times is None and (layout == "panel" or entity is None):
                times = levels[not levels[1].equals(pd.Index(units))]
        if units is None and allow_single_series:
            units = pd.Index(np.zeros(len(index), dtype=np.int64))
            if times is None and not isinstance(index, pd.RangeIndex):
                times = index
        if (times is None and layout == "panel") or (
            units is None and times is not None
        ):
            raise ValueError(
                "name the panel's columns with entity= and time=, or give the data an "
                "(entity, time) MultiIndex"
            )
        return PanelIndex.build(
            index.to_flat_index() if units is None else units,
            times,
            index,
            allow_repeats=allow_repeats,
            calendar=calendar,
        )

    def key(self, key: Any, role: str, *, strict: bool = False) -> pd.Series | None:
        """The labels that a column's name, an index level's or an array stands for.

        Data with a default index take a Series by position, unless ``strict``.
        """
        strict = strict and isinstance(key, pd.Series)
        if (key := to_pandas(key)) is None:
            return None
        if isinstance(key, Hashable) and not isinstance(key, range):
            column = find_column(self.frame, key)
            if column is None:
                raise ValueError(
                    f"{role}={key!r} is not a column or index level; the data have "
                    f"{list_some(self.frame.columns, 20)}"
                )
            return column
        column = pd.Series(key, name=getattr(key, "name", None) or role)
        labels = column.index
        if self.subset is not None and len(column) == len(self.subset):
            column = column[self.subset]
        if len(column) != len(self.frame):
            raise ValueError(
                f"{role} has {len(column)} values for {len(self.frame)} rows"
            )
        index = self.frame.index
        by_position = not strict and index.equals(pd.RangeIndex(len(index)))
        if _has_labels(key) and not (by_position or column.index.equals(index)):
            raise ValueError(
                f"{role} has another index than the data; align them first, or pass its "
                "to_numpy() if it is in the order of the rows"
            )
        if by_position and self.has_labels and _are_shuffled_positions(labels):
            warn(
                SpecificationWarning,
                f"{role} has the data's own index in another order, and was matched by "
                "position; name the column, or pass its sort_index() to match by label, or "
                "its to_numpy() if the position is right",
            )
        return column

    def evaluate(
        self,
        panel: PanelIndex,
        matrix: Any = None,
        *,
        missing: Missing = "drop",
        drop_intercept: bool = False,
        several_responses: bool = False,
        response_lags: int | None = 0,
    ) -> Sample:
        """Compute the responses and the design on every row.

        Parameters
        ----------
        panel : PanelIndex
            From :meth:`index`.
        matrix : sparse array, optional
            The weights of ``W()``, aligned with the panel.
        missing : {"drop", "raise", "none"}
            Anything but "drop" refuses missing values. The gaps that lags leave are not
            missing values.
        drop_intercept : bool
            Code categories as if there were an intercept, but leave its column out.
        several_responses : bool
            Allow ``y1 + y2 ~ x``.
        response_lags : int or None
            Categories take their levels from the rows that the model can use: those
            with the regressors, the response and this many of its lags. None asks for
            the regressors alone.
        """
        check_choice(missing, "missing", ("drop", "raise", "none"))
        if len(self.responses) > 1 and not several_responses:
            raise ValueError(
                f"the model takes one response; got {list_some(self.responses)}"
            )
        evaluator = Evaluator(self.frame, panel, matrix, Scope(), self.namespace)
        if self.formula is not None:
            evaluator.refuse_unknown_names([*self.responses, *chain(*self.terms)])
        responses = [self._factor(code, evaluator) for code in self.responses]
        terms = [
            [self._factor(code, evaluator) for code in term] for term in self.terms
        ]
        right = [factor for term in terms for factor in term]
        values, variables = coding.evaluate_factors(responses + right, evaluator)
        endog = coding.response_columns(responses, values)
        incomplete = _missing_rows(evaluator, responses + right, variables, missing)

        usable = np.ones(len(panel), dtype=bool)
        for factor in right:
            usable &= coding.is_observed(values[factor.name])
        depth = -1 if response_lags is None else min(response_lags, len(panel.periods))
        for lag in range(depth + 1):
            usable &= coding.is_observed(panel.lag(endog, lag) if lag else endog)
        lagged = (depth > 0 or evaluator.uses_time) and len(panel.periods) > 1
        if not usable.any():
            spacing = f"; {panel.describe_spacing()}" if lagged else ""
            raise ValueError(_why_no_rows(values) + spacing)
        panel.warn_of_strays()
        if lagged:
            panel.warn_of_empty_periods()
        if self.formula is not None:
            _warn_of_meaning(
                self.formula, evaluator, responses + right, variables, usable
            )
        has_intercept = [] in terms
        if drop_intercept and not has_intercept and self.formula is None:
            terms = [[], *terms]
        factors, coded = coding.code_terms(terms, values, usable)
        design = Design(
            self.formula,
            responses,
            factors,
            [t for t in self._named(coded) if t.factors or not drop_intercept],
            has_intercept,
            evaluator.scope,
            evaluator.uses_time,
            evaluator.uses_weights,
        )
        exog = design.columns(values, len(panel), strict=False)
        return _sample(evaluator, design, endog, exog, variables, int(incomplete.sum()))

    def _named(self, terms: list[Term]) -> list[Term]:
        """The coded terms, with the intercept's name and in the caller's order."""
        name = self.intercept_name
        terms = [
            t if t.factors else replace(t, name=name, columns=[name]) for t in terms
        ]
        if self.formula is None:
            # patsy moves the intercept and categories forward; arrays keep their order.
            order = list(self.frame.columns)
            terms.sort(key=lambda t: order.index(t.name) if t.name in order else -1)
        return terms

    def _factor(self, code: str, evaluator: Evaluator) -> Factor:
        if self.formula is None:
            return Factor(Operators(), f"Q({code!r})", code)
        return Factor(*evaluator.split(code))


def _looks_like_time(level: pd.Index) -> bool:
    if level.inferred_type in ("datetime64", "datetime", "date", "period"):
        return True
    return bool(_TIME_WORD.search(str(level.name).lower()))


def _warn_of_swapped_levels(first: pd.Index, second: pd.Index) -> None:
    if _looks_like_time(first) and not _looks_like_time(second):
        warn(
            SpecificationWarning,
            f"the index's first level, {show(first.name)}, looks like time, but was taken "
            "as the units, and its second as the periods; name the two with entity= and "
            "time=, or call swaplevel()",
        )


def _are_shuffled_positions(labels: pd.Index) -> bool:
    """Whether labels are 0, 1, 2, ... in another order, as sorting a frame leaves them."""
    if labels.dtype.kind not in "iu" or labels.is_monotonic_increasing:
        return False
    return np.array_equal(np.sort(labels), np.arange(len(labels)))


def _warn_of_meaning(
    formula: str,
    evaluator: Evaluator,
    factors: list[Factor],
    variables: coding.Values,
    used: BoolArray,
) -> None:
    """Warn of terms that run, and are not what they seem."""
    for base, power in dropped_powers(formula):
        warn(
            SpecificationWarning,
            f"{base} ** {power} in a formula is only {base}, since ** there forms "
            f"interactions; for the power write I({base.replace(':', ' * ')} ** {power})",
        )
    if names := order_dependent_terms(evaluator, factors, variables):
        warn(
            SpecificationWarning,
            f"{list_some(names)} depends on the order of the rows, so it may reach into "
            "another unit or across a gap; write L(x) for a lag and D(x) for a difference, "
            "or compute the column beforehand",
        )
    for name, count in comparisons_of_missing(evaluator, factors, used).items():
        warn(
            MissingDataWarning,
            f"{show(name)} compares a missing value in {count} row(s), which gives True or "
            "False and so keeps them; to drop them write I(1.0 * (x > 0) + 0 * x), and "
            "put any L() outside",
        )


def replay(
    design: Design,
    frame: pd.DataFrame,
    panel: PanelIndex,
    matrix: Any = None,
    *,
    response: bool = False,
    asked: BoolArray | None = None,
) -> Sample:
    """Compute a fitted design on new rows, with the transforms' fitted state.

    A level that the fit did not use is an error, but only in the ``asked`` sorted rows.
    """
    evaluator = Evaluator(frame, panel, matrix, design.scope, None)
    responses = design.responses if response else []
    factors = [*responses, *design.factors.values()]
    values, variables = coding.evaluate_factors(factors, evaluator)
    endog = (
        coding.response_columns(responses, values)
        if response
        else np.empty((len(panel), 0))
    )
    exog = design.columns(values, len(panel), strict=True if asked is None else asked)
    incomplete = _missing_rows(evaluator, factors, variables, "drop")
    return _sample(evaluator, design, endog, exog, variables, int(incomplete.sum()))


def _sample(
    evaluator: Evaluator,
    design: Design,
    endog: Any,
    exog: Any,
    variables: coding.Values,
    n_missing: int,
) -> Sample:
    panel = evaluator.panel
    numeric = {k: v for k, v in variables.items() if not isinstance(v, Categories)}
    raw = {}
    for name, column in evaluator.columns.items():
        if column.dtype == np.float64 and name.isidentifier() and name in numeric:
            # A column that is a variable too shares its memory.
            raw[name] = numeric[name][:, 0]
        elif column.dtype.kind in "if":
            raw[name] = column.to_numpy()[panel.order]
        else:
            raw[name] = column.iloc[panel.order].reset_index(drop=True)
    frame = pd.DataFrame(raw, index=pd.RangeIndex(len(panel)), copy=False)
    return Sample(panel, design, endog, exog, numeric, frame, n_missing)


def _why_no_rows(values: dict[str, Any]) -> str:
    empty = [name for name, v in values.items() if not coding.is_observed(v).any()]
    if empty:
        return f"no row is complete: {list_some(empty)} is missing in every row"
    return (
        "no row has the response, its lags and every regressor; there are too few "
        "consecutive periods or too many missing values"
    )


def _missing_rows(
    evaluator: Evaluator,
    factors: list[Factor],
    variables: coding.Values,
    missing: Missing,
) -> BoolArray:
    panel = evaluator.panel
    absent = {k: pd.isna(v.array)[panel.order] for k, v in evaluator.columns.items()}
    for factor in factors:
        # The name differs from the code when an operator inside leaves gaps of its own.
        if factor.variable == factor.code:
            absent[factor.variable] = ~coding.is_observed(variables[factor.variable])
    rows = np.zeros(len(panel), dtype=bool)
    for name, mask in absent.items():
        if missing != "drop" and mask.any():
            raise units_error(
                f"{show(name)} is missing for {panel.describe(int(mask.argmax()))}, and "
                f"missing={missing!r}; pass missing='drop' to go on without it",
                panel.entities[
                    np.unique(panel.unit[np.any(list(absent.values()), axis=0)])
                ],
            )
        rows |= mask
    return rows


def _subset_rows(frame: pd.DataFrame, subset: Any) -> BoolArray:
    positions = pd.Series(np.arange(len(frame)), index=frame.index)
    try:
        chosen = positions.loc[subset(frame) if callable(subset) else subset]
    except (KeyError, IndexError, pd.errors.IndexingError) as error:
        raise ValueError(
            f"subset must be a mask or labels of the rows: {error}"
        ) from error
    rows = np.zeros(len(frame), dtype=bool)
    rows[np.asarray(chosen)] = True
    if np.size(chosen) > rows.sum():
        raise ValueError("subset lists a row more than once")
    return rows


def _has_labels(data: Any) -> bool:
    return isinstance(data, pd.Series | pd.DataFrame) or hasattr(data, "dataframe")


def _is_ones(column: pd.Series) -> bool:
    if column.dtype.kind not in "iuf":
        return False
    return bool((column.to_numpy(float, na_value=np.nan) == 1).all())


def _named_columns(data: Any, role: str) -> pd.DataFrame:
    """Name columns as statsmodels does: y or y1, y2, and const, x1, x2."""
    if isinstance(data, pd.Series):
        data = data.to_frame(
            data.name if data.name is not None else "y" if role == "endog" else "x1"
        )
    if _has_labels(data):
        return as_frame(data, role).rename(columns=str)
    if np.ndim(data) not in (1, 2):
        raise ValueError(f"{role} must have one or two dimensions; got {np.ndim(data)}")
    frame = pd.DataFrame(np.asarray(data))
    count = frame.shape[1]
    if role == "endog":
        names = ["y"] if count == 1 else [f"y{i + 1}" for i in range(count)]
    else:
        ones = [i for i in frame if _is_ones(frame[i])][:1]
        names = [f"x{i + 1}" for i in range(count - len(ones))]
        for position in ones:
            names.insert(position, "const")
    return frame.set_axis(names, axis=1)


def refuse_response_on_right(
    sample: Sample, advice: str, *, allow_lags: bool = False
) -> list[str]:
    """Refuse a regressor that is computed from a response; return the lags allowed."""
    columns, lags = list(sample.frame), []
    for response in sample.design.responses:
        needed = response.columns_among(columns)
        for factor in sample.design.factors.values():
            if factor.variable == response.variable:
                lagged = factor.operators.lag > response.operators.lag
            elif needed and needed <= factor.columns_among(columns):
                lagged = factor.operators.lag > 0 or "L(" in factor.code
            else:
                continue
            if not (lagged and allow_lags):
                raise ValueError(
                    f"{show(factor.name)} puts the {'current ' * allow_lags}response on "
                    f"the right of the formula; {advice}"
                )
            lags.append(factor.name)
    return lags
