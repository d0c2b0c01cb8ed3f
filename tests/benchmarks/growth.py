"""How the time of model averaging and of the cointegration tools grows with each size.

    python -m tests.benchmarks.growth

Each line gives the CPU time of a base case, and its multiple when one size grows tenfold.
"""

from functools import partial

import numpy as np

import sm_spatial as sms
from tests.benchmarks.harness import cpu_time
from tests.gmm.designs import trade
from tests.support import delaunay

KEYS = {"entity": "unit", "time": "time"}


def show(name, base, **grown):
    multiples = (f"{size} {seconds / base:.1f}x" for size, seconds in grown.items())
    print(f"{name}, {base:.3g} s; tenfold", ", ".join(multiples), flush=True)


def averaging_time(weights, covariates=10):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(weights.n, covariates))
    y = signal = x[:, :3] @ [1.5, 2, -0.5] + rng.normal(size=weights.n)
    for _ in range(60):
        y = signal + 0.6 * (weights.sparse @ y)

    def fit():
        forms = ["lag", "error", "durbin"]
        model = sms.SpatialFilterBMA(y, x, weights, dependence=forms)
        return model.fit("mc3", draws=50_000, rng=0).summary()

    return cpu_time(fit)


def averaging():
    small, large = (partial(delaunay(n).normalize, "row") for n in (1000, 10_000))
    show(
        "Three forms",
        averaging_time(small()),
        units=averaging_time(large()),
        covariates=averaging_time(small(), 100),
    )
    show(
        "Three forms, dense",
        averaging_time(trade(150)),
        units=averaging_time(trade(1500)),
    )


def cointegration_times(units, periods, regressors):
    data = sms.datasets.simulate_cointegration(
        units, periods, n_regressors=regressors, rng=0
    )
    formula, draws = "y ~ " + " + ".join(data.columns[3:]), {"reps": 199, "rng": 0}
    fits = {}

    def test():
        model = sms.BootstrapPanelCointegration.from_formula(formula, data, **KEYS)
        fits["test"] = model.fit(**draws)

    def pooled():
        model = sms.PooledMeanGroup.from_formula(formula, data, cce_lags=2, **KEYS)
        fits["pooled"] = model.fit()

    calls = {
        "The block test": test,
        "CCE": lambda: fits["test"].long_run("cce", "dependent"),
        "FM-OLS": lambda: fits["test"].long_run("fmols", "dependent"),
        "Westerlund": lambda: fits["test"].westerlund(**draws),
        "Lag sensitivity": lambda: fits["test"].lag_sensitivity(),
        "CIPS": lambda: sms.diagnostics.cips(data, data.columns[2:], **KEYS, **draws),
        "Pooled mean group": pooled,
        "Its bootstrap": lambda: fits["pooled"].bootstrap_conf_int(**draws),
    }
    return {name: cpu_time(call, 2) for name, call in calls.items()}


def cointegration():
    base = cointegration_times(30, 100, 1)
    grown = {
        "units": cointegration_times(300, 100, 1),
        "periods": cointegration_times(30, 1000, 1),
        "regressors": cointegration_times(30, 100, 10),
    }
    for name, seconds in base.items():
        show(name, seconds, **{size: times[name] for size, times in grown.items()})


if __name__ == "__main__":
    averaging()
    cointegration()
