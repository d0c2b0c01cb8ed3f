"""The results' predictions, and the predictive distribution."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sm_spatial.bma.candidates import name_candidates
from sm_spatial.bma.columns import warn_of_empty_cells
from sm_spatial.bma.core.mixture import Mixture
from sm_spatial.bma.distributions import CoefficientDistributions, check_points
from sm_spatial.inputs.newdata import index_rows, read_frame
from sm_spatial.inputs.source import Sample
from sm_spatial.linalg.csr import row_sums
from sm_spatial.linalg.spectrum import Spectrum
from sm_spatial.tools.exceptions import WeightsWarning, units_error, warn
from sm_spatial.tools.labels import find_ids, match_ids, plain_labels
from sm_spatial.tools.typing import FloatArray, IntArray
from sm_spatial.tools.validation import check_alpha, list_some, show
from sm_spatial.weights.align import order_weights
from sm_spatial.weights.core import SpatialWeights

_ONE_ROW = "; each unit's covariates reach its neighbours, so give one row a unit"


def _scaled_alike(old: SpatialWeights, wider: SpatialWeights) -> bool:
    """Whether both are normalised in one way, or agree on the links that both have."""
    if old._is_row_standardized or wider._is_row_standardized:
        return old._is_row_standardized == wider._is_row_standardized
    before, after = old._matrix, wider._matrix[: old.n, : old.n]
    sums = before.multiply(after != 0).sum(), after.multiply(before != 0).sum()
    return bool(
        np.isclose(*sums, rtol=0.01, atol=0)
        or np.allclose([old.spectral_radius, wider.spectral_radius], 1, atol=1e-4)
    )


def _linked_alike(old: SpatialWeights, wider: SpatialWeights) -> bool:
    """Whether the wider matrix, cut to the fitted units, holds half of the fitted weights."""
    before = abs(old._matrix)
    rows = abs(wider._matrix[: old.n])
    cut = rows[:, : old.n]
    # Where many units are new, they displace most of the fitted nearest neighbours.
    least = min(0.5, 0.75 * cut.sum() / rows.sum()) if cut.nnz else 0.5
    if old._is_row_standardized:
        cut = sparse.diags_array(1 / np.maximum(row_sums(cut), 1e-300)) @ cut
    return bool(before.minimum(cut).sum() >= least * before.sum())


class AveragedPredictions(CoefficientDistributions):
    """The part of the results that predicts the response."""

    def _refuse_absorbed(self) -> None:
        if self._spec.absorb:
            raise ValueError(
                f"the effects of {list_some(self._spec.absorb)} were absorbed, not estimated, "
                "so nothing can be predicted; fittedvalues include them"
            )

    def _new_rows(self, exog: Any, response: bool = False) -> Sample:
        self._refuse_absorbed()
        spec = self._spec
        lag = spec.lag_weights
        if exog is None:
            sample = self._sample
            rows = spec.rows
            panel = sample.panel
            panel = replace(
                panel,
                unit=panel.unit[rows],
                period=panel.period[rows],
                order=panel.order[rows],
            )
            return replace(
                sample, panel=panel, endog=sample.endog[rows], exog=sample.exog[rows]
            )
        matrix = () if lag is None else (lag.ids, lag._matrix)
        new = self._evaluate_new(exog, *matrix, response=response)
        if self._sample_if_kept is not None:
            warn_of_empty_cells(self._sample, spec.rows, new)
        return new

    def _fitted_units(self, exog: Any, new: Sample) -> IntArray:
        """Each new row's place among the complete rows of the fit, or -1."""
        spec = self._spec
        if exog is None:
            return np.arange(self.nobs)
        frame = read_frame(exog, spec.design)
        known = self._sample.panel.entities[spec.rows]
        refusal = (
            "new locations need weights= that cover them and the fitted units"
            if spec.is_parametric
            else "eigenvectors have values only at the fitted locations, so new ones need "
            "a fit with dependence= or with weights=None"
        )
        panel = index_rows(frame, spec.keys, allow_repeats=True)
        if spec.is_parametric:
            panel.refuse_repeats(_ONE_ROW)
        counted = frame.index.equals(pd.RangeIndex(len(frame)))
        if (
            panel.entities.name is None
            and counted
            and len(frame) != len(spec.keys.entities)
        ):
            raise ValueError(
                f"{refusal}; these rows have no ids, so fit with entity= to predict some units"
            )
        places = match_ids(
            panel.entities,
            spec.keys.entities,
            "the new data",
            "the model",
            f"; {refusal}",
        )
        units = known.get_indexer(spec.keys.entities[places])[panel.unit]
        return panel.unsort(units)[new.panel.order]

    def _filtered_mean(
        self, exog: Any, new: Sample
    ) -> tuple[FloatArray, IntArray | None]:
        """The mean under eigenvectors or no filter, and the units if there is a filter."""
        mean = self.params[0] + new.exog @ self.params[1:]
        if not self._spec.space.n_vectors.any():
            return mean, None
        units = self._fitted_units(exog, new)
        part = self._spec.reduced.spatial_part(self._fit.posterior)
        return mean + np.where(units < 0, np.nan, part[units]), units

    def _shifted_mean(self, x: FloatArray, units: IntArray) -> FloatArray:
        """The fitted values, plus what a change of some units' covariates sets off."""
        spec = self._spec
        fitted = units >= 0
        known = fitted & np.isfinite(x).all(axis=1)
        if spec.design.uses_weights and known.sum() < self.nobs:
            lacking = self._sample.panel.entities[spec.rows].delete(units[known])
            raise units_error(
                "with W() in the formula, give every unit's covariates: they or their lags "
                f"are missing for {list_some(lacking)}, whose changes would reach the others",
                lacking,
            )
        old = self._sample.exog[spec.rows]
        dx = np.zeros_like(old)
        # A covariate that is missing keeps its value; the row's others still spill over.
        dx[units[fitted]] = np.nan_to_num(x[fitted] - old[units[fitted]])
        empty = Spectrum(sparse.csr_array((self.nobs, self.nobs)))
        spectra = [empty if w is None else w._spectrum for w in spec.weights.values()]
        mean = self._fit.fitted + sum(
            prob * equation.response(dx, spectra[m])
            for prob, m, equation in spec.reduced.equations(self._fit.posterior)
        )
        return np.where(known, mean[units], np.nan)

    def _wider_matrices(self, weights: Any, ids: pd.Index) -> list[sparse.csr_array]:
        """The candidates over the fitted and the new units, in the order of ``ids``."""
        fitted = self._spec.weights
        needed = [name for name, w in fitted.items() if w is not None]
        given = name_candidates(weights)
        if not isinstance(weights, Mapping) and len(needed) == 1:
            given = {needed[0]: weights}
        if {name for name, w in given.items() if w is not None} != set(needed):
            raise ValueError(
                f"weights must hold the matrices {list_some(needed, 30)}, as the fit did; "
                f"got {list_some(given, 30)}"
            )
        matrices = []
        unlike = []
        for name, old in fitted.items():
            if old is None:
                matrices.append(sparse.csr_array((len(ids), len(ids))))
                continue
            label = f"weights {show(name)}"
            wider = SpatialWeights(given[name])
            if wider._ids is None:
                raise ValueError(
                    f"the {label} need ids, to tell the new units from the fitted ones; "
                    "pass SpatialWeights(matrix, ids=...)"
                )
            wider = order_weights(wider, ids, label)
            if not _scaled_alike(old, wider):
                warn(
                    WeightsWarning,
                    f"the {label} are scaled otherwise ({wider.scaling}) than in the fit "
                    f"({old.scaling}), and are used as given",
                )
            elif not _linked_alike(old, wider):
                unlike.append(name)
            matrices.append(wider._matrix)
        if unlike:
            warn(
                WeightsWarning,
                f"among the fitted units, the weights {list_some(unlike)} have other links "
                "than in the fit, and are used as given; check their names and ids",
            )
        return matrices

    def _predict_elsewhere(self, exog: Any, weights: Any) -> pd.Series:
        self._refuse_absorbed()
        spec = self._spec
        if not spec.is_parametric or exog is None:
            raise ValueError(
                'weights= serves new rows of a fit with dependence=, such as "lag"'
            )
        if spec.design.uses_weights:
            raise ValueError(
                "W() terms cannot be carried to new locations; fit with "
                'dependence="durbin" in their place'
            )
        new = self._evaluate_new(exog, keyed=True, allow_repeats=True)
        new.panel.refuse_repeats(_ONE_ROW)
        sample = self._sample
        warn_of_empty_cells(sample, spec.rows, new)
        known = sample.panel.entities[spec.rows]
        ids = new.panel.entities
        places = find_ids(ids, known)
        x = sample.exog[spec.rows]
        old, fresh = places >= 0, places < 0
        unknown = fresh & ~new.complete
        if unknown.any():
            raise units_error(
                f"the new units {list_some(ids[unknown])} lack a covariate, which their "
                "neighbours need too; drop them from the data and the weights",
                ids[unknown],
            )
        if not fresh.any():
            raise ValueError(
                "every row has the id of a fitted unit; leave weights= out, or give the new "
                "units ids of their own"
            )
        gaps = np.abs(new.exog[old] - x[places[old]]) > 1e-9 * np.abs(x).max(axis=0)
        changed = ids[old][gaps.any(axis=1)]
        if changed.size:
            raise units_error(
                f"the covariates of the fitted units {list_some(changed)} have changed; "
                "predict changes and new locations in separate calls",
                changed,
            )
        matrices = self._wider_matrices(weights, plain_labels([*known, *ids[fresh]]))
        added = len(known) + np.arange(fresh.sum())
        y = np.r_[sample.endog[spec.rows, 0], np.zeros(len(added))]
        x = np.vstack([x, new.exog[fresh]])
        mean = self._fit.fitted[places]
        mean[fresh] = sum(
            prob * equation.complete(y, x, matrices[m], added)
            for prob, m, equation in spec.reduced.equations(self._fit.posterior)
        )
        return new.panel.label_rows(np.where(new.complete, mean, np.nan))

    def predict(self, exog: Any = None, *, weights: Any = None) -> pd.Series:
        """The mean of the response, filter included.

        Parameters
        ----------
        exog : DataFrame, optional
            New covariates; by default the fitted rows. With a filter they carry ids. Under
            ``dependence``, a fitted unit gets its fitted value plus the effects of all the
            changes, and units that are left out keep their covariates; ``W()`` in the
            formula needs them all.
        weights : dict or SpatialWeights, optional
            For new locations, under ``dependence``: the fit's candidates by name, scaled as
            they were, over the fitted and the new units. The prediction then uses the
            fitted neighbours' responses.

        Returns
        -------
        Series
            Under the rows' labels; NaN for incomplete rows, and under a filter for units
            that the fit dropped, unless ``weights`` makes them new locations.

        Examples
        --------
        >>> import sm_spatial as sms
        >>> data, weights = sms.datasets.simulate_spatial_bma("knn", rng=0)
        >>> res = sms.SpatialFilterBMA.from_formula("y ~ x4", data, weights, dependence="lag").fit()
        >>> change = res.predict(data.eval("x4 = x4 + 1")) - res.fittedvalues
        >>> round(change.mean())  # The total effect is 2 / (1 - 0.6).
        5
        """
        if weights is not None:
            return self._predict_elsewhere(exog, weights)
        if exog is None:
            return self.fittedvalues
        new = self._new_rows(exog)
        if self._spec.is_parametric:
            return new.panel.label_rows(
                self._shifted_mean(new.exog, self._fitted_units(exog, new))
            )
        return new.panel.label_rows(self._filtered_mean(exog, new)[0])

    def _response_mixtures(
        self, x: FloatArray, units: IntArray | None
    ) -> Iterator[Mixture]:
        """The predictive distribution at each row, with the filter's value at its unit."""
        spec = self._spec
        mixer = self._mixer
        x = (x[:, spec.reduced.columns] - spec.means[:-1]) / spec.lengths[:-1]
        offsets, leverages = np.zeros((2, len(x), len(spec.weights)))

        def contrasts(z: int, part: slice) -> FloatArray:
            if units is None:
                return x[part]
            vectors = spec.vectors[z][units[part]]
            loadings = vectors @ spec.loadings[z]
            offsets[part, z] = loadings[:, -1]
            leverages[part, z] = (vectors**2).sum(axis=1)
            return x[part] - loadings[:, :-1]

        length = spec.lengths[-1]
        filters = mixer.models.filters
        for i, (centre, spread) in enumerate(mixer.project(contrasts, len(x))):
            yield mixer.mix(
                length * (centre + offsets[i, filters]),
                length**2 * (spread + leverages[i, filters]),
                spec.means[-1],
                length**2 * (1 + 1 / self.nobs),
            )

    def _predictive(
        self,
        exog: Any,
        evaluate: Callable[[Mixture, float, FloatArray], Any],
        names: Any,
        response: bool = False,
    ) -> pd.DataFrame:
        """A row of ``evaluate(distribution, its mean, the response)`` for each row."""
        if self._spec.is_parametric:
            raise NotImplementedError(
                f"dependence={list_some(self._spec.dependence)} has no predictive "
                "distribution, since the rows depend on each other; predict gives the means"
            )
        new = self._new_rows(exog, response)
        mean, units = self._filtered_mean(exog, new)
        rows = np.flatnonzero(np.isfinite(mean) & new.complete)
        values = np.full((len(mean), len(names)), np.nan)
        mixtures = self._response_mixtures(
            new.exog[rows], None if units is None else units[rows]
        )
        for i, mixture in zip(rows, mixtures, strict=True):
            values[i] = evaluate(mixture, mean[i], new.endog[i])
        return new.panel.label_rows(values, None, names)

    def prediction_frame(self, exog: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """The predictive distribution of a new response, error included.

        Parameters
        ----------
        exog : DataFrame, optional
            As in :meth:`predict`.
        alpha : float
            The intervals hold ``1 - alpha``.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``lower`` and ``upper`` for each row.
        """
        tail = check_alpha(alpha) / 2

        def describe(m: Mixture, mean: float, _: Any) -> list[Any]:
            variance = m.weights @ (
                (m.centres - mean) ** 2 + m.scales**2 / (1 - 2 / m.df)
            )
            return [
                mean,
                np.sqrt(variance),
                *map(m.conditional_quantile, (tail, 1 - tail)),
            ]

        return self._predictive(
            exog, describe, ["estimate", "std_err", "lower", "upper"]
        )

    def predictive_density(self, points: Any, exog: Any = None) -> pd.DataFrame:
        """The predictive density of a new response.

        Parameters
        ----------
        points : array_like
            Values of the response.
        exog : DataFrame, optional
            As in :meth:`predict`.

        Returns
        -------
        DataFrame
            One row for each row of the data, and one column a point.
        """
        grid = check_points(points)
        return self._predictive(exog, lambda mixture, *_: mixture.pdf(grid), grid)

    def log_score(self, data: Any) -> pd.Series:
        """The log predictive density of each row at its own response.

        Parameters
        ----------
        data : DataFrame
            Covariates and the response, best of rows that the fit did not see.

        Returns
        -------
        Series
            Higher is better. Minus its mean is the log predictive score of R's BMS.
        """
        if data is None:
            raise TypeError("log_score needs data with the covariates and the response")
        scores = self._predictive(
            data,
            lambda m, _, y: m.conditional_logpdf(y[0]),
            ["log_score"],
            response=True,
        )
        return scores["log_score"]
