"""Size and power of the bootstrap test: Tables 2-10 of Fachin (2007), and harder cases.

    python -m pytest -s tests/simulations/test_cointegration.py

Rates are compared with those of an independent prototype, within three standard errors
of the difference. The loop calls the model's numerics directly, which is several times
faster than a fit; the first test shows that the two agree.
"""

import zlib

import numpy as np
import pytest
from scipy import special

import sm_spatial as sms
from sm_spatial.cointegration.core import bootstrap, pedroni
from sm_spatial.cointegration.core.series import UnitSeries
from sm_spatial.tools.parallel import Work
from tests.support import quiet, reference_values

PROTOTYPE = reference_values("coint")["simulated"]
FACTORS = {"S": "shared", "L": "levels", "I": "shocks"}
SMALL = {"n_units": 6, "n_periods": 24, "n_regressors": 4, "common_regressor": True}
# The design, then the paper's size and power of the mean test at 5%.
TABLES = {
    "table2": ({}, 0.03, 0.66),
    "table3": ({"loadings": (0, 2)}, 0.03, 0.96),
    "table4": ({"loadings": 0}, 0.03, 0.98),
    "table5": ({"common_regressor": True}, 0.11, 0.80),
    "table6": ({"n_periods": 100}, 0.04, 1.00),
    "table7": ({"n_units": 30, "subunits": 3}, 0.07, 0.90),
    "table8": ({"n_units": 30}, 0.07, 0.87),
    "table9": (SMALL, 0.04, 0.20),
    "table10_n10": ({"cointegrated": 0.8}, None, 0.49),
    "table10_n30": ({"cointegrated": 0.8, "n_units": 30}, None, 0.73),
}
DRIFTING = {"loadings": (0, 2), "drift": (0.5, 1.5)}
HARDER = {
    "independent": {"loadings": 0},
    "I": {},
    "I_common_regressor": {"common_regressor": True},
    "I_table9": SMALL,
    "drift_in_x": DRIFTING,
    "drift_in_x_and_y": DRIFTING | {"error_drift": (0.5, 1.5)},
    "corr_0.8": {"loadings": 0, "correlation": 0.8},
    "ar_0.5": {"loadings": 0, "error_ar": 0.5},
    "ma_-0.5": {"loadings": 0, "error_ma": -0.5},
    "L": {"factors": "levels"},
    "S": {"factors": "shared"},
}


def generator(*labels):
    return np.random.default_rng(zlib.crc32(repr(labels).encode()))


def as_series(frame, demean=False, spans=None):
    n, k = frame["unit"].iloc[-1] + 1, frame.shape[1] - 3
    values = frame.to_numpy()[:, 2:].reshape(n, -1, 1 + k)
    if demean:
        values = values - values.mean(axis=0) * (values[0, 0] != values[1, 0])
    first, lengths = spans or (np.zeros(n, int), np.full(n, values.shape[1]))
    runs = [v[s : s + t] for v, s, t in zip(values, first, lengths, strict=True)]
    bounds = np.append(0, np.cumsum(lengths))
    return UnitSeries(np.vstack(runs), bounds, first, np.ones((n, k), bool), 1)


def run_test(data, reps, rng, scheme="cbb", fdb=False):
    """p-values by name. As in the paper, the bootstrap's are r / B."""
    problem = bootstrap.Problem.build(data, 3, "t-stat", 2)
    length = bootstrap.default_block_length(scheme, data.n_periods)
    draws = bootstrap.draw_statistics(problem, reps, scheme, length, fdb, Work(rng))
    adf = problem.observed()[0]
    group = bootstrap.mean_and_median(adf)
    shares = (draws[0] < group[:, None]).mean(axis=1)
    found = {"mean": shares[0, 0], "median": shares[0, 1], "lag2": shares[1, 0]}
    if fdb:
        table = bootstrap.tabulate(adf[0], draws[:, 0])
        found |= {"mean_fdb1": table[0, 2], "median_fdb1": table[1, 2]}
    counts = data.uses.sum(axis=1)
    found["asymptotic"] = special.ndtr(pedroni.group_t(adf[0], counts, "c"))
    # The first row of Pedroni's table, which the paper seems to have used for one.
    z = (adf[0].mean() + 2.453) / np.sqrt(0.618 / len(counts))
    return found | {"asymptotic_two_regressor_moments": special.ndtr(z)}


def rates(runs):
    return {name: np.mean([run[name] < 0.05 for run in runs]) for name in runs[0]}


def agrees(ours, count, theirs, their_count):
    pooled = (ours * count + theirs * their_count) / (count + their_count)
    error = np.sqrt(pooled * (1 - pooled) * (1 / count + 1 / their_count))
    return abs(ours - theirs) <= max(3 * error, 0.01)


def test_the_shortcut_is_the_model():
    frame = sms.datasets.simulate_cointegration(cointegrated=0, rng=0, **SMALL)
    with quiet():
        res = sms.BootstrapPanelCointegration.from_formula(
            "y ~ x1 + x2 + x3 + x4",
            frame,
            entity="unit",
            time="time",
            time_effects=True,
        ).fit(499, rng=1)
    found = run_test(as_series(frame, demean=True), 499, 1, fdb=True)
    assert (found["mean"] * 499 + 1) / 500 == pytest.approx(res.tests.pvalue["mean"])
    assert found["median_fdb1"] == res.tests.fdb1["median"]


@pytest.mark.parametrize(
    ("reading", "table"),
    [("S", table) for table in TABLES]
    + [(r, table) for r in "LI" for table in PROTOTYPE["paper_tables"][r]],
)
def test_paper_table(reading, table):
    options, *paper = TABLES[table]
    prototype = PROTOTYPE["paper_tables"][reading].get(table, {})
    count = 500 if table == "table6" else 1000
    reps = 500 if reading == "S" and table != "table6" else 200
    misses = []
    for kind, published in zip(("size", "power"), paper, strict=True):
        if published is None:
            continue
        rng = generator(reading, table, kind)
        design = options | ({"cointegrated": 0} if kind == "size" else {})
        runs = []
        for _ in range(count):
            frame = sms.datasets.simulate_cointegration(
                factors=FACTORS[reading], rng=rng, **design
            )
            data = as_series(frame, demean=table != "table9")
            runs.append(run_test(data, reps, rng, fdb=reading == "S"))
        ours, theirs = rates(runs), prototype.get(kind, {})
        shown = " ".join(f"{name} {rate:.3f}" for name, rate in ours.items())
        print(f"\n{reading} {table} {kind}: paper {published:.2f} {shown}", end="")
        misses += [
            (kind, name, ours[name], theirs[name][1])
            for name in ours.keys() & theirs.keys()
            if not agrees(ours[name], count, theirs[name][1], theirs["replications"])
        ]
        if table in ("table3", "table4"):
            low, high = (0.01, 0.08) if kind == "size" else (0.95, 1)
            assert low <= ours["mean"] <= high
    assert not misses


@pytest.mark.parametrize("design", HARDER)
def test_schemes_compared(design):
    prototype, misses = PROTOTYPE["scheme_comparison"][design], []
    for kind in prototype["cbb"]:
        rng, count = generator(design, kind), 1000
        runs = []
        for _ in range(count):
            frame = sms.datasets.simulate_cointegration(
                cointegrated=float(kind == "power"),
                persistence=(0.6, 0.8),
                rng=rng,
                **HARDER[design],
            )
            data = as_series(frame)
            blocks, residual = (
                run_test(data, 100, rng, s) for s in ("cbb", "residual")
            )
            runs.append(
                {
                    "cbb": blocks["mean"],
                    "residual": residual["mean"],
                    "cbb_lag2": blocks["lag2"],
                }
            )
        ours = rates(runs)
        print(f"\n{design} {kind}:", *(f"{k} {v:.3f}" for k, v in ours.items()), end="")
        theirs = 2000 if kind == "size" else 1000
        misses += [
            (kind, name, rate, prototype[name][kind])
            for name, rate in ours.items()
            if not agrees(rate, count, prototype[name][kind], theirs)
        ]
    assert not misses


@pytest.mark.parametrize(
    ("kind", "prototype", "replications"), [("size", 0.058, 500), ("power", 0.41, 150)]
)
def test_unbalanced(kind, prototype, replications):
    rng, runs = generator("unbalanced", kind), []
    for _ in range(500):
        frame = sms.datasets.simulate_cointegration(
            n_periods=40,
            cointegrated=float(kind == "power"),
            persistence=(0.6, 0.8),
            loadings=(2, 4),
            rng=rng,
        )
        lengths = np.append(40, rng.integers(25, 41, 9))
        spans = (rng.integers(41 - lengths), lengths)
        runs.append(run_test(as_series(frame, spans=spans), 200, rng))
    rate = rates(runs)["mean"]
    print(f"\nunbalanced {kind}: {rate:.3f}", end="")
    assert agrees(rate, 500, prototype, replications)
