"""
Growth with two layers of neighbours
====================================

The growth of US states, with errors that are linked by borders and by census divisions.
"""

# %%
# ``eta`` weighs the second layer against the first.
from importlib import resources

import geopandas
import numpy as np  # noqa: F401 (the formula reads it)

import sm_spatial as sms

states = sms.datasets.load_us_states()
layers = [
    sms.datasets.load_us_states_weights(),
    sms.datasets.load_us_states_divisions(),
]
model = sms.CARRandomEffects.from_formula(
    "D(100 * np.log(gsp)) ~ D(100 * np.log(emp)) + D(100 * np.log(pc)) + unemp",
    states,
    layers,
    entity="state",
    time="year",
    lags=1,
)
res = model.fit("reml")
print(res.summary())

# %%
# Profile intervals respect the parameters' ranges.
print(res.profile_conf_int())
res.plot_profile("eta")

# %%
# The last year's errors:
shapes = geopandas.read_file(
    resources.files("libpysal") / "examples/us_income/us48.shp"
)
res.plot_random_effects(shapes, 1986, ids="STATE_ABBR")

# %%
# The posterior, by the adaptive independence sampler:
posterior = model.fit_bayes(draws=200, burn=50, rng=0)
print(posterior.summary())
posterior.plot_trace()
posterior.plot_posterior()
