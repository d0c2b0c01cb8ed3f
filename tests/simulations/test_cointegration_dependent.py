"""Coverage of long-run intervals, and the size of the further tests.

Rates are compared with those of an independent prototype, within three standard errors
of the difference.
"""

import numpy as np
import pytest
from scipy import signal, stats

import sm_spatial as sms
from sm_spatial.cointegration.core import bootstrap, longrun, westerlund
from sm_spatial.cointegration.core.series import mean_and_cov
from sm_spatial.tools.parallel import Work
from tests.cointegration.helpers import KEYS, pmg
from tests.simulations.test_cointegration import agrees, as_series, generator
from tests.support import quiet

DESIGNS = ("independent", "shocks", "spatial", "omitted")
SIZES = ((10, 30), (30, 50))
# By interval and design, the prototype's coverage at each of the sizes.
COVERAGE = {
    "FM-OLS": [(0.93, 0.94), (0.79, 0.69), (0.76, 0.81), (0.39, 0.05)],
    "FM-OLS, dependent": [(0.97, 0.96), (0.97, 0.95), (0.95, 0.94), (0.52, 0.08)],
    "CCE": [(0.94, 0.95), (0.95, 0.94), (0.82, 0.81), (0.94, 0.95)],
    "CCE, dependent": [(0.96, 0.96), (0.96, 0.95), (0.92, 0.93), (0.95, 0.95)],
    "PMG": [(0.69, 0.84), (0.62, 0.59), (0.56, 0.59), (0.20, 0.08)],
    "PMG, bootstrap": [(0.87, 0.91), (0.92, 0.94), (0.87, 0.93), (0.39, 0.17)],
    "cce_lags=1": [(0.64, 0.77), (0.63, 0.74), (0.50, 0.59), (0.62, 0.77)],
    "cce_lags=1, bootstrap": [(0.87, 0.89), (0.87, 0.92), (0.84, 0.86), (0.88, 0.91)],
}


def simulate(rng, *size, **options):
    return sms.datasets.simulate_cointegration(
        *size, persistence=(0.6, 0.8), rng=rng, **options
    )


def draw(design, n, periods, rng):
    frame = simulate(rng, n, periods, **({} if design == "shocks" else {"loadings": 0}))
    y, x = frame[["y", "x1"]].to_numpy().T.reshape(2, n, periods)
    if design == "spatial":
        ring = (np.roll(np.eye(n), 1, 0) + np.roll(np.eye(n), -1, 0)) / 2
        y, x = np.linalg.solve(np.eye(n) - 0.7 * ring, [y, x])
    if design == "omitted":
        in_x, in_error = (
            rng.uniform(0, 2, (2, n, 1)) * rng.normal(size=periods).cumsum()
        )
        y, x = y + in_x + in_error, x + in_x
    return frame.assign(y=y.ravel(), x1=x.ravel())


def group_means(frame):
    """Each interval's centre and half width, by the model's numerics."""
    data = as_series(frame)
    averages = data.values.reshape(len(data), -1, 2).mean(axis=0)
    fmols = longrun.by_unit(
        longrun.fmols, data, longrun.default_bandwidth(data.lengths)
    )[0]
    found, t = {}, stats.t.ppf(0.975, len(data) - 1)
    for name, slopes, added in (
        ("FM-OLS", fmols[:, 1:], None),
        ("CCE", longrun.cce(data, averages).params, averages),
    ):
        (mean,), ((variance,),) = mean_and_cov(slopes)
        found[name] = mean, (t if name == "CCE" else 1.959964) * variance**0.5
        found[f"{name}, dependent"] = (
            mean,
            t * (variance + longrun.between_units(data, added)[1]) ** 0.5,
        )
    return found


def pooled(frame, rng):
    found = {}
    for name, lags in (("PMG", None), ("cce_lags=1", 1)):
        with quiet():
            res = pmg(frame, "y ~ x1", cce_lags=lags).fit()
            low, high = res.bootstrap_conf_int(reps=39, rng=rng).loc["x1"]
        found[name] = res.params["x1"], 1.959964 * res.bse["x1"]
        found[f"{name}, bootstrap"] = (low + high) / 2, (high - low) / 2
    return found


def test_the_shortcut_is_the_model():
    frame = draw("spatial", 10, 30, generator())
    with quiet():
        res = sms.BootstrapPanelCointegration.from_formula("y ~ x1", frame, **KEYS).fit(
            19
        )
    for name, (mean, half) in group_means(frame).items():
        estimates = res.long_run(
            "cce" if "CCE" in name else "fmols",
            "dependent" if "," in name else "spread",
        )
        assert list(estimates.conf_int().loc["x1"]) == pytest.approx(
            [mean - half, mean + half]
        )


def compare(label, runs, prototype, their_count):
    """Print the rates, and return those that disagree."""
    ours = {name: np.mean([run[name] for run in runs]) for name in runs[0]}
    print(f"\n{label}:", *(f"{k} {v:.3f};" for k, v in ours.items()), end="")
    return {
        name: (ours[name], theirs)
        for name, theirs in prototype.items()
        if name in ours and not agrees(ours[name], len(runs), theirs, their_count)
    }


@pytest.mark.parametrize("size", [0, 1])
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("kind", ["means", "pooled"])
def test_coverage(kind, design, size):
    count, theirs = {
        "means": [(2000, 2000), (1000, 1000)],
        "pooled": [(300, 500), (150, 200)],
    }[kind][size]
    rng, runs = generator(kind, design, size), []
    for _ in range(count):
        frame = draw(design, *SIZES[size], rng)
        found = group_means(frame) if kind == "means" else pooled(frame, rng)
        runs.append(
            {name: abs(mean - 1) < half for name, (mean, half) in found.items()}
        )
    prototype = {
        name: cells[DESIGNS.index(design)][size] for name, cells in COVERAGE.items()
    }
    assert not compare(f"{design}, {SIZES[size]}", runs, prototype, theirs)


def rejects(data, max_lag, autolag, rng):
    problem = bootstrap.Problem.build(data, max_lag, autolag, max_lag)
    length = bootstrap.default_block_length("cbb", data.n_periods)
    draws = bootstrap.draw_statistics(problem, 19, "cbb", length, False, Work(rng))
    return bootstrap.tabulate(problem.observed()[0][0], draws[:, 0])[0, 1] <= 0.05


def by_lags(frame, rng):
    data, rules = (
        as_series(frame),
        {"default": (3, "t-stat"), "2 lags": (2, None), "4 lags": (4, None)},
    )
    return {name: rejects(data, *rule, rng) for name, rule in rules.items()}


@pytest.mark.parametrize(
    ("design", "ma", "ar", "sizes"),
    [
        ("independent shocks", [1], [1], ()),
        ("AR(0.6, -0.4)", [1], [1, -0.6, 0.4], (0.19, 0.08, 0.04)),
        ("MA -0.5", [1, -0.5], [1], (0.65, 0.13, 0.06)),
        ("MA -0.7", [1, -0.7], [1], (0.98, 0.58, 0.17)),
    ],
)
def test_fixed_lags(design, ma, ar, sizes):
    for kind in ("size", "power"):
        rng, runs = generator(design, kind), []
        for _ in range(1000):
            frame = simulate(rng, loadings=0)
            roots = rng.uniform(0.6, 0.8, 10) if kind == "power" else np.ones(10)
            shocks = signal.lfilter(ma, ar, rng.normal(size=(10, 80)))
            errors = [
                signal.lfilter([1], [1, -r], e)[50:]
                for r, e in zip(roots, shocks, strict=True)
            ]
            runs.append(by_lags(frame.assign(y=frame.x1 + np.ravel(errors)), rng))
        prototype = dict(zip(runs[0], sizes * (kind == "size"), strict=False))
        assert not compare(f"{design}, {kind}", runs, prototype, 500)


def test_a_trending_regressor_and_its_square_reject_too_often():
    rng, runs = generator("Kuznets"), []
    for _ in range(1000):
        frame = simulate(rng, 21, 21, cointegrated=0, loadings=0, drift=(0.5, 1.5))
        runs.append(by_lags(frame.assign(x2=frame.x1**2), rng))
    compare("a regressor and its square", runs, {}, 0)
    assert max(np.mean([list(run.values()) for run in runs], axis=0)) > 0.08


HARDER = {
    "independent": ({"loadings": 0}, (0.044, 0.80), 0.059),
    "shocks": ({}, (0.078, 0.37), 0.048),
    "correlation 0.8": ({"loadings": 0, "correlation": 0.8}, (0.058, 0.97), None),
    "MA -0.5": ({"loadings": 0, "error_ma": -0.5}, (0.50,), 0.37),
    "levels": ({"factors": "levels"}, (0.50,), None),
}


@pytest.mark.parametrize("design", HARDER)
def test_westerlund(design):
    options, rates, _ = HARDER[design]
    for share, rate in enumerate(rates):
        rng, runs = generator("Westerlund", design, share), []
        for _ in range(500):
            data = as_series(simulate(rng, cointegrated=share, **options))
            below = westerlund.run_test(
                data,
                westerlund.Orders(1, 0, 2),
                19,
                Work(rng),
            )[1]
            runs.append(dict(zip(westerlund.NAMES, below == 0, strict=True)))
        label = f"Westerlund, {design}, {'power' if share else 'size'}"
        assert not compare(label, runs, {"Gt": rate}, 150 if share else 500)


@pytest.mark.parametrize("design", [name for name in HARDER if HARDER[name][2]])
def test_cips(design):
    options, _, rate = HARDER[design]
    rng, runs = generator("CIPS", design), []
    for _ in range(500):
        frame = simulate(rng, cointegrated=0, **options).eval("error = y - x1")
        table = sms.diagnostics.cips(frame, "error", **KEYS, reps=19, rng=rng)
        runs.append({"size": table.pvalue["error"] <= 0.05})
    assert not compare(f"CIPS, {design}", runs, {"size": rate}, 500)
