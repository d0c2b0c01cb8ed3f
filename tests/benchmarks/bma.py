"""Model averaging beside R's BMS and spatialreg: python -m tests.benchmarks.bma.

With --large it also fits 100,000 units.
"""

import sys

import numpy as np

import sm_spatial as sms
from tests.benchmarks.harness import (
    best_time,
    in_new_process,
    report,
    report_speedup,
    run_r,
)
from tests.support import delaunay, quiet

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


def fresh(weights):
    """Copies that have not been decomposed."""
    return {k: w and sms.SpatialWeights(w.sparse, w.ids) for k, w in weights.items()}


def summary_with_fixed_effects(levels=70):
    data = sms.datasets.simulate_spatial_bma("queen", 1000, rng=0)[0]
    formula, times = "y ~ " + " + ".join(data.columns[1:]), []
    data["g"] = np.arange(len(data)) % levels
    for extra, always in (("", ()), (" + C(g)", "C(g)")):
        model = sms.SpatialFilterBMA.from_formula(formula + extra, data, always=always)
        fits = [model.fit() for _ in range(3)]
        times.append(best_time(lambda fits=fits: fits.pop().summary(), 3))
    report(
        f"Summary with {levels} fixed effects, over one without",
        times[1] / times[0],
        at_most=50,
        detail=f"{times[1]:.3g} s",
    )


def second_formula(n=1500):
    coords = np.random.default_rng(0).random((n, 2))
    data, weights = sms.datasets.simulate_spatial_bma("queen", n, coords=coords, rng=0)
    family = sms.weights_family(3000 * coords, weights["queen"])
    with quiet():
        first, second = (
            best_time(lambda f=f: sms.SpatialFilterBMA.from_formula(f, data, family), 1)
            for f in ("y ~ x1 + x2", "y ~ x1 + x4 + x10")
        )
    report(
        f"A second formula on 16 matrices of {n:,} units",
        second / first,
        at_most=0.1,
        detail=f"the first {first:.3g} s",
    )


def fit_large(n):
    rng, w = np.random.default_rng(0), delaunay(n).normalize("row")
    x = rng.normal(size=(n, 50))
    y = signal = x[:, :3] @ [1.5, 2, -0.5] + rng.normal(size=n)
    for _ in range(60):
        y = signal + 0.6 * (w.sparse @ y)

    def fit():
        model = sms.SpatialFilterBMA(y, x, w, dependence=["lag", "error", "durbin"])
        return model.fit(draws=100_000, rng=0).summary()

    return best_time(fit, 1)


def main(n=255, k=50, few=16, draws=1_000_000, peer_draws=100_000):
    coords = np.random.default_rng(0).random((n, 2))
    data, weights = sms.datasets.simulate_spatial_bma(
        "queen", n, k, coords=coords, rng=0
    )
    queen, y, x = weights["queen"], data.y, data.drop(columns="y")
    family = sms.weights_family(3000 * coords, queen)
    script = PEER.replace("{draws}", str(peer_draws)).replace("{few}", str(few))
    peer = run_r(script, d=data, w=queen.to_frame())

    # Our times include building the model and preparing its filters.
    for name, candidates, dependence, target in (
        ("no filter", {"none": None}, "eigenvectors", 50),
        ("16 matrices", family, "eigenvectors", 25),
        ("lag, 3 matrices", weights, "lag", 20),
        ("lag, error and Durbin, 3 matrices", weights, ["lag", "error", "durbin"], 12),
    ):
        with quiet():
            ours = best_time(
                lambda w=candidates, form=dependence: sms.SpatialFilterBMA(
                    y, x, fresh(w), prior_size=7, dependence=form
                ).fit("mc3", draws, 0, 1, rng=0),
                2,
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
    summary_with_fixed_effects()
    second_formula()
    if "--large" in sys.argv:
        seconds, peak = in_new_process(fit_large, 100_000)
        report(
            "100,000 units, three forms",
            peak,
            at_most=2,
            unit=" GB",
            detail=f"{seconds:.0f} s",
        )
