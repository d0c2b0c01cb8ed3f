"""The results of model averaging."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.bma import plots, report
from sm_spatial.bma.checks import CHECKS
from sm_spatial.bma.core.checks import EXACT, unexplained_shares
from sm_spatial.bma.core.search import N_TOP
from sm_spatial.bma.effects import AveragedEffects
from sm_spatial.bma.predict import AveragedPredictions
from sm_spatial.tools.records import saveable
from sm_spatial.tools.tables import Table
from sm_spatial.tools.typing import FloatArray
from sm_spatial.tools.validation import check_int


@saveable("SpatialFilterBMAResults")
class SpatialFilterBMAResults(AveragedEffects, AveragedPredictions):
    """The posterior over covariates, weights matrices and forms of dependence.

    ``params`` and ``bse`` are posterior means and SDs, counting a coefficient as zero in
    the models that leave it out.

    Examples
    --------
    >>> import sm_spatial as sms
    >>> data, weights = sms.datasets.simulate_spatial_bma("knn", rng=0)
    >>> res = sms.SpatialFilterBMA(data.y, data[["x1", "x4"]], weights, dependence="lag").fit()
    >>> res.weights_probs.idxmax(), res.checks()["passed"].dropna().to_dict()
    ('knn', {'equal_variances': True, 'fixed_g': True})
    """

    _title = "Spatial filter Bayesian model averaging"
    _checks = CHECKS

    @cached_property
    def _unexplained_shares(self) -> FloatArray:
        return unexplained_shares(self._spec.space, self._fit.posterior)

    @property
    def _fits_exactly(self) -> bool:
        return bool(self._unexplained_shares.min() < EXACT)

    @property
    def method(self) -> str:
        """How the posterior was found: "enumerate" or "mc3"."""
        return "enumerate" if self._fit.draws is None else "mc3"

    @property
    def draws(self) -> int | None:
        """The iterations that each chain kept."""
        return self._fit.draws

    @property
    def burn(self) -> int | None:
        """The iterations that each chain discarded first."""
        return self._fit.burn

    @cached_property
    def df_model(self) -> float:
        """The expected number of columns, eigenvectors and rho included."""
        space = self._spec.space
        filters = self._fit.posterior.filter_probs @ (space.n_vectors + space.has_rho)
        return float(self._column_pip[self._first_slope :].sum() + filters)

    @cached_property
    def df_resid(self) -> float:
        """The observations less ``df_model`` and the intercept, or the absorbed effects."""
        return self._spec.space.nobs - 1 - self.df_model

    @property
    def _matrix_names(self) -> pd.Index:
        return pd.Index(list(self._spec.weights), name="weights", tupleize_cols=False)

    @property
    def _filter_names(self) -> pd.Index:
        if not self._spec.is_parametric:
            return self._matrix_names
        return pd.MultiIndex.from_tuples(
            self._spec.filter_labels, names=["weights", "dependence"]
        )

    def _summed(self, values: FloatArray, by: str) -> tuple[FloatArray, pd.Index]:
        """Add columns, one a filter, by "weights" or by "dependence"; and name them."""
        labels = [
            name if by == "weights" else form for name, form in self._spec.filter_labels
        ]
        names = list(dict.fromkeys(labels))
        members = np.eye(len(names))[[names.index(label) for label in labels]]
        return values @ members, pd.Index(names, name=by, tupleize_cols=False)

    def _by_term(self, values: Any, columns: Any) -> pd.DataFrame:
        """Label rows in the order of the search, and put them in the design's order."""
        frame = pd.DataFrame(values, [term.name for term in self._spec.terms], columns)
        names = [term.name for term in self._spec.design.terms]
        return frame.loc[names].rename_axis("term")

    @property
    def pip(self) -> pd.Series:
        """The posterior inclusion probability of each term."""
        return self.joint_probs.sum(axis=1).clip(upper=1).rename("pip")

    @property
    def weights_probs(self) -> pd.Series:
        """The posterior probability of each matrix."""
        probs, names = self._summed(self._fit.posterior.filter_probs, "weights")
        return pd.Series(probs, names, name="prob")

    @property
    def dependence_probs(self) -> pd.Series:
        """The posterior probability of each form of dependence, "none" among them."""
        probs, names = self._summed(self._fit.posterior.filter_probs, "dependence")
        return pd.Series(probs, names, name="prob")

    @property
    def joint_probs(self) -> pd.DataFrame:
        """The probability of a term and a matrix together; rows sum to ``pip``."""
        post = self._fit.posterior
        return self._by_term(
            *self._summed(post.inclusion.T * post.filter_probs, "weights")
        )

    @property
    def pair_probs(self) -> pd.DataFrame:
        """The probability that two terms are both in; the diagonal is ``pip``."""
        pairs = self._fit.posterior.pairs
        if pairs is None:
            raise ValueError(
                "these results were saved by version 0.1, which did not tally pairs; "
                "call results.model.fit() again"
            )
        frame = self._by_term(
            pairs.clip(max=1), [term.name for term in self._spec.terms]
        )
        return frame[frame.index]

    @property
    def pip_given_weights(self) -> pd.DataFrame:
        """Inclusion probabilities under each matrix; NaN for one that was never visited."""
        post = self._fit.posterior
        shares = self._fit.posterior.given_filter[:, 0]
        lags = self._spec.space.dependence
        if lags is not None:
            # Logs keep the forms' shares of a matrix whose probability underflows.
            shares = post.filter_probs
            if post.log_evidence is not None:
                best = np.full(len(lags.radii), -1e300)
                np.maximum.at(best, lags.matrices, post.log_evidence)
                shares = np.exp(post.log_evidence - best[lags.matrices])
        held, names = self._summed(post.inclusion.T * shares, "weights")
        whole = self._summed(shares, "weights")[0]
        return self._by_term(held / np.where(whole > 0, whole, np.nan), names)

    @property
    def conditional_params(self) -> pd.Series:
        """Posterior means given inclusion; NaN for a term that was never in."""
        return pd.Series(self._conditional_moments()[0], self._spec.param_names)

    @property
    def conditional_bse(self) -> pd.Series:
        """Posterior SDs given inclusion; NaN for a term that was never in."""
        return pd.Series(self._conditional_moments()[1], self._spec.param_names)

    @property
    def n_eigenvectors(self) -> pd.Series:
        """The number of vectors in each matrix's filter."""
        counts, names = self._summed(
            self._spec.space.n_vectors.astype(float), "weights"
        )
        return pd.Series(counts, names, np.int64, "n_eigenvectors")

    @property
    def filters(self) -> pd.DataFrame:
        """Each filter's ``prior`` and ``prob``, and what describes it.

        Under ``dependence`` a row is a matrix and a form, with the mean ``rho`` and
        ``rho_sd`` (0 without a rho; NaN if never visited). Under eigenvectors it is a
        matrix, with ``n_eigenvectors`` and ``rsquared_adj`` of the response on them alone.
        """
        space = self._spec.space
        n = self.nobs
        post = self._fit.posterior
        columns: dict[str, Any] = {
            "prior": self._spec.filter_prior,
            "prob": post.filter_probs,
        }
        if self._spec.is_parametric:
            columns["rho"], columns["rho_sd"] = self._spec.reduced.rho(post)
        else:
            left = space.gram[:, -1, -1] * (n - 1) / (n - 1 - space.n_vectors)
            columns["n_eigenvectors"] = space.n_vectors
            columns["rsquared_adj"] = np.where(space.n_vectors > 0, 1 - left, 0)
        return pd.DataFrame(columns, self._filter_names)

    @property
    def resid_moran(self) -> pd.DataFrame:
        """``moran_i`` of ``resid`` under each matrix, and ``statistic``, its z.

        The z treats the residuals as observed normal values, so it only describes them.
        """
        return pd.DataFrame(
            self._fit.moran, self._matrix_names, ["moran_i", "statistic"], copy=True
        )

    @property
    def log_evidence(self) -> pd.Series | None:
        """Each filter's log marginal likelihood over that of the intercept alone.

        None after MC3. The prior is not renormalised for models that get no mass.
        """
        values = self._fit.posterior.log_evidence
        if values is None:
            return None
        return pd.Series(values, self._filter_names, name="log_evidence", copy=True)

    @property
    def size_distribution(self) -> pd.Series:
        """The posterior of the number of candidate terms in the model."""
        sizes = pd.Series(self._fit.posterior.sizes, name="prob", copy=True)
        return sizes.rename_axis("size")

    @property
    def mean_size(self) -> float:
        """The expected number of candidate terms."""
        return self._fit.posterior.mean_size

    @property
    def chain_spread(self) -> pd.DataFrame | None:
        """How the chains differ; None after enumeration.

        Rows are ("pip", term), ("weights", name) and, with several forms, ("dependence",
        form). Columns are the chains' ``mean``, ``min``, ``max`` and ``range``, and
        ``mc_error``, the standard error of the mean.
        """
        spec = self._spec
        chains = self._fit.posterior.chains
        if chains is None:
            return None
        labels = [("pip", term.name) for term in spec.terms]
        parts = [chains[:, : len(labels)]]
        for by in (
            ["weights", "dependence"] if len(spec.dependence) > 1 else ["weights"]
        ):
            values, names = self._summed(chains[:, len(spec.terms) : -2], by)
            parts.append(values)
            labels += [(by, name) for name in names]
        table = pd.DataFrame(
            np.hstack(parts), columns=pd.MultiIndex.from_tuples(labels)
        )
        spread = pd.DataFrame(
            {"mean": table.mean(), "min": table.min(), "max": table.max()}
        )
        return spread.assign(range=spread["max"] - spread["min"], mc_error=table.sem())

    @property
    def acceptance_rates(self) -> pd.DataFrame | None:
        """Each chain's share of accepted moves of ``terms`` and of ``weights``."""
        chains = self._fit.posterior.chains
        if chains is None:
            return None
        return pd.DataFrame(
            chains[:, -2:], columns=["terms", "weights"], copy=True
        ).rename_axis("chain")

    def top_models(self, n: int = 10) -> pd.DataFrame:
        """The models with the highest exact posterior, among those visited.

        Parameters
        ----------
        n : int
            How many, up to 500.

        Returns
        -------
        DataFrame
            By rank: ``prob`` (after MC3, the share of visits), ``log_bf`` (against the
            intercept alone), ``weights``, with parametric filters ``dependence``,
            ``size`` (candidate terms) and ``terms``.
        """
        top = self._fit.posterior.top
        if check_int(n, "n", 1) > N_TOP == len(top.probs):
            raise ValueError(f"only the best {N_TOP} models are kept; got n={n}")
        masks = self._top_masks(n)
        names = self._filter_names[top.filters[:n]]
        columns = {
            "prob": top.probs[:n],
            "log_bf": self._fit.posterior.top_log_bf[:n],
            **{level: names.get_level_values(level) for level in names.names},
            "size": masks.sum().to_numpy() - len(self._spec.always),
            "terms": [tuple(masks.index[mask]) for mask in masks.to_numpy().T],
        }
        return pd.DataFrame(columns, pd.RangeIndex(1, masks.shape[1] + 1, name="rank"))

    def _top_masks(self, n: int) -> pd.DataFrame:
        return self._by_term(self._fit.posterior.top.masks[:n].T > 0, None)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The posterior as a tidy frame.

        Parameters
        ----------
        alpha : float
            The credible intervals hold ``1 - alpha``.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``lower``, ``upper``, ``pip``, and given inclusion
            ``conditional_estimate``, ``conditional_std_err`` and ``positive_if_included``.
        """
        mean, sd = self._conditional_moments()
        return (
            super()
            .summary_frame(alpha)
            .assign(
                pip=self._column_pip,
                conditional_estimate=mean,
                conditional_std_err=sd,
                positive_if_included=self.sign_probs["positive_if_included"],
            )
        )

    def _facts(self) -> dict[str, Any]:
        return report.facts(self._spec, self._fit)

    def _statistics(self) -> dict[str, float]:
        return report.statistics(self._spec, self._fit)

    def _tables(self, alpha: float) -> list[Table]:
        hidden = {
            name for term in report.long_terms(self._spec) for name in term.columns
        }
        lags = [f"W.{name}" for name in hidden]
        frame = self.summary_frame(alpha).drop([*hidden, *lags], errors="ignore")
        tables = [report.coefficients(frame, alpha)]
        if self._has_effects and set(self._effect_mixtures) - hidden:
            tables.append(report.effects(self._effects_without(hidden, alpha), alpha))
        return [*tables, *report.filters(self._spec, self.filters, self.resid_moran)]

    def _notes(self) -> list[str]:
        return report.notes(self._spec, self._fit, self.pip)

    def _warn_of_doubts(self) -> None:
        report.warn_of_default(self._spec, self._fit)
        if self._fits_exactly:
            report.warn_of_exact_fit(self.top_models(1)["terms"].iloc[0])

    def plot_pip(self, n: int | None = None, ax: Any = None) -> Any:
        """Draw the inclusion probabilities of the ``n`` leading terms; return the Figure."""
        return plots.inclusion(self.pip[self._leading(n)], ax)

    def plot_models(self, n: int = 100, ax: Any = None) -> Any:
        """Draw the ``n`` best models, as wide as they are probable; return the Figure.

        Shade and hatching show a coefficient's sign. Below the terms, a row for each
        filter marks the models that use it.
        """
        spec = self._spec
        top = self.top_models(n)
        signs = plots.model_signs(spec.space, self._fit.posterior.top, n)
        frame = self._by_term(signs, None).loc[self._leading(None)]
        labels = [
            f"{name}, {form}" if spec.is_parametric and form != "none" else str(name)
            for name, form in spec.filter_labels
        ]
        used = self._fit.posterior.top.filters[:n]
        filters = [labels[z] for z in used] if len(labels) > 1 else []
        return plots.model_image(
            frame[frame.notna().any(axis=1)], top["prob"].to_numpy(), filters, ax
        )

    def plot_effects(
        self, n: int | None = 10, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Draw ``effects`` for the ``n`` likeliest covariates; return the Figure."""
        frame = self.effects(alpha)
        zero = pd.Series(
            {k: v["total"].at_zero for k, v in self._effect_mixtures.items()}
        )
        order = zero.sort_values(kind="stable").index
        return plots.effects(
            frame.loc[order if n is None else order[: check_int(n, "n", 1)]], alpha, ax
        )

    def plot_density(self, term: str, ax: Any = None) -> Any:
        """Draw a coefficient's density and its mass at zero; return the Figure."""
        return plots.density(self.density(term), ax)

    def plot_convergence(
        self, term: str, years: float, ax: Any = None, *, effect: str | None = None
    ) -> Any:
        """Draw :meth:`convergence_density`; return the Figure."""
        return plots.density(self.convergence_density(term, years, effect=effect), ax)

    def plot_joint(self, n: int | None = 20, ax: Any = None) -> Any:
        """Draw ``joint_probs`` for the ``n`` leading terms; return the Figure."""
        return plots.joint(self.joint_probs.loc[self._leading(n)], ax)

    def _leading(self, n: int | None) -> pd.Index:
        order = self.pip.sort_values(ascending=False, kind="stable").index
        return order if n is None else order[: check_int(n, "n", 1)]
