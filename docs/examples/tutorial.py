"""
Tutorial: from a CSV file to a table and a map
==============================================

Does job growth in one state lower unemployment in the next? This goes from two
files to a journal table and a map. It needs the ``plot`` and ``geo`` extras and
the ``maketables`` package. The model is an illustration, not a finding.

The two files
-------------
You need a table with a row for each region and year, and the regions' shapes.
Here the table is Munnell's panel of US states, and the shapes come with libpysal.
"""

import tempfile
import textwrap
from importlib import resources
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from maketables import ETable

import sm_spatial as sms

scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)
sms.datasets.load_us_states().to_csv(folder / "states.csv", index=False)
shapefile = resources.files("libpysal") / "examples/us_income/us48.shp"

# Read ids as text, or codes like "04001" lose their zero.
data = pd.read_csv(folder / "states.csv", dtype={"state": str})
shapes = geopandas.read_file(shapefile)
print(data.head(3))

# %%
# Weights, with ids
# -----------------
# Name the shapes' column of ids. Regions are then matched to the data by id, and
# the order of either file does not matter. An id without a partner is an error.

borders = sms.SpatialWeights.contiguity(shapes, ids="STATE_ABBR")
w = borders.normalize("row")
print(w)

# %%
# Islands
# -------
# A region without neighbours has a spatial lag of zero, and the summary counts it.
# This map has none, but Maine becomes one if New Hampshire is left out. To give an
# island neighbours, use nearest neighbours instead.

print(borders.subset(borders.ids.drop("NH")).islands)
centres = shapes.set_index("STATE_ABBR").representative_point()
print(sms.SpatialWeights.knn(centres, 4, ids=centres.index, lonlat=True))

# %%
# Holes
# -----
# This panel is complete, and yours may not be, so we remove two values. A hole
# also spoils the neighbours' spatial lags. The model says so, and names the ways on.

data.loc[data.eval("state in ['NV', 'VT'] and year == 1975"), "unemp"] = np.nan
data["jobs"] = 100 * np.log(data.emp).groupby(data.state).diff()
options = dict(entity="state", time="year", moments="quadratic", time_effects=True)
try:
    sms.DynamicSpatialGMM.from_formula("unemp ~ jobs", data, w, **options)
except ValueError as error:
    print(textwrap.fill(str(error), 88))

# %%
# The fit
# -------
# The model adds last year's unemployment and the neighbours' by itself.

res = sms.DynamicSpatialGMM.from_formula(
    "unemp ~ jobs", data, w, holes="fill", **options
).fit()
print(res.summary())

# %%
# Its tests
# ---------
# Hansen's test and the AR(2) test should not reject, and the largest root should be
# below 1. Had anything been in doubt, a warning would stand under the summary.

print(res.hansen, res.ar_test(2), sep="\n")
print(f"Largest root: {res.max_root:.2f}")

# %%
# Effects
# -------
# The coefficient is not the effect: a change spreads to the neighbours and builds
# up over time. One more point of job growth moves unemployment at once by:

print(res.effects("short").round(3))
figure = res.plot_effects()

# %%
# The table
# ---------
# ``fit_statistics`` holds the rows that a referee asks for.

fits = [smf.ols("unemp ~ jobs + C(state) + C(year)", data.dropna()).fit(), res]
rows = {
    name: ["", f"{res.fit_statistics[name]:.3g}"]
    for name in ("No. units", "No. instruments", "Hansen p-value", "AR(2) p-value")
}
table = ETable(fits, keep=["jobs", "unemp"], model_stats=["N"], custom_model_stats=rows)
table.save("tex", str(folder / "table.tex"), show=False)
table.save("docx", str(folder / "table.docx"), show=False)
scratch.cleanup()
table.make("gt")

# %%
# A counterfactual, on a map
# --------------------------
# Weaken the links between the Great Lakes states and the others by a tenth. Their
# neighbours then import less of their unemployment, and they less of their
# neighbours'. The weights are not normalised again.

weaker = w.scale_links(["IL", "IN", "MI", "OH", "WI"], 0.9)
change = res.counterfactual(weaker, steps=5).iloc[-1]
figure = sms.plot_map(
    change, shapes, ids="STATE_ABBR", label="Unemployment after five years, points"
)
