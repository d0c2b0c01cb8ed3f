"""Did poorer US states catch up in 1970-1986? Average over covariates and matrices."""

import numpy as np

import sm_spatial as sms

panel = sms.datasets.load_us_states()
start, end = (panel[panel.year == year].set_index("state") for year in (1970, 1986))
data = start.assign(
    productivity=np.log(start.gsp / start.emp),
    growth=(np.log(end.gsp / end.emp) - np.log(start.gsp / start.emp)) / 16,
    private_capital=np.log(start.pc / start.emp),
    public_capital=np.log(start.pcap / start.emp),
    log_jobs=np.log(start.emp),
    job_growth=np.log(end.emp / start.emp) / 16,
)
borders = sms.datasets.load_us_states_weights()
weights = {
    f"queen{k}": borders.higher_order(k, cumulative=True).normalize("row")
    for k in (1, 2, 3)
}

res = sms.SpatialFilterBMA.from_formula(
    "growth ~ productivity + private_capital + public_capital + log_jobs + job_growth + unemp",
    data,
    weights | {"none": None},
).fit()
print(res.summary())
print(res.top_models(5))
print(res.convergence_speed("productivity", years=16))

res.plot_pip().savefig("bma_inclusion.png")
res.plot_models().savefig("bma_models.png")
res.plot_joint().savefig("bma_joint.png")
res.plot_convergence("productivity", years=16).savefig("bma_speed.png")
