"""
State unemployment: a national cycle, or spillover?
===================================================

Unemployment rises and falls in all US states together, and some states have
more of it for decades. A model that knows neither takes the cycle for
dependence between neighbours, and can take those differences for slow adjustment.
"""

# %%
# The plain fit fails a check
# ---------------------------

import warnings

import numpy as np

import sm_spatial as sms

states = sms.datasets.load_us_states(divisions=True)
w = sms.datasets.load_us_states_weights().normalize("row")
keys = dict(entity="state", time="year")
CT = sms.CTStateSpace.from_formula

with warnings.catch_warnings():
    warnings.simplefilter("ignore", sms.SpecificationWarning)
    plain = CT("unemp ~ 1", states, w, **keys).fit()
print(plain.params[["drift.unemp.unemp", "rho"]].round(2))
print(plain.checks()[["pvalue", "passed"]])

# %%
# The recommended call
# --------------------
# Period effects take the national cycle, and a random intercept each state's
# lasting level. The input, log public capital, comes with its mean by state,
# since that level may go with it. Rho is taken from the shocks alone.

states["capital"] = np.log(states.pcap)
states["capital_mean"] = states.groupby("state").capital.transform("mean")
formula = "unemp ~ capital + capital_mean"
options = dict(**keys, random_intercepts=["unemp"])

model = CT(formula, states, w, **options, time_effects=True)
res = model.fit(method="shocks", cov_type="robust")
print(res.summary())

# %%
# What the drift and rho mean
# ---------------------------
# The drift of -0.17 is the yearly rate at which a state returns to its own
# level, so half of a shock is gone after four years. A rho of 0.46 says that a
# state's shock is its own plus 0.46 times the mean of its neighbours'.

print(res.profile_conf_int(params=["drift.unemp.unemp", "rho"]).round(2))
print(res.half_lives().round(1))
decay = res.plot_autoregression(horizon=15)

# %%
# Neighbours, or whole divisions?
# -------------------------------
# With an effect for each census division and year, rho cannot be told from
# zero. Report both fits.

model = CT(formula, states, w, **options, time_effects="division")
by_division = model.fit(method="shocks", cov_type="robust")
print(by_division.summary_frame().loc[["drift.unemp.unemp", "rho"]].round(2))

# %%
# Michigan's deviation from the national cycle
# --------------------------------------------

figure = res.plot_smoothed("MI", until=1992)

# %%
# Two variables, on uneven waves
# ------------------------------
# The intervals are one and two years. The drift says how unemployment and
# productivity act on each other, at any horizon.

states["productivity"] = 100 * np.log(states.gsp / states.emp)
waves = states[states.year % 3 != 0]
both = CT(
    "unemp + productivity ~ 1",
    waves,
    w,
    **keys,
    time_effects=True,
    random_intercepts=["unemp", "productivity"],
).fit(method="shocks", cov_type="robust")
print(both.drift.round(3))
figure = both.plot_cross_lagged(horizon=15)
