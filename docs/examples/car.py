"""
Growth with two layers of neighbours
====================================

The growth of US states, with errors that are linked by borders and by census divisions.
"""

# %%
# ``eta`` weighs the second layer against the first.
from importlib import resources

import geopandas
import numpy as np

import sm_spatial as sms

states = sms.datasets.load_us_states()
growth = 100 * np.log(states[["gsp", "emp", "pc"]]).groupby(states["state"]).diff()
data = states.assign(**growth).query("year > 1970")
layers = [
    sms.datasets.load_us_states_weights(),
    sms.datasets.load_us_states_divisions(),
]
model = sms.CARRandomEffects.from_formula(
    "gsp ~ emp + pc + unemp", data, layers, entity="state", time="year", lags=1
)
res = model.fit("reml")
print(res.summary())

# %%
# Profile intervals respect the parameters' ranges.
print(res.profile_conf_int())
res.plot_profile("eta")

# %%
# Growth with the regressors held at their last values, and the last year's errors:
print(res.forecast(3)[["CA", "NY", "TX"]])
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
