"""Model averaging beside R's BMS and spatialreg: python -m tests.benchmarks.bma."""

import numpy as np

import sm_spatial as sms
from tests.benchmarks.harness import best_time, report_speedup, run_r
from tests.support import quiet

PEER = """
suppressMessages({library(BMS); library(spdep); library(spatialreg)})
averaging <- function(d, ...) bms(d, g = "BRIC", mprior = "random", user.int = FALSE, ...)
lw <- mat2listw(as.matrix(w), style = "W")
filtering <- function(exact) SpatialFiltering(
  y ~ 1, data = d, nb = lw$neighbours, style = "W", ExactEV = exact)
finish(
  mc3 = best_time(function() averaging(
    d, burn = 0, iter = {draws}, mprior.size = 7, mcmc = "bd"), 2),
  enumeration = best_time(function() averaging(d[, 1:({few} + 1)], mcmc = "enumerate"), 2),
  exact = best_time(function() filtering(TRUE), 1),
  default = best_time(function() filtering(FALSE), 2))
"""


def main(n=255, k=50, few=16, draws=1_000_000, peer_draws=100_000):
    coords = np.random.default_rng(0).random((n, 2))
    data, weights = sms.datasets.simulate_spatial_bma(
        "queen", n, k, coords=coords, rng=0
    )
    queen, y, x = weights["queen"], data.y, data.drop(columns="y")
    family = sms.weights_family(3000 * coords, queen)
    script = PEER.replace("{draws}", str(peer_draws)).replace("{few}", str(few))
    peer = run_r(script, d=data, w=queen.to_frame())

    # Our times include building the model and choosing its filters.
    for name, candidates, target in (
        ("no filter", None, 50),
        ("16 matrices", family, 25),
    ):
        with quiet():
            ours = best_time(
                lambda w=candidates: sms.SpatialFilterBMA(y, x, w, prior_size=7).fit(
                    "mc3", draws, 0, 1, rng=0
                ),
                3,
            )
        report_speedup(
            f"MC3 iteration, {name}", ours / draws, peer["mc3"] / peer_draws, target
        )
    ours = best_time(lambda: sms.SpatialFilterBMA(y, x.iloc[:, :few]).fit("enumerate"))
    report_speedup(f"Enumeration of 2^{few} models", ours, peer["enumeration"], 100)
    for name, exact in (("exact", True), ("default", False)):
        ours = best_time(
            lambda e=exact: sms.EigenvectorFilter(y, None, queen).fit(exact=e)
        )
        report_speedup(f"Eigenvector filter, R's {name} scoring", ours, peer[name], 20)


if __name__ == "__main__":
    main()
