"""How a fit tests its own assumptions: the records behind ``checks()``."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from sm_spatial.tools.exceptions import SpecificationWarning, warn


class Verdict(NamedTuple):
    """What a rule finds.

    Attributes
    ----------
    passed : bool or None
        None if the data cannot tell.
    statistic, pvalue : float
        A costly statistic may be a function, which only ``checks()`` calls.
    advice : str
        One sentence: what goes wrong, and the call that helps. A pass drops it.
    figure : str
        How the warning gives the evidence; by default the p-value, or else the statistic.
    """

    passed: bool | None
    statistic: float | Callable[[], float] = np.nan
    pvalue: float = np.nan
    advice: str = ""
    figure: str = ""

    @property
    def value(self) -> float:
        """The statistic."""
        return self.statistic() if callable(self.statistic) else self.statistic

    @property
    def evidence(self) -> str:
        """The figure, in words for the warning."""
        if self.figure:
            return self.figure
        if np.isnan(self.pvalue):
            return f"statistic {self.value:.3g}"
        return f"p = {self.pvalue:.2g}"


SAVED_WITHOUT = Verdict(
    None, advice="These results were saved without this test; fit again to run it."
)


@dataclass(frozen=True)
class Check:
    """One assumption, and how to test it.

    Attributes
    ----------
    name, assumption : str
        The row's label, and a few plain words.
    rule : callable
        Gives the ``Verdict``, from the results and the figures of ``measure``. It may
        not read the data, which can be removed.
    applies : callable
        Whether these results have the row.
    measure : callable, optional
        Gives a tuple of figures from new results. It runs once, and the ``Fit`` keeps them.
    category : type
        The warning that a failure raises.
    in_tables : bool
        Whether the summary's tables already hold the figure.
    """

    name: str
    assumption: str
    rule: Callable[..., Verdict]
    applies: Callable[[Any], bool] = lambda results: True
    measure: Callable[[Any], tuple[Any, ...]] | None = None
    category: type[Warning] = SpecificationWarning
    in_tables: bool = False


def untested(
    name: str,
    assumption: str,
    advice: str,
    applies: Callable[[Any], bool] = lambda results: True,
) -> Check:
    """A row for an assumption that the data cannot test. It never warns."""
    return Check(name, assumption, lambda _: Verdict(None, advice=advice), applies)


def group_shocks(
    applies: Callable[[Any], bool],
    option: str | Callable[[Any], str] = 'time_effects="country"',
) -> Check:
    """The row of a fit with weights and without effects by group.

    ``option`` is the way to add those, or gives it from the results.
    """

    def rule(results: Any) -> Verdict:
        call = option if isinstance(option, str) else option(results)
        if "time_effects" in call and results._spec.terms_of_time:
            call += " in place of the terms of time"
        advice = (
            "A shock to a whole country passes for spatial dependence; fit again with "
            f"{call}, or your own column of groups, and compare."
        )
        return Verdict(None, advice=advice)

    return Check("group_shocks", "no group of units shares a shock", rule, applies)


class Checked:
    """Gives results their ``checks()``. A subclass lists its rows in ``_checks``."""

    _checks: ClassVar[Sequence[Check]] = ()

    @property
    def _figures(self) -> Mapping[str, tuple[Any, ...]]:
        """What was measured at the fit, by the name of the check."""
        return {}

    def _measure(self) -> dict[str, tuple[Any, ...]]:
        return {
            check.name: check.measure(self)
            for check in self._checks
            if check.measure and check.applies(self)
        }

    def _verdict(self, check: Check) -> Verdict:
        if check.measure and check.name not in self._figures:
            return SAVED_WITHOUT
        verdict = check.rule(self, *self._figures.get(check.name, ()))
        return verdict._replace(advice="") if verdict.passed else verdict

    def _verdicts(self) -> dict[Check, Verdict]:
        return {c: self._verdict(c) for c in self._checks if c.applies(self)}

    def checks(self) -> pd.DataFrame:
        """Which of the method's assumptions held, which failed, and which were not tested.

        Returns
        -------
        DataFrame
            One row an assumption, with ``assumption``, ``statistic``, ``pvalue``,
            ``passed`` and ``advice``. ``passed`` is NA where the data cannot test it, or
            were too few to. The advice says what goes wrong and which call helps.

        Examples
        --------
        >>> import sm_spatial as sms
        >>> data, w, m = sms.datasets.simulate_dynamic_panel(rng=0)
        >>> model = sms.DynamicSpatialGMM.from_formula(
        ...     "y ~ x1 + x2", data, w, entity="unit", time="period",
        ...     error_weights=m, moments="quadratic", time_effects=False,
        ... )
        >>> bool(model.fit().checks().loc["stability", "passed"])
        True
        """
        rows = [
            (check.name, check.assumption, v.value, v.pvalue, v.passed, v.advice)
            for check, v in self._verdicts().items()
        ]
        columns = ["check", "assumption", "statistic", "pvalue", "passed", "advice"]
        types = {"statistic": float, "pvalue": float, "passed": "boolean"}
        return pd.DataFrame(rows, columns=columns).astype(types).set_index("check")

    def _warn_of_failed_checks(self) -> None:
        for category, message in _failures(self._verdicts(), in_summary=False):
            warn(category, message)

    def _check_lines(self) -> list[str]:
        """The last lines of a summary."""
        verdicts = self._verdicts()
        passed = [check.name for check, verdict in verdicts.items() if verdict.passed]
        lines = [f"Checks passed: {', '.join(passed)}."] if passed else []
        for category, message in _failures(verdicts, in_summary=True):
            lines.append(f"{category.__name__}: {message}")
        for check, verdict in verdicts.items():
            if verdict.passed is None:
                lines.append(f"{check.name} not tested. {verdict.advice}")
        return lines


def _failures(
    verdicts: dict[Check, Verdict], in_summary: bool
) -> list[tuple[type[Warning], str]]:
    """The warning of each failed row. Rows that fail in the same words share one."""
    names: dict[tuple[type[Warning], str], list[str]] = {}
    for check, verdict in verdicts.items():
        if verdict.passed is None or verdict.passed:
            continue
        figure = "" if in_summary and check.in_tables else f" ({verdict.evidence})"
        words = f"failed{figure}. {verdict.advice}"
        names.setdefault((check.category, words), []).append(check.name)
    return [
        (category, f"{' and '.join(failed)} {words}")
        for (category, words), failed in names.items()
    ]
