"""Time per bootstrap draw, against a loop over statsmodels and against NumPy.

    OMP_NUM_THREADS=1 python -m tests.benchmarks.cointegration [--toy | --groups]

Our time is that of a whole ``fit`` of 999 draws, FM-OLS and the fixed-lag check
included, without the fast double bootstrap, which the peers do not run either. The
panels are not cointegrated, so no check draws. ``--groups`` times effects by group alone.
"""

import sys
import warnings

import numpy as np
from statsmodels.tsa.stattools import coint

import sm_spatial as sms
from sm_spatial.cointegration.core.bootstrap import block_indices, default_block_length
from tests.benchmarks.harness import (
    best_time,
    cpu_time,
    in_new_process,
    report,
    report_speedup,
)
from tests.cointegration import twin
from tests.cointegration.helpers import KEYS, pmg


def build(n_units, n_periods):
    data = sms.datasets.simulate_cointegration(
        n_units, n_periods, cointegrated=0, rng=0
    )
    return sms.BootstrapPanelCointegration.from_formula(
        "y ~ x1", data, entity="unit", time="time"
    )


def draw_indices(data, reps):
    length = default_block_length("cbb", data.n_periods)
    return block_indices(np.random.default_rng(0), reps, data.n_periods - 1, length)


def statsmodels_loop(data, reps):
    steps = [np.diff(data.unit(i), axis=0) for i in range(len(data))]
    for for_y, for_x in zip(*draw_indices(data, reps), strict=True):
        statistics = [
            coint(
                np.append(0, d[for_y, 0].cumsum()),
                np.append(0, d[for_x, 1].cumsum()),
                maxlag=3,
                autolag="t-stat",
            )[0]
            for d in steps
        ]
        np.mean(statistics), np.median(statistics)


def numpy_twin(data, reps):
    statistics = twin.unit_statistics(data, draw_indices(data, reps)[None], 3, "t-stat")
    return statistics.mean(axis=2), np.median(statistics, axis=2)


def compare(n_units, n_periods, target, reps, loops):
    model, size = build(n_units, n_periods), f"N={n_units}, T={n_periods}"
    ours = best_time(lambda: model.fit(reps, fdb=False, rng=0), 20) / reps
    series = model._spec.series(model._sample)
    loop = best_time(lambda: statsmodels_loop(series, loops), 3) / loops
    batched = best_time(lambda: numpy_twin(series, reps), 3) / reps
    report_speedup(f"a draw, {size}, against statsmodels' coint", ours, loop, target)
    report_speedup(f"a draw, {size}, against batched NumPy", ours, batched, 3)


def westerlund(reps):
    from Westerlund import WesterlundTest

    data = sms.datasets.simulate_cointegration(30, 50, cointegrated=0, rng=0)
    res = build(30, 50).fit(19)

    def peer(draws):
        options = {"lags": 1, "leads": 0, "lrwindow": 2, "constant": True, "seed": 0}
        WesterlundTest(
            data, "y", ["x1"], "unit", "time", bootstrap=draws, **options
        ).run()

    few, more = (best_time(lambda d=draws: peer(d), 1) for draws in (2, 12))
    ours = best_time(lambda: res.westerlund(reps=reps, rng=0)) / reps
    report_speedup("a Westerlund draw, N=30, T=50", ours, (more - few) / 10, 1000)


def pooled(reps):
    data = sms.datasets.simulate_cointegration(30, 50, persistence=(0.6, 0.8), rng=0)
    model = pmg(data, "y ~ x1")
    res, fit = model.fit(), best_time(model.fit)
    ours = best_time(lambda: res.bootstrap_conf_int(reps=reps, rng=0), 3)
    report(
        f"{reps} draws of the pooled slopes",
        ours / fit,
        at_most=100,
        unit=" fits",
        detail=f"{ours:.3g} s",
    )

    for k, lag, periods in ((5, 4, 80), (4, 12, 240)):
        data = sms.datasets.simulate_cointegration(10, periods, n_regressors=k, rng=0)
        formula = "y ~ " + " + ".join(data.columns[3:])
        chosen, fixed = (
            best_time(
                lambda a=(data, formula), p=lag, r=rule: pmg(
                    *a, max_lag=p, autolag=r
                ).fit(),
                3,
            )
            for rule in ("bic", None)
        )
        report(
            f"choosing orders up to {lag} for {k} regressors",
            chosen / fixed,
            at_most=10,
            detail=f"{chosen:.3g} s",
        )


def fit_with_effects(model, n_units, n_groups, effects):
    """The CPU time to build and fit a model of 30 periods."""
    data = sms.datasets.simulate_cointegration(n_units, 30, rng=0)
    data["country"] = data.unit % n_groups
    options = {} if model is sms.PooledMeanGroup else {"rng": 0}
    return cpu_time(
        lambda: model.from_formula("y ~ x1", data, time_effects=effects, **KEYS).fit(
            **options
        )
    )


def groups():
    for model in (sms.BootstrapPanelCointegration, sms.PooledMeanGroup):
        for size in ((3_100, 49), (25_000, 100)):
            plain = fit_with_effects(model, *size, True)
            grouped, peak = in_new_process(fit_with_effects, model, *size, "country")
            name = f"{model.__name__}, {size[0]:,} units in {size[1]} groups"
            report(name, grouped / plain, at_most=4, detail=f"{grouped:.3g} s")
            report(f"{name}, peak memory", peak, at_most=2, unit=" GB")


def main(toy=False):
    warnings.simplefilter("ignore", sms.SpatialWarning)
    reps, loops, long_run = (19, 1, 99) if toy else (999, 20, 100_000)
    compare(10, 30, 2000, reps, loops)
    compare(30, 100, 1000, reps, loops)
    pooled(reps)
    if not toy:
        westerlund(reps)
    model = build(30, 100)
    one, two = (
        best_time(lambda n=n: model.fit(long_run, rng=0, n_jobs=n), 3) for n in (1, 2)
    )
    report("two workers", one / two, at_least=1.6, detail=f"{one:.3g} s to {two:.3g} s")


if __name__ == "__main__":
    if "--groups" in sys.argv:
        groups()
    else:
        main("--toy" in sys.argv)
