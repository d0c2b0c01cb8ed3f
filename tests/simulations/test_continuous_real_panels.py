"""The recommended continuous-time call, in designs that are fitted to real panels."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.continuous import real
from tests.continuous.cases import model_of
from tests.continuous.designs import Design, without_links
from tests.support import quiet

PANELS, PANELS_FOR_RHO = 40, 100
CRITICAL = stats.norm.isf(0.025)


def last(data, waves):
    return data[data.time > data.time.max() - waves]


def us(waves, variables=("unemp", "prod"), islands=0, **options):
    data, weights = real.us_states()
    data["capital"] = 100 * np.log(data.pc / data.emp)
    data["public"] = 100 * np.log(data.pcap / data.emp)
    weights = without_links(weights, islands) if islands else weights
    return Design(last(data, waves), weights, list(variables), **options)


def europe(waves, variables=("urate", "prod"), **options):
    data, weights = real.europe()
    return Design(last(data, waves), weights, list(variables), **options)


def italy(name, waves, **options):
    data, weights = real.italy(f"italy_{name}")
    return Design(last(data, waves), weights, ["y"], **options)


def covers(res, truth):
    limits = res.conf_int().loc[list(truth)]
    return pd.Series(truth).between(limits[0], limits[1]).mean()


def profile_covers(design, data, res):
    """Whether the likelihood ratio at the truth is within the profile's widened limit."""
    covered = []
    for name, value in design.truth.items():
        fixed = {"rho": res.params["rho"], name: value}
        model = design.model(data, fixed=fixed)
        limit = (CRITICAL * res._fit.widening[res.params.index.get_loc(name)]) ** 2
        # As in the profile, a rejection is confirmed from the default starts.
        starts = res.params.drop(list(fixed)), None
        covered.append(any(2 * (res.llf - model.fit(s).llf) < limit for s in starts))
    return np.mean(covered)


def study(design, panels, with_drift=True):
    draws = []
    for seed in range(panels):
        data = design.draw(seed)
        with quiet():
            res = design.model(data).fit(method="shocks", cov_type="robust")
            draw = {
                "rho's bias": res.params["rho"] - design.rho,
                "rho": covers(res, {"rho": design.rho}),
                "Wald drift": covers(res, design.truth),
            }
            if with_drift:
                plain = design.model(data, lasting=False).fit(cov_type="robust")
                draw["profile drift"] = profile_covers(design, data, res)
                draw["plain rho"] = covers(plain, {"rho": design.rho})
                draw["plain drift"] = covers(plain, design.truth)
        draws.append(draw)
    return pd.concat([pd.Series({"true rho": design.rho}), pd.DataFrame(draws).mean()])


def table_of(designs, panels, **options):
    table = pd.DataFrame({k: study(d, panels, **options) for k, d in designs.items()}).T
    table.loc["all"] = table.mean()
    print(f"\n{panels} panels a row\n{table.round(3).to_string()}")
    return table


def test_the_recommended_call_covers_the_drift_and_rho():
    designs = {
        "US states, 48 x 17, an input": us(17, inputs=["public"]),
        "US states, 48 x 6": us(6),
        "Italian unemployment, 103 x 8": italy("unemployment", 8),
        "Italian insurance, 103 x 5": italy("insurance", 5),
        "Europe, 194 x 6": europe(6),
        "Europe, 194 x 15, countries": europe(15, effects="group"),
        "Europe, 194 x 8, countries": europe(8, effects="group", rho=0.5),
    }
    table = table_of(designs, PANELS)
    assert table.loc["all", ["profile drift", "rho"]].min() >= 0.90


def test_rho_with_groups():
    one = {"variables": ["urate"], "effects": "group"}
    designs = {
        "Europe, 15 waves": europe(15, rho=0.15, **one),
        "Europe, 8 waves": europe(8, rho=0.5, **one),
        "Europe, 8 waves, 5% holes": europe(8, rho=0.3, holes=0.05, **one),
        "US divisions, 17 waves": us(17, ["unemp"], effects="group", rho=0.3),
    }
    table = table_of(designs, PANELS_FOR_RHO, with_drift=False)
    assert (table["rho's bias"].abs() < 0.02).all()
    assert (table["rho"] >= 0.92).all()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("no period effects", {"variables": ["unemp"], "effects": False}),
        ("six islands", {"variables": ["unemp"], "islands": 6}),
        ("10% holes", {"variables": ["unemp"], "holes": 0.1}),
        ("three states", {"variables": ["unemp", "prod", "capital"]}),
    ],
)
def test_rho_in_other_models(name, options):
    design = us(10, rho=0.4, **options)
    panels = PANELS_FOR_RHO if len(design.variables) == 1 else PANELS
    table = table_of({name: design}, panels, with_drift=False)
    assert abs(table.loc[name, "rho's bias"]) < 0.03
    assert table.loc[name, "rho"] >= 0.90


def test_the_limits_that_the_manual_states():
    """Each row breaks one assumption, in the design of the US states' unemployment."""
    design, slow = us(17, ["unemp"], rho=0), us(8, ["unemp"], rho=0)
    slow.level, slow.level_sd, slow.transition = 0, 0, np.exp([[-0.03]])
    wide = design.data.pivot(index="unit", columns="time", values="unemp")
    cycle = wide.mean() - wide.mean(axis=None)
    loadings = np.polyfit(cycle.diff()[1:], wide.T.diff()[1:], 1)[0]
    own_cycles = np.outer(loadings - 1, cycle).ravel()

    def fit(data, formula="unemp ~ 1"):
        options = {"time_effects": True, "random_intercepts": "unemp"}
        model = model_of(data, formula, design.weights, **options)
        return model.fit(method="shocks", cov_type="robust")

    draws = []
    for seed in range(60):
        data, rng = design.draw(seed), np.random.default_rng([seed, 1])
        noise = rng.normal(size=len(data))
        # An input without an effect, whose level goes with the unit's own.
        data["x"] = np.repeat(design.first / design.first.std(), 17) + noise
        data["x_mean"] = data.groupby("unit").x.transform("mean")
        noisy = data.assign(unemp=data.unemp + design.root[0, 0] / 2 * noise)
        no_effect = {"input.unemp.x": 0}
        with quiet():
            cases = {
                "none: drift": (fit(data), design.truth),
                "own cycles: rho": (
                    fit(data.assign(unemp=data.unemp + own_cycles)),
                    {"rho": 0},
                ),
                "noise: drift": (fit(noisy), design.truth),
                "needless intercepts": (
                    fit(slow.draw(seed)),
                    {"drift.unemp.unemp": -0.03},
                ),
                "input alone": (fit(data, "unemp ~ x"), no_effect),
                "input and its mean": (fit(data, "unemp ~ x + x_mean"), no_effect),
            }
        for name, (res, truth) in cases.items():
            ((term, value),) = truth.items()
            draws.append((name, value, res.params[term], covers(res, truth)))
    table = pd.DataFrame(draws, columns=["case", "true", "mean", "coverage"])
    table = table.groupby("case", sort=False).mean()
    print(f"\n60 panels\n{table.round(3)}")
    assert table.loc[["none: drift", "input and its mean"], "coverage"].min() >= 0.85
