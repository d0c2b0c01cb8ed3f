"""
Output and capital in the long run
==================================

Do a state's output and its private capital move together? The 48 US states share a
business cycle and a trend in productivity, so every step here allows for dependent
units. With 17 years the tests have little power, and this is an illustration.
"""

import numpy as np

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
# Lags that are chosen from the data reject too often, so they are fixed here: at
# two, which is all that 17 years can spare.

test = sms.BootstrapPanelCointegration.from_formula(
    formula, data, max_lag=2, autolag=None, **keys
).fit(rng=0)
print(test.tests.round(3))
print(test.westerlund(rng=0).round(3))
figure = test.plot_distribution()

# %%
# The verdict depends on the test and on the lags, so the evidence is weak.

print(test.lag_sensitivity().round(3))

# %%
# The long-run elasticity
# -----------------------
# The estimates presume the relation, so read them with the tests in mind. Allowing
# for dependence widens the interval of FM-OLS, and CCE also allows for an omitted
# common trend.

for method, cov_type in (
    ("fmols", "spread"),
    ("fmols", "dependent"),
    ("cce", "dependent"),
):
    row = test.long_run(method, cov_type).summary_frame().loc["capital"]
    print(
        f"{method}, {cov_type}: {row.estimate:.2f} ({row.lower:.2f}, {row.upper:.2f})"
    )
figure = test.plot_fit(["CA", "OH", "TX"])

# %%
# One elasticity for all states
# -----------------------------
# The plain interval of the pooled mean group estimator is far too narrow. A
# warning names the states that do not return to the shared relation.

pooled = sms.PooledMeanGroup.from_formula(formula, data, cce_lags=1, **keys).fit()
print(pooled.fit_statistics.round(2).to_string())
print("plain", pooled.conf_int().loc["capital"].round(2).tolist())
print(
    "bootstrap",
    pooled.bootstrap_conf_int(reps=399, rng=0).loc["capital"].round(2).tolist(),
)
