"""
Tutorial: from a download to a table and a map
==============================================

Does output in one region raise employment in the next? This follows a paper from
untidy files to its table. It needs the ``plot`` and ``geo`` extras, and the
``maketables`` package.

The files
---------
Eurostat's tables may not be bundled, so the first block spoils Munnell's panel of US
states until it looks like one: a column a year, flags after the figures, ":" for no
data, and a row for the nation. With your own files, start at the second block.
"""

# sphinx_gallery_thumbnail_number = -1
import io
import tempfile
import textwrap
from importlib import resources

import geopandas
import numpy as np  # noqa: F401
import pandas as pd
from maketables import ETable

import sm_spatial as sms

states = sms.datasets.load_us_states(divisions=True)
table = (
    states.set_index(["state", "year"])[["emp", "gsp"]]
    .unstack()
    .stack(0, future_stack=True)
)
table = table.rename_axis(["geo", "series"]).round(1).astype(str)
table[1986] += " p"
table.loc[["NV", "VT"], 1970] = ":"
table.loc["NH", :1980] = ": c"
table.loc[("US", "emp"), :] = "90000.0 e"
download = io.StringIO(table.to_csv(sep="\t"))
shapefile = resources.files("libpysal") / "examples/us_income/us48.shp"

# %%
# From wide to long
# -----------------
# A model needs one row for each region and year. Read everything as text, so that
# an id like "04001" keeps its zero, and keep the number from each cell.

wide = pd.read_csv(download, sep="\t", dtype=str, keep_default_na=False)
print(wide.iloc[[0, 50, 54, -1], [0, 1, 2, 3, -1]])

long = wide.melt(["geo", "series"], var_name="year").astype({"year": int})
long["value"] = long["value"].str.extract(r"(-?[\d.]+)")[0].astype(float)
data = long.pivot(index=["geo", "year"], columns="series", values="value").reset_index()

# %%
# Regions of one country share its shocks, so each needs its group. For NUTS codes
# that is ``data.geo.str[:2]``. Here the nine census divisions play the countries.

data["country"] = data.geo.map(states.groupby("state").division.first())

# %%
# Ids that do not match
# ---------------------
# Name the shapes' column of ids. Regions are then matched by id, in any order, and an
# id without a partner is an error. If your neighbours come in a file, use
# ``SpatialWeights.read``. Keep the regions that are on the map and have enough years.

shapes = geopandas.read_file(shapefile)
borders = sms.SpatialWeights.contiguity(shapes, ids="STATE_ABBR")

seen = data.dropna(subset=["emp", "gsp"]).groupby("geo").size()
ids = borders.ids.intersection(seen.index[seen >= 11])
print("Dropped:", sorted(set(data.geo) - set(ids)))
data, borders = data[data.geo.isin(ids)], borders.subset(ids)

# %%
# Islands
# -------
# Without New Hampshire, Maine has no neighbour, and its spatial lag would be zero.
# Join each island to its nearest region, and only then standardise the rows.
# ``libpysal.graph.Graph.from_sparse(w.sparse, ids=w.ids)`` can summarise and draw them.

print("Islands:", borders.islands)
centres = shapes.set_index("STATE_ABBR").representative_point()
near = sms.SpatialWeights.knn(centres[ids], 1, lonlat=True).to_edges()
edges = pd.concat([borders.to_edges(), near[near.source.isin(borders.islands)]])
w = sms.SpatialWeights.from_edges(edges, symmetric=True).normalize("row")
print(w)

# %%
# Holes
# -----
# Two states lack their first year. The LM tests and the likelihood need a balanced
# panel, and say so. Here they lose a year; GMM can keep it with ``holes="fill"``.

formula = "np.log(emp) ~ np.log(gsp)"
options = dict(entity="geo", time="year", time_effects="country")
try:
    sms.SpatialPanelML.from_formula(formula, data, w, **options)
except ValueError as error:
    print(textwrap.fill(str(error), 88))
balanced = data.query("year > 1970")

# %%
# Is there spatial dependence?
# ----------------------------
# The LM tests look for it in the residuals of a static regression, and the robust pair
# each allow for the other form. Here they find none within the divisions. With series this
# persistent they have little power, so a dynamic model can still find some in the shocks.

tests = sms.diagnostics.lm_tests(formula, balanced, w, entity_effects=True, **options)
print(tests.round(3))

# %%
# A fit, and a failed check
# -------------------------
# The model adds last year's employment and the neighbours' by itself. It warns, and
# ``checks()`` shows why: the shocks are serially correlated, and output responds to
# them. The coefficients of this fit are biased.

first = sms.SpatialPanelML.from_formula(formula, balanced, w, **options).fit()
print(first.checks()[["assumption", "pvalue", "passed"]].round(3).to_string())

# %%
# The next fit
# ------------
# Follow the advice: GMM with quadratic moments, two lags and a lagged regressor. With
# ``errors="iid"`` its spatial lag is the net dependence between neighbours. The default
# gives the errors a dependence of their own, and so asks more of the data. Claim a
# spillover only if both show it. Here the second does not, and warns that the data
# barely tell the two kinds of dependence apart.

formula += " + L(np.log(gsp))"
options |= dict(lags=2, moments="quadratic", holes="fill")
net = sms.DynamicSpatialGMM.from_formula(
    formula, data, w, errors="iid", **options
).fit()
apart = sms.DynamicSpatialGMM.from_formula(formula, data, w, **options).fit()
print(net.summary())

# %%
# Effects
# -------
# The coefficient is not the effect, since a change spreads and builds up. If output
# rises by 1% in one state, the direct effect is on its own employment, and the indirect
# effect, the spillover, is the sum over all others.

print(net.effects("short").round(3))
figure = net.plot_effects()

# %%
# The table
# ---------
# It needs the effects, the fixed effects and the checks below the coefficients.


def foot(fit):
    effects = fit.effects("short").loc["np.log(gsp)"]
    rows = {
        f"Short-run {kind} effect": f"{row.estimate:.3f} ({row.std_err:.3f})"
        for kind, row in effects.iterrows()
    }
    failed = fit.checks().query("passed == False").index
    rows["State and division-by-year effects"] = "yes"
    return rows | {"Failed checks": ", ".join(failed).replace("_", " ") or "none"}


fits = {"Likelihood": first, "GMM, iid errors": net, "GMM, spatial errors": apart}
table = ETable(
    list(fits.values()),
    model_heads=list(fits),
    model_stats=["N"],
    custom_model_stats=pd.DataFrame(map(foot, fits.values())).to_dict("list"),
)
with tempfile.TemporaryDirectory() as folder:
    table.save("tex", f"{folder}/table.tex", show=False)
    table.save("docx", f"{folder}/table.docx", show=False)
table.make("gt")

# %%
# The map
# -------
# Each state's own spillover: what a rise of 1% in its output does to employment in all
# the others. A state that was dropped is crossed out.

outgoing = net.effects_by_unit("short").loc["np.log(gsp)", "outgoing"]
figure = sms.plot_map(outgoing, shapes, ids="STATE_ABBR", label="Spillover, elasticity")
