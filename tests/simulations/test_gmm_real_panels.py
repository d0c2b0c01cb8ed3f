"""Monte Carlo of quadratic moments, holes and common factors.

By default each study draws a tenth of its panels, and its limits widen by two standard
errors of that smaller sample. SM_SPATIAL_STUDY_SHARE=1 draws them all, and allows nothing.
"""

import os

import numpy as np
import pandas as pd
import pytest

from tests.gmm.cases import fit
from tests.gmm.designs import MILD, PAPER, STATES, maps
from tests.support import quiet

SHARE = float(os.environ.get("SM_SPATIAL_STUDY_SHARE", 0.1))
Z = 1.959964
PERSISTENT = PAPER.but(coefficients=(0.9, 0.54, -0.5, 0.13, 0.03))
CYCLE = STATES.but(error_rho=0.0, uneven=False, cycle=True)


def study(name, design, runs, **options):
    """Fit ``runs`` panels, print one line, and return its figures."""
    runs, (w, m) = round(SHARE * runs), maps(design.map)
    options = {"moments": "quadratic", "errors": design.errors} | options
    if options["errors"] != "iid":
        options["error_weights"] = m
    rows = []
    for seed in range(runs):
        res = fit("y ~ x1 + x2", design.draw(seed), w, **options)
        miss = abs(res.error_params["rho"] - design.error_rho) / res.error_bse["rho"]
        error = res.params.to_numpy()[:5] - design.coefficients
        tests = res.hansen.pval, res.ar_test(2).pval
        rows.append([*error, *res.bse.to_numpy()[:5], miss, *tests, res.nobs])
    error, bse, rest = np.split(np.array(rows), [5, 10], axis=1)
    cover = (np.abs(error) < Z * bse).mean(axis=0)
    found = pd.Series(
        {
            "runs": runs,
            "bias": error[:, 1].mean(),
            "rmse": (error[:, 1] ** 2).mean() ** 0.5,
            "cover": cover[1],
            "length": 2 * Z * np.median(bse[:, 1]),
            "gamma": cover[0],
            "rest": np.delete(cover, 1).min(),
            "error_rho": np.nan
            if np.isnan(rest[:, 0]).all()
            else (rest[:, 0] < Z).mean(),
            "hansen": (rest[:, 1] < 0.05).mean(),
            "ar2": np.nan if np.isnan(rest[:, 2]).all() else (rest[:, 2] < 0.05).mean(),
            "nobs": rest[:, 3].mean(),
        }
    )
    print(f"\n{name}:", *(f"{k} {round(v, 3):g}" for k, v in found.items()), flush=True)
    return found


def slack(found, sd):
    return 0 if SHARE >= 1 else 2 * sd / found.runs**0.5


def at_least(found, share):
    return share - slack(found, (share * (1 - share)) ** 0.5)


@pytest.mark.parametrize(
    ("name", "design", "length", "options"),
    [
        ("sar", MILD.but(errors="sar", error_rho=0.6), 0.159, {}),
        ("uneven", PAPER.but(uneven=True), 0.166, {}),
        ("same", PAPER.but(map="same"), 0.128, {}),
        ("persistent", PERSISTENT, 0.189, {}),
        ("states", STATES, 0.289, {}),
        ("cycle", CYCLE, 0.175, {"errors": "iid", "common_factors": True}),
    ],
)
def test_harder_designs(name, design, length, options):
    found = study(name, design, 400, **options)
    assert found.cover >= at_least(found, 0.91)
    assert abs(found.length / length - 1) < 0.1 + slack(found, 0.2)


@pytest.mark.parametrize("share", [0.02, 0.1])
def test_dropped_holes(share):
    found = study(
        f"drop {share}", PAPER.but(error_rho=0.0, holes=share), 400, errors="iid"
    )
    assert found.cover >= at_least(found, 0.91)


@pytest.mark.parametrize(
    ("name", "design", "moments", "cover"),
    [
        ("paper", PAPER.but(holes=0.02), "quadratic", 0.90),
        ("paper", PAPER.but(holes=0.1), "quadratic", 0.85),
        ("mild", MILD.but(holes=0.1), "quadratic", 0.90),
        ("mild", MILD.but(holes=0.1), "linear", 0.90),
        ("dense", PAPER.but(holes=0.02, map="dense lattice"), "quadratic", 0.88),
    ],
)
def test_filled_holes(name, design, moments, cover):
    label = f"fill {name} {design.holes} {moments}"
    found = study(label, design, 400, holes="fill", moments=moments)
    assert min(found.cover, found.rest) >= at_least(found, cover)
    if name == "paper":
        assert found.rmse < 0.06 + slack(found, 0.04)


@pytest.mark.parametrize("name", ["nearest", "trade"])
def test_quadratic_moments_beat_linear_ones(name):
    design = PAPER.but(map=name)
    linear = study(f"{name} linear", design, 200, moments="linear")
    quadratic = study(name, design, 200)
    assert quadratic.rmse < linear.rmse / 2
    assert quadratic.cover > linear.cover


@pytest.mark.parametrize("name", ["trade", "far trade"])
def test_trade_with_time_effects(name):
    found = study(f"{name}, time effects", PAPER.but(map=name), 200, time_effects=True)
    assert found.cover >= at_least(found, 0.81)


@pytest.mark.parametrize("periods", [4, 5])
def test_few_periods_give_short_intervals(periods):
    found = study(f"{periods} periods", PAPER.but(map="nearest", periods=periods), 400)
    assert found.rest < 0.93 + slack(found, 0.3)


def test_linear_moments_fail_at_the_papers_values():
    found = study("paper linear", PAPER, 200, moments="linear")
    assert found.cover < 0.5 + slack(found, 0.5)


def test_far_reaching_trade_gives_a_short_interval():
    found = study("far trade", PAPER.but(map="far trade"), 200)
    assert found.cover < 0.92 + slack(found, 0.3)


@pytest.mark.parametrize(
    ("name", "design", "options", "figure"),
    [
        ("fitted as iid", PAPER, {"errors": "iid"}, "cover"),
        (
            "slight, fitted as iid",
            PAPER.but(map="same", error_rho=-0.2),
            {"errors": "iid"},
            "cover",
        ),
        (
            "sar as sma",
            MILD.but(map="same", errors="sar", error_rho=0.6),
            {"errors": "sma"},
            "cover",
        ),
        ("serial", MILD.but(serial=0.3), {}, "rest"),
        (
            "cycle, time effects",
            CYCLE,
            {"errors": "iid", "time_effects": True},
            "cover",
        ),
    ],
)
def test_a_wrong_error_model_misleads(name, design, options, figure):
    found = study(name, design, 100, **options)
    assert found[figure] < 0.7 + slack(found, 0.45)


def test_long_run_intervals_of_a_persistent_response():
    (w, m), total, covered = maps("lattice"), 0.13 / 0.06, []
    runs = round(SHARE * 200)
    for seed in range(runs):
        res = fit(
            "y ~ x1 + x2",
            PERSISTENT.draw(seed),
            w,
            error_weights=m,
            moments="quadratic",
        )
        drawn = {"draws": 400, "rng": seed}
        with quiet():
            frames = [
                res.effects("long", **o)
                for o in ({}, drawn, drawn | {"unbounded": True})
            ]
        rows = [frame.loc["x1", "total"] for frame in frames]
        covered.append(
            [*(r.lower < total < r.upper for r in rows), np.isinf(rows[2].upper)]
        )
    delta, draws, unbounded, infinite = np.mean(covered, axis=0)
    print(
        f"\nlong run: runs {runs} delta {delta} draws {draws} unbounded {unbounded}",
        f"infinite {infinite}",
    )
    assert delta < unbounded
    assert min(draws, unbounded) >= at_least(pd.Series({"runs": runs}), 0.88)


@pytest.mark.parametrize(("name", "design"), [("paper", PAPER), ("mild", MILD)])
def test_main_designs(name, design):
    found = study(name, design, 2000)
    assert found.cover >= at_least(found, 0.93)
    assert found.rest >= at_least(found, 0.92)
    assert abs(found.bias) < 0.015 + slack(found, found.rmse)
    assert found.length < 0.16
    for rejects in (found.hansen, found.ar2):
        assert abs(rejects - 0.05) <= 0.03 + slack(found, 0.22)


def test_common_factors_with_the_default_errors_mislead():
    options = {"common_factors": True, "errors": "sma"}
    found = study("cycle, common factors, sma", CYCLE, 100, **options)
    short = study(
        "cycle, 12 periods", CYCLE.but(periods=12), 100, **options | {"errors": "iid"}
    )
    assert found.length > 1.5 * 0.177 and short.length > 0.177
