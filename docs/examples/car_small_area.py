"""
Small-area estimates beside the direct ones
===========================================

A survey gives each region an estimate and a standard error, and in small regions the estimate
is mostly noise. ``variance=`` smooths each one according to its own precision. Here the direct
estimates are the log ratios of observed to expected infant deaths in North Carolina's counties.
"""

# %%
# ``variance`` takes the square of the standard error.
from importlib import resources

import geopandas
import matplotlib.pyplot as plt
import numpy as np

import sm_spatial as sms

counties = sms.datasets.load_sids().set_index("id")
counties["direct"] = np.log((counties["deaths"] + 0.5) / counties["expected"])
counties["std_err"] = (counties["deaths"] + 0.5) ** -0.5
res = sms.CARRandomEffects.from_formula(
    "direct ~ nonwhite",
    counties,
    sms.datasets.load_sids_weights(),
    variance=counties["std_err"] ** 2,
    car_type="bym2",
).fit_bayes(rng=0)
print(res.summary())

# %%
# The maps share one scale. Below them are the 95% intervals, from the most precise direct
# estimate to the least: the noisier it is, the more the model narrows and moves it.
areas = counties.join(res.risk(threshold=0)).sort_values("std_err")
shapes = geopandas.read_file(resources.files("libpysal") / "examples/sids2/sids2.shp")
figure, axes = plt.subplot_mosaic(
    "AB;CC", figsize=(11, 6), layout="constrained", height_ratios=[2, 3]
)
scale = {"ids": "FIPSNO", "cmap": "RdBu_r", "vmin": -1.6, "vmax": 1.6}
sms.plot_map(areas["direct"], shapes, label="log ratio", ax=axes["A"], **scale)
sms.plot_map(areas["estimate"], shapes, label="log ratio", ax=axes["B"], **scale)
axes["A"].set_title("Direct estimates")
axes["B"].set_title("Small-area estimates")

places, half = np.arange(len(areas)), 1.96 * areas["std_err"]
reach = [areas["estimate"] - areas["lower"], areas["upper"] - areas["estimate"]]
style = {"markersize": 3, "linewidth": 1}
axes["C"].errorbar(
    places - 0.2, areas["direct"], half, fmt="o", color="0.6", label="direct", **style
)
axes["C"].errorbar(
    places + 0.2, areas["estimate"], reach, fmt="s", label="small-area", **style
)
axes["C"].set(xlabel="counties, by the direct standard error", ylabel="log ratio")
axes["C"].legend(frameon=False, loc="lower left")

# %%
# The intervals' width, as a share of the direct ones':
print(((areas["upper"] - areas["lower"]) / (2 * half)).describe().round(2))
