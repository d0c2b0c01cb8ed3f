"""The results' direct, indirect and total effects, and the speed of convergence."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.bma.candidates import RECOMMENDED
from sm_spatial.bma.core.dependence import LAG
from sm_spatial.bma.core.mixture import Mixture
from sm_spatial.bma.distributions import (
    GRID,
    CoefficientDistributions,
    check_points,
    given_inclusion,
)
from sm_spatial.inputs.design import Design
from sm_spatial.tools.exceptions import SpecificationWarning, warn
from sm_spatial.tools.validation import check_alpha, check_choice, check_float, show


def _columns_and_lags(design: Design) -> dict[str, list[int]]:
    """For each covariate, its place in the design and that of its W() term, or -1."""
    found: dict[str, list[int]] = {}
    columns = [(term, name) for term in design.terms for name in term.columns]
    for j, (term, name) in enumerate(columns):
        depth = sum(design.factors[factor].operators.spatial for factor in term.factors)
        is_lag = depth == 1 and len(term.factors) == 1
        if not is_lag and (depth or (design.uses_weights and "W(" in name)):
            raise ValueError(
                f"{show(term.name)} is not the plain lag of a column, so effects are not defined"
            )
        if is_lag:
            found.setdefault(name.removeprefix("W."), [-1, -1])[1] = j
        else:
            found.setdefault(name, [-1, -1])[0] = j
    return found


class AveragedEffects(CoefficientDistributions):
    """The part of the results that mixes each effect's posterior over models."""

    @property
    def _has_effects(self) -> bool:
        try:
            return self._spec.is_parametric and bool(
                _columns_and_lags(self._spec.design)
            )
        except ValueError:
            return False

    @cached_property
    def _effect_mixtures(self) -> dict[str, dict[str, Mixture]]:
        lags = self._spec.space.dependence
        if lags is None:
            raise ValueError(
                f"effects need a parametric filter; fit with {RECOMMENDED}"
            )
        mixer = self._mixer
        multipliers = np.empty((2, 2, len(mixer.rho)))
        for z, rows in mixer.groups.items():
            multipliers[..., rows] = lags.multipliers(z, mixer.rho[rows], self.nobs)
        direct, total = multipliers
        by_effect = {"direct": direct, "indirect": total - direct, "total": total}

        covariates = _columns_and_lags(self._spec.design)
        projected = self._project_slopes(covariates, lags.has_theta.any())
        everywhere = np.ones(len(lags.forms), bool)
        spills = lags.has_theta | (lags.kinds == LAG)
        found: dict[str, dict[str, Mixture]] = {name: {} for name in covariates}
        for name, (own, lag) in covariates.items():
            b, b_spread = next(projected)
            theta, theta_spread = next(projected)
            # Var(b + theta) - Var(b) - Var(theta) is twice their covariance.
            cross = next(projected)[1] - b_spread - theta_spread
            for effect, (of_b, of_theta) in by_effect.items():
                spread = of_b**2 * b_spread + of_theta**2 * theta_spread
                spread += of_b * of_theta * cross
                mixture = mixer.mix(of_b * b + of_theta * theta, spread)
                if lag < 0:
                    term = self._column_terms[own]
                    filters = spills if effect == "indirect" else everywhere
                    prob = self._prob_in(filters)[term]
                    mixture = mixer.reweighted(
                        mixture, mixer.holds(term, filters), prob
                    )
                found[name][effect] = mixture
        return found

    def _project_slopes(self, covariates: dict[str, list[int]], has_theta: Any) -> Any:
        """Project three contrasts for each covariate: b, theta, and their sum."""
        first = self._first_slope
        contrasts = np.zeros((len(covariates), 3, len(self.params)))
        for (b, theta, both), (own, lag) in zip(
            contrasts, covariates.values(), strict=True
        ):
            if own >= 0:
                b[first + own] = 1
            if lag >= 0:
                theta[first + lag] = 1
            elif has_theta:
                theta[first + len(self._column_terms) + own] = 1
            both[:] = b + theta
        flat = contrasts.reshape(-1, len(self.params))
        return self._project_params(lambda change, part: flat[part] @ change, len(flat))

    def effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """The posterior of each covariate's average direct, indirect and total effect.

        Unlike the coefficients, effects mean the same in every form of dependence. The
        total effect has no posterior mean, so quantiles are given.

        Parameters
        ----------
        alpha : float
            The credible intervals hold ``1 - alpha``.

        Returns
        -------
        DataFrame
            Rows (column, effect); ``median``, ``lower`` and ``upper``, counting the mass at
            zero. A ``W(x)`` in the formula counts towards the effects of x.

        Examples
        --------
        >>> import sm_spatial as sms
        >>> data, weights = sms.datasets.simulate_spatial_bma("knn", rng=0)
        >>> res = sms.SpatialFilterBMA.from_formula(
        ...     "y ~ x1 + x4 + x10", data, weights, dependence=["lag", "durbin"]
        ... ).fit()
        >>> res.effects().loc["x1", "median"].round(1).to_dict()
        {'direct': 1.6, 'indirect': 2.1, 'total': 3.7}
        """
        return self._effects_without((), alpha)

    def _effects_without(self, hidden: Any, alpha: float) -> pd.DataFrame:
        tail = check_alpha(alpha) / 2
        rows = {
            (name, effect): [mixture.quantile(level) for level in (0.5, tail, 1 - tail)]
            for name, mixtures in self._effect_mixtures.items()
            for effect, mixture in mixtures.items()
            if name not in hidden
        }
        index = pd.MultiIndex.from_tuples(list(rows), names=["term", "effect"])
        return pd.DataFrame(list(rows.values()), index, ["median", "lower", "upper"])

    def _slope_mixture(
        self, term: str, conditional: bool, effect: str | None
    ) -> Mixture:
        if effect is None:
            return self._mixture(term, conditional)
        check_choice(effect, "effect", ("direct", "total"))
        self._place(term, list(self._effect_mixtures))
        return given_inclusion(self._effect_mixtures[term][effect], term, conditional)

    def convergence_speed(
        self,
        term: str,
        years: float,
        alpha: float = 0.05,
        *,
        conditional: bool = False,
        effect: str | None = None,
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
        effect : {"direct", "total"}, optional
            Take this effect for b, in place of the coefficient: the response to a
            unit's own initial income, or to that of all units.

        Returns
        -------
        DataFrame
            Rows ``speed`` and ``half_life``; columns ``median``, ``lower``, ``upper``,
            ``prob_convergence`` (b < 0), ``prob_zero`` and ``prob_undefined``
            (b <= -1 / years, counted as infinite speed). Without convergence the half-life
            is infinite. Neither quantity has a finite mean.

        Examples
        --------
        >>> import sm_spatial as sms
        >>> data, _ = sms.datasets.simulate_spatial_bma(rho=0, rng=0)
        >>> res = sms.SpatialFilterBMA.from_formula("I(y / 25) ~ x1 + x4 + x10", data).fit()
        >>> print(f"{res.convergence_speed('x10', years=10).loc['speed', 'median']:.2f}")
        0.02
        """
        mixture = self._slope_mixture(term, conditional, effect)
        tail = check_alpha(alpha) / 2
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
            prob_convergence=mass * mixture.negative_share,
            prob_zero=mixture.at_zero,
            prob_undefined=undefined,
        )

    def convergence_density(
        self,
        term: str,
        years: float,
        points: Any = None,
        *,
        conditional: bool = False,
        effect: str | None = None,
    ) -> pd.Series:
        """The posterior density of the speed of convergence.

        The arguments are those of :meth:`convergence_speed` and :meth:`density`, and the
        result is as in the latter.
        """
        mixture = self._slope_mixture(term, conditional, effect)
        years = check_float(years, "years", 0)
        if points is None:
            ends = -np.log1p(np.maximum(years * mixture.grid(2), -0.999)) / years
            points = np.linspace(ends[1], ends[0], GRID)
        speed = check_points(points)
        values = mixture.pdf(np.expm1(-speed * years) / years) * np.exp(-speed * years)
        density = pd.Series(values, pd.Index(speed, name="speed"), name="density")
        density.attrs["mass_at_zero"] = mixture.at_zero
        return density
