"""Fits against R's spautolm, effective draws against JAGS, and memory at scale.

    OMP_NUM_THREADS=1 python -m tests.benchmarks.car [--toy]

Our times run from the formula to the standard errors, or to the diagnostics. The peers'
leave out building the weights, and JAGS's leaves out compiling and burn-in. spautolm
gets the data rescaled so that it fits the same model. Its method "Matrix" gives wrong
estimates on general symmetric weights; any method that misses our rho is not counted.
The panel's target is for its default, "eigen"; the sparse methods are shown beside it.
"""

import sys
import time

import numpy as np
import pandas as pd

import sm_spatial as sms
from tests.benchmarks.harness import (
    best_time,
    in_new_process,
    report,
    report_speedup,
    run_r,
)
from tests.car.cases import build
from tests.support import quiet, reference_frame

SPAUTOLM = """
suppressMessages({library(spatialreg); library(spdep); library(Matrix)})
W <- sparseMatrix(edges$source, edges$target, x = edges$weight)
d <- rowSums(W)
S <- Diagonal(x = d^-0.5) %*% W %*% Diagonal(x = d^-0.5)
cells <- summary(as(kronecker(Diagonal(max(data$time)), S), "generalMatrix"))
cells <- cells[order(cells$i, cells$j), ]
links <- data.frame(from = cells$i, to = cells$j, weights = cells$x)
attr(links, "n") <- nrow(data)
attr(links, "region.id") <- as.character(seq_len(nrow(data)))
class(links) <- c("spatial.neighbour", "data.frame")
listw <- sn2listw(links)
data <- data[order(data$time, data$unit), ]
root <- sqrt(d[data$unit])
scaled <- data.frame(y = root * data$y, one = root, x1 = root * data$x1, x2 = root * data$x2)
results <- lapply(methods$name, function(method) {
  fit <- NULL
  seconds <- best_time(function() {
    fit <<- suppressWarnings(spautolm(y ~ 0 + one + x1 + x2, scaled, listw, family = "CAR",
                                      method = method, interval = c(-0.999, 0.999)))
  }, if (method == "eigen") 1 else 3)
  list(method = method, seconds = seconds, rho = unname(fit$lambda))
})
finish(results = results)
"""

JAGS = """
suppressMessages(library(rjags))
ids <- sort(unique(data$id))
dense <- function(edges) {
  W <- matrix(0, length(ids), length(ids))
  W[cbind(match(edges$source, ids), match(edges$target, ids))] <- 1
  W
}
data <- data[order(data$year, match(data$id, ids)), ]
N <- length(ids); periods <- nrow(data) / N
X <- array(as.matrix(cbind(1, data[c("y_lag", "emp", "pc", "unemp")])), c(N, periods, 5))
code <- "model {
  for (t in 1:periods) { y[, t] ~ dmnorm(X[, t, ] %*% beta, P) }
  P <- tau * (Da + eta * Df - rho * (Wa + eta * Wf))
  for (j in 1:5) { beta[j] ~ dnorm(0, 1e-6) }
  tau ~ dgamma(1e-3, 1e-3)
  rho ~ dunif(-1, 1)
  share ~ dunif(0, 1)
  eta <- share / (1 - share)
}"
Wa <- dense(near); Wf <- dense(division)
inputs <- list(y = matrix(data$y, N), X = X, periods = periods, Wa = Wa, Wf = Wf,
               Da = diag(rowSums(Wa)), Df = diag(rowSums(Wf)))
starts <- list(rho = 0.9, share = 0.2, tau = 0.07, beta = c(1, 0, 0.9, 0, 0),
               .RNG.name = "base::Mersenne-Twister", .RNG.seed = 1)
model <- jags.model(textConnection(code), inputs, starts, n.adapt = size$burn, quiet = TRUE)
draws <- NULL
seconds <- best_time(function() {
  draws <<- coda.samples(model, c("beta", "tau", "rho", "eta"), size$draws,
                         progress.bar = "none")
}, 1)
finish(seconds = seconds, ess = min(effectiveSize(draws)),
       rho = mean(as.matrix(draws)[, "rho"]))
"""


def against_spautolm(n_units, n_periods, targets):
    data, (weights,) = sms.datasets.simulate_car(n_units, n_periods, eta=None, rng=0)
    ours = best_time(lambda: build(data, weights).fit().bse, 20)
    rho = build(data, weights).fit().params["rho"]
    results = run_r(
        SPAUTOLM,
        data=data,
        edges=weights.to_edges(),
        methods=pd.DataFrame({"name": list(targets)}),
    )["results"]
    for result in results:
        name = f"{n_units:,} x {n_periods} against spautolm, {result['method']}"
        target, peer = targets[result["method"]], result["seconds"]
        if abs(result["rho"] - rho) > 1e-4:
            print(f"{name}: not counted, rho {result['rho']:.5f} against {rho:.5f}")
        elif target is None:
            print(f"{name}: {peer / ours:.2f}x ours {ours:.4g} s, peer {peer:.4g} s")
        else:
            report_speedup(name, ours, peer, target)


def against_jags(draws, burn):
    data = reference_frame("car", "produc_growth.csv").sort_values(["id", "year"])
    data["y_lag"] = data.groupby("id")["y"].shift()
    data = data.dropna(subset="y_lag")
    near = reference_frame("car", "us48_contiguity.csv")
    division = reference_frame("car", "us48_same_region.csv")
    layers = [sms.SpatialWeights.from_edges(edges) for edges in (near, division)]

    def sample():
        formula = "y ~ y_lag + emp + pc + unemp"
        model = build(data, layers, formula, entity="id", time="year")
        with quiet(sms.MixingWarning):
            return model.fit_bayes(draws=draws, burn=burn, rng=0)

    res = sample()
    ours = res.diagnostics["ess"].min() / best_time(sample, 3)
    size = pd.DataFrame({"draws": [2 * draws], "burn": [burn]})
    jags = run_r(JAGS, data=data, near=near, division=division, size=size)
    theirs = jags["ess"] / jags["seconds"]
    detail = (
        f"ours {ours:,.0f}, JAGS {theirs:.3g} a second; "
        f"mean rho {res.params['rho']:.4f} and {jags['rho']:.4f}"
    )
    report("effective draws against JAGS", ours / theirs, at_least=1000, detail=detail)


def fit_large(n_units, structure):
    n_periods = 2 if structure == "latent" else 1
    data, layers = sms.datasets.simulate_car(
        n_units, n_periods, eta=None, structure=structure, rng=0
    )
    start = time.perf_counter()
    res = build(data, layers, structure=structure).fit()
    return time.perf_counter() - start, res.params["rho"], res.bse["rho"]


def main(toy=False):
    panel, section, large = (30, 100, 500) if toy else (163, 3000, 250_000)
    against_spautolm(panel, 12, {"eigen": 50, "Matrix_J": None, "LU": None})
    against_spautolm(section, 1, {"Matrix_J": 5, "LU": 5})
    against_jags(*((20, 10) if toy else (1000, 200)))
    for structure in ("errors", "latent"):
        (seconds, rho, error), peak = in_new_process(fit_large, large, structure)
        detail = f"{seconds:.1f} s, rho {rho:.4f} ({error:.4f})"
        assert np.isfinite(error)
        name = f"peak memory, {large:,} regions, {structure}"
        report(name, peak, at_most=2, unit=" GB", detail=detail)


if __name__ == "__main__":
    main("--toy" in sys.argv)
