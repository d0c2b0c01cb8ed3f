"""Time labels: what they mean, how far apart they are, and which come next."""

import re
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from sm_spatial.tools.records import saveable
from sm_spatial.tools.typing import FloatArray, IntArray
from sm_spatial.tools.validation import list_some

_QUARTER = re.compile(r"(\d{4})[- ]?[Qq]([1-4])")
_MONTH = re.compile(r"(\d{4})(?:-|[- ]?[Mm])(0?[1-9]|1[0-2])")
_DAY_FIRST_OR_LAST = re.compile(r"\d{1,2}([/.-])\d{1,2}\1\d{4}")
_FISCAL_YEAR = re.compile(r"(\d{4}) ?[-/\u2013] ?(\d{2}|\d{4})")
# Numbers that code a year and its part, as (frequency, base, divisor): the number is
# (year * base + part) / divisor. So 20011, 2001.1, 200101 and 2001.01.
_CODES = (("Q", 10, 1), ("Q", 10, 10), ("M", 100, 1), ("M", 100, 100))
_EPOCH = pd.Timestamp("1970-01-01")
# Decimal years are often rounded (2000.083), so the grid needs some slack.
_GRID_SLACK = 0.02


def parse_times(values: Any, name: str = "time", *, fiscal: bool = True) -> pd.Index:
    """Read labels as numbers, Periods or dates. Whole numbers become integers.

    With ``fiscal``, labels that all join a year to the next, as 2001-02 does, are years.
    """
    labels = pd.Index(np.asarray(pd.Index(values), dtype=object).tolist())
    if labels.hasnans:
        raise ValueError(f"{name} has missing values")
    if labels.inferred_type in ("string", "mixed-integer"):
        labels = _parse_text([str(label).strip() for label in labels], name, fiscal)
    elif labels.inferred_type in ("date", "datetime"):
        labels = pd.DatetimeIndex(labels)
    elif labels.inferred_type in ("decimal", "empty"):
        labels = labels.astype(float)
    if isinstance(labels, pd.DatetimeIndex):
        return labels.tz_localize(None)
    if isinstance(labels, pd.PeriodIndex):
        return labels
    if labels.dtype.kind not in "iuf" or not np.isfinite(labels).all():
        raise TypeError(
            f"{name} must hold numbers, Periods, dates or date text; "
            f"got {list_some(labels, 3)}"
        )
    return labels.astype(np.int64) if (labels == np.round(labels)).all() else labels


def _decode(numbers: pd.Index, freq: str, base: int, divisor: int) -> pd.Index | None:
    """The Periods that numbers stand for under one code, if all of them fit it."""
    scaled, per_year = np.asarray(numbers, float) * divisor, 4 if freq == "Q" else 12
    year, part = np.divmod(np.round(scaled), base)
    # The slack admits single precision, in which Stata keeps 2001.1.
    fits = (np.abs(scaled - np.round(scaled)) < 0.01) & (part >= 1) & (part <= per_year)
    if not (fits & (year >= 1500) & (year <= 2200)).all():
        return None
    ordinals = (year - 1970) * per_year + part - 1
    return pd.PeriodIndex.from_ordinals(ordinals.astype(np.int64), freq=freq)


def _coded_periods(times: pd.Index, freq: str = "") -> pd.Index | None:
    if times.dtype.kind not in "if":
        return None
    readings = (_decode(times, *code) for code in _CODES if freq[:1] in ("", code[0]))
    return next((periods for periods in readings if periods is not None), None)


def parse_panel_times(values: Any, name: str) -> pd.Index:
    """As :func:`parse_times`; numbers that code quarters or months become Periods.

    Within one year such codes are evenly spaced as they are, and may be anything else.
    """
    times = parse_times(values, name)
    periods = _coded_periods(times)
    return periods if periods is not None and periods.year.nunique() > 1 else times


def spell_like(periods: pd.Index, examples: pd.Series) -> pd.Index:
    """Periods as the numbers that coded them in ``examples``, if numbers did."""
    if isinstance(periods, pd.PeriodIndex) and examples.dtype.kind in "if":
        for freq, base, divisor in _CODES:
            if _decode(pd.Index(examples), freq, base, divisor) is not None:
                codes = periods.year * base + (
                    periods.quarter if freq == "Q" else periods.month
                )
                return codes if divisor == 1 else codes / divisor
    return periods


def _parse_text(texts: list[str], name: str, fiscal: bool) -> pd.Index:
    numbers = pd.to_numeric(pd.Index(texts), errors="coerce")
    if not numbers.hasnans:
        return numbers
    spans = [m for text in texts if (m := _FISCAL_YEAR.fullmatch(text))]
    if (
        fiscal
        and len(spans) == len(texts)
        and all(str(int(m[1]) + 1).endswith(m[2]) for m in spans)
    ):
        return pd.Index([int(m[1]) for m in spans])
    for pattern, freq, months in ((_QUARTER, "Q", 3), (_MONTH, "M", 1)):
        found = [m for text in texts if (m := pattern.fullmatch(text))]
        if len(found) == len(texts):
            return pd.PeriodIndex(
                [f"{m[1]}-{months * int(m[2])}" for m in found], freq=freq
            )
    if all(_DAY_FIRST_OR_LAST.fullmatch(text) for text in texts):
        return _parse_numeric_dates(texts, name)
    dates = pd.to_datetime(texts, format="ISO8601", errors="coerce")
    for layout in ("%d%b%Y", "%d %b %Y", "%d %B %Y", "%b %Y", "%B %Y", "%B %d, %Y"):
        if dates.isna().all():
            dates = pd.to_datetime(texts, format=layout, errors="coerce")
    if dates.hasnans:
        raise ValueError(
            f"{name} holds {list_some(np.array(texts)[dates.isna()], 3)}, which is no "
            "number or date; write times as 2001, 2001Q1, 2001-03 or 2001-03-31"
        )
    return dates


def _parse_numeric_dates(texts: list[str], name: str) -> pd.Index:
    slashed = [re.sub("[.-]", "/", text) for text in texts]
    readings = [
        dates
        for layout in ("%d/%m/%Y", "%m/%d/%Y")
        if not (
            dates := pd.to_datetime(slashed, format=layout, errors="coerce")
        ).hasnans
    ]
    if readings and readings[0].equals(readings[-1]):
        return readings[0]
    raise ValueError(
        f"{name} holds dates such as {texts[-1]!r}, where the day cannot be told from "
        "the month; convert them with pandas.to_datetime(..., format=...)"
    )


@saveable("calendar")
@dataclass(frozen=True)
class Calendar:
    """The grid that a panel's time labels lie on.

    Attributes
    ----------
    kind : {"number", "period", "month", "day"}
        Dates count in months when they are whole months apart, otherwise in days.
    origin, step : float
        The first time and the spacing, in the kind's own count. A step of 0 means that
        the times lie on no grid.
    freq : str
        The frequency of Periods.
    day : int
        The day of the month of monthly dates; 31 is the month's end.
    """

    kind: Literal["number", "period", "month", "day"]
    origin: float = 0.0
    step: float = 0.0
    freq: str = ""
    day: int = 1

    @classmethod
    def infer(cls, times: pd.Index) -> "Calendar":
        """Find the coarsest grid that holds the sorted, distinct ``times``."""
        if isinstance(times, pd.PeriodIndex):
            blank = cls("period", freq=times.freqstr)
        elif not isinstance(times, pd.DatetimeIndex):
            blank = cls("number")
        elif _whole_months_apart(times):
            day = 31 if times.is_month_end.all() else int(times.day[-1])
            blank = cls("month", day=day)
        else:
            blank = cls("day")
        counts = blank._count(times)
        step = (
            _spacing(counts * 86400) / 86400
            if blank.kind == "day"
            else _spacing(counts)
        )
        return cls(blank.kind, float(counts[0]), step, blank.freq, blank.day)

    def decode(self, times: pd.Index) -> pd.Index | None:
        """The quarters or months of this calendar that numbers code, if they do."""
        return _coded_periods(times, self.freq) if self.kind == "period" else None

    def read(self, values: Any, name: str = "time") -> pd.Index:
        """Parse further labels as the same kind of time as the panel's own."""
        times = parse_times(values, name, fiscal=self.kind == "number")
        if (coded := self.decode(times)) is not None:
            times = coded
        dated = isinstance(times, pd.DatetimeIndex | pd.PeriodIndex)
        if self.kind == "number" and not dated:
            return times
        if self.kind == "period":
            if isinstance(times, pd.DatetimeIndex):
                return times.to_period(self.freq)
            if isinstance(times, pd.PeriodIndex) and times.freqstr == self.freq:
                return times
            if times.dtype.kind == "i" and self.freq.startswith("Y"):
                return pd.PeriodIndex(times.astype(str), freq=self.freq)
        elif self.kind != "number" and isinstance(times, pd.DatetimeIndex):
            return times
        wanted = {"number": "numbers", "period": f"Periods of frequency {self.freq}"}
        raise TypeError(
            f"{name} must hold {wanted.get(self.kind, 'dates')}, as the fitted data do; "
            f"got {list_some(times, 3)}"
        )

    @property
    def spacing(self) -> str:
        """The step, in words for a message."""
        units = {"number": "", "period": f" period(s) of frequency {self.freq}"}
        return f"{self.step:.6g}{units.get(self.kind, f' {self.kind}(s)')}"

    def _count(self, times: pd.Index) -> FloatArray:
        if self.kind == "period":
            return times.asi8.astype(float)
        if self.kind == "month":
            return np.asarray(times.year * 12 + times.month - 1, dtype=float)
        if self.kind == "day":
            return np.asarray((times - _EPOCH) / pd.Timedelta(days=1))
        return np.asarray(times, dtype=float)

    def ticks(self, times: pd.Index) -> IntArray:
        """Count the steps from the origin to each time."""
        if self.step == 0:
            raise ValueError(
                f"the periods ({list_some(times, 6)}) are not evenly spaced, so a lag "
                "has no meaning; number the periods yourself"
            )
        steps = (self._count(times) - self.origin) / self.step
        between = np.abs(steps - np.round(steps)) > _GRID_SLACK
        if between.any():
            raise ValueError(
                f"period {list_some(times[between])} falls between the panel's periods, "
                f"which run {list_some(self.labels(np.arange(3)))}, ..."
            )
        return np.round(steps).astype(np.int64)

    def labels(self, ticks: IntArray) -> pd.Index:
        """The time at each tick, inside the sample or beyond it."""
        counts = self.origin + self.step * np.asarray(ticks)
        whole = np.round(counts).astype(np.int64)
        if self.kind == "period":
            return pd.PeriodIndex.from_ordinals(whole, freq=self.freq)
        if self.kind == "day":
            return _EPOCH + pd.to_timedelta(np.round(counts * 86400), unit="s")
        if self.kind == "month":
            first = pd.DatetimeIndex((whole - 1970 * 12).astype("datetime64[M]"))
            days = np.minimum(self.day, first.days_in_month) - 1
            return first + pd.to_timedelta(days, unit="D")
        integers = self.origin % 1 == 0 and self.step % 1 == 0
        return pd.Index(whole if integers else np.round(counts, 10))

    def continuous(self, times: pd.Index) -> FloatArray:
        """Times on a continuous scale: numbers as they are, dates in years."""
        if self.kind == "number":
            return np.asarray(times, dtype=float)
        by_month = self.kind == "month" or self.freq[:1] in ("Y", "Q", "M")
        dates = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
        if not by_month:
            return np.asarray(1970 + (dates - _EPOCH) / pd.Timedelta(days=365.25))
        # Every month is a twelfth, so that yearly and quarterly dates are evenly spaced.
        part = (
            dates.day / dates.days_in_month if self.day == 31 else (dates.day - 1) / 31
        )
        return np.asarray(dates.year + (dates.month - 1 + part) / 12)


def _whole_months_apart(dates: pd.DatetimeIndex) -> bool:
    gaps = np.asarray((dates[1:] - dates[:-1]) / pd.Timedelta(days=1))
    if dates.is_month_end.all() or dates.day.nunique() == 1:
        return bool((gaps >= 27).all())
    # Such as the last trading day of each year; but not every fourth week.
    near_same_day = np.ptp(dates.day) <= 6
    return bool(near_same_day and (gaps >= 25).all() and (gaps % 7).any())


def _spacing(counts: FloatArray) -> float:
    gaps = np.diff(counts)
    if gaps.size == 0:
        return 1.0
    if np.abs(gaps - np.round(gaps)).max() < 1e-5 and gaps.min() > 0.5:
        return float(np.gcd.reduce(np.round(gaps).astype(np.int64)))
    ticks = np.cumsum(np.round(gaps / gaps.min()))
    step = (counts[-1] - counts[0]) / ticks[-1]
    error = np.abs((counts[1:] - counts[0]) / step - ticks).max()
    return float(step) if error <= _GRID_SLACK else 0.0
