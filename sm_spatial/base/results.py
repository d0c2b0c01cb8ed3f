"""The parents of every results class, and the wrapper that labels them."""

import os
from collections.abc import Mapping, Sequence
from typing import IO, Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.stats.contrast import WaldTestResults

from sm_spatial.base.model import RaisesWarnings, SpatialModel
from sm_spatial.tools import saving
from sm_spatial.tools.records import saveable, shallow_copy
from sm_spatial.tools.tables import Summary, Table, format_fixed, interval_labels
from sm_spatial.tools.typing import FloatArray
from sm_spatial.tools.validation import check_alpha


def wald_frame(
    estimate: Any, std_err: Any, alpha: float, index: pd.Index
) -> pd.DataFrame:
    """Estimates with two-sided normal p-values and intervals."""
    estimate, std_err = np.asarray(estimate, float), np.asarray(std_err, float)
    half = special.ndtri(1 - check_alpha(alpha) / 2) * std_err
    with np.errstate(divide="ignore", invalid="ignore"):
        pvalue = 2 * special.ndtr(-np.abs(estimate / std_err))
    columns = {"estimate": estimate, "std_err": std_err, "pvalue": pvalue}
    return pd.DataFrame(
        columns | {"lower": estimate - half, "upper": estimate + half}, index
    )


def wald_table(frame: pd.DataFrame, alpha: float, title: str = "") -> Table:
    """Show a frame with the columns of :func:`wald_frame` as statsmodels would."""
    low, high = interval_labels(alpha)
    z = frame.get("statistic", frame["estimate"] / frame["std_err"])
    shown = {
        "coef": frame["estimate"],
        "std err": frame["std_err"],
        "z": z.map(format_fixed),
        "P>|z|": frame["pvalue"].map(format_fixed),
        low: frame["lower"],
        high: frame["upper"],
    }
    return Table.from_frame(pd.DataFrame(shown), title)


class SpatialResults(saving.Versioned, RaisesWarnings, LikelihoodModelResults):
    """Estimates with normal inference, a summary, and a saved form.

    A subclass supplies ``_title``, ``_facts`` and, as needed, ``_tables`` and
    ``_notes``. These must work after ``remove_data``.

    Parameters
    ----------
    model : SpatialModel
    params, cov : ndarray
        In the order of ``model.param_names``. A parameter without a standard error has
        NaN in its row and column of ``cov``.
    fitted, resid : ndarray
        On the model's rows, in sorted order.
    """

    _title: ClassVar[str]
    # Attributes that hold observations; remove_data sets them to None.
    _data_attributes: ClassVar[tuple[str, ...]] = ()
    _unsaved = (
        *("_cache", "_data_attr", "_data_in_cache", "_use_t"),
        *("k_constant", "normalized_cov_params", "scale"),
    )

    def __init__(
        self,
        model: SpatialModel,
        params: FloatArray,
        cov: FloatArray,
        fitted: FloatArray,
        resid: FloatArray,
    ) -> None:
        self.model: Any = model
        self.params = np.asarray(params, dtype=float)
        self._cov = np.asarray(cov, dtype=float)
        self._fitted: Any = fitted
        self._resid: Any = resid
        self._warnings = model._warnings
        self.nobs = model.nobs
        self.df_model = len(self.params) - model.k_constant
        self.df_resid = self.nobs - len(self.params)
        self._restored()

    def _restored(self) -> None:
        LikelihoodModelResults.__init__(self, self.model, self.params, self._cov)
        self._cache: dict[str, Any] = {}

    def _label_rows(self, values: FloatArray | None) -> Any:
        if values is None:
            return None
        names = self.model._design.endog_names if values.ndim == 2 else None
        return self.model._sample.panel.label_rows(values, self.model._rows, names)

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame | None:
        """Fitted values, under the labels of the rows that they belong to."""
        return self._label_rows(self._fitted)

    @property
    def resid(self) -> pd.Series | pd.DataFrame | None:
        """Residuals, under the labels of the rows that they belong to."""
        return self._label_rows(self._resid)

    @property
    def llf(self) -> float:
        """Not available: this model has no likelihood."""
        raise AttributeError(f"{type(self).__name__} has no likelihood")

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> FloatArray:
        """Covariance of the parameters, or of the combinations in ``r_matrix``.

        The arguments are those of statsmodels. A parameter without a standard error
        gives NaN only in the combinations that use it.
        """
        if r_matrix is None or cov_p is not None:
            return np.array(super().cov_params(r_matrix, column, scale, cov_p, other))
        unknown = np.isnan(self._cov.diagonal())
        known = np.where(unknown[:, None] | unknown, 0, self._cov * (scale or 1))
        cov = super().cov_params(r_matrix, column, None, known, other)
        left, right = (
            (np.asarray(m)[..., unknown] != 0).any(axis=-1)
            for m in (r_matrix, r_matrix if other is None else other)
        )
        return np.where(np.logical_or.outer(left, right), np.nan, cov)

    def conf_int(self, alpha: float = 0.05) -> FloatArray:
        """Lower and upper limits of the ``1 - alpha`` intervals."""
        half = special.ndtri(1 - check_alpha(alpha) / 2) * self.bse
        return np.column_stack([self.params - half, self.params + half])

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear restrictions such as ``"x1 = x2, L1.y = 0"``, as in statsmodels."""
        return super().wald_test(r_matrix, cov_p, invcov, use_f, df_constraints, scalar)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test that each term's coefficients are all zero, as in statsmodels.

        Terms are found by name: statsmodels goes by position, and would test the wrong
        coefficients when parameters precede the design's.
        """
        names = self.model.param_names
        terms = {
            t.name: t.columns
            for t in self.model._design.terms
            if set(t.columns) <= set(names)
        }
        owner = {column: term for term, columns in terms.items() for column in columns}
        groups: dict[str, list[int]] = {}
        for i in np.flatnonzero(self.bse > 0):
            groups.setdefault(owner.get(names[i], names[i]), []).append(int(i))
        combined = {
            part: [i for term, found in groups.items() if part in term for i in found]
            for part in combine_terms or ()
        }
        identity = np.eye(len(names))
        constraints = [
            (k, identity[v]) for k, v in groups.items() if len(v) > skip_single
        ]
        constraints += [(k, identity[v]) for k, v in combined.items()]
        constraints += list(extra_constraints or ())
        tests = [self.wald_test(matrix, scalar=scalar) for _, matrix in constraints]
        table = pd.DataFrame(
            [(test.statistic, test.pvalue, int(test.df_denom)) for test in tests],
            index=[name for name, _ in constraints],
            columns=["statistic", "pvalue", "df_constraint"],
        )
        return WaldTestResults(None, "chi2", None, table=table)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> Any:
        """Not available: it needs statsmodels' own record of the formula."""
        raise NotImplementedError("compare levels with t_test, as in 'g[T.b] = g[T.c]'")

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The estimates as a tidy frame.

        Parameters
        ----------
        alpha : float
            The intervals cover ``1 - alpha``.

        Returns
        -------
        DataFrame
            One row a parameter, with ``estimate``, ``std_err``, ``statistic``,
            ``pvalue``, ``lower`` and ``upper``.
        """
        lower, upper = self.conf_int(alpha).T
        return pd.DataFrame(
            {
                "estimate": self.params,
                "std_err": self.bse,
                "statistic": self.tvalues,
                "pvalue": self.pvalues,
                "lower": lower,
                "upper": upper,
            },
            index=pd.Index(self.model.param_names, name="term"),
        )

    def _facts(self) -> Mapping[str, Any]:
        """The model's own entries in the summary's top table."""
        raise NotImplementedError

    def _tables(self, alpha: float) -> list[Table]:
        """The tables below the top one."""
        return [wald_table(self.summary_frame(alpha), alpha)]

    def _notes(self) -> list[str]:
        """Sentences below the tables, ahead of the warnings."""
        return []

    def summary(self, alpha: float = 0.05, title: str | None = None) -> Summary:
        """Tables of the fit, with its warnings repeated below them.

        Parameters
        ----------
        alpha : float
            The intervals cover ``1 - alpha``.
        title : str, optional
            In place of the default title.

        Returns
        -------
        Summary
            Prints as text; also has ``as_html``, ``as_latex`` and ``as_csv``.
        """
        facts = {
            "Dep. variable": ", ".join(self.model._design.endog_names),
            "No. observations": self.nobs,
            **self._facts(),
        }
        tables = [
            Table.from_facts(facts, title or self._title),
            *self._tables(check_alpha(alpha)),
        ]
        notes = self._notes()
        if self.model._n_missing:
            notes = [
                *notes,
                f"{self.model._n_missing} row(s) of the data have missing values.",
            ]
        return Summary(
            tables, notes + [f"{name}: {text}" for name, text in self._warnings]
        )

    def remove_data(self) -> None:
        """Drop every observation, keeping the estimates and the summary.

        ``resid`` and ``fittedvalues`` become None. The weights stay, and so does the
        model object that ``fit`` was called on.
        """
        self.model = self.model._without_data()
        for name in ("_fitted", "_resid", *self._data_attributes):
            setattr(self, name, None)
        self.__dict__ = dict(vars(shallow_copy(self)))

    def save(
        self, fname: str | os.PathLike[str] | IO[bytes], remove_data: bool = False
    ) -> None:
        """Save the results; open them again with :func:`sm_spatial.load`.

        Parameters
        ----------
        fname : path or binary file
            An existing file is replaced only once the new one is whole.
        remove_data : bool
            Leave the observations out of the file. These results keep them.
        """
        results = shallow_copy(self)
        if remove_data:
            results.remove_data()
        saving.save(SpatialResultsWrapper(results), fname)

    def __repr__(self) -> str:
        names = ", ".join(self.model._design.endog_names)
        return f"<{type(self).__name__} for {names}, {self.nobs} observations; see summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class LikelihoodResults(SpatialResults):
    """Results at the maximum of a likelihood.

    A subclass sets ``_llf``, and ``_n_free``: the number of parameters that were
    estimated, whether or not they are all in ``params``.
    """

    _llf: float
    _n_free: int

    @property
    def llf(self) -> float:
        """The log-likelihood, with all constants."""
        return self._llf

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting every estimated parameter."""
        return -2 * self.llf + 2 * self._n_free

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with ``nobs`` as the sample size."""
        return float(-2 * self.llf + np.log(self.nobs) * self._n_free)


class PosteriorResults(SpatialResults):
    """Bayesian results: ``params`` and ``bse`` are posterior means and SDs.

    A subclass supplies ``conf_int`` as a credible interval.
    """

    @property
    def tvalues(self) -> FloatArray:
        """All NaN: a posterior has no test statistics, but table tools ask for them."""
        return np.full(len(self.params), np.nan)

    @property
    def pvalues(self) -> FloatArray:
        """All NaN: a posterior has no p-values, so tables show no stars."""
        return np.full(len(self.params), np.nan)

    def conf_int(self, alpha: float = 0.05) -> FloatArray:
        """Equal-tailed credible intervals."""
        raise NotImplementedError

    def _refuse_test(self, *args: Any, **kwargs: Any) -> Any:
        """Not available: a posterior has no p-values."""
        raise TypeError(
            "a posterior has no p-values; use conf_int() for credible intervals"
        )

    t_test = f_test = wald_test = wald_test_terms = _refuse_test

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The posterior as a tidy frame.

        Parameters
        ----------
        alpha : float
            The credible intervals hold ``1 - alpha``.

        Returns
        -------
        DataFrame
            One row a parameter, with ``estimate`` (the mean), ``std_err`` (the SD),
            ``lower`` and ``upper``.
        """
        return super().summary_frame(alpha).drop(columns=["statistic", "pvalue"])


@saveable("SpatialResultsWrapper")
class SpatialResultsWrapper(saving.Versioned, ResultsWrapper):
    """What ``fit`` returns: the results, with parameter names on their arrays.

    Methods are looked up on each call. statsmodels' ``populate_wrapper`` binds those of
    one class, and would pass over a subclass's ``conf_int``.
    """

    _wrap_attrs: ClassVar[dict[str, str]] = dict.fromkeys(
        ("params", "bse", "tvalues", "pvalues"), "columns"
    ) | {"normalized_cov_params": "cov"}
    _unsaved = ("__doc__",)

    def _restored(self) -> None:
        self.__doc__ = self._results.__doc__

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Limits of the ``1 - alpha`` intervals, in columns 0 and 1."""
        return pd.DataFrame(self._results.conf_int(alpha), index=self.model.param_names)

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """Covariance of the parameters; the arguments are those of statsmodels."""
        cov, names = self._results.cov_params(*args, **kwargs), self.model.param_names
        return cov if args or kwargs else pd.DataFrame(cov, index=names, columns=names)

    save = property(lambda self: self._results.save)

    def __repr__(self) -> str:
        return repr(self._results)

    def _repr_html_(self) -> str:
        return self._results._repr_html_()
