"""The response and the covariates: refusals, empty cells and absorbed effects."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.bma.core.absorb import absorb_groups
from sm_spatial.inputs.design import Design, Term
from sm_spatial.inputs.frames import to_pandas
from sm_spatial.inputs.panel import PanelIndex
from sm_spatial.inputs.source import Sample, Source, refuse_response_on_right
from sm_spatial.tools.exceptions import SpecificationWarning, note, units_error, warn
from sm_spatial.tools.labels import sort_order
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray, Missing
from sm_spatial.tools.validation import as_tuple, independent_columns, list_some, show

# Dummies in `always` that explain more than this inflate the error variance.
_NEARLY_ALL = 0.95


def check_response(y: FloatArray, name: str) -> None:
    """Refuse a response that is too short or does not vary."""
    if len(y) < 5:
        raise ValueError(f"at least 5 complete rows are needed; got {len(y)}")
    if np.ptp(y) <= 1e-13 * np.abs(y).max():
        raise ValueError(f"the response {show(name)} is constant")


def check_design(sample: Sample, advice: str) -> None:
    """Refuse a formula without an intercept, or with the response on its right."""
    refuse_response_on_right(sample, advice)
    if sample.design.formula is not None and not sample.design.has_intercept:
        raise ValueError("every model has an intercept; do not remove it")


def check_covariates(design: Design, x: FloatArray) -> None:
    """Refuse no covariates, and constant ones."""
    if not design.terms:
        raise ValueError(
            "there are no covariates; for a filter alone use EigenvectorFilter"
        )
    constant = np.ptp(x, axis=0) <= 1e-13 * np.abs(x).max(axis=0)
    if constant.any():
        names = list_some(np.array(design.exog_names)[constant])
        raise ValueError(f"these columns are constant: {names}; remove them")


def places_of(design: Design, terms: list[Term]) -> IntArray:
    """Where the columns of some terms stand in the design."""
    names = [name for term in terms for name in term.columns]
    return pd.Index(design.exog_names).get_indexer(names)


def without_empty_cells(sample: Sample, rows: BoolArray) -> Sample:
    """Drop the columns of an interaction that its lower-order terms already span."""
    design = sample.design
    terms = []
    for term in design.terms:
        if len(term.factors) > 1 and any(
            design.factors[f].levels for f in term.factors
        ):
            lower = [t for t in design.terms if set(t.factors) < set(term.factors)]
            part = sample.exog[np.ix_(rows, places_of(design, [*lower, term]))]
            part = part - part.mean(axis=0)
            first = part.shape[1] - len(term.columns)
            kept = [j - first for j in independent_columns(part.T @ part) if j >= first]
            if (kept or lower) and len(kept) < len(term.columns):
                columns = [term.columns[j] for j in kept]
                note(
                    f"Redundant beside the lower-order terms, as an empty cell makes them, "
                    f"and dropped: {list_some(c for c in term.columns if c not in columns)}."
                )
                term = replace(term, columns=columns, kept=kept)
        terms.append(term)
    if all(term.kept is None for term in terms):
        return sample
    terms = [term for term in terms if term.columns]
    exog = sample.exog[:, places_of(design, terms)]
    return replace(sample, design=replace(design, terms=terms), exog=exog)


def warn_of_empty_cells(sample: Sample, rows: BoolArray, new: Sample) -> None:
    """A prediction in an empty cell depends on which column was dropped."""
    design = sample.design
    for term in design.terms:
        if term.kept is None or not _is_categorical(design, term):
            continue
        own = [t for t in design.terms if set(t.factors) <= set(term.factors)]
        places = places_of(design, own)
        seen = set(map(tuple, sample.exog[np.ix_(rows, places)]))
        cells = map(tuple, new.exog[np.ix_(new.complete, places)])
        count = sum(cell not in seen for cell in cells)
        if count:
            warn(
                SpecificationWarning,
                f"{count} row(s) lie in a cell of {show(term.name)} that the fit "
                "did not see, so their predictions depend on the order of the levels",
            )


def _is_categorical(design: Design, term: Term) -> bool:
    return all(design.factors[factor].levels for factor in term.factors)


def read_groupings(
    source: Source, panel: PanelIndex, absorb: Any, missing: Missing
) -> dict[str, IntArray]:
    """Each absorbed grouping's codes on the sorted rows: rising, and -1 where missing."""
    if absorb is None:
        return {}
    absorb = to_pandas(absorb)
    if isinstance(absorb, pd.DataFrame):
        keys: Any = [column for _, column in absorb.items()]
    elif isinstance(absorb, np.ndarray) and len(absorb) == len(source.frame):
        keys = list(absorb.reshape(len(absorb), -1).T)
    else:
        keys = [absorb] if isinstance(absorb, pd.Series) else as_tuple(absorb)
    groupings: dict[str, IntArray] = {}
    for key in keys:
        column = source.key(key, "absorb", strict=True)
        assert column is not None
        name = str(column.name)
        if name in groupings:
            name += f" {len(groupings) + 1}"
        codes, labels = pd.factorize(column)
        ranks = np.append(np.argsort(sort_order(labels)), -1)
        codes = ranks[codes[panel.order]]
        groupings[name] = codes
        if missing != "drop" and (codes < 0).any():
            raise units_error(
                f"{show(name)} is missing for {panel.describe(int(codes.argmin()))}, and "
                f"missing={missing!r}; pass missing='drop' to go on without it",
                panel.entities[np.unique(panel.unit[codes < 0])],
            )
    return groupings


def absorbed(
    table: FloatArray, rows: BoolArray, groupings: dict[str, IntArray], design: Design
) -> tuple[FloatArray, int, list[IntArray]]:
    """The table net of any effects, its contrasts plus one, and the codes of its rows."""
    codes: list[IntArray] = [
        np.unique(c[rows], return_inverse=True)[1] for c in groupings.values()
    ]
    if not codes:
        return table, len(table), codes
    centred = table - table.mean(axis=0)
    within, rank = absorb_groups(centred, codes)
    if len(table) - rank < 4:
        raise ValueError(
            f"absorbing {list_some(groupings)} leaves {len(table) - rank} of "
            f"{len(table)} degrees of freedom; at least 4 are needed"
        )
    lost = np.linalg.norm(within, axis=0) <= 1e-9 * np.linalg.norm(centred, axis=0)
    if lost.any():
        names = design.exog_names + design.endog_names
        raise ValueError(
            f"{list_some(np.array(names)[lost])} cannot be told from the effects of "
            f"{list_some(groupings)}; remove it, or absorb less"
        )
    return within, len(table) - rank + 1, codes


def warn_of_fixed_effects(
    design: Design, always: tuple[str, ...], table: FloatArray, has_rho: bool, cure: str
) -> None:
    """Warn of dummies that are always in. They bias rho, and can distort the g-prior."""
    terms = [term for term in design.terms if term.name in always]
    factors = [term for term in terms if _is_categorical(design, term)]
    many = [term.name for term in factors if len(term.columns) + 1 > len(table) / 20]
    if many and has_rho:
        warn(
            SpecificationWarning,
            f"the many dummies of {list_some(many)} in always= bias rho downwards; {cure}",
        )
        return
    dummies = [
        term
        for term in terms
        if term in factors or np.isin(table[:, places_of(design, [term])], (0, 1)).all()
    ]
    if not dummies:
        return
    part = table[:, [*places_of(design, dummies), -1]]
    part -= part.mean(axis=0)
    gram = part.T @ part
    slopes = np.linalg.lstsq(gram[:-1, :-1], gram[-1, :-1], rcond=1e-12)[0]
    share = gram[-1, :-1] @ slopes / gram[-1, -1]
    if share > _NEARLY_ALL:
        warn(
            SpecificationWarning,
            f"the dummies of {list_some(term.name for term in dummies)} explain {share:.1%} "
            "of the response; they share the g-prior, so the other terms' inclusion "
            f"probabilities are too low; {cure}",
        )
