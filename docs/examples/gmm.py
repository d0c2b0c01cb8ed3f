"""Weaken the Great Lakes states' links to the rest of the country by 10%."""

from importlib import resources

import geopandas
import numpy as np
import pandas as pd

import sm_spatial as sms

states = sms.datasets.load_us_states().query("year >= 1980")
states[["emp", "gsp", "pc"]] = np.log(states[["emp", "gsp", "pc"]])
weights = sms.datasets.load_us_states_weights().normalize("row")


def fit(data, errors):
    return sms.DynamicSpatialGMM.from_formula(
        "emp ~ gsp + pc",
        data,
        weights,
        entity="state",
        time="year",
        errors=errors,
        instrument_lags=1,
        collapse=False,
    ).fit()


# Rank rival specifications by their forecasts of two years that they have not seen.
early = states.query("year <= 1984")
rmse = pd.DataFrame(
    {
        errors: fit(early, errors).forecast_rmse(states)
        for errors in ("sma", "sar", "iid")
    }
)
print(rmse, rmse.mean().rename("mean RMSE"), sep="\n")

results = fit(states, rmse.mean().idxmin())
print(results.summary())
print(sms.diagnostics.moran(results, weights))
results.plot_effects().savefig("gmm_effects.png")
results.get_forecast(5, rng=0).plot(["MI", "OH", "TX"]).savefig("gmm_forecast.png")

# The links are not normalised again, so the size of the answer depends on the units of
# employment (here the log of thousands of jobs). The spatial and space-time lags nearly
# cancel in these data, so the intervals include zero.
weaker = weights.scale_links(["IL", "IN", "MI", "OH", "WI"], 0.9)
shock = results.get_counterfactual(weaker, steps=15, rng=0)
print(shock.estimate.iloc[0].sort_values().head())
print(shock.long_run.sort_values("estimate").head())
shock.plot().savefig("gmm_paths.png")

shapes = geopandas.read_file(
    resources.files("libpysal") / "examples/us_income/us48.shp"
)
shortfall = 100 * shock.estimate.iloc[0]
figure = sms.plot_map(
    shortfall, shapes, ids="STATE_ABBR", label="Change in jobs in 1987, log points"
)
figure.savefig("gmm_shortfall.png")
