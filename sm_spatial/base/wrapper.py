"""What ``fit`` returns, and how table packages read it."""

from contextlib import suppress
from typing import Any, ClassVar

import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper

from sm_spatial.tools import saving
from sm_spatial.tools.records import rebuilt, saveable


@saveable("SpatialResultsWrapper")
class SpatialResultsWrapper(saving.Versioned, ResultsWrapper):
    """What ``fit`` returns: the results, with parameter names on their arrays.

    Methods are looked up on each call. statsmodels' ``populate_wrapper`` binds those of
    one class, and would pass over a subclass's ``conf_int``.
    """

    _wrap_attrs: ClassVar[dict[str, str]] = dict.fromkeys(
        ("params", "bse", "tvalues", "pvalues"), "columns"
    ) | {"normalized_cov_params": "cov"}
    _stored: ClassVar[dict[str, str]] = {"results": "_results"}
    _unsaved = ("__doc__",)

    def _restored(self) -> None:
        self.__doc__ = self._results.__doc__

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        # Before pandas 3, a labelled array shares its memory with the results' own.
        return value.copy() if name in type(self)._wrap_attrs else value

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Limits of the ``1 - alpha`` intervals, in columns 0 and 1."""
        return pd.DataFrame(self._results.conf_int(alpha), index=self.model.param_names)

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """Covariance of the parameters; the arguments are those of statsmodels."""
        cov, names = self._results.cov_params(*args, **kwargs), self.model.param_names
        return cov if args or kwargs else pd.DataFrame(cov, index=names, columns=names)

    def save(self, fname: saving.File, remove_data: bool = False) -> None:
        """Save the results; see the results' own ``save``."""
        results = self._results._to_save(remove_data)._results
        saving.save(rebuilt(self, _results=results), fname)

    def __repr__(self) -> str:
        return repr(self._results)

    def _repr_html_(self) -> str:
        return self._results._repr_html_()


def _for_stargazer(results: SpatialResultsWrapper) -> dict[str, Any]:
    """Stargazer gives three stars to a p-value of NaN, and none to None."""
    extract = RESULTS_CLASSES[ResultsWrapper]
    if isinstance(results.resid, pd.Series):
        data = extract(results)
    else:
        # It sums the squared residuals, of which several variables have no one series.
        data = extract(rebuilt(results, resid=pd.Series([0.0]))) | {
            "resid_std_err": None
        }
    pvalues = results.pvalues
    return data | {"p_values": pvalues.astype(object).where(pvalues.notna(), None)}


# It has no hook that runs later, so it is told now if it is installed.
with suppress(ImportError):
    from stargazer.stargazer import RESULTS_CLASSES
    from stargazer.translators import register_class

    register_class(SpatialResultsWrapper, _for_stargazer)
