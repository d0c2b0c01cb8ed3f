"""Employment in the US states: a dynamic spatial panel, with its spillovers."""

import numpy as np

import sm_spatial as sms

states = sms.datasets.load_us_states()
states[["emp", "gsp", "pc"]] = np.log(states[["emp", "gsp", "pc"]])
weights = sms.datasets.load_us_states_weights().normalize("row")

# Log employment on its own lag, its neighbours', output and private capital. The full
# sample, from 1970, gives an inadmissible spatial lag. These years give a stable fit,
# though with 48 states its instruments are rather weak, and a warning says so.
model = sms.DynamicSpatialGMM.from_formula(
    "emp ~ gsp + pc",
    states[states.year >= 1980],
    weights,
    entity="state",
    time="year",
    instrument_lags=1,
    collapse=False,
)
print(model.fit().summary())
