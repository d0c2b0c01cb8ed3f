import datetime

import numpy as np
import pandas as pd
import pytest
from linearmodels.panel.data import PanelData
from numpy.testing import assert_allclose, assert_array_equal

from sm_spatial.inputs.panel import PanelIndex
from tests.base.toy import Toy, states


def index(times):
    return PanelIndex.build(
        pd.Series(0, range(len(times)), name="id"),
        pd.Series(times, name="t"),
        pd.RangeIndex(len(times)),
    )


def dates(*texts):
    return list(pd.to_datetime(texts))


# Four times with a gap before the last, and the time that comes next.
CALENDARS = [
    ([2000, 2001, 2002, 2004], 2005),
    ([1990, 1995, 2000, 2010], 2015),
    (["8", "9", "10", "12"], 13),
    ([2000.0, 2000.25, 2000.5, 2001.0], 2001.25),
    ([2000.0, 2000.083, 2000.167, 2000.333], pytest.approx(2000.417, abs=1e-3)),
    (["2000Q3", "2000q4", "2001-Q1", "2001Q3"], pd.Period("2001Q4")),
    (["2000M11", "2000m12", "2001-01", "2001M3"], pd.Period("2001-04")),
    (
        [pd.Period(str(y), "Y") for y in (1990, 1995, 2000, 2010)],
        pd.Period("2015", "Y"),
    ),
    (
        ["2000-01-31", "2000-02-29", "2000-03-31", "2000-05-31"],
        pd.Timestamp("2000-06-30"),
    ),
    (
        ["31.03.2000", "30.06.2000", "30.09.2000", "31.03.2001"],
        pd.Timestamp("2001-06-30"),
    ),
    (
        [datetime.date(y, 7, 1) for y in (1999, 2000, 2001, 2003)],
        pd.Timestamp("2004-07-01"),
    ),
    (
        dates("2000-12-29", "2001-12-31", "2002-12-31", "2004-12-30"),
        pd.Timestamp("2005-12-30"),
    ),
    (
        dates("2000-01-03", "2000-01-31", "2000-02-28", "2000-04-24"),
        pd.Timestamp("2000-05-22"),
    ),
    (
        pd.to_datetime(
            ["2000-03-25", "2000-03-26", "2000-03-27", "2000-03-29"]
        ).tz_localize("CET"),
        pd.Timestamp("2000-03-30"),
    ),
]


@pytest.mark.parametrize(("times", "following"), CALENDARS)
def test_lags_follow_the_spacing_and_never_bridge_a_gap(times, following):
    panel = index(times[::-1])
    assert_array_equal(panel.order, [3, 2, 1, 0])
    assert_array_equal(panel.lag(np.arange(4.0)), [np.nan, 0, 1, np.nan])
    assert_array_equal(panel.lag(np.arange(4.0), 2), [np.nan, np.nan, 0, 2])
    assert panel.labels_at(np.array([5]))[0] == following
    assert panel.labels_at(panel.tick).equals(panel.periods)


def test_dates_count_in_years():
    panel = index(dates("2000-12-31", "2001-06-30", "2004-12-31"))
    assert_allclose(np.diff(panel.calendar.continuous(panel.periods)), [0.5, 3.5])
    panel = index(dates("2000-01-01", "2000-01-11", "2000-03-01"))
    assert_allclose(
        np.diff(panel.calendar.continuous(panel.periods)), np.array([10, 50]) / 365.25
    )


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([2000, 2000], "duplicate rows for unit 0 in period 2000"),
        (["2000", "2000.0"], "duplicate"),
        ([2000, np.nan], "time 't' is missing in 1 row"),
        (["01/02/2000", "01/03/2000"], "day cannot be told"),
        (["early", "late"], "'early'"),
        ([True, False], "must hold numbers"),
        ([0, 0.3, 1.0], "not evenly spaced"),
    ],
)
def test_bad_times(times, message):
    with pytest.raises((ValueError, TypeError), match=message):
        index(times).lag_rows()


def test_lags_stay_inside_a_unit_and_ignore_row_order():
    frame = states().sample(frac=0.7, random_state=0)
    earlier = frame.assign(year=frame.year + 1)[["state", "year", "q"]]
    expected = (
        frame.reset_index()
        .merge(earlier, on=["state", "year"])
        .set_index("index")["q_y"]
    )
    lagged = Toy.from_formula(
        "y ~ 0 + L(q)", frame, entity="state", time="year"
    ).data.orig_exog
    assert_allclose(lagged.squeeze(), expected[lagged.index])
    assert len(lagged) == len(expected)
    # PanelData's own differences go by position, and would bridge these gaps.
    padded = Toy.from_formula(
        "y ~ 0 + L(q)", PanelData(frame.set_index(["state", "year"]))
    )
    assert_allclose(np.sort(padded.exog[:, 0]), np.sort(expected))


def test_keys_may_be_index_levels_in_any_order():
    frame = states()
    expected = Toy.from_formula("y ~ L(q)", frame, entity="state", time="year").exog
    swapped = frame.set_index(["year", "state"])
    assert_array_equal(
        Toy.from_formula("y ~ L(q)", swapped, entity="state", time="year").exog,
        expected,
    )
    assert_array_equal(
        Toy.from_formula("y ~ L(q)", swapped, time="year").exog, expected
    )
    with pytest.raises(ValueError, match="entity='region' is not a column"):
        Toy.from_formula("y ~ q", frame, entity="region")
    with pytest.raises(ValueError, match="name its time column"):
        Toy.from_formula("y ~ q", frame, entity="state")
