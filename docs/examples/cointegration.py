"""The long-run relation of investment to the value and the capital of firms.

Grunfeld's panel of 11 US firms, 1935-1954, ships with statsmodels. The steps are those of
Fachin (2007): pretests, the bootstrap test, FM-OLS, and pooled mean group estimates.
"""

import numpy as np
from statsmodels.datasets import grunfeld

import sm_spatial as sms

data = grunfeld.load_pandas().data
data[["invest", "value", "capital"]] = np.log(data[["invest", "value", "capital"]])
formula, keys = "invest ~ value + capital", {"entity": "firm", "time": "year"}

# The test presumes unit roots. The table only advises, so act on it here: keep the firms
# whose investment has one, and leave out their stationary regressors. With 20 years,
# only a rejection at 1% is taken as firm evidence.
pretests = sms.diagnostics.unit_root_table(data, formula, max_lag=2, alpha=0.01, **keys)
print(pretests.round(3).to_string())
integrated = (pretests["verdict"] == "unit root").unstack()
regressors = integrated[["value", "capital"]]
regressors = regressors[integrated["invest"] & regressors.any(axis=1)]
exclude = {firm: list(row.index[~row]) for firm, row in regressors.iterrows()}
data = data[data["firm"].isin(regressors.index)]

# Read the p-values with chosen lags beside those with fixed lags.
test = sms.BootstrapPanelCointegration.from_formula(
    formula, data, max_lag=2, exclude=exclude, **keys
).fit(reps=4999, rng=0)
print(test.summary())
print(test.long_run("dols", leads=0, lags=1).summary_frame())
test.plot_distribution().savefig("cointegration_distribution.png")
test.plot_fit().savefig("cointegration_fit.png")

# One elasticity to value for all firms; that to capital and the dynamics stay their own.
pooled = sms.PooledMeanGroup.from_formula(
    formula, data, pooled="value", max_lag=2, autolag="bic", exclude=exclude, **keys
).fit()
print(pooled.summary())
print(pooled.diagnostics(lags=2).round(3).to_string())
