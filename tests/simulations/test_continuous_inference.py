"""Coverage of the continuous-time model's intervals, and its check for a common cycle."""

import os
import warnings

import numpy as np
import pandas as pd

import sm_spatial as sms
from tests.continuous.cases import borders, model_of
from tests.continuous.designs import cycles
from tests.support import quiet

SAMPLES, WAVES = 300, 17
# A profile takes seconds, so by default only this share of 200 panels is drawn.
SHARE = float(os.environ.get("SM_SPATIAL_STUDY_SHARE", 0.25))


def unemployment(weights, rho, cycle, seed, uneven=False):
    """A panel like the US states', in which the cycle's yearly shock has the SD ``cycle``."""
    rng, size = np.random.default_rng(seed), weights.n
    if uneven:
        scale = np.exp(np.random.default_rng(0).normal(0, 0.4, (size, 1)))
        shocks = scale * rng.standard_t(6, (size, WAVES))
    else:
        shocks = rng.standard_normal((size, WAVES))
    shocks[:, 1:] *= 0.78
    y = np.linalg.solve(np.eye(size) - rho * weights.sparse.toarray(), shocks)
    y += cycle * rng.standard_normal(WAVES)
    for t in range(1, WAVES):
        y[:, t] += np.exp(-0.12) * y[:, t - 1]
    keys = {"unit": weights.ids.repeat(WAVES), "time": np.tile(range(WAVES), size)}
    return pd.DataFrame(keys | {"y": 6 + y.ravel()})


def covers(res, name, truth):
    low, high = res.conf_int().loc[name]
    return low < truth < high


def test_rho_under_a_common_cycle():
    weights, rows = borders(), {}
    for rho, cycle in [(0, 1), (0.47, 1), (0, 0), (0.47, 0)]:
        draws = []
        for seed in range(SAMPLES):
            data = unemployment(weights, rho, cycle, seed)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                plain = model_of(data, "y ~ 1", weights).fit()
            draw = {"warned": any("time_effects" in str(w.message) for w in caught)}
            draw |= {
                "plain": plain.params["rho"],
                "its coverage": covers(plain, "rho", rho),
            }
            if cycle:
                with quiet():
                    res = model_of(data, "y ~ 1", weights, time_effects=True).fit()
                draw |= {
                    "effects": res.params["rho"],
                    "coverage": covers(res, "rho", rho),
                }
            draws.append(draw)
        rows[cycle, rho] = pd.DataFrame(draws).mean()
    table = pd.DataFrame(rows).T.rename_axis(["cycle", "rho"])
    print(f"\n{SAMPLES} panels\n{table.round(3).to_string()}")
    assert table.loc[1, "coverage"].between(0.92, 0.98).all()
    assert (table.loc[0, "warned"] <= 0.01).all()


def test_robust_intervals_under_uneven_heavy_tailed_shocks():
    weights, draws = borders(), []
    for seed in range(SAMPLES):
        data = unemployment(weights, 0.47, 1, seed, uneven=True)
        model = model_of(data, "y ~ 1", weights, time_effects=True)
        with quiet():
            fits = {kind: model.fit(cov_type=kind) for kind in ("observed", "robust")}
        draws.append(
            {
                (name, kind): covers(res, name, truth)
                for name, truth in [("rho", 0.47), ("drift.y.y", -0.12)]
                for kind, res in fits.items()
            }
        )
    coverage = pd.DataFrame(draws).mean()
    print(f"\n{SAMPLES} panels\n{coverage.round(3).to_string()}")
    assert coverage["rho", "robust"] >= 0.9
    assert coverage["drift.y.y", "robust"] > coverage["drift.y.y", "observed"]


def test_profile_intervals_in_model_ii():
    names = [
        "drift.y2.y2",
        "diffusion.y1.y1",
        "diffusion.y2.y2",
        "random_cov.y2.y2",
        "error_var.y2",
    ]
    weights, draws = sms.datasets.simulate_continuous_panel(rng=0)[1], []
    options = {"measurement_error": ["y1", "y2"], "random_intercepts": "y2"}
    for seed in range(round(200 * SHARE)):
        data, _ = sms.datasets.simulate_continuous_panel(weights, model="II", rng=seed)
        truth = pd.Series(data.attrs["params"])[names]
        with quiet():
            res = model_of(data, weights=weights, **options).fit()
            profile, wald = (
                res.profile_conf_int(params=names),
                res.conf_int().loc[names],
            )
        absent = wald[0].isna()
        draws.append(
            pd.DataFrame(
                {
                    "profile": truth.between(profile[0], profile[1]),
                    "Wald": truth.between(wald[0], wald[1]).astype(float).mask(absent),
                    "Wald absent": absent,
                }
            )
        )
    table = pd.concat(draws).groupby(level=0).mean().loc[names]
    print(f"\n{len(draws)} panels\n{table.round(3)}")
    assert table["profile"].min() >= 0.92


def test_fast_turns_are_found_and_slow_ones_stay_slow():
    rows = {}
    for frequency, unevenness in [(4, 0.2), (8, 0.2), (1, 0.2), (1, 0.03), (4, 0.03)]:
        draws = []
        for seed in range(25):
            with quiet():
                res = cycles(frequency, unevenness, seed).fit()
            found = abs(np.linalg.eigvals(res.drift).imag.max() - frequency) < 0.5
            warned = "aliasing" in res.summary().extra_txt
            draws.append({"found": found, "missed in silence": not (found or warned)})
        rows[frequency, unevenness] = pd.DataFrame(draws).sum()
    table = pd.DataFrame(rows).T.rename_axis(["frequency", "unevenness"])
    print(f"\n25 panels\n{table}")
    assert (table.loc[1, "found"] == 25).all()
    assert (table.xs(0.2, level=1)["found"] >= 0.75 * 25).all()
