"""Absurd input is refused at once, by name, in a process with little memory and time."""

import json
import subprocess
import sys

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")

CHILD = """
import json, resource, signal, sys, time, warnings
import numpy as np, pandas as pd, psutil
import sm_spatial as sms
from tests.support import delaunay

warnings.simplefilter("ignore")
rng, keys = np.random.default_rng(0), {"entity": "state", "time": "year"}
us, borders = sms.datasets.load_us_states(), sms.datasets.load_us_states_weights()
wide = pd.DataFrame(rng.normal(size=(100_000, 2)), columns=["y", "x"])
wide["id"] = np.arange(100_000) // 2
many = pd.DataFrame(rng.normal(size=(60, 601))).add_prefix("x")
forty = " + ".join(many.columns[1:41])
bma = sms.SpatialFilterBMA.from_formula
car = sms.CARRandomEffects.from_formula("unemp ~ np.log(pc)", us, borders, **keys)

def gmm(data=us, weights=borders.normalize(), **options):
    return sms.DynamicSpatialGMM.from_formula(
        "np.log(emp) ~ np.log(gsp)", data, weights, **keys, **options
    )

def coint(data=us):
    return sms.BootstrapPanelCointegration.from_formula(
        "np.log(gsp) ~ np.log(emp)", data, **keys
    )

def mistyped(year):
    return us.assign(year=us.year.mask(us.index == 16, year))

def late(signal_number, frame):
    raise TimeoutError("still running")

signal.signal(signal.SIGVTALRM, late)
room = psutil.Process().memory_info().vms + 2**31
resource.setrlimit(resource.RLIMIT_AS, (room, room))
outcomes = {}
for call in json.load(sys.stdin):
    signal.setitimer(signal.ITIMER_VIRTUAL, 30)
    try:
        outcomes[call] = ["", str(eval(call))]
    except Exception as error:
        kind = "ValueError" if isinstance(error, ValueError) else type(error).__name__
        outcomes[call] = [kind, str(error)]
print(json.dumps(outcomes))
"""

REFUSED = {
    "sms.SpatialWeights.distance_decay(rng.random((20_000, 2)), 2)": "ulimit leaves",
    "bma('y ~ C(id)', wide)": "'C(id)'",
    "bma('y ~ C(x)', wide)": "100,000 levels",
    "bma(f'x0 ~ ({forty})**6', many)": "terms",
    "bma('x0 ~ x1', many).fit('mc3', chains=10**7)": "chains",
    "bma(f'x0 ~ {forty}', many).fit('enumerate')": "mc3",
    "gmm().fit().effects('short', draws=10**10)": "draws",
    "gmm(lags=10**9)": "lags",
    "gmm(spatial_instruments=10**6).fit()": "spatial_instruments",
    "car.fit_bayes(burn=10**10)": "burn",
    "coint(us.assign(year=us.year + 10**7 * (us.state == 'TX'))).fit()": "'TX'",
    "coint().fit(reps=10**11)": "GB",
    "sms.datasets.simulate_dynamic_panel((10**5, 10**5))": "GB",
    "sms.LogDet(delaunay(500).sparse * 1e-320).bounds": "rescale",
}
ANSWERED = {
    "delaunay(60).higher_order(10**9, cumulative=True).n_links": str(60 * 59),
    "len(bma('x0 ~ ' + ' + '.join(many.columns[1:]), many).param_names)": "601",
    "gmm(mistyped(20190101), None, transform='fod').fit().summary()": "20190101",
}


@pytest.mark.slow
def test_absurd_calls_are_refused_by_name_and_large_ones_answered():
    calls = json.dumps([*REFUSED, *ANSWERED])
    done = subprocess.run(
        [sys.executable, "-c", CHILD],
        input=calls,
        capture_output=True,
        text=True,
        cwd=ROOT,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    outcomes = json.loads(done.stdout)
    wrong = {
        call: outcomes[call]
        for kind, calls in (("ValueError", REFUSED), ("", ANSWERED))
        for call, words in calls.items()
        if outcomes[call][0] != kind or words not in outcomes[call][1]
    }
    assert not wrong, json.dumps(wrong, indent=1)
