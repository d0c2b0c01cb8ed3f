"""
A trade shock on a panel with late entrants
===========================================

Weaken the Great Lakes states' links to the rest of the country by 10%, and
follow the effect on employment. Regional data often start late for some
regions; to show that, four states' first years are removed here. The numbers
illustrate the method, and are not a finding.
"""

# %%
# The data
# --------
# The weights stand in for trade flows: the partner's output in 1970 over the
# cube of the number of borders to cross. The errors spread between states that
# share a border.

# sphinx_gallery_thumbnail_number = -1
from importlib import resources

import geopandas
import numpy as np
import pandas as pd
from scipy.sparse import csgraph

import sm_spatial as sms

states = sms.datasets.load_us_states()
borders = sms.datasets.load_us_states_weights()
output = states.query("year == 1970").set_index("state")["gsp"]
crossings = csgraph.shortest_path(borders.sparse.toarray(), unweighted=True)
pairs = pd.DataFrame(crossings, borders.ids, borders.ids).stack().reset_index()
pairs = pairs.set_axis(["origin", "partner", "crossings"], axis=1).query(
    "crossings > 0"
)
pairs["flow"] = pairs.partner.map(output) / pairs.crossings**3
trade = sms.SpatialWeights.from_edges(pairs, "origin", "partner", weight="flow")
trade = trade.normalize("row")

states[["emp", "gsp"]] = np.log(states[["emp", "gsp"]])
entry = states["state"].map({"ME": 1974, "NH": 1975, "WA": 1974, "NV": 1973})
panel = states[states["year"] >= entry.fillna(1970)]

# %%
# The fit
# -------
# Every state trades with every other, so one missing state would cost a whole
# year. ``holes="fill"`` approximates the missing values inside spatial lags.

results = sms.DynamicSpatialGMM.from_formula(
    "emp ~ gsp + L(gsp)",
    panel,
    trade,
    entity="state",
    time="year",
    lags=2,
    error_weights=borders.normalize("row"),
    time_effects=True,
    moments="quadratic",
    holes="fill",
).fit()
print(results.summary())
results.plot_effects()

# %%
# The shock
# ---------
# The links are not normalised again, so the size of the answer depends on the
# units of employment, here the log of thousands of jobs. The spatial lag is
# imprecise with 48 states, so the intervals are wide and include zero. A
# warning counts the draws that are unstable, and so have no long run.

weaker = trade.scale_links(["IL", "IN", "MI", "OH", "WI"], 0.9)
shock = results.get_counterfactual(weaker, steps=8, draws=500, rng=0)
first_year = shock.summary_frame().xs(1987, level="year")
print(first_year.sort_values("estimate").head().round(3))
shock.plot()

# %%
# The change in the first year, on a map.

shapes = geopandas.read_file(
    resources.files("libpysal") / "examples/us_income/us48.shp"
)
change = 100 * shock.estimate.iloc[0]
label = "Change in jobs in 1987, log points"
sms.plot_map(change, shapes, ids="STATE_ABBR", label=label)
