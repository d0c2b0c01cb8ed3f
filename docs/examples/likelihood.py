"""
From the LM tests to static, dynamic and GMM columns
====================================================

The usual table of a spatial panel paper, for Munnell's production function of the
US states: does a state's output depend on its neighbours'?
"""

import numpy as np  # noqa: F401
from statsmodels.iolib.summary2 import summary_col

import sm_spatial as sms

states = sms.datasets.load_us_states(divisions=True)
w = sms.datasets.load_us_states_weights().normalize("row")
formula = "np.log(gsp) ~ np.log(pc) + np.log(emp)"
options = dict(entity="state", time="year", time_effects=True)

# %%
# The LM tests
# ------------
# The published statistics take the errors to be iid. A state's errors persist for
# years, which inflates them; the clustered ones allow for that.

for cov_type in ("unadjusted", "clustered"):
    tests = sms.diagnostics.lm_tests(
        formula, states, w, entity_effects=True, cov_type=cov_type, **options
    )
    print(cov_type, tests.round(3), sep="\n")

# %%
# Three fits
# ----------
# The static model has a spatial lag alone. The dynamic one adds last year's output,
# at home and next door. GMM fits the same model, and lets the inputs respond to past
# shocks.

ML, GMM = sms.SpatialPanelML.from_formula, sms.DynamicSpatialGMM.from_formula
fits = {
    "Static": ML(formula, states, w, lags=0, **options).fit(),
    "Dynamic": ML(formula, states, w, **options).fit(),
    "GMM": GMM(formula, states, w, moments="quadratic", errors="iid", **options).fit(),
}

# %%
# The table
# ---------
# Report the failed checks with the estimates. A static fit has none to fail, since its
# standard errors allow any serial correlation.


def effect(kind):
    def cell(fit):
        row = fit.effects("short").loc["np.log(emp)", kind]
        return f"{row.estimate:.3f} ({row.std_err:.3f})"

    return cell


foot = {f"Employment, {kind}": effect(kind) for kind in ("direct", "indirect", "total")}
foot["Failed checks"] = lambda fit: str((~fit.checks().passed).sum())
foot["No. observations"] = lambda fit: str(fit.nobs)
table = summary_col(
    list(fits.values()),
    model_names=list(fits),
    stars=True,
    include_r2=False,
    regressor_order=list(fits["Dynamic"].params.index),
    drop_omitted=True,
    info_dict=foot,
)
print(table)
figure = fits["Static"].plot_effects()
