"""Every tested row of ``checks()`` fails, passes, and gives advice that can be followed."""

import importlib
import io
import warnings

import pandas as pd
import pytest

import sm_spatial as sms
from tests.support import ROOT, quiet

TRIALS = [
    trial
    for path in sorted(ROOT.glob("tests/*/violations.py"))
    for trial in importlib.import_module(f"tests.{path.parent.name}.violations").TRIALS
]
each_trial = pytest.mark.parametrize("trial", TRIALS, ids=str)


def warnings_of(check, fit, seed):
    """The results, and their warnings that name this check as failed."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", sms.SpatialWarning)
        res = fit(seed)
    heads = [(str(w.message).partition(" failed (")[0], w) for w in raised]
    return res, [w for head, w in heads if check in head.split(" and ")]


@each_trial
def test_a_row_passes_in_silence_on_data_that_meet_it(trial):
    res, raised = warnings_of(trial.check, trial.met, trial.seed)
    row = res.checks().loc[trial.check]
    assert row["passed"] and row["advice"] == "" and not raised
    lines = res.summary().extra_txt.splitlines()
    assert [x for x in lines if x.startswith("Checks passed") and trial.check in x]


@each_trial
def test_a_failed_row_warns_once_and_outlives_the_data(trial):
    res, raised = warnings_of(trial.check, trial.broken, trial.seed)
    table = res.checks()
    row = table.loc[trial.check]
    assert not row["passed"] and trial.advice in row["advice"]
    assert len(raised) == 1 and row["advice"] in str(raised[0].message)
    assert res.summary().extra_txt.count(row["advice"]) == 1
    res.save(file := io.BytesIO(), remove_data=True)
    file.seek(0)
    pd.testing.assert_frame_equal(sms.load(file).checks(), table)


@each_trial
def test_the_advice_can_be_followed(trial):
    with quiet():
        table = trial.advised(trial.seed).checks()
    failed = table.index[~table["passed"].fillna(True)]
    assert trial.check not in failed or not trial.cured
