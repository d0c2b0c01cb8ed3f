"""Beside OpenMx and statsmodels' stacked filter: python -m tests.benchmarks.continuous."""

import time

import pandas as pd

import sm_spatial as sms
from tests.benchmarks.harness import (
    best_time,
    in_new_process,
    report,
    report_speedup,
    run_r,
)
from tests.continuous import oracle
from tests.continuous.cases import model_of
from tests.support import delaunay, quiet

# A RAM model of the four waves, whose paths are the exact discrete matrices.
PEER = """
suppressMessages(library(OpenMx))
mxOption(NULL, "Number of Threads", 1)
wave <- function(t) paste0(c("y1_", "y2_"), t)
cells <- function(name, r, c) sprintf("%s[%d,%d]", name, r, c)
paths <- list(
  mxPath(wave(0), arrows = 2, connect = "unique.pairs", values = c(1, 0, 1)),
  mxPath("one", wave(0), values = 0))
for (t in 1:3) paths <- c(paths, list(
  mxPath(wave(t - 1), wave(t), connect = "all.pairs", free = FALSE,
         labels = cells("Fd", c(1, 2, 1, 2), c(1, 1, 2, 2))),
  mxPath(wave(t), arrows = 2, connect = "unique.pairs", free = FALSE,
         labels = cells("Wd", c(1, 2, 2), c(1, 1, 2))),
  mxPath("one", wave(t), free = FALSE, labels = cells("bd", 1:2, 1))))
build <- function() mxModel(
  "ct", type = "RAM", manifestVars = unlist(lapply(0:3, wave)), paths,
  mxMatrix("Full", 2, 2, TRUE, c(-1, 0, 0, -1), name = "D"),
  mxMatrix("Full", 2, 1, TRUE, 0, name = "b"),
  mxMatrix("Lower", 2, 2, TRUE, c(1, 0, 1), name = "G"),
  mxMatrix("Iden", 2, name = "I2"),
  mxAlgebra(expm(D), name = "Fd"),
  mxAlgebra(solve(D) %*% (Fd - I2) %*% b, name = "bd"),
  mxAlgebra(solve(D %x% I2 + I2 %x% D) %*% (Fd %x% Fd - I2 %x% I2) %*% cvectorize(G %*% t(G)),
            name = "w"),
  mxAlgebra(cbind(w[1:2, 1], w[3:4, 1]), name = "Wd"),
  mxData(d, "raw"))
model <- build()
fit <- mxRun(model, silent = TRUE)
finish(seconds = best_time(function() mxRun(model, silent = TRUE), 5),
       deviance = fit$output$minimum)
"""


def spatial_model(data, weights):
    return model_of(
        data, weights=weights, measurement_error=["y1", "y2"], random_intercepts="y2"
    )


def spatial_panel(n):
    weights = delaunay(n).normalize("row")
    return sms.datasets.simulate_continuous_panel(weights, model="II", rng=0)


def large_fit(n):
    data, weights = spatial_panel(n)
    start = time.perf_counter()
    with quiet():
        assert spatial_model(data, weights).fit().converged
    return time.perf_counter() - start


def main(n=439, large=10_000):
    data, _ = sms.datasets.simulate_continuous_panel(n, rng=0)
    wide = data.pivot(index="unit", columns="time", values=["y1", "y2"])
    peer = run_r(PEER, d=wide.set_axis([f"{y}_{t}" for y, t in wide.columns], axis=1))
    assert abs(-2 * model_of(data, "y1 + y2 ~ 1").fit().llf - peer["deviance"]) < 1e-3
    # Our times include building the model; the peers' do not.
    ours = best_time(lambda: model_of(data, "y1 + y2 ~ 1").fit())
    report_speedup("Fit without weights, against OpenMx", ours, peer["seconds"], 2)

    data, weights = spatial_panel(n)
    model, params = spatial_model(data, weights), pd.Series(data.attrs["params"])
    kalman = oracle.stacked(oracle.matrices(params), data, weights, keep=[0, 1, 3])
    assert abs(kalman.loglike() - model.loglike(params)) < 1e-6
    stacked = best_time(kalman.loglike, 2)
    # New values each time, so that no factorisation is reused.
    points = iter([params.to_numpy() * (1 + i / 1000) for i in range(1, 21)])
    ours = best_time(lambda: model.loglike(next(points)), 20)
    report_speedup(
        "One spatial likelihood, against the stacked filter", ours, stacked, 100
    )
    with quiet():
        ours = best_time(lambda: spatial_model(data, weights).fit(), 3)
    report(
        "Spatial fit, in stacked evaluations",
        ours / stacked,
        at_most=2,
        unit="",
        detail=f"ours {ours:.4g} s",
    )
    seconds, peak = in_new_process(large_fit, large)
    report(
        f"Fit of {large:,} units",
        peak,
        at_most=2,
        unit=" GB",
        detail=f"{seconds:.1f} s",
    )


if __name__ == "__main__":
    main()
