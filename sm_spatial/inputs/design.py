"""From a formula's factors to named columns, in a form that can be saved and replayed.

patsy parses the formula and chooses the coding of categories. Its own design objects
cannot be saved, so the coding is copied out of them as plain arrays.
"""

import ast
import math
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import patsy

from sm_spatial.inputs.evaluate import Categories, Evaluator, Operators, recode
from sm_spatial.inputs.scope import Scope
from sm_spatial.tools.memory import require_memory
from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import BoolArray, FloatArray
from sm_spatial.tools.validation import list_some, show

Values = dict[str, FloatArray | Categories]


@lru_cache(maxsize=1024)
def _mentions(code: str) -> tuple[set[str], set[Any]]:
    """The variables and the constants in some code."""
    nodes = list(ast.walk(ast.parse(code)))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    names = {n.id for n in nodes if isinstance(n, ast.Name) and n not in called}
    return names, {n.value for n in nodes if isinstance(n, ast.Constant)}


def _settings(code: str) -> Iterator[str]:
    """The names in a scope that hold knots, levels or the state of patsy's transforms."""
    for call in ast.walk(ast.parse(code)):
        if not isinstance(call, ast.Call):
            continue
        name = ast.unparse(call.func)
        if name in ("bs", "cr", "cc", "te", "center", "standardize", "scale"):
            yield ast.unparse(call)
        if name in ("bs", "cr", "cc", "C"):
            for keyword in call.keywords:
                if keyword.arg in ("knots", "levels"):
                    yield ast.unparse(keyword.value)


@saveable("factor")
@dataclass(frozen=True)
class Factor:
    """Operators applied to a variable, which is any expression; ``code`` computes it."""

    operators: Operators
    code: str
    variable: str
    levels: list[Any] | None = None

    @property
    def name(self) -> str:
        """The name that parameters carry."""
        return self.operators.name(self.variable)

    def columns_among(self, columns: Iterable[str]) -> set[str]:
        """Which of the data's columns the code mentions."""
        names, quoted = _mentions(self.code)
        return {
            c
            for c in columns
            if unicodedata.normalize("NFKC", c) in names or c in quoted
        }


@saveable("term")
@dataclass(frozen=True)
class Term:
    """A term of the formula and its columns.

    ``blocks`` lists, for each group of columns, the factors that are multiplied, with
    the contrast matrix of each categorical one. ``kept``, if given, lists which of the
    resulting columns the model uses.
    """

    name: str
    factors: list[str]
    columns: list[str]
    blocks: list[dict[str, FloatArray | None]]
    kept: list[int] | None = None


@saveable("design")
@dataclass(frozen=True)
class Design:
    """Everything needed to compute the same columns from new data.

    Attributes
    ----------
    formula : str or None
        None when the model was built from arrays.
    responses : list of Factor
    factors : dict
        The factors on the right, by name.
    terms : list of Term
        In the order of the columns.
    has_intercept : bool
        Whether an intercept was asked for, even if the model leaves its column out.
    scope : Scope
        The caller's functions and values, and the state of transforms.
    uses_time, uses_weights : bool
        Whether ``L`` or ``D``, and whether ``W``, occurs anywhere.
    """

    formula: str | None
    responses: list[Factor]
    factors: dict[str, Factor]
    terms: list[Term]
    has_intercept: bool
    scope: Scope
    uses_time: bool
    uses_weights: bool

    @property
    def endog_names(self) -> list[str]:
        """Names of the responses."""
        return [factor.name for factor in self.responses]

    @property
    def exog_names(self) -> list[str]:
        """Names of the columns."""
        return [name for term in self.terms for name in term.columns]

    def without_data(self, length: int) -> "Design":
        """A copy without the caller's objects that hold ``length`` values or more."""
        factors = [*self.responses, *self.factors.values()]
        settings = {name for factor in factors for name in _settings(factor.code)}
        return replace(self, scope=self.scope.without_data(length, settings))

    def columns(
        self, values: Values, n_rows: int, *, strict: bool | BoolArray
    ) -> FloatArray:
        """Multiply evaluated factors out into the design; NaN where one is missing.

        An unknown level is an error in the ``strict`` rows, and missing in the others.
        """
        blocks = [np.empty((n_rows, 0))]
        for term in self.terms:
            first = len(blocks)
            for block in term.blocks:
                product = np.ones((n_rows, 1))
                for name, contrast in block.items():
                    part = self._code(name, values[name], contrast, strict)
                    # As in patsy, the leftmost factor varies fastest.
                    product = (part[:, :, None] * product[:, None, :]).reshape(
                        n_rows, -1
                    )
                blocks.append(product)
            if term.kept is not None:
                blocks[first:] = [np.hstack(blocks[first:])[:, term.kept]]
        return np.hstack(blocks)

    def _code(
        self,
        name: str,
        value: Any,
        contrast: FloatArray | None,
        strict: bool | BoolArray,
    ) -> FloatArray:
        if (contrast is None) == isinstance(value, Categories):
            kind = "numbers" if contrast is None else "categories"
            raise TypeError(f"{show(name)} must hold {kind}, as it did in the fit")
        if contrast is None:
            return value
        codes = recode(value, self.factors[name].levels or [], show(name), strict)
        return np.vstack([contrast, np.full(contrast.shape[1], np.nan)])[codes]


def is_observed(value: FloatArray | Categories) -> BoolArray:
    """Which rows of an evaluated factor are not missing."""
    if isinstance(value, Categories):
        return value.codes >= 0
    return np.asarray(~np.isnan(value).any(axis=1))


def evaluate_factors(
    factors: list[Factor], evaluator: Evaluator
) -> tuple[Values, Values]:
    """Each factor's value by its name, and each variable's value before operators."""
    variables: Values = {}
    for factor in factors:
        if factor.variable not in variables:
            variables[factor.variable] = evaluator.evaluate(factor.code)
    values = {
        f.name: evaluator.apply(f.operators, variables[f.variable]) for f in factors
    }
    return values, variables


def response_columns(responses: list[Factor], values: Values) -> FloatArray:
    """Stack the responses, each of which must be one column of numbers."""
    columns = []
    for factor in responses:
        value = values[factor.name]
        if isinstance(value, Categories) and value.levels == [False, True]:
            value = np.where(value.codes < 0, np.nan, value.codes)[:, None]
        if isinstance(value, Categories) or value.shape[1] != 1:
            raise TypeError(
                f"the response {show(factor.name)} must be one numeric column"
            )
        columns.append(value)
    return columns[0] if len(columns) == 1 else np.hstack(columns)


def code_terms(
    terms: list[list[Factor]], values: Values, rows: BoolArray
) -> tuple[dict[str, Factor], list[Term]]:
    """Choose each category's levels from ``rows``, and let patsy choose the coding."""
    factors: dict[str, Factor] = {}
    example: dict[str, Any] = {}
    for factor in (factor for term in terms for factor in term):
        value, name = values[factor.name], factor.name
        if isinstance(value, Categories):
            levels = _levels_in_use(value, rows, name)
            factors[name] = replace(factor, levels=levels)
            example[name] = patsy.builtins.C(
                pd.Series(levels[:1], dtype=object), value.contrast, levels
            )
        else:
            factors[name], example[name] = factor, np.zeros((1, value.shape[1]))
    _refuse_wide(terms, factors, example, rows)
    termlist = [
        patsy.Term([patsy.LookupFactor(f.name) for f in term]) for term in terms
    ]
    _refuse_duplicates([term.name() for term in termlist])
    try:
        (info,) = patsy.design_matrix_builders(
            [termlist], lambda: iter([example]), patsy.EvalEnvironment([])
        )
    except patsy.PatsyError as error:
        raise ValueError(f"cannot code the formula's categories: {error}") from error
    coded = [
        Term(
            term.name(),
            [factor.name() for factor in term.factors],
            info.column_names[info.term_slices[term]],
            [_block(subterm) for subterm in subterms],
        )
        for term, subterms in info.term_codings.items()
    ]
    return factors, coded


def _refuse_wide(
    terms: list[list[Factor]],
    factors: dict[str, Factor],
    example: dict[str, Any],
    rows: BoolArray,
) -> None:
    """Refuse categories with too many levels, before their contrasts are formed."""
    for term in terms:
        counts = [len(factors[f.name].levels or ()) for f in term]
        if not any(counts):
            continue
        name = show(":".join(factor.name for factor in term))
        advice = "leave out C() for a number, and let the model hold the units' effects"
        if max(counts) > max(1000, 0.9 * rows.sum()):
            raise ValueError(
                f"{name} has {max(counts):,} levels in {rows.sum():,} rows; {advice}"
            )
        width = math.prod(
            n or example[f.name].shape[1] for n, f in zip(counts, term, strict=True)
        )
        require_memory(
            8.0 * (3 * len(rows) * width + 2 * max(counts) ** 2),
            f"coding {name}, with {width:,} levels,",
            advice,
        )


def _block(subterm: Any) -> dict[str, FloatArray | None]:
    contrasts = subterm.contrast_matrices
    return {
        factor.name(): contrasts[factor].matrix if factor in contrasts else None
        for factor in subterm.factors
    }


def _levels_in_use(value: Categories, rows: BoolArray, name: str) -> list[Any]:
    # An unused level would give an empty column, or shift the baseline.
    if value.levels_given:
        return value.levels
    levels = [value.levels[code] for code in np.unique(value.codes[rows])]
    if len(levels) < 2:
        raise ValueError(
            f"{show(name)} is constant: its only level is {list_some(levels)}"
        )
    return levels


def _refuse_duplicates(names: list[str]) -> None:
    index = pd.Index(names)
    if index.has_duplicates:
        raise ValueError(
            f"{list_some(index[index.duplicated()])} enters the model twice"
        )
