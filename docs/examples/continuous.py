"""Trace how unemployment and job growth in the US states act on each other."""

import numpy as np

import sm_spatial as sms

panel = sms.datasets.load_us_states()
panel["job_growth"] = 100 * np.log(panel.emp).groupby(panel.state).diff()
# Intervals of one and two years.
data = panel[panel.year.isin([1979, 1980, 1982, 1983, 1984, 1986])]
weights = sms.datasets.load_us_states_weights().normalize("row")

options = {"entity": "state", "time": "year"}
formula = "unemp + job_growth ~ 1"
res = sms.CTStateSpace.from_formula(formula, data, weights, **options).fit()
independent = sms.CTStateSpace.from_formula(formula, data, **options).fit()
print(res.summary())
print(res.compare_lr_test(independent))
print(res.half_lives())
print(res.peaks(standardized=True))
print(res.smooth([1981, 1985], units="MI"))

res.plot_autoregression().savefig("continuous_autoregression.png")
res.plot_cross_lagged().savefig("continuous_cross_lagged.png")
res.plot_mean_path().savefig("continuous_means.png")
res.plot_smoothed("MI", "unemp", until=1990).savefig("continuous_michigan.png")
