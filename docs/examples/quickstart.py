"""
Quickstart: output and unemployment in the US states
====================================================

Does growth in one state lower unemployment in the next? This is Okun's law as
a dynamic spatial panel of 48 states, 1970 to 1986. Each census division has its
own effect in each year, so that a regional recession does not pass for spillover.
"""

import numpy as np  # noqa: F401

import sm_spatial as sms

states = sms.datasets.load_us_states(divisions=True)
weights = sms.datasets.load_us_states_weights().normalize("row")

results = sms.SpatialPanelML.from_formula(
    "unemp ~ D(100 * np.log(gsp))",
    states,
    weights,
    entity="state",
    time="year",
    time_effects="division",
).fit()
print(results.summary())

# %%
# The summary ends with the checks. ``checks()`` gives their figures: which of the
# method's assumptions held, which failed, and which the data cannot test.

print(results.checks()[["assumption", "pvalue", "passed"]].round(3).to_string())
