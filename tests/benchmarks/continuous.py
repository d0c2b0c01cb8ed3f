"""Beside OpenMx, statsmodels' stacked filter and SuperLU.

python -m tests.benchmarks.continuous [--large] [--growth] [--groups]

--large adds 100,000 units, and --growth tenfold units, waves and inputs in turn. --groups
times only the effects by group, and what method="shocks" adds.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

import sm_spatial as sms
from tests.benchmarks.harness import (
    best_time,
    cpu_time,
    in_new_process,
    report,
    report_speedup,
    run_r,
)
from tests.continuous import oracle
from tests.continuous.cases import model_of
from tests.gmm.designs import trade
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

# The same model for units with their own times: each interval is a definition variable.
PEER_OWN_TIMES = """
suppressMessages(library(OpenMx))
mxOption(NULL, "Number of Threads", 1)
wave <- function(t) paste0(c("y1_", "y2_"), t)
cells <- function(name, t, r, c) sprintf("%s%d[%d,%d]", name, t, r, c)
algebra <- function(text, name, t)
  mxAlgebraFromString(gsub("#", t, text), name = paste0(name, t))
parts <- list(
  mxPath(wave(0), arrows = 2, connect = "unique.pairs", values = c(1, 0, 1)),
  mxPath("one", wave(0), values = 0))
for (t in 1:3) parts <- c(parts, list(
  mxMatrix("Full", 1, 1, FALSE, labels = paste0("data.h", t), name = paste0("gap", t)),
  algebra("expm(D %x% gap#)", "Fd", t),
  algebra("solve(D) %*% (Fd# - I2) %*% b", "bd", t),
  algebra("P - Fd# %*% P %*% t(Fd#)", "Wd", t),
  mxPath(wave(t - 1), wave(t), connect = "all.pairs", free = FALSE,
         labels = cells("Fd", t, c(1, 2, 1, 2), c(1, 1, 2, 2))),
  mxPath(wave(t), arrows = 2, connect = "unique.pairs", free = FALSE,
         labels = cells("Wd", t, c(1, 2, 2), c(1, 1, 2))),
  mxPath("one", wave(t), free = FALSE, labels = cells("bd", t, 1:2, 1))))
model <- mxModel(
  "ct", type = "RAM", manifestVars = unlist(lapply(0:3, wave)), parts,
  mxMatrix("Full", 2, 2, TRUE, c(-1, 0, 0, -1), name = "D"),
  mxMatrix("Full", 2, 1, TRUE, 0, name = "b"),
  mxMatrix("Lower", 2, 2, TRUE, c(1, 0, 1), name = "G"),
  mxMatrix("Iden", 2, name = "I2"),
  mxAlgebra(-solve(D %x% I2 + I2 %x% D) %*% cvectorize(G %*% t(G)), name = "p"),
  mxAlgebra(cbind(p[1:2, 1], p[3:4, 1]), name = "P"),
  mxData(d, "raw"))
seconds <- best_time(function() fit <<- mxRun(model, silent = TRUE), 2)
finish(seconds = seconds, deviance = fit$output$minimum)
"""


def own_times(n):
    """Four waves, at intervals that differ for every unit."""
    rng = np.random.default_rng(0)
    truth = oracle.matrices(
        sms.datasets.simulate_continuous_panel(3)[0].attrs["params"]
    )
    gaps = rng.uniform(0.5, 1.5, (n, 3))
    y = rng.normal(size=(n, 4, 2))
    for unit, t in np.ndindex(gaps.shape):
        transition, _, noise = oracle.exact_step(
            truth.drift[:2, :2], truth.diffusion[:2, :2], gaps[unit, t]
        )
        y[unit, t + 1] = rng.multivariate_normal(transition @ y[unit, t], noise)
    data = pd.DataFrame(y.reshape(-1, 2), columns=["y1", "y2"])
    data["unit"] = np.repeat(np.arange(n), 4)
    data["time"] = np.column_stack([np.zeros(n), gaps.cumsum(axis=1)]).ravel()
    names = [f"y{j}_{t}" for t in range(4) for j in (1, 2)] + ["h1", "h2", "h3"]
    wide = pd.DataFrame(np.hstack([y.reshape(n, -1), gaps]), columns=names)
    peer = run_r(PEER_OWN_TIMES, d=wide)
    assert abs(-2 * model_of(data, "y1 + y2 ~ 1").fit().llf - peer["deviance"]) < 1e-3
    ours = best_time(lambda: model_of(data, "y1 + y2 ~ 1").fit())
    name = f"{n} units with their own times, against OpenMx"
    report_speedup(name, ours, peer["seconds"], 50)


def grouped_fit_time(n, n_groups, effects, missing, method):
    """CPU seconds of a robust fit of eight waves, on a map cut into compact groups."""
    data, weights = spatial_panel(n, 8, False, missing)
    # These are the points of the map.
    points = np.random.default_rng(0).random((n, 2))
    data["group"] = KDTree(points[:n_groups]).query(points)[1][data.unit]
    weights = sms.SpatialWeights(weights.sparse, ids=weights.ids)

    def fit():
        model = spatial_model(data, weights, False, time_effects=effects)
        assert model.fit(method=method, cov_type="robust").converged

    return cpu_time(fit)


def groups():
    for n, n_groups, missing in [(3100, 49, 0), (3100, 49, 0.02), (25_000, 100, 0)]:
        name = f"{n:,} units in {n_groups} groups, {missing:.0%} missing"
        plain = grouped_fit_time(n, n_groups, True, missing, "ml")
        shocks = grouped_fit_time(n, n_groups, True, missing, "shocks")
        seconds, peak = in_new_process(
            grouped_fit_time, n, n_groups, "group", missing, "shocks"
        )
        detail = f"{seconds:.3g} s, {shocks:.3g} s with time_effects=True"
        report(name, seconds / shocks, at_most=4, detail=detail)
        report("  its peak", peak, at_most=2, unit=" GB")
        report("  shocks against ml", shocks / plain, at_most=1.5)


def spatial_model(data, weights, noisy=True, formula="y1 + y2 ~ u1 + u2", **options):
    return model_of(
        data,
        formula,
        weights,
        measurement_error=["y1", "y2"] if noisy else [],
        random_intercepts="y2",
        **options,
    )


def spatial_panel(n, waves=4, noisy=True, missing=0.0, weights=None):
    data, weights = sms.datasets.simulate_continuous_panel(
        delaunay(n).normalize("row") if weights is None else weights,
        range(waves),
        model="II" if noisy else "I",
        rng=0,
    )
    blank = np.random.default_rng(0).random((len(data), 2)) < missing
    data[["y1", "y2"]] = data[["y1", "y2"]].mask(blank)
    return data, weights


def fit_time(n, waves=4, noisy=True, missing=0.0):
    """CPU seconds from the formula to the standard errors, on weights that are new to it."""
    data, weights = spatial_panel(n, waves, noisy, missing)
    weights = sms.SpatialWeights(weights.sparse, ids=weights.ids)

    def fit():
        assert spatial_model(data, weights, noisy).fit().converged

    return cpu_time(fit)


def against_superlu():
    """Whole fits, counted in factorisations of (I - rho W)'(I - rho W) at 10,000 units."""
    s = sparse.eye_array(10_000) - 0.378 * delaunay(10_000).normalize("row").sparse
    matrix = sparse.csc_matrix(s.T @ s)
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0}
    options["options"] = {"SymmetricMode": True}
    unit = min(cpu_time(lambda: splu(matrix, **options)) for _ in range(5))
    for name, case, limit in [
        ("Measurement error, 10,000 units", (10_000,), 50),
        ("Measurement error, 2,500 units, 16 waves", (2500, 16), 35),
        ("5% missing, 10,000 units", (10_000, 4, False, 0.05), 65),
        ("Measurement error and 5% missing, 439 units", (439, 4, True, 0.05), 50),
    ]:
        seconds = fit_time(*case)
        detail = f"ours {seconds:.3g} s, SuperLU {unit:.3g} s"
        report(
            name, seconds / unit, at_most=limit, unit=" factorisations", detail=detail
        )


def growth():
    """CPU seconds of each kind of fit with period effects, as each size grows tenfold."""
    kinds = {
        "robust": (False, 0, "robust"),
        "error": (True, 0, "observed"),
        "5% missing": (False, 0.05, "observed"),
    }
    shapes = {
        "150 units, 5 waves, 2 inputs": (150, 5, 2, False),
        "1,500 units": (1500, 5, 2, False),
        "50 waves": (150, 50, 2, False),
        "20 inputs": (150, 5, 20, False),
        "dense, 150 units": (150, 5, 2, True),
        "dense, 1,500 units": (1500, 5, 2, True),
    }
    for shape, (n, waves, inputs, dense) in shapes.items():
        seconds = {}
        for kind, (noisy, missing, cov_type) in kinds.items():
            data, weights = spatial_panel(
                n, waves, noisy, missing, trade(n) if dense else None
            )
            names = [f"u{i + 1}" for i in range(inputs)]
            data[names[2:]] = np.random.default_rng(1).normal(
                size=(len(data), inputs - 2)
            )
            formula = "y1 + y2 ~ " + " + ".join(names)
            model = spatial_model(data, weights, noisy, formula, time_effects=True)
            seconds[kind] = round(cpu_time(partial(model.fit, cov_type=cov_type)), 2)
        print(f"{shape}: {seconds}", flush=True)


def main(n=439):
    data, _ = sms.datasets.simulate_continuous_panel(n, rng=0)
    wide = data.pivot(index="unit", columns="time", values=["y1", "y2"])
    peer = run_r(PEER, d=wide.set_axis([f"{y}_{t}" for y, t in wide.columns], axis=1))
    assert abs(-2 * model_of(data, "y1 + y2 ~ 1").fit().llf - peer["deviance"]) < 1e-3
    # Our times include building the model; the peers' do not.
    ours = best_time(lambda: model_of(data, "y1 + y2 ~ 1").fit())
    report_speedup("Fit without weights, against OpenMx", ours, peer["seconds"], 2)
    own_times(100)
    own_times(n)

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
    against_superlu()


def large(n=100_000):
    seconds, peak = in_new_process(fit_time, n)
    report(
        f"Fit of {n:,} units", peak, at_most=2, unit=" GB", detail=f"{seconds:.1f} s"
    )


if __name__ == "__main__":
    if "--groups" in sys.argv:
        groups()
    else:
        main()
    if "--large" in sys.argv:
        large()
    if "--growth" in sys.argv:
        growth()
