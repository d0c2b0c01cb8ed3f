"""The candidate matrices and forms, and what each takes from the data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from sm_spatial.bma.core.dependence import (
    FORMS,
    N_NODES,
    NONE,
    Dependence,
    Jacobian,
    jacobian,
    lagged_products,
)
from sm_spatial.bma.core.eigenvectors import Eigenbasis, Selection, select_vectors
from sm_spatial.inputs.groups import Groups
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.exceptions import (
    ApproximationWarning,
    MissingDataWarning,
    SpecificationWarning,
    warn,
)
from sm_spatial.tools.parallel import progress_bar
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray
from sm_spatial.tools.validation import (
    as_tuple,
    check_choice,
    check_float,
    list_some,
    show,
)
from sm_spatial.weights.core import SpatialWeights

EIGENVECTORS = ("eigenvectors",)
RECOMMENDED = 'dependence=["lag", "error", "durbin"]'
Candidates = dict[Any, SpatialWeights | None]

# Each decomposition lasts as long as the caller's weights, for the next formula.
_EIGENBASES: WeakKeyDictionary[Spectrum, Eigenbasis] = WeakKeyDictionary()
_JACOBIANS: WeakKeyDictionary[Spectrum, dict[bytes, Jacobian]] = WeakKeyDictionary()


def name_candidates(weights: Any) -> dict[Any, Any]:
    """The matrices by name, whether one or several were given."""
    if isinstance(weights, Mapping):
        if not weights:
            raise ValueError("weights is empty; pass None for no filter")
        return dict(weights)
    if isinstance(weights, list | tuple) and not all(
        isinstance(row, list | tuple) for row in weights
    ):
        raise TypeError("name the candidate matrices: weights={'queen': W1, 'knn': W2}")
    return {"none" if weights is None else "W": weights}


def matrix_prior(given: Any, names: list[Any]) -> FloatArray:
    """The prior probability of each matrix."""
    if given is None:
        return np.full(len(names), 1 / len(names))
    if not isinstance(given, Mapping | pd.Series):
        raise TypeError(
            "weights_prior must map each matrix's name to a positive number"
        )
    if set(given.keys()) != set(names):
        raise ValueError(
            f"weights_prior must name exactly {list_some(names, 30)}; "
            f"got {list_some(given.keys(), 30)}"
        )
    prior = np.array(
        [check_float(given[name], f"weights_prior[{name!r}]", 0) for name in names]
    )
    return prior / prior.sum()


def check_dependence(dependence: Any, weights: Mapping[Any, Any]) -> tuple[str, ...]:
    """The forms, each once."""
    if dependence is None:
        return EIGENVECTORS
    choices = [*EIGENVECTORS, *(form for form in FORMS if form != "none")]
    given = as_tuple(dependence) or (dependence,)
    if "none" in given:
        raise ValueError(
            'no dependence is a candidate matrix, not a form: pass weights={"W": W, "none": None}'
        )
    forms = tuple(dict.fromkeys(check_choice(f, "dependence", choices) for f in given))
    if forms != EIGENVECTORS:
        if EIGENVECTORS[0] in forms:
            raise ValueError(
                '"eigenvectors" cannot compete with the other forms of dependence: its '
                "vectors are chosen on the response, so its evidence is not comparable"
            )
        if all(w is None for w in weights.values()):
            raise ValueError(f"dependence={list_some(forms)} needs weights")
    return forms


def cut_weights(weights: SpatialWeights, rows: BoolArray, name: str) -> SpatialWeights:
    """Keep some units, and scale the weights as they were scaled before."""
    cut = weights if rows.all() else weights.subset(weights.ids[rows])
    if not cut._matrix.sum() > 0:
        raise ValueError(
            f"the {name} have no links among the complete rows, or no positive sum"
        )
    if rows.all():
        return cut
    if weights._is_row_standardized:
        return cut.normalize("row")
    if weights.scaling != "binary" and np.isclose(
        weights.spectral_radius, 1, atol=1e-4
    ):
        return cut.normalize("spectral")
    return cut


def warn_of_dropped_rows(rows: BoolArray) -> None:
    """The warning that goes with :func:`cut_weights`."""
    if not rows.all():
        warn(
            MissingDataWarning,
            f"{(~rows).sum()} row(s) with missing values were dropped; the weights were cut to "
            "the other units and their scaling was restored",
        )


@dataclass(frozen=True)
class FilterOptions:
    """The settings of the eigenvector search."""

    tolerance: float = 0.1
    exact: bool = True
    n_leading: int | None = None


def choose_filters(
    y: FloatArray,
    weights: Candidates,
    given: Mapping[Any, Any],
    options: FilterOptions,
    progress: bool | None,
) -> tuple[list[FloatArray], list[Selection | None]]:
    """Each matrix's eigenvectors, and how they were chosen. ``given`` are the caller's."""
    vectors: list[FloatArray] = [np.empty((len(y), 0))] * len(weights)
    selections: list[Selection | None] = [None] * len(weights)
    with progress_bar(len(weights), "filters", progress) as bar:
        for z, (name, w) in enumerate(weights.items()):
            if w is not None:
                owner = given[name] if isinstance(given[name], SpatialWeights) else None
                vectors[z], found = select_vectors(
                    y,
                    _eigenbasis(w, owner),
                    options.tolerance,
                    None,
                    options.exact,
                    options.n_leading,
                )
                selections[z] = found
                warn_of_leftover(found, f"weights {show(name)}")
            bar.update()
    return vectors, selections


def _eigenbasis(weights: SpatialWeights, owner: SpatialWeights | None) -> Eigenbasis:
    known = None if owner is None else _EIGENBASES.get(owner._spectrum)
    if known is None or not known.serves(weights._matrix):
        known = Eigenbasis(np.ones((weights.n, 1)), weights._matrix)
    if owner is not None:
        _EIGENBASES[owner._spectrum] = known
    return known


def warn_of_leftover(selection: Selection, name: str) -> None:
    """Warn when a search ended with significant correlation."""
    z = selection.path[-1, 1]
    if abs(z) >= 1.96 and selection.stopped_by not in ("tolerance", "alpha"):
        advice = "; raise n_leading" if selection.n_leading else ""
        warn(
            SpecificationWarning,
            f"the filter of the {name} leaves spatial correlation (z = {z:.2f}){advice}",
        )


def parametric_filters(
    table: FloatArray,
    weights: Candidates,
    forms: tuple[str, ...],
    groups: Groups | None,
    progress: bool | None,
) -> tuple[FloatArray, Dependence]:
    """Each candidate's cross-products, and what integrating over its rho needs."""
    theta = any(FORMS[form].has_theta for form in forms)
    has_rho = any(FORMS[form].kind != NONE for form in forms)
    codes = groups.codes if groups else None
    radii = np.ones(len(weights))
    sums = np.zeros(len(weights))
    series = np.zeros((len(weights), N_NODES, 2))
    group_logs = {}
    products = []
    count = N_NODES * sum(w is not None for w in weights.values()) if has_rho else 0
    with progress_bar(count, "log-determinants", progress) as bar:
        for m, (name, w) in enumerate(weights.items()):
            if w is not None:
                radii[m] = _radius(w, name)
                sums[m] = w._matrix.sum() / w.n / radii[m]
                if has_rho:
                    found = _jacobian(w, name, codes, bar.update)
                    series[m] = found.series.terms
                    group_logs[m] = found.group_logs
            matrix = None if w is None else w._matrix
            products.append(lagged_products(table, matrix, radii[m], theta, codes))
    pairs = [
        (m, form)
        for m, w in enumerate(weights.values())
        for form in (["none"] if w is None else forms)
    ]
    matrices = np.array([m for m, _ in pairs], np.int64)
    gram, *lagged = map(np.array, zip(*products, strict=True))
    lags = Dependence(
        [form for _, form in pairs], matrices, radii, sums, series, *lagged
    )
    if groups and group_logs:
        blank = np.zeros_like(found.group_logs)
        logs = np.array([group_logs.get(m, blank) for m in range(len(weights))])
        lags = replace(lags, group_rho=found.group_rho, group_logs=logs)
    return gram[matrices], lags


def _radius(weights: SpatialWeights, name: Any) -> float:
    if not weights.spectral_radius > 0:
        raise ValueError(
            f"the weights {show(name)} have no cycle of links, so their spectral radius is 0 "
            "and rho has no range; add the links in the other direction"
        )
    return weights.spectral_radius


def _jacobian(
    weights: SpatialWeights, name: Any, groups: IntArray | None, advance: Any
) -> Jacobian:
    known = _JACOBIANS.setdefault(weights._spectrum, {})
    grouping = b"" if groups is None else groups.tobytes()
    if grouping in known:
        advance(N_NODES)
    else:
        known[grouping] = jacobian(weights._spectrum, groups, advance)
    found = known[grouping]
    if not np.isfinite(found.series.terms).all():
        raise ValueError(
            f"the rows of the weights {show(name)} differ so much in their sums that the "
            'mean multiplier is not positive for every rho; pass weights.normalize("row")'
        )
    singular = np.abs(found.group_rho[found.group_signs < 0]).min(initial=1)
    if singular < 0.95:
        warn(
            ApproximationWarning,
            f"within the absorbed groups, the weights {show(name)} make I - rho W singular "
            f"before rho reaches {singular:.2f} of its bound, and the evidence is rough near "
            "there; give each unit more neighbours",
        )
    error = found.series.error(weights._spectrum.is_real)
    if error > 0.01:
        warn(
            ApproximationWarning,
            f"the log evidence of the weights {show(name)} may be off by {error:.2g}: "
            "their log-determinant is hard to interpolate, as on many short one-way cycles",
        )
    return found
