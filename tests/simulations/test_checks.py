"""False alarms and hits of every tested row of ``checks()``: the table of docs/checks.md."""

import numpy as np
import pytest

from tests.support import quiet
from tests.test_checks import TRIALS

# Hansen's test keeps its level of 5% under quadratic moments, and the cointegration test's
# rows say only "not confirmed".
EXCEPTIONS = {"GMM, quadratic-hansen": 0.05, "variance_ratio": 1, "four_lags": 1}


def share_failed(check, fit, runs):
    with quiet():
        passed = [fit(seed).checks()["passed"].get(check) for seed in range(runs)]
    return np.mean([value is np.False_ or value is False for value in passed])


@pytest.mark.parametrize("trial", TRIALS, ids=str)
def test_false_alarms_and_hits(trial):
    alarms = share_failed(trial.check, trial.met, trial.runs)
    hits = share_failed(trial.check, trial.broken, trial.runs // 2)
    print(
        f"\n| {trial.model} | `{trial.check}` | {trial.design} | {trial.runs} |",
        f"{alarms:.1%} | {hits:.0%} |",
    )
    level = EXCEPTIONS.get(str(trial), EXCEPTIONS.get(trial.check, 0.02))
    # The rate is at most the level, within two simulation errors.
    assert alarms <= level + 2 * np.sqrt(level * (1 - level) / trial.runs)
    assert hits > alarms
