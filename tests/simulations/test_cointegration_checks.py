"""What the test's checks catch, intervals under slow adjustment, and effects by group."""

import numpy as np
import pytest
from scipy import signal

import sm_spatial as sms
from tests.cointegration.helpers import coint, from_grids, pmg, slowly_adjusting
from tests.simulations.test_cointegration import generator
from tests.support import quiet


def shares(label, run, count):
    """Print and return how often each outcome of ``run(rng)`` holds."""
    rng = generator(label)
    with quiet():
        runs = [run(rng) for _ in range(count)]
    found = {name: np.mean([one[name] for one in runs]) for name in runs[0]}
    print(f"\n{label}, {count} samples:", *(f"{k} {v:.3f};" for k, v in found.items()))
    return found


def errors(rng, n_units, n_periods, cointegrated, ma=(1,)):
    shocks = signal.lfilter(ma, [1], rng.normal(size=(n_periods + 50, n_units)), axis=0)
    roots = rng.uniform(0.6, 0.8, n_units) if cointegrated else 1
    for t in range(1, len(shocks)):
        shocks[t] += roots * shocks[t - 1]
    return shocks[50:]


def verdict(data, rng, **options):
    res = coint(data, "y ~ x1", **options).fit(59, fdb=False, rng=rng)
    rejects = res.tests.pvalue["mean"] <= 0.05
    return {
        "rejects": rejects,
        "with no warning": rejects and res.checks().passed.all(),
    }


def holds_one(limits):
    low, high = limits.loc["x1"]
    return low < 1 < high


@pytest.mark.parametrize(
    ("design", "size", "ma", "most_unmarked"),
    [
        ("white", (10, 30), [1], 0.05),
        ("white", (20, 50), [1], 0.05),
        ("MA -0.5", (10, 30), [1, -0.5], 0.2),
        ("MA -0.5 at lag 4", (30, 60), [1, 0, 0, 0, -0.5], 0.5),
        ("MA -0.7", (30, 50), [1, -0.7], 0.8),
    ],
)
def test_rejections_without_a_warning(design, size, ma, most_unmarked):
    def run(rng, cointegrated):
        x = errors(rng, *size, False)
        return verdict(from_grids(x + errors(rng, *size, cointegrated, ma), x), rng)

    null = shares(f"{design} {size}, null", lambda rng: run(rng, False), 200)
    shares(f"{design} {size}, cointegrated", lambda rng: run(rng, True), 100)
    assert null["with no warning"] <= most_unmarked


@pytest.mark.parametrize("omitted", [False, True])
def test_coverage_under_slow_adjustment(omitted):
    def run(rng):
        data = slowly_adjusting(rng, 20, 30)
        if omitted:
            walk = rng.normal(size=30).cumsum()[data.time]
            in_x, in_error = rng.uniform(0, 1, (2, 20))[:, data.unit] * walk
            data = data.assign(y=data.y + in_x + in_error, x1=data.x1 + in_x)
        test = coint(data, "y ~ x1").fit(1)
        plain = pmg(data, "y ~ x1").fit()
        averaged = pmg(data, "y ~ x1", cce_lags=1).fit()
        cce = test.long_run("cce", "dependent")
        intervals = {
            "FM-OLS": test.conf_int(),
            "CCE": cce.conf_int(),
            "CS-ARDL": averaged.mean_group.conf_int(),
            "pooled": plain.bootstrap_conf_int(reps=39, rng=rng),
            "cce_lags=1": averaged.bootstrap_conf_int(reps=39, rng=rng),
        }
        fits = dict(
            zip(
                intervals,
                [test, cce, averaged.mean_group, plain, averaged],
                strict=True,
            )
        )
        return (
            {name: holds_one(limits) for name, limits in intervals.items()}
            | {f"slope of {name}": fit.params["x1"] for name, fit in fits.items()}
            | {"ec": plain.params["ec"], "ec with averages": averaged.params["ec"]}
        )

    found = shares(f"slow adjustment, omitted trend {omitted}", run, 150)
    assert found["CCE"] < 0.5
    assert found["cce_lags=1"] > found["CCE"]
    assert found["ec with averages"] < found["ec"]


def divisions():
    states = (
        sms.datasets.load_us_states(divisions=True).groupby("state").division.first()
    )
    return states.factorize()[0]


@pytest.mark.parametrize(
    ("design", "groups", "covers"),
    [
        ("twelve pairs", lambda: np.arange(24) // 2, 0.88),
        ("US divisions", divisions, 0.90),
    ],
)
def test_effects_by_group(design, groups, covers):
    """Each group has a random walk of its own in x, and another in the error."""
    codes = groups()

    def draw(rng, cointegrated):
        in_x, in_error = (
            errors(rng, codes.max() + 1, 40, False)[:, codes] for _ in "xe"
        )
        x = errors(rng, len(codes), 40, False) + in_x
        data = from_grids(x + errors(rng, len(codes), 40, cointegrated) + in_error, x)
        return data.assign(group=codes[data.unit])

    def size(rng):
        return verdict(draw(rng, False), rng, time_effects="group")

    def coverage(rng):
        data = draw(rng, True)
        res = pmg(data, "y ~ x1", time_effects="group").fit()
        return verdict(data, rng, time_effects="group") | {
            "bootstrap": holds_one(res.bootstrap_conf_int(reps=39, rng=rng)),
            "mean_group": holds_one(res.mean_group.conf_int()),
        }

    # Each rate is within two simulation errors of its target, or better.
    rejects = shares(f"{design}, null", size, 300)["rejects"]
    assert rejects <= 0.05 + 2 * np.sqrt(0.05 * 0.95 / 300)
    covered = shares(f"{design}, cointegrated", coverage, 200)["bootstrap"]
    assert covered >= covers - 2 * np.sqrt(covers * (1 - covers) / 200)
