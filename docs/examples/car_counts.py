"""
Mapping sudden infant deaths
============================

North Carolina's 100 counties had 667 sudden infant deaths in 1974-1978. Most counties had
so few that their raw rates are noise. BYM2 effects borrow strength from the neighbours.
"""

# %%
# The exposure is the number of deaths expected at the state's rate, so a risk of 1 is
# average.
from importlib import resources

import geopandas
import matplotlib.pyplot as plt
import statsmodels.api as sm

import sm_spatial as sms

sids = sms.datasets.load_sids().set_index("id")
model = sms.CARRandomEffects.from_formula(
    "deaths ~ 1",
    sids,
    sms.datasets.load_sids_weights(),
    family=sm.families.Poisson(),
    exposure="expected",
    car_type="bym2",
)
res = model.fit("reml")
print(res.summary())

# %%
# ``phi`` is the spatial share of the effects' variance. The data hardly determine it, and
# the posterior carries that doubt into the risks.
posterior = model.fit_bayes(rng=0)
print(posterior.summary())
posterior.plot_posterior()

# %%
# The counties that are most surely above the average:
risks = posterior.risk().join(res.risk().add_suffix("_reml"))
print(risks.nlargest(5, "exceedance").round(2).to_string())

# %%
# The counties that the others predict worst. A ``pit`` near 0 or 1 marks an outlier.
print(posterior.loo().nsmallest(3, "log_density").round(3))

# %%
# Both methods draw nearly the same maps.

# sphinx_gallery_thumbnail_number = 2
shapes = geopandas.read_file(resources.files("libpysal") / "examples/sids2/sids2.shp")
figure, axes = plt.subplots(2, 2, figsize=(11, 4.5), layout="constrained")
for (left, right), name, fit in zip(
    axes, ["REML", "Posterior"], [res, posterior], strict=True
):
    fit.plot_risk(shapes, ids="FIPSNO", cmap="YlOrRd", vmin=0.5, vmax=2.5, ax=left)
    fit.plot_risk(shapes, "exceedance", ids="FIPSNO", ax=right)
    left.set_title(f"{name}: relative risk")
    right.set_title(f"{name}: probability of a risk above 1")
