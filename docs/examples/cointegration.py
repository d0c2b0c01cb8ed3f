"""
Output and capital in the long run
==================================

Do a state's output and its private capital move together? The 48 US states share a
business cycle and a trend in productivity, so every step here allows for dependent
units. With 17 years the tests have little power, and this is an illustration.
"""

import numpy as np
from statsmodels.iolib.summary2 import summary_col

import sm_spatial as sms

data = sms.datasets.load_us_states()
data = data.assign(output=np.log(data.gsp), capital=np.log(data.pc))
formula, keys = "output ~ capital", {"entity": "state", "time": "year"}

# %%
# Unit roots
# ----------
# The tests below presume them. CIPS tests the panel, and the table each state.

print(sms.diagnostics.cips(data, formula, trend="ct", rng=0, **keys).round(3))
by_state = sms.diagnostics.unit_root_table(data, formula, max_lag=1, **keys)
print(by_state["verdict"].groupby("variable").value_counts())

# %%
# Two tests of no cointegration
# -----------------------------
# The default test chooses each state's lags, and two other tests check a rejection.

test = sms.BootstrapPanelCointegration.from_formula(formula, data, **keys).fit(rng=0)
print(test.tests.round(3))
print(test.checks()[["statistic", "pvalue", "passed"]].round(3))
figure = test.plot_distribution()

# %%
# The verdict depends on the test and on the lags, so the evidence is weak.

print(test.westerlund(rng=0).round(3))
print(test.lag_sensitivity().round(3))

# %%
# Each state's own elasticity
# ---------------------------
# The estimates presume the relation, so read them with the tests in mind. CCE adds
# each year's averages, which stand in for the common trend. Pesaran's CD statistic
# of the residuals shows how much dependence they remove.

for method in ("fmols", "cce"):
    means = test.long_run(method, "dependent")
    low, high = means.conf_int().loc["capital"]
    cd = sms.diagnostics.pesaran_cd(means).stat
    print(f"{method}: {low:.2f} to {high:.2f}; CD = {cd:.1f}")
figure = test.plot_fit(["CA", "OH", "TX"])

# %%
# One elasticity for all states
# -----------------------------
# Those regressions in levels lean to the short run if output adjusts slowly, so fit
# the adjustment too. The plain interval is far too narrow: report the bootstrap's. A
# warning names the states that do not return to the shared relation.

pooled = sms.PooledMeanGroup.from_formula(formula, data, cce_lags=1, **keys).fit()
print(pooled.fit_statistics.round(2).to_string())
print("plain", pooled.conf_int().loc["capital"].round(2).tolist())
limits = pooled.bootstrap_conf_int(reps=199, rng=0)
print("bootstrap", limits.loc["capital"].round(2).tolist())

# %%
# Three estimators in one table
# -----------------------------
# The mean group estimator pools nothing, and dynamic fixed effects pool everything.
# The averages leave no dependence that CD can find. But all three elasticities are
# negative, and none differs from zero if the pooled one is judged by its bootstrap.
# Seventeen years are too few for the long run.

table = summary_col(
    [pooled, pooled.mean_group, pooled.fixed_effects],
    float_format="%.3f",
    model_names=["pooled", "mean group", "fixed effects"],
    regressor_order=["capital", "ec", "D.capital"],
    drop_omitted=True,
    info_dict={
        "CD": lambda fit: f"{sms.diagnostics.pesaran_cd(fit).stat:.2f}",
        "CD p-value": lambda fit: f"{sms.diagnostics.pesaran_cd(fit).pval:.3f}",
    },
)
print(table)
