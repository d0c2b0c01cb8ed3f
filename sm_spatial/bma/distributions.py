"""The results' posterior of each coefficient: intervals, signs and densities."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.base.results import PosteriorResults
from sm_spatial.bma.core.estimator import Fit
from sm_spatial.bma.core.mixture import Mixer, Mixture
from sm_spatial.bma.spec import Spec
from sm_spatial.tools.typing import BoolArray, FloatArray, IntArray
from sm_spatial.tools.validation import check_alpha, check_bool, check_names

GRID = 401


def check_points(points: Any) -> FloatArray:
    """Where a density is wanted."""
    values = np.array(points, float, ndmin=1)
    if values.ndim != 1 or not np.isfinite(values).all():
        raise ValueError("points must be a sequence of finite numbers")
    return values


def given_inclusion(mixture: Mixture, term: str, conditional: bool) -> Mixture:
    """Leave the mass at zero out, if asked."""
    if not check_bool(conditional, "conditional"):
        return mixture
    if mixture.at_zero == 1:
        raise ValueError(f"{term!r} is zero in every model with mass")
    return replace(mixture, at_zero=0.0)


class CoefficientDistributions(PosteriorResults[Spec, Fit]):
    """The part of the results that mixes each coefficient's posterior over models."""

    @cached_property
    def _column_terms(self) -> IntArray:
        """For each column of the design, its term's place in the search."""
        space = self._spec.space
        terms = np.repeat(np.arange(space.n_terms), np.diff(space.starts))
        return terms[np.argsort(self._spec.reduced.columns)]

    @property
    def _first_slope(self) -> int:
        """The place in ``params`` after the intercept, which absorbed effects replace."""
        return 0 if self._spec.absorb else 1

    def _prob_in(self, filters: BoolArray | bool) -> FloatArray:
        """For each term, the probability that it is in, under one of some filters."""
        post = self._fit.posterior
        return (post.filter_probs * filters) @ post.inclusion

    @cached_property
    def _slope_filters(self) -> list[BoolArray]:
        """The filters that have b; and those that have theta, if any does."""
        copies = self._spec.space.copies
        return [copies > copy for copy in range(copies.max())]

    @cached_property
    def _column_pip(self) -> FloatArray:
        """The inclusion probability of each parameter."""
        slopes = [self._prob_in(f)[self._column_terms] for f in self._slope_filters]
        pip = np.concatenate([np.ones(self._first_slope), *slopes])
        return np.where(pip > 1 - 1e-14, 1, pip)

    def _conditional_moments(self) -> tuple[FloatArray, FloatArray]:
        pip = np.where(self._column_pip > 0, self._column_pip, np.nan)
        mean = self.params / pip
        second = (self._fit.cov.diagonal() + self.params**2) / pip
        sd = np.sqrt(np.maximum(second - mean**2, 0))
        return mean, np.where(pip == 1, self.bse, sd)

    @cached_property
    def _mixer(self) -> Mixer:
        return Mixer(self._spec.space, self._fit.posterior.representative)

    def _project_params(self, combine: Any, count: int) -> Any:
        """Project ``count`` contrasts, which ``combine(to_params, part)`` forms."""
        reduced = self._spec.reduced
        width = self._spec.space.gram.shape[1] - 1
        return self._mixer.project(
            lambda z, part: combine(reduced.to_params(z), part)[:, :width], count
        )

    def _intercept_mixture(self, centre: FloatArray, spread: FloatArray) -> Mixture:
        spec = self._spec
        mixer = self._mixer
        shift = np.full(len(centre), spec.means[-1])
        precision = np.empty(len(centre))
        for z, rows in mixer.groups.items():
            rho = mixer.rho[rows]
            precision[rows] = spec.reduced.level_precision(
                z, rho, self._fit.sum_variances
            )
            if spec.is_parametric:
                shift[rows] += spec.reduced.to_params(z)[0, -1] * rho
        return mixer.mix(centre, spread, shift, spec.lengths[-1] ** 2 / precision)

    @cached_property
    def _mixtures(self) -> list[Mixture]:
        """The posterior of each parameter."""
        mixer = self._mixer
        mean, sd = self._conditional_moments()
        projected = self._project_params(lambda change, part: change[part], len(mean))
        mixtures = (
            [] if self._spec.absorb else [self._intercept_mixture(*next(projected))]
        )
        for filters in self._slope_filters:
            for term in self._column_terms:
                i = len(mixtures)
                mixture = mixer.mix(*next(projected))
                included = mixer.holds(term, filters)
                mixture = mixer.reweighted(mixture, included, self._column_pip[i])
                if not included.any() and sd[i] > 0:
                    # Too rare to be among the representative models: match its moments.
                    scales = sd[[i]] * np.sqrt(1 - 2 / mixture.df)
                    at_zero = float(1 - self._column_pip[i])
                    mixture = replace(
                        mixture, centres=mean[[i]], scales=scales, at_zero=at_zero
                    )
                mixtures.append(mixture)
        return mixtures

    def _place(self, term: str, names: list[str]) -> int:
        if not isinstance(term, str):
            raise TypeError(f"term must be the name of one coefficient; got {term!r}")
        return names.index(check_names(term, "term", names)[0])

    def _mixture(self, term: str, conditional: bool = False) -> Mixture:
        found = self._mixtures[self._place(term, self._spec.param_names)]
        return given_inclusion(found, term, conditional)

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
        below = np.clip([m.negative_share for m in self._mixtures], 0, 1)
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
        grid = mixture.grid(GRID) if points is None else check_points(points)
        density = pd.Series(
            mixture.pdf(grid), pd.Index(grid, name=term), name="density"
        )
        density.attrs["mass_at_zero"] = mixture.at_zero
        return density
