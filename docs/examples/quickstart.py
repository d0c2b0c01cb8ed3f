"""
Quickstart: jobs and unemployment in the US states
==================================================

Does local job growth lower unemployment, at home and next door? A dynamic
spatial panel of 48 states over all years, 1970 to 1986.

This is an illustration, not a finding. The specification was picked from many
for passing its tests, and it takes job growth to be predetermined.
"""

import numpy as np

import sm_spatial as sms

states = sms.datasets.load_us_states()
log_jobs = 100 * np.log(states["emp"])
states["jobs"] = log_jobs.groupby(states["state"]).diff()
weights = sms.datasets.load_us_states_weights().normalize("row")

results = sms.DynamicSpatialGMM.from_formula(
    "unemp ~ jobs",
    states,
    weights,
    entity="state",
    time="year",
    time_effects=True,
    moments="quadratic",
).fit()
print(results.summary())

# %%
# The summary's intervals are symmetric, which a long-run effect's is not. Draws
# show how little the data limit its size.

effects = results.effects("long", draws=2000, unbounded=True, rng=0)
print("Long-run effects, by simulation")
print(effects.round(2))
print("An illustration: the specification was picked from many.")
