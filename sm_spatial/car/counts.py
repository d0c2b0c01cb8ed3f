"""The family, each row's exposure, offset and trials, and the refusals about counts."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from statsmodels.genmod import families

from sm_spatial.car.core.separation import separating_direction
from sm_spatial.inputs.frames import plain_column, refuse_numbers_as_text, to_pandas
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.inputs.source import Source
from sm_spatial.tools.exceptions import note, units_error
from sm_spatial.tools.typing import BoolArray, FloatArray
from sm_spatial.tools.validation import list_some, show

_LINKS = {
    "Gaussian": "identity",
    "Poisson": "log",
    "Binomial": "logit",
    "NegativeBinomial": "log",
}
_TAKES = {
    "gaussian": (),
    "poisson": ("exposure", "offset"),
    "binomial": ("offset", "trials"),
    "negativebinomial": ("exposure", "offset"),
}
# Beyond this, floats do not hold every whole number; and a log mean is absurd.
LARGEST_COUNT = 1e15
LARGEST_OFFSET = 100


def read_family(family: Any) -> str:
    """The lower-case name of a statsmodels family with its default link."""
    if family is None:
        return "gaussian"
    name = next((k for k in _LINKS if isinstance(family, getattr(families, k))), None)
    if name is None:
        known = isinstance(family, families.Family)
        raise (ValueError if known else TypeError)(
            "family must be None, or statsmodels' sm.families.Poisson(), Binomial() or "
            f"NegativeBinomial(); got {type(family).__name__ if known else repr(family)}"
        )
    link = type(family.link).__name__
    if link.lower() != _LINKS[name]:
        raise ValueError(
            f"the {link} link is not supported; use the {name} family's default link, "
            f"the {_LINKS[name]}"
        )
    if name == "NegativeBinomial" and family.alpha != 1:
        note(f"alpha is estimated; the family's alpha={family.alpha:g} is not used.")
    return name.lower()


def given_sizes(family: str, **options: Any) -> dict[str, Any]:
    """Those of exposure, offset and trials that are given, if the family takes them."""
    given = {role: to_pandas(v) for role, v in options.items() if v is not None}
    for role in (role for role in given if role not in _TAKES[family]):
        takers = [name for name in _LINKS if role in _TAKES[name.lower()]]
        advice = {
            "gaussian": "; for a Gaussian response, put it into the formula's left side",
            "binomial": "; a binomial takes trials=",
        }
        raise ValueError(
            f"{role} needs family={'() or '.join(takers)}(){advice.get(family, '')}"
        )
    return given


def column_name(key: Any) -> Any:
    """The column that new data must have; None where an array was given."""
    return key if isinstance(key, Hashable) and not isinstance(key, range) else None


def refuse_rows(
    panel: PanelIndex, bad: BoolArray, name: str, values: FloatArray, rule: str
) -> None:
    """Name the first row in the caller's order that breaks a rule."""
    if not bad.any():
        return
    rows = np.flatnonzero(bad)
    row = rows[panel.order[rows].argmin()]
    value = "missing" if np.isnan(values[row]) else f"{values[row]:.10g}"
    raise units_error(
        f"{name} is {value} in row {show(panel.row_labels[panel.order[row]])}, for "
        f"{panel.describe(row)} ({len(rows)} row(s) in all); {rule}",
        panel.entities[np.unique(panel.unit[rows])],
    )


def read_numbers(
    source: Source, panel: PanelIndex, key: Any, role: str, missing: str
) -> FloatArray:
    """The values that an option gives to the sorted rows."""
    column = plain_column(source.key(key, role, strict=True))
    refuse_numbers_as_text(column, str(column.name))
    if column.dtype.kind not in "iuf":
        raise TypeError(f"{role} must hold numbers; got dtype {column.dtype}")
    values = column.to_numpy(float)[panel.order]
    if missing != "drop":
        rule = "pass missing='drop' to go on without it"
        refuse_rows(panel, np.isnan(values), role, values, rule)
    return values


def read_sizes(
    source: Source,
    panel: PanelIndex,
    given: Mapping[str, Any],
    used: BoolArray | bool = True,
    missing: str = "drop",
) -> FloatArray:
    """Each sorted row's whole offset over its trials; NaN where one is missing.

    An exposure of 0 is held as 0 trials, which make the mean 0 at a finite offset. Only
    the ``used`` rows are checked.
    """
    sizes = np.array([np.zeros(len(panel)), np.ones(len(panel))])
    for role, key in given.items():
        values = read_numbers(source, panel, key, role, missing)
        if role == "trials":
            bad = ~_is_count(values)
            rule = "trials must be whole numbers of 0 or more"
        elif role == "exposure":
            bad = (values < 0) | (values > np.exp(LARGEST_OFFSET))
            rule = "an exposure must be finite and not negative"
        else:
            bad = np.abs(values) > LARGEST_OFFSET
            rule = (
                "an offset is on the scale of the link; for a size itself use exposure="
            )
        refuse_rows(panel, bad & ~np.isnan(values) & used, role, values, rule)
        values = np.where(bad, np.nan, values)
        if role == "trials":
            sizes[1] = values.round()
        elif role == "exposure":
            sizes[0] += np.log(np.where(values == 0, 1, values))
            sizes[1, values == 0] = 0
        else:
            sizes[0] += values
    return sizes


def rows_at_no_risk(
    panel: PanelIndex, role: str, endog: FloatArray, trials: FloatArray, rows: BoolArray
) -> BoolArray:
    """The rows whose exposure or trials are 0. A count of 0 has a likelihood of 1 there."""
    empty = rows & (trials == 0)
    rule = "its count must then be 0 too, or missing"
    refuse_rows(panel, empty & (endog != 0), role, trials, rule)
    if empty.any():
        note(f"{empty.sum()} row(s) with {role} of 0 carry no information.")
    return empty


def _is_count(values: FloatArray) -> BoolArray:
    whole = np.isclose(values, values.round(), rtol=1e-13, atol=1e-9)
    return whole & (values >= 0) & (values <= LARGEST_COUNT)


def check_counts(
    panel: PanelIndex,
    name: str,
    endog: FloatArray,
    trials: FloatArray | None,
    rows: BoolArray,
) -> None:
    """Refuse responses that are no counts, or that say nothing; ``trials`` if binomial."""
    name = f"the response {show(name)}"
    way = "exposure" if trials is None else "trials"
    rule = (
        f"counts are whole numbers of 0 or more; for a rate, pass the count and {way}="
    )
    refuse_rows(panel, rows & ~_is_count(endog), name, endog, rule)
    if not endog[rows].round().any():
        raise ValueError(f"{name} is zero in every row, so no rate can be estimated")
    if trials is None:
        return
    rule = "there cannot be more successes than trials, which are 1 unless trials= is given"
    refuse_rows(panel, rows & (endog.round() > trials), name, endog, rule)
    if (endog.round() == trials)[rows].all():
        raise ValueError(
            f"{name} equals its trials in every row, so no odds can be estimated"
        )


def refuse_separation(
    panel: PanelIndex,
    design: Any,
    names: list[str],
    endog: FloatArray,
    trials: FloatArray | None,
    rows: BoolArray,
) -> None:
    """Refuse regressors whose slopes are infinite; ``design`` has only the ``rows``."""
    full = endog == (np.inf if trials is None else trials)
    found = separating_direction(design, endog[rows] == 0, full[rows])
    if found:
        columns, separated = found
        places = np.flatnonzero(rows)[separated]
        raise units_error(
            f"perfect separation: {list_some(np.array(names)[columns])} can predict the "
            f"response of {len(places)} row(s) exactly, first for "
            f"{panel.describe(places[0])}, so the slopes are infinite; remove the term, or "
            "merge a category without events into another",
            panel.entities[np.unique(panel.unit[places])],
        )
