"""The parents of every results class, and the wrapper that labels them."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import WaldTestResults

from sm_spatial.base.checks import Checked
from sm_spatial.base.prediction import Prediction
from sm_spatial.base.spec import SpecT, require_data
from sm_spatial.base.wrapper import SpatialResultsWrapper
from sm_spatial.inputs.history import JoinedRows
from sm_spatial.inputs.newdata import join_new, read_frame
from sm_spatial.inputs.replay import check_replay
from sm_spatial.inputs.source import Sample
from sm_spatial.tools import saving
from sm_spatial.tools.exceptions import recording
from sm_spatial.tools.records import BaseFit, rebuilt, without_rows
from sm_spatial.tools.tables import (
    FrameSummary,
    Summary,
    Table,
    format_fixed,
    interval_labels,
)
from sm_spatial.tools.typing import FloatArray, Raised
from sm_spatial.tools.validation import as_tuple, check_alpha, list_some


class _Fit(Protocol):
    @property
    def warnings(self) -> Raised: ...


FitT = TypeVar("FitT", bound=_Fit)
EstimatesT = TypeVar("EstimatesT", bound=BaseFit)


def wald_frame(
    estimate: Any, std_err: Any, alpha: float, index: pd.Index, df: Any = None
) -> pd.DataFrame:
    """Estimates with two-sided p-values and intervals: normal, or with ``df`` Student's."""
    estimate, std_err = np.asarray(estimate, float), np.asarray(std_err, float)
    cdf, quantile = special.ndtr, special.ndtri
    if df is not None:
        cdf, quantile = partial(special.stdtr, df), partial(special.stdtrit, df)
    half = quantile(1 - check_alpha(alpha) / 2) * std_err
    with np.errstate(divide="ignore", invalid="ignore"):
        pvalue = 2 * cdf(-np.abs(estimate / std_err))
    columns = {"estimate": estimate, "std_err": std_err, "pvalue": pvalue}
    return pd.DataFrame(
        columns | {"lower": estimate - half, "upper": estimate + half}, index
    )


def interval_frame(
    estimate: Any, std_err: Any, alpha: float, index: pd.Index
) -> pd.DataFrame:
    """Estimates with normal intervals, for values that have no null hypothesis."""
    return wald_frame(estimate, std_err, alpha, index).drop(columns="pvalue")


def wald_table(
    frame: pd.DataFrame, alpha: float, title: str = "", ratio: str = "z"
) -> Table:
    """Show a frame with the columns of :func:`wald_frame` as statsmodels would."""
    low, high = interval_labels(alpha)
    z = frame.get("statistic", frame["estimate"] / frame["std_err"])
    shown = {
        "coef": frame["estimate"],
        "std err": frame["std_err"],
        ratio: z.map(format_fixed),
        f"P>|{ratio}|": frame["pvalue"].map(format_fixed),
        low: frame["lower"],
        high: frame["upper"],
    }
    return Table.from_frame(pd.DataFrame(shown), title)


class _Model(Protocol[SpecT]):
    """All that results may read from their model."""

    _spec: SpecT
    _stored_sample: Sample | None

    @property
    def _problem(self) -> Any: ...

    def _without_data(self) -> Self: ...


class BaseResults(saving.Versioned, Checked, Generic[SpecT, FitT]):
    """A model and its ``Fit``, which can be saved. Nothing is estimated here."""

    _stored: ClassVar[dict[str, str]] = {"model": "model", "fit": "_fit"}

    def __init__(self, model: _Model[SpecT], fit: FitT) -> None:
        self.model, self._fit = model, fit
        self._restored()

    def _restored(self) -> None:
        """Set what is not saved."""

    @property
    def _spec(self) -> SpecT:
        return self.model._spec

    @property
    def _sample_if_kept(self) -> Sample | None:
        return self.model._stored_sample

    @property
    def _sample(self) -> Sample:
        return require_data(self._sample_if_kept)

    @property
    def _problem(self) -> Any:
        return self.model._problem

    @property
    def _figures(self) -> Mapping[str, tuple[Any, ...]]:
        return getattr(self._fit, "figures", None) or {}

    def _warn_of_doubts(self) -> None:
        """Raise the warnings about a new fit's computation, such as a boundary."""

    def _checked(self) -> Self:
        """Test a new fit, raise its warnings, and keep all that for the summary."""
        fit: Any = self._fit
        if figures := self._measure():
            self._fit = fit = replace(fit, figures=figures)
        with recording() as remarks:
            self._warn_of_doubts()
        self._fit = replace(fit, warnings=tuple(remarks.warnings))
        self._warn_of_failed_checks()
        return self

    @property
    def _warnings(self) -> Raised:
        return tuple(dict.fromkeys([*self._spec.warnings, *self._fit.warnings]))

    def _remarks(self) -> list[str]:
        """The last lines of a summary: how the input was read, warnings and checks."""
        warnings = [": ".join(pair) for pair in self._warnings]
        return [*self._spec.notes, *warnings, *self._check_lines()]

    def remove_data(self) -> None:
        """Drop every observation, keeping the estimates and the summary.

        ``resid`` and ``fittedvalues`` become None. The weights stay, and so does the
        model object that ``fit`` was called on. An object that the formula reads is
        dropped if it holds as many values as there are units.
        """
        model, fit = self.model._without_data(), without_rows(self._fit)
        self.__dict__ = vars(rebuilt(self, model=model, _fit=fit))

    def _to_save(self, remove_data: bool) -> Self:
        results = rebuilt(self)
        if remove_data:
            results.remove_data()
        return results

    def save(self, fname: saving.File, remove_data: bool = False) -> None:
        """Save the results; open them again with :func:`sm_spatial.load`.

        Parameters
        ----------
        fname : path or binary file
            An existing file is replaced only once the new one is whole.
        remove_data : bool
            Leave the observations out of the file. These results keep them.
        """
        saving.save(self._to_save(remove_data), fname)


class SpatialResults(BaseResults[SpecT, EstimatesT], LikelihoodModelResults):
    """Labels on a ``Fit``, with normal inference and a summary.

    A subclass supplies ``_title``, ``_facts``, ``_statistics`` and, as needed,
    ``_checks``, ``_tables``, ``_notes`` and ``_warn_of_doubts``. All but the last must
    work after ``remove_data``.
    """

    _title: ClassVar[str]
    _unsaved: ClassVar[tuple[str, ...]] = (
        *("_cache", "_data_attr", "_data_in_cache", "_use_t"),
        *("k_constant", "normalized_cov_params", "params", "scale"),
    )
    params: FloatArray
    k_constant: int

    def _restored(self) -> None:
        fit = self._fit
        LikelihoodModelResults.__init__(self, self.model, fit.params, fit.cov)
        self._cache: dict[str, Any] = {}

    def _published(self) -> SpatialResultsWrapper:
        """What a model's ``fit`` returns."""
        return SpatialResultsWrapper(self._checked())

    def _to_save(self, remove_data: bool) -> Any:
        return SpatialResultsWrapper(super()._to_save(remove_data))

    def _join_new(
        self,
        data: Any,
        units: pd.Index | None = None,
        matrix: Any = None,
        **options: bool,
    ) -> JoinedRows:
        """New rows among the fitted ones; see :func:`join_new`."""
        spec, fitted = self._spec, self._sample_if_kept
        frame = read_frame(data, spec.design)
        entities = spec.keys.entities
        is_own = units is not None and units[: len(entities)].equals(entities)
        check_replay(fitted, frame.columns, matrix if is_own else None)
        return join_new(frame, spec.design, spec.keys, fitted, units, **options)

    def _evaluate_new(
        self,
        data: Any,
        units: pd.Index | None = None,
        matrix: Any = None,
        *,
        response: bool = False,
        **options: bool,
    ) -> Sample:
        """The design on new data. ``matrix`` serves ``W()``, and ``units`` are its ids."""
        design = self._spec.design
        rows = self._join_new(data, units, matrix, **options)
        new = rows.new_part(rows.evaluate(design, matrix, response))
        rows.warn_of_blanks(new.exog, matrix if design.uses_weights else None)
        return new

    def _label_rows(self, values: FloatArray | None) -> Any:
        if values is None:
            return None
        names = self._spec.design.endog_names if values.ndim == 2 else None
        return self._sample.panel.label_rows(values, self._spec.rows, names)

    @cached_property
    def nobs(self) -> int:
        """The number of observations."""
        return self._spec.nobs

    @cached_property
    def df_model(self) -> float:
        """The number of parameters, without the intercept."""
        return len(self.params) - self.k_constant

    @cached_property
    def df_resid(self) -> float:
        """The observations less the parameters."""
        return self.nobs - len(self.params)

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame | None:
        """Fitted values, under the labels of the rows that they belong to."""
        return self._label_rows(self._fit.fitted)

    @property
    def resid(self) -> pd.Series | pd.DataFrame | None:
        """Residuals, under the labels of the rows that they belong to."""
        return self._label_rows(self._fit.resid)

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
        unknown = np.isnan(self._fit.cov.diagonal())
        known = np.where(unknown[:, None] | unknown, 0, self._fit.cov * (scale or 1))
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
        names = self._spec.param_names
        terms = {
            t.name: t.columns
            for t in self._spec.design.terms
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
            index=pd.Index(self._spec.param_names, name="term"),
        )

    def _facts(self) -> Mapping[str, Any]:
        """The model's own entries in the summary's top table."""
        raise NotImplementedError

    def _statistics(self) -> Mapping[str, float]:
        """The model's own entries in ``fit_statistics``."""
        raise NotImplementedError

    @property
    def fit_statistics(self) -> pd.Series:
        """The summary's headline figures and test p-values, for the foot of a table."""
        figures = {"No. observations": self.nobs, **self._statistics()}
        return pd.Series(figures, dtype=float, name="fit_statistics")

    def _tables(self, alpha: float) -> list[Table]:
        """The tables below the top one."""
        return [wald_table(self.summary_frame(alpha), alpha)]

    def _notes(self) -> list[str]:
        """Sentences below the tables, ahead of the warnings."""
        return []

    def summary(
        self,
        alpha: float = 0.05,
        title: str | None = None,
        *,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
    ) -> Summary:
        """Tables of the fit, with its warnings and checks below them.

        Parameters
        ----------
        alpha : float
            The intervals cover ``1 - alpha``.
        title : str, optional
            In place of the default title.
        yname, xname : optional
            In place of the response's name, and of all the parameters' names.

        Returns
        -------
        Summary
            Prints as text; also has ``as_html``, ``as_latex`` and ``as_csv``.
        """
        spec = self._spec
        facts = {
            "Dep. variable": yname or ", ".join(spec.design.endog_names),
            "No. observations": self.nobs,
            **self._facts(),
            **(spec.groups.facts() if spec.groups else {}),
        }
        tables = self._tables(check_alpha(alpha))
        if xname is not None:
            names = self._renaming(xname)
            for cell in (row[0] for table in tables for row in table):
                cell.data = names.get(cell.data, cell.data)
        notes = self._notes()
        if spec.n_missing:
            notes = [
                *notes,
                f"{spec.n_missing} row(s) of the data have missing values.",
            ]
        top = Table.from_facts(facts, title or self._title)
        return Summary([top, *tables], notes + self._remarks())

    def _renaming(self, xname: Sequence[str]) -> dict[str, str]:
        old, new = self._spec.param_names, as_tuple(xname)
        if len(new) != len(old):
            raise ValueError(
                f"xname must have a name for each of the {len(old)} parameters, "
                f"{list_some(old)}; got {len(new)}"
            )
        return dict(zip(old, map(str, new), strict=True))

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> FrameSummary:
        """The summary with DataFrames as its ``tables``, as in statsmodels.

        ``tables[1]`` holds the estimates as numbers, which print by ``float_format``. The
        other arguments are those of :meth:`summary`.
        """
        frame = self.summary_frame(alpha)
        low, high = interval_labels(alpha)
        names = {"estimate": "Coef.", "std_err": "Std.Err.", "statistic": "z"}
        names |= {"pvalue": "P>|z|", "lower": low, "upper": high, "pip": "PIP"}
        frame = frame[[column for column in names if column in frame]].rename(
            columns=names
        )
        if xname is not None:
            frame = frame.rename(index=self._renaming(xname))
        summary = self.summary(alpha, title, yname=yname, xname=xname)
        return FrameSummary.of(summary, frame.rename_axis(None), float_format)

    def get_prediction(self, exog: Any = None, **options: Any) -> Prediction:
        """The numbers of ``prediction_frame``, in the form that statsmodels gives them.

        Parameters
        ----------
        exog, **options
            As in ``prediction_frame``.

        Returns
        -------
        object
            It has ``predicted_mean``, ``conf_int(alpha)`` and ``summary_frame(alpha)``.
        """
        frame = getattr(self, "prediction_frame", None)
        if frame is None:
            raise NotImplementedError(
                f"{type(self).__name__} has no intervals for single rows; use predict, or "
                "for later periods the model's forecast"
            )
        # Other intervals are computed later, when the caller may have changed these.
        return Prediction(partial(frame, deepcopy(exog), **deepcopy(options)))

    def __repr__(self) -> str:
        names = ", ".join(self._spec.design.endog_names)
        return f"<{type(self).__name__} for {names}, {self.nobs} observations; see summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class LikelihoodResults(SpatialResults[SpecT, EstimatesT]):
    """Results at the maximum of a likelihood.

    A subclass supplies ``llf``, and ``_n_free``: the number of parameters that were
    estimated, whether or not they are all in ``params``.
    """

    @property
    def _n_free(self) -> int:
        raise NotImplementedError

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting every estimated parameter."""
        return -2 * self.llf + 2 * self._n_free

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with ``nobs`` as the sample size."""
        return float(-2 * self.llf + np.log(self.nobs) * self._n_free)


class PosteriorResults(SpatialResults[SpecT, EstimatesT]):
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
