"""
Did poorer US states catch up?
==============================

A growth regression for 1970-1986, averaged over covariates, weights matrices and
forms of spatial dependence. With 48 states it is an illustration.
"""

import numpy as np

import sm_spatial as sms

panel = sms.datasets.load_us_states(divisions=True)
start = panel[panel.year == 1970].set_index("state")
end = panel[panel.year == 1986].set_index("state")
data = start.assign(
    productivity=np.log(start.gsp / start.emp),
    growth=(np.log(end.gsp / end.emp) - np.log(start.gsp / start.emp)) / 16,
    private=np.log(start.pc / start.emp),
    public=np.log(start.pcap / start.emp),
    size=np.log(start.emp),
)

# %%
# The candidates are neighbours up to one and two borders away, the states of one
# census division, and no dependence at all.
borders = sms.datasets.load_us_states_weights()
weights = {
    "borders": borders.normalize("row"),
    "two borders": borders.higher_order(2, cumulative=True).normalize("row"),
    "division": sms.datasets.load_us_states_divisions().normalize("row"),
    "none": None,
}
res = sms.SpatialFilterBMA.from_formula(
    "growth ~ productivity + private + public + size + unemp",
    data,
    weights,
    dependence=["lag", "error", "durbin"],
).fit()
print(res.summary())
print(res.checks()[["assumption", "passed"]])

# %%
# Which forms and models do the data favour?
print(res.dependence_probs.round(3))
print(res.top_models(5).round(3))
figure = res.plot_models(50)

# %%
# The direct effect says how fast one state closes its own gap. The total effect
# says how fast all states would, had they all started lower.
for effect in ("direct", "total"):
    speed = res.convergence_speed("productivity", years=16, effect=effect)
    print(effect, speed.iloc[:, :4].round(3), sep="\n")
figure = res.plot_convergence("productivity", years=16, effect="direct")

# %%
# The effects of all covariates.
figure = res.plot_effects()

# %%
# States of one division may share a shock, which would pass for spatial dependence.
# With the divisions' effects absorbed, states are compared only within their division.
within = sms.SpatialFilterBMA.from_formula(
    "growth ~ productivity + private + public + size + unemp",
    data,
    {name: weights[name] for name in ("borders", "two borders", "none")},
    dependence=["lag", "error", "durbin"],
    absorb="division",
).fit()
print(within.effects().loc["productivity"].round(3))
