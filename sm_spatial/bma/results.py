"""The results of model averaging."""

from typing import Any

import numpy as np
import pandas as pd

from sm_spatial.bma import plots
from sm_spatial.bma.core.search import N_TOP, Posterior
from sm_spatial.bma.predict import AveragedDistributions
from sm_spatial.diagnostics.dependence import moran_moments
from sm_spatial.tools.exceptions import MixingWarning
from sm_spatial.tools.records import saveable
from sm_spatial.tools.tables import Table, format_fixed, interval_labels
from sm_spatial.tools.typing import FloatArray
from sm_spatial.tools.validation import check_int, show

_LARGEST_CHAIN_GAP = 0.1


def _moments(model: Any, post: Posterior) -> tuple[FloatArray, FloatArray]:
    """The mean and covariance of the intercept and slopes, in the data's units."""
    mean, length = post.filter_probs @ post.slopes, model._lengths[-1]
    units = length / model._lengths[:-1]
    to_params = np.zeros((len(mean) + 1, len(mean)))
    to_params[0] = -model._means[:-1] * units
    to_params[1 + model._columns, np.arange(len(mean))] = units
    params = to_params @ mean
    cov = to_params @ (post.second - np.outer(mean, mean)) @ to_params.T
    params[0] += model._means[-1]
    cov[0, 0] += length**2 * post.error_variance / model.nobs
    np.fill_diagonal(cov, np.maximum(cov.diagonal(), 0))
    return params, (cov + cov.T) / 2


@saveable("SpatialFilterBMAResults")
class SpatialFilterBMAResults(AveragedDistributions):
    """The posterior over covariates and weights matrices.

    ``params`` and ``bse`` are posterior means and SDs, counting a coefficient as zero in
    the models that leave it out.

    Attributes
    ----------
    method : {"enumerate", "mc3"}
    draws, burn : int or None
        Iterations of each chain, kept and discarded.
    """

    _title = "Spatial filter Bayesian model averaging"

    def __init__(
        self,
        model: Any,
        posterior: Posterior,
        draws: int | None,
        burn: int | None,
        draws_unused: bool,
    ) -> None:
        y = model._sample.endog[model._rows, 0]
        super().__init__(model, *_moments(model, posterior), y, y)
        self._posterior, self._draws_unused = posterior, draws_unused
        self.method = "enumerate" if draws is None else "mc3"
        self.draws, self.burn = draws, burn
        self._fitted = self._mean(model._sample.exog[model._rows], np.arange(self.nobs))
        self._resid = y - self._fitted
        self._moran = np.full((len(model.weights), 2), np.nan)
        for z, w in enumerate(model.weights.values()):
            if w is not None:
                moran, mean, variance = moran_moments(self._resid, w._matrix, False)
                self._moran[z] = (
                    moran,
                    (moran - mean) / np.sqrt(variance) if variance > 1e-14 else np.nan,
                )
        self.df_model: Any = float(
            self._column_pip[1:].sum() + posterior.filter_probs @ model._space.n_vectors
        )
        self.df_resid: Any = self.nobs - 1 - self.df_model
        if (spread := self.chain_spread) is not None:
            gap = spread["range"]
            if gap.max() > _LARGEST_CHAIN_GAP:
                self._warn(
                    MixingWarning,
                    f"the chains differ by {gap.max():.2f} in the probability of "
                    f"{show(gap.index[gap.argmax()][1])}; raise draws",
                )

    @property
    def _matrix_names(self) -> pd.Index:
        return pd.Index(list(self.model.weights), name="weights", tupleize_cols=False)

    def _by_term(self, values: Any, columns: Any) -> pd.DataFrame:
        """Label rows in the order of the search, and put them in the design's order."""
        frame = pd.DataFrame(values, [term.name for term in self.model._terms], columns)
        return frame.loc[[term.name for term in self.model._design.terms]].rename_axis(
            "term"
        )

    @property
    def pip(self) -> pd.Series:
        """The posterior inclusion probability of each term."""
        return self.joint_probs.sum(axis=1).clip(upper=1).rename("pip")

    @property
    def weights_probs(self) -> pd.Series:
        """The posterior probability of each matrix."""
        return pd.Series(
            self._posterior.filter_probs, self._matrix_names, name="prob", copy=True
        )

    @property
    def joint_probs(self) -> pd.DataFrame:
        """The probability of a term and a matrix together; rows sum to ``pip``."""
        post = self._posterior
        return self._by_term(post.inclusion.T * post.filter_probs, self._matrix_names)

    @property
    def pip_given_weights(self) -> pd.DataFrame:
        """Inclusion probabilities under each matrix; NaN for one that was never visited."""
        post = self._posterior
        return self._by_term(
            np.where(post.given_filter[:, 0] > 0, post.inclusion.T, np.nan),
            self._matrix_names,
        )

    @property
    def conditional_params(self) -> pd.Series:
        """Posterior means given inclusion; NaN for a term that was never in."""
        return pd.Series(self._conditional_moments()[0], self.model.param_names)

    @property
    def conditional_bse(self) -> pd.Series:
        """Posterior SDs given inclusion; NaN for a term that was never in."""
        return pd.Series(self._conditional_moments()[1], self.model.param_names)

    @property
    def n_eigenvectors(self) -> pd.Series:
        """The number of vectors in each matrix's filter."""
        return pd.Series(
            self.model._space.n_vectors,
            self._matrix_names,
            name="n_eigenvectors",
            copy=True,
        )

    @property
    def filters(self) -> pd.DataFrame:
        """For each matrix, ``prior``, ``prob``, ``n_eigenvectors`` and ``rsquared_adj``.

        The adjusted R-squared is that of the response on the filter alone.
        """
        space, n = self.model._space, self.nobs
        columns = {
            "prior": self.model._filter_prior,
            "prob": self._posterior.filter_probs,
            "n_eigenvectors": space.n_vectors,
            "rsquared_adj": np.where(
                space.n_vectors > 0,
                1 - space.gram[:, -1, -1] * (n - 1) / (n - 1 - space.n_vectors),
                0,
            ),
        }
        return pd.DataFrame(columns, self._matrix_names)

    @property
    def resid_moran(self) -> pd.DataFrame:
        """``moran_i`` of ``resid`` under each matrix, and ``statistic``, its z.

        The z treats the residuals as observed normal values, so it only describes them.
        """
        return pd.DataFrame(
            self._moran, self._matrix_names, ["moran_i", "statistic"], copy=True
        )

    @property
    def log_evidence(self) -> pd.Series | None:
        """Each matrix's log marginal likelihood over that of the intercept alone.

        None after MC3. The prior is not renormalised for models that get no mass.
        """
        values = self._posterior.log_evidence
        return (
            None
            if values is None
            else pd.Series(values, self._matrix_names, name="log_evidence", copy=True)
        )

    @property
    def size_distribution(self) -> pd.Series:
        """The posterior of the number of candidate terms in the model."""
        return pd.Series(self._posterior.sizes, name="prob", copy=True).rename_axis(
            "size"
        )

    @property
    def mean_size(self) -> float:
        """The expected number of candidate terms."""
        return float(self._posterior.sizes @ np.arange(len(self._posterior.sizes)))

    @property
    def chain_spread(self) -> pd.DataFrame | None:
        """How the chains differ; None after enumeration.

        Rows are ("pip", term) and ("weights", name). Columns are the chains' ``mean``,
        ``min``, ``max`` and ``range``, and ``mc_error``, the standard error of the mean.
        """
        if self._posterior.chains is None:
            return None
        labels = [("pip", term.name) for term in self.model._terms]
        labels += [("weights", name) for name in self.model.weights]
        table = pd.DataFrame(
            self._posterior.chains[:, :-2], columns=pd.MultiIndex.from_tuples(labels)
        )
        spread = pd.DataFrame(
            {"mean": table.mean(), "min": table.min(), "max": table.max()}
        )
        return spread.assign(range=spread["max"] - spread["min"], mc_error=table.sem())

    @property
    def acceptance_rates(self) -> pd.DataFrame | None:
        """Each chain's share of accepted moves of ``terms`` and of ``weights``."""
        chains = self._posterior.chains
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
            intercept alone), ``weights``, ``size`` (candidate terms) and ``terms``.
        """
        top = self._posterior.top
        if check_int(n, "n", 1) > N_TOP == len(top.probs):
            raise ValueError(f"only the best {N_TOP} models are kept; got n={n}")
        masks = self._top_masks(n)
        columns = {
            "prob": top.probs[:n],
            "log_bf": self._posterior.top_log_bf[:n],
            "weights": self._matrix_names[top.filters[:n]],
            "size": masks.sum().to_numpy() - len(self.model.always),
            "terms": [tuple(masks.index[mask]) for mask in masks.to_numpy().T],
        }
        return pd.DataFrame(columns, pd.RangeIndex(1, masks.shape[1] + 1, name="rank"))

    def _top_masks(self, n: int) -> pd.DataFrame:
        return self._by_term(self._posterior.top.masks[:n].T > 0, None)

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
        model, space, chains = self.model, self.model._space, self._posterior.chains
        g = f"{model.g}, " if isinstance(model.g, str) else ""
        g += f"{'a' if model.g == 'hyper' else 'g'} = {space.g_parameter:.6g}"
        facts = {
            "Candidate terms": space.n_candidates,
            "Candidate matrices": len(model.weights),
            "Method": "enumeration" if chains is None else "MC3",
            "g-prior": "local empirical Bayes" if model.g == "ebl" else g,
            "Model prior": model.model_prior,
            "Prior size": f"{model.prior_size:.4g}",
            "Posterior size": f"{self.mean_size:.2f}",
            "Best model's prob.": self._posterior.top.probs[0],
        }
        if chains is not None:
            facts["Chains x draws"] = f"{len(chains)} x {self.draws:,}"
            facts["Burn-in"] = f"{self.burn:,}"
            facts["Acceptance (terms)"] = format_fixed(chains[:, -2].mean())
            facts["Largest chain gap"] = format_fixed(
                np.ptp(chains[:, :-2], axis=0).max() if len(chains) > 1 else np.nan
            )
        return facts

    def _tables(self, alpha: float) -> list[Table]:
        frame, (low, high) = self.summary_frame(alpha), interval_labels(alpha)
        shown = {
            "PIP": frame["pip"].map(format_fixed),
            "mean": frame["estimate"],
            "SD": frame["std_err"],
            low: frame["lower"],
            high: frame["upper"],
            "mean if in": frame["conditional_estimate"],
            "P(+) if in": frame["positive_if_included"].map(format_fixed),
        }
        tables = [Table.from_frame(pd.DataFrame(shown))]
        if any(w is not None for w in self.model.weights.values()):
            filters = self.filters
            shown = {
                "Weights": [
                    "no filter" if w is None else w.scaling
                    for w in self.model.weights.values()
                ],
                "prior": filters["prior"].map(format_fixed),
                "posterior": filters["prob"].map(format_fixed),
                "vectors": filters["n_eigenvectors"],
                "adj. R2": filters["rsquared_adj"].map(format_fixed),
                "resid. Moran": self.resid_moran["moran_i"].map(format_fixed),
            }
            tables.append(Table.from_frame(pd.DataFrame(shown), "Spatial filters"))
        return tables

    def _notes(self) -> list[str]:
        model = self.model
        notes = [
            "Means, SDs and credible intervals count an excluded coefficient as zero."
        ]
        if model.always:
            notes.append(
                f"Always in, and not counted in the sizes: {', '.join(model.always)}."
            )
        if model.heredity:
            notes.append(
                "Interactions need their lower-order terms; the prior size is before that rule."
            )
        if model._space.n_vectors.any():
            notes.append(
                "Filters are chosen on the response: they tend to shrink the slopes, and the "
                "matrices' probabilities are fragile."
            )
        for name, w, found in zip(
            model.weights, model.weights.values(), model._selections, strict=True
        ):
            if found is not None and found.n_leading:
                notes.append(
                    f"{name}: a sparse eigensolver gave the {found.n_leading} leading vectors; "
                    "no others were searched."
                )
            if w is not None and w.islands:
                notes.append(
                    f"{name}: {len(w.islands)} island(s), kept as rows of zeros."
                )
        if self._draws_unused:
            notes.append(
                "All models were enumerated, so draws, burn and chains were not needed."
            )
        return notes

    def plot_pip(self, n: int | None = None, ax: Any = None) -> Any:
        """Draw the inclusion probabilities of the ``n`` leading terms; return the Figure."""
        return plots.inclusion(self.pip[self._leading(n)], ax)

    def plot_models(self, n: int = 100, ax: Any = None) -> Any:
        """Draw the ``n`` best models, as wide as they are probable; return the Figure.

        Colour shows a coefficient's sign; a term of several columns is grey.
        """
        probs = self.top_models(n)["prob"].to_numpy()
        signs = plots.model_signs(self.model._space, self._posterior.top, n)
        frame = self._by_term(signs, None).loc[self._leading(None)]
        return plots.model_image(frame[frame.notna().any(axis=1)], probs, ax)

    def plot_density(self, term: str, ax: Any = None) -> Any:
        """Draw a coefficient's density and its mass at zero; return the Figure."""
        return plots.density(self.density(term), ax)

    def plot_convergence(self, term: str, years: float, ax: Any = None) -> Any:
        """Draw the density of the speed of convergence; return the Figure."""
        return plots.density(self.convergence_density(term, years), ax)

    def plot_joint(self, n: int | None = 20, ax: Any = None) -> Any:
        """Draw ``joint_probs`` for the ``n`` leading terms; return the Figure."""
        return plots.joint(self.joint_probs.loc[self._leading(n)], ax)

    def _leading(self, n: int | None) -> pd.Index:
        order = self.pip.sort_values(ascending=False, kind="stable").index
        return order if n is None else order[: check_int(n, "n", 1)]
