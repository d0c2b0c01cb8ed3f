"""Growth of US states, with errors linked by borders and by census divisions."""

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
print("\nProfile-likelihood intervals\n", res.profile_conf_int())
print("\nGrowth with the regressors held\n", res.forecast(3)[["CA", "NY", "TX"]])
res.plot_profile("eta").savefig("car_profile.png")

posterior = model.fit_bayes(rng=0)
print(posterior.summary())
posterior.plot_trace().savefig("car_trace.png")
posterior.plot_posterior().savefig("car_posterior.png")

shapes = geopandas.read_file(
    resources.files("libpysal") / "examples/us_income/us48.shp"
)
res.plot_random_effects(shapes, 1986, ids="STATE_ABBR").savefig("car_effects.png")
