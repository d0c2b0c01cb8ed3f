"""The outcome of a specification test."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sm_spatial.tools.records import saveable
from sm_spatial.tools.saving import Versioned
from sm_spatial.tools.tables import Table, format_fixed


@saveable("HypothesisTest")
@dataclass(frozen=True, repr=False)
class HypothesisTest(Versioned):
    """A test statistic, with its null hypothesis and p-value.

    Attributes
    ----------
    name : str
        What the test is called.
    null : str
        The null hypothesis in words.
    stat, pval : float
        The statistic and its p-value, also as ``statistic`` and ``pvalue``. Both are
        NaN when the test does not exist, and ``note`` then says why.
    df : int or None
        Degrees of freedom, where the distribution has them.
    distribution : str
        The distribution under the null.
    note : str
        A caveat, or an empty string.

    Examples
    --------
    >>> import sm_spatial as sms
    >>> states = sms.datasets.load_us_states().set_index(["state", "year"])
    >>> sms.diagnostics.pesaran_cd(states.unemp).null
    'units are uncorrelated'
    """

    name: str
    null: str
    stat: float
    pval: float
    df: int | None
    distribution: str
    note: str = ""

    @property
    def statistic(self) -> float:
        """The statistic, under statsmodels' name."""
        return self.stat

    @property
    def pvalue(self) -> float:
        """The p-value, under statsmodels' name."""
        return self.pval

    def __repr__(self) -> str:
        outcome = f"{self.distribution} = {self.stat:.4f}, p-value = {self.pval:.4f}"
        lines = [self.name, f"H0: {self.null}", "" if np.isnan(self.stat) else outcome]
        return "\n".join(line for line in [*lines, self.note] if line)


def chi2_test(
    name: str, null: str, stat: float, df: int, note: str = ""
) -> HypothesisTest:
    """A test that rejects for large values of a chi-squared statistic."""
    pval = float(special.chdtrc(df, np.maximum(stat, 0)))
    return HypothesisTest(name, null, float(stat), pval, int(df), f"chi2({df})", note)


def normal_test(name: str, null: str, stat: float, note: str = "") -> HypothesisTest:
    """A two-sided test on a standard normal statistic."""
    pval = float(2 * special.ndtr(-abs(stat)))
    return HypothesisTest(name, null, float(stat), pval, None, "N(0, 1)", note)


def table_of_tests(
    tests: list[HypothesisTest], title: str = "Specification tests"
) -> Table:
    """One summary row for each test."""
    rows = [
        [
            test.name,
            test.null,
            format_fixed(test.stat),
            test.distribution,
            format_fixed(test.pval),
        ]
        for test in tests
    ]
    return Table(
        rows, ["", "null hypothesis", "statistic", "under H0", "p-value"], title, (0, 1)
    )
