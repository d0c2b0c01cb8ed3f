"""
State unemployment: a national cycle, or spillover?
===================================================

Unemployment rises and falls in all US states together. A spatial model that
knows nothing of that cycle reports it as dependence between neighbours. Period
effects separate the two.
"""

# %%
# With and without period effects
# -------------------------------
# The first fit warns of a common cycle, and its summary repeats the warning.

import warnings

import numpy as np

import sm_spatial as sms

states = sms.datasets.load_us_states()
w = sms.datasets.load_us_states_weights().normalize("row")
keys = dict(entity="state", time="year")
CT = sms.CTStateSpace.from_formula

with warnings.catch_warnings():
    warnings.simplefilter("ignore", sms.SpecificationWarning)
    plain = CT("unemp ~ 1", states, w, **keys).fit()
print(plain.summary())

# %%
# With period effects, rho is much smaller.

model = CT("unemp ~ 1", states, w, **keys, time_effects=True)
res = model.fit()
print(res.summary())

# %%
# Intervals
# ---------
# Profile intervals follow the shape of the likelihood. Robust errors allow for
# states whose shocks are larger than others'.

print(res.profile_conf_int().round(3))
print(model.fit(cov_type="robust").bse.round(3))
print(res.half_lives().round(1))

# %%
# The national cycle, and Michigan's deviation from it
# ----------------------------------------------------

ax = res.time_effects["unemp"].plot(marker="o", ylabel="Period effect, % unemployed")
ax.locator_params(axis="x", integer=True)
figure = res.plot_smoothed("MI", until=1992)

# %%
# Two variables, on uneven waves
# ------------------------------
# The intervals are one and two years. The drift says how unemployment and job
# growth act on each other, at any horizon.

states["job_growth"] = 100 * np.log(states.emp).groupby(states.state).diff()
waves = states[states.year.isin([1979, 1980, 1982, 1983, 1984, 1986])]
both = CT("unemp + job_growth ~ 1", waves, w, **keys, time_effects=True).fit()
print(both.profile_conf_int().round(3))
figure = both.plot_autoregression()
figure = both.plot_cross_lagged()
