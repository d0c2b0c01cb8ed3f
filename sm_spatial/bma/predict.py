"""The results' densities, intervals and predictions."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.results import PosteriorResults
from sm_spatial.bma.core.estimator import Fit
from sm_spatial.bma.core.mixture import Mixer, Mixture
from sm_spatial.bma.spec import Spec
from sm_spatial.inputs.newdata import index_rows, read_frame
from sm_spatial.tools.exceptions import SpecificationWarning, warn
from sm_spatial.tools.labels import match_ids
from sm_spatial.tools.typing import FloatArray, IntArray
from sm_spatial.tools.validation import (
    check_alpha,
    check_bool,
    check_float,
    check_names,
)

_GRID = 401


def _points(points: Any) -> FloatArray:
    values = np.array(points, float, ndmin=1)
    if values.ndim != 1 or not np.isfinite(values).all():
        raise ValueError("points must be a sequence of finite numbers")
    return values


class AveragedDistributions(PosteriorResults[Spec, Fit]):
    """The part of the results that mixes distributions over models."""

    @cached_property
    def _column_pip(self) -> FloatArray:
        """The inclusion probability of each parameter."""
        post, spec = self._fit.posterior, self._spec
        pip = np.ones(len(spec.param_names))
        pip[1 + spec.reduced.columns] = np.repeat(
            post.filter_probs @ post.inclusion, np.diff(spec.space.starts)
        )
        return np.where(pip > 1 - 1e-14, 1, pip)

    def _conditional_moments(self) -> tuple[FloatArray, FloatArray]:
        pip = np.where(self._column_pip > 0, self._column_pip, np.nan)
        mean = self.params / pip
        second = (self._fit.cov.diagonal() + self.params**2) / pip
        return mean, np.where(
            pip == 1, self.bse, np.sqrt(np.maximum(second - mean**2, 0))
        )

    @cached_property
    def _mixer(self) -> Mixer:
        return Mixer(self._spec.space, self._fit.posterior.representative)

    def _response_mixture(
        self, x: FloatArray, unit: int | None, noise: float
    ) -> Mixture:
        """The regression at a standardised row, with the filter's value at ``unit``."""
        spec = self._spec
        contrasts = np.tile(np.r_[x, 0.0], (len(spec.weights), 1))
        leverage = np.zeros(len(contrasts))
        if unit is not None:
            for z, vectors in enumerate(spec.vectors):
                contrasts[z] -= vectors[unit] @ spec.loadings[z]
                leverage[z] = vectors[unit] @ vectors[unit]
        weights, centres, scales = self._mixer.components(
            contrasts[:, :-1], -contrasts[:, -1], leverage, noise + 1 / self.nobs
        )
        mean, length = spec.means[-1], spec.lengths[-1]
        return Mixture(
            weights / weights.sum(),
            mean + length * centres,
            length * scales,
            self.nobs - 1,
        )

    @cached_property
    def _mixtures(self) -> list[Mixture]:
        """The posterior of each parameter."""
        spec, df = self._spec, self.nobs - 1
        mixtures = [self._response_mixture(-(spec.means / spec.lengths)[:-1], None, 0)]
        mean, sd = self._conditional_moments()
        models = self._fit.posterior.representative
        term = np.repeat(np.arange(spec.space.n_terms), np.diff(spec.space.starts))
        for i, j in enumerate(np.argsort(spec.reduced.columns), start=1):
            contrasts = np.zeros((len(spec.weights), len(term)))
            contrasts[:, j] = spec.lengths[-1] / spec.lengths[j]
            weights, centres, scales = self._mixer.components(contrasts)
            mass = self._column_pip[i]
            if weights.size:
                # Empirical Bayes can set g to 0, which puts an included slope at zero.
                mass *= min(
                    weights.sum() / (models.probs @ models.masks[:, term[j]]), 1
                )
            elif sd[i] > 0:
                # Too rare to be among the representative models: match its moments.
                weights, centres = np.ones(1), mean[[i]]
                scales = sd[[i]] * np.sqrt(1 - 2 / df)
            else:
                weights, centres, scales, mass = np.ones(1), np.zeros(1), np.ones(1), 0
            at_zero = 0.0 if mass > 1 - 1e-13 else float(1 - mass)
            mixtures.append(
                Mixture(weights / weights.sum(), centres, scales, df, at_zero)
            )
        return mixtures

    def _mixture(self, term: str, conditional: bool = False) -> Mixture:
        if not isinstance(term, str):
            raise TypeError(f"term must be the name of one coefficient; got {term!r}")
        names = self._spec.param_names
        found = self._mixtures[names.index(check_names(term, "term", names)[0])]
        if not check_bool(conditional, "conditional"):
            return found
        if found.at_zero == 1:
            raise ValueError(f"{term!r} is zero in every model with mass")
        return Mixture(found.weights, found.centres, found.scales, found.df)

    def conf_int(self, alpha: float = 0.05) -> FloatArray:
        """Equal-tailed credible intervals, counting the mass at zero."""
        tail = check_alpha(alpha) / 2
        return np.array(
            [[m.quantile(tail), m.quantile(1 - tail)] for m in self._mixtures]
        )

    @property
    def sign_probs(self) -> pd.DataFrame:
        """The probability that a coefficient is ``negative``, ``zero`` or ``positive``.

        ``positive_if_included`` leaves the mass at zero out.
        """
        zero = np.array([m.at_zero for m in self._mixtures])
        below = np.clip([m.conditional_cdf(0) for m in self._mixtures], 0, 1)
        columns = {
            "negative": (1 - zero) * below,
            "zero": zero,
            "positive": (1 - zero) * (1 - below),
            "positive_if_included": np.where(zero < 1, 1 - below, np.nan),
        }
        return pd.DataFrame(columns, self._spec.param_names)

    def density(
        self, term: str, points: Any = None, *, conditional: bool = False
    ) -> pd.Series:
        """The posterior density of a coefficient.

        Parameters
        ----------
        term : str
            A name in ``params``.
        points : array_like, optional
            Where to evaluate it; by default an even grid.
        conditional : bool
            Condition on inclusion, so that the density integrates to one.

        Returns
        -------
        Series
            Indexed by the coefficient's value. It integrates to one less the mass at
            zero, which is in ``attrs["mass_at_zero"]``.
        """
        mixture = self._mixture(term, conditional)
        grid = mixture.grid(_GRID) if points is None else _points(points)
        density = pd.Series(
            mixture.pdf(grid), pd.Index(grid, name=term), name="density"
        )
        density.attrs["mass_at_zero"] = mixture.at_zero
        return density

    def convergence_speed(
        self, term: str, years: float, alpha: float = 0.05, *, conditional: bool = False
    ) -> pd.DataFrame:
        """The posterior of the speed of convergence and of the half-life.

        The speed is ``-log(1 + years * b) / years`` and the half-life ``log(2) / speed``.

        Parameters
        ----------
        term : str
            Log initial income, with coefficient b. The response must be average yearly
            growth as a fraction, not in percent.
        years : float
            The length of the period of growth.
        alpha : float
            The credible intervals hold ``1 - alpha``.
        conditional : bool
            Condition on the term's inclusion.

        Returns
        -------
        DataFrame
            Rows ``speed`` and ``half_life``; columns ``median``, ``lower``, ``upper``,
            ``prob_convergence`` (b < 0), ``prob_zero`` and ``prob_undefined``
            (b <= -1 / years, counted as infinite speed). Without convergence the half-life
            is infinite. Neither quantity has a finite mean.
        """
        mixture, tail = self._mixture(term, conditional), check_alpha(alpha) / 2
        years = check_float(years, "years", 0)
        slopes = np.array([mixture.quantile(level) for level in (0.5, 1 - tail, tail)])
        with np.errstate(divide="ignore"):
            speed = 0.0 - np.log1p(np.maximum(years * slopes, -1)) / years
            half_life = np.where(speed > 0, np.log(2) / speed, np.inf)
        frame = pd.DataFrame(
            [speed, half_life[[0, 2, 1]]],
            ["speed", "half_life"],
            ["median", "lower", "upper"],
        )
        mass = 1 - mixture.at_zero
        undefined = mass * mixture.conditional_cdf(-1 / years)
        if undefined > tail:
            warn(
                SpecificationWarning,
                f"the speed is undefined with probability {undefined:.2f}, where the "
                "coefficient is below -1 / years; growth must be a yearly fraction, not percent",
            )
        return frame.assign(
            prob_convergence=mass * mixture.conditional_cdf(0),
            prob_zero=mixture.at_zero,
            prob_undefined=undefined,
        )

    def convergence_density(
        self, term: str, years: float, points: Any = None, *, conditional: bool = False
    ) -> pd.Series:
        """The posterior density of the speed of convergence.

        The arguments are those of :meth:`convergence_speed` and :meth:`density`, and the
        result is as in the latter.
        """
        mixture, years = (
            self._mixture(term, conditional),
            check_float(years, "years", 0),
        )
        if points is None:
            ends = -np.log1p(np.maximum(years * mixture.grid(2), -0.999)) / years
            points = np.linspace(ends[1], ends[0], _GRID)
        speed = _points(points)
        values = mixture.pdf(np.expm1(-speed * years) / years) * np.exp(-speed * years)
        density = pd.Series(values, pd.Index(speed, name="speed"), name="density")
        density.attrs["mass_at_zero"] = mixture.at_zero
        return density

    def _rows_to_predict(self, exog: Any) -> tuple[FloatArray, IntArray | None, Any]:
        """Covariates, places among the fitted units if there is a filter, and a labeller."""
        spec = self._spec
        filtered = spec.space.n_vectors.any()
        if exog is None:
            sample, rows = self._sample, spec.rows
            return (
                sample.exog[rows],
                np.arange(self.nobs) if filtered else None,
                lambda values, names=None: sample.panel.label_rows(values, rows, names),
            )
        lag = spec.lag_weights
        new = self._evaluate_new(exog, *(() if lag is None else (lag.ids, lag._matrix)))
        units = None
        if filtered:
            units = self._fitted_units(read_frame(exog, spec.design))[new.panel.order]
        return (
            new.exog,
            units,
            lambda values, names=None: new.panel.label_rows(values, None, names),
        )

    def _fitted_units(self, frame: pd.DataFrame) -> IntArray:
        spec = self._spec
        known = self._sample.panel.entities[spec.rows]
        refusal = "a filter has values only at the fitted locations, so new ones need weights=None"
        panel = index_rows(frame, spec.keys, allow_repeats=True)
        counted = frame.index.equals(pd.RangeIndex(len(frame)))
        if (
            panel.entities.name is None
            and counted
            and len(frame) != len(spec.keys.entities)
        ):
            raise ValueError(
                f"{refusal}; these rows have no ids, so fit with entity= to predict some units"
            )
        try:
            places = match_ids(
                panel.entities, spec.keys.entities, "the new data", "the model"
            )
        except ValueError as error:
            raise ValueError(f"{refusal}: {error}") from error
        return panel.unsort(known.get_indexer(spec.keys.entities[places])[panel.unit])

    def _mean(self, x: FloatArray, units: IntArray | None) -> FloatArray:
        mean = self.params[0] + x @ self.params[1:]
        if units is None:
            return mean
        return mean + np.where(
            units < 0,
            np.nan,
            self._spec.reduced.spatial_part(self._fit.posterior)[units],
        )

    def predict(self, exog: Any = None) -> pd.Series:
        """The posterior mean of the response, filter included.

        Parameters
        ----------
        exog : DataFrame, optional
            New covariates; by default the fitted rows. With a filter they must carry the
            ids of fitted units: new locations have no eigenvector values.

        Returns
        -------
        Series
            Under the rows' labels; NaN for incomplete rows, and under a filter for units
            that the fit dropped.
        """
        if exog is None:
            return self.fittedvalues
        x, units, label = self._rows_to_predict(exog)
        return label(self._mean(x, units))

    def _predictive(self, exog: Any, evaluate: Any, names: Any) -> pd.DataFrame:
        spec = self._spec
        x, units, label = self._rows_to_predict(exog)
        mean = self._mean(x, units)
        x = (x[:, spec.reduced.columns] - spec.means[:-1]) / spec.lengths[:-1]
        values = np.full((len(x), len(names)), np.nan)
        for i in np.flatnonzero(np.isfinite(mean)):
            mixture = self._response_mixture(
                x[i], None if units is None else units[i], 1
            )
            values[i] = evaluate(mixture, mean[i])
        return label(values, names)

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

        def describe(m: Mixture, mean: float) -> list[Any]:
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
        grid = _points(points)
        return self._predictive(exog, lambda mixture, _: mixture.pdf(grid), grid)
