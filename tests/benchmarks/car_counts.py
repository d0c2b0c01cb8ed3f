"""Counts against mgcv and JAGS, their growth with the map, and two shapes that were slow.

    OMP_NUM_THREADS=1 python -m tests.benchmarks.car_counts [--peers] [--large] [--growth]

Our times run from the formula to the standard errors, or to the risks. ``--peers`` adds
mgcv and JAGS at 1,024 regions, which take minutes; ``--large`` adds 250,000 regions; and
``--growth`` multiplies regions, periods and regressors by ten in turn. All times are CPU
seconds. JAGS's is scaled to 1,000 effective draws of its slowest parameter, and leaves out
compiling and burn-in.
"""

import sys

import numpy as np
import pandas as pd

import sm_spatial as sms
from tests.benchmarks.harness import (
    cpu_time,
    in_new_process,
    report,
    report_speedup,
    run_r,
)
from tests.car.cases import build
from tests.car.maps import count_model, lattice, simulate
from tests.support import delaunay

SHARED = """
cpu <- function(code) sum(system.time(code)[c("user.self", "sys.self")])
N <- nrow(data)
"""
MGCV = """
suppressMessages(library(mgcv))
# gam wants as many rows as coefficients. Halving one row leaves the likelihood as it is.
data$size[1] <- data$size[1] / 2
data <- rbind(data, transform(data[1, ], y = 0))
data$region <- factor(data$id)
nb <- setNames(split(edges$target + 1, edges$source), levels(data$region))
seconds <- cpu(fit <- gam(y ~ x + s(region, bs = "mrf", xt = list(nb = nb)), poisson, data,
                          offset = log(size), method = "REML"))
finish(seconds = seconds, error = sqrt(vcov(fit)["x", "x"]))
"""
# The intrinsic field is written as pairwise differences, and its level is the intercept: a
# sum-to-zero constraint would make JAGS's block update dense. The M differences have the rank
# N - 1, and the observed Poisson zero takes their surplus powers of s out of the density.
JAGS = """
suppressMessages(library(rjags)); load.module("glm", quiet = TRUE)
links <- edges[edges$source < edges$target, ] + 1
code <- "model {
  for (i in 1:N) {
    u[i] ~ dnorm(0, 1e-6); v[i] ~ dnorm(0, 1 / t^2)
    log(mu[i]) <- log(E[i]) + b1 * x[i] + u[i] + v[i]
    y[i] ~ dpois(mu[i])
  }
  for (j in 1:M) { zero[j] ~ dnorm(u[from[j]] - u[to[j]], c / s^2) }
  surplus ~ dpois(1e5 - (M - N + 1) * log(s))
  b0 <- mean(u); b1 ~ dnorm(0, 1e-6)
  sigma ~ dexp(-log(0.01)); phi ~ dunif(0, 1)
  s <- sigma * sqrt(phi); t <- sigma * sqrt(1 - phi)
}"
inputs <- list(N = N, M = nrow(links), y = data$y, x = data$x, E = data$size, c = run$c,
               from = links$source, to = links$target, zero = numeric(nrow(links)), surplus = 0)
starts <- list(sigma = run$sigma, phi = run$phi, .RNG.name = "base::Mersenne-Twister",
               .RNG.seed = 1)
model <- jags.model(textConnection(code), inputs, starts, n.adapt = 500, quiet = TRUE)
seconds <- cpu(draws <- coda.samples(model, c("b0", "b1", "sigma", "phi"), run$draws,
                                     progress.bar = "none"))
finish(seconds = seconds, ess = min(effectiveSize(draws)),
       sigma = mean(as.matrix(draws)[, "sigma"]))
"""


def against_peers(side, peers, draws=20_000):
    data, weights = simulate(side, 0), lattice(side)
    frames = {"data": data, "edges": weights.to_edges()}

    def reml():
        return count_model(data, weights, car_type="intrinsic").fit("reml").bse

    def posterior():
        res = count_model(data, weights, car_type="bym2").fit_bayes(rng=0)
        return res, res.risk()

    ours = cpu_time(reml, 10), cpu_time(posterior, 3)
    print(f"{side**2:,} regions: REML {ours[0]:.3f} s, posterior {ours[1]:.3f} s")
    if not peers:
        return
    mgcv = run_r(SHARED + MGCV, **frames)
    assert np.isclose(mgcv["error"], reml()["x"], rtol=1e-3)
    report_speedup("intrinsic REML against mgcv", ours[0], mgcv["seconds"], 300)
    res = posterior()[0]
    sigma, (c,) = (res.draws.sigma2**0.5).mean(), res._field_model.field.scaled.scaling
    run = pd.DataFrame(
        {"c": [c], "sigma": sigma, "phi": res.params["phi"], "draws": draws}
    )
    jags = run_r(SHARED + JAGS, run=run, **frames)
    print(f"mean sigma {sigma:.3f}; JAGS {jags['sigma']:.3f}, ESS {jags['ess']:.0f}")
    theirs = jags["seconds"] * 1000 / jags["ess"]
    report_speedup("BYM2 posterior against JAGS", ours[1], theirs, 500)


def fit_large(side):
    data, weights = simulate(side, 0), lattice(side)
    return cpu_time(
        lambda: count_model(data, weights, car_type="bym2").fit("reml").bse, 1
    )


def large():
    (small, _), (seconds, peak) = (
        in_new_process(fit_large, side) for side in (158, 500)
    )
    detail = f"{small:.1f} s and {seconds:.1f} s"
    report("250,000 regions against 25,000", seconds / small, at_most=30, detail=detail)
    report("peak memory, 250,000 regions", peak, at_most=2, unit=" GB")


def chains_on_a_large_map():
    times = []
    for size in (50, 2000):
        data, layers = sms.datasets.simulate_car(size, 5, eta=None, rng=0)
        model = build(data, layers)
        times.append(cpu_time(lambda m=model: m.fit_bayes(rng=0), 1))
    detail = f"{times[0]:.2f} s and {times[1]:.2f} s"
    report(
        "BAIS, 2,000 regions against 50", times[1] / times[0], at_most=5, detail=detail
    )


def region_dummies(size=1200):
    """The baseline is the same fit with the design held dense, as any other design is."""
    data, layers = sms.datasets.simulate_car(size, 5, eta=None, rng=0)

    def fit():
        return build(data, layers, "y ~ x1 + C(unit)").fit().bse

    ours, dummies = cpu_time(fit, 2), sms.linalg.dummies
    wide, dummies.MANY_COLUMNS = dummies.MANY_COLUMNS, np.inf
    try:
        dense = cpu_time(fit, 1)
    finally:
        dummies.MANY_COLUMNS = wide
    report_speedup(f"{size:,} region dummies against a dense design", ours, dense, 3)


def panel_of(weights, periods, regressors):
    rng, rows = np.random.default_rng(0), weights.n * periods
    x = pd.DataFrame(rng.standard_normal((rows, regressors))).add_prefix("x")
    effect = rng.standard_normal((weights.n, 1)) + rng.standard_normal(
        (weights.n, periods)
    )
    effect = (effect + weights.normalize().sparse @ effect).ravel() / 4
    ids, times = np.divmod(np.arange(rows), periods)
    y = rng.poisson(10 * np.exp(0.3 * x.x0 + effect))
    return x.assign(id=ids, time=times, size=10, y=y), "y ~ " + " + ".join(x)


def growth():
    def dense(n):
        points = np.random.default_rng(0).random((n, 2))
        return sms.SpatialWeights.distance_decay(points, 1, ids=range(n))

    latent = {"car_type": "bym2", "structure": "latent"}
    for name, options, fit in [
        ("BYM2, REML", latent, lambda model: model.fit("reml")),
        ("BYM2, ML", latent, lambda model: model.fit()),
        ("BYM2, posterior", latent, lambda model: model.fit_bayes(rng=0)),
        ("AR(1), REML", {"ar1": True}, lambda model: model.fit("reml")),
    ]:
        times = []
        for weights, periods, regressors in [
            *(
                (delaunay(n), t, k)
                for n, t, k in [(100, 3, 3), (1000, 3, 3), (100, 30, 3), (100, 3, 30)]
            ),
            *((dense(n), 3, 3) for n in (30, 300)),
        ]:
            data, formula = panel_of(weights, periods, regressors)
            model = count_model(data, weights, formula=formula, time="time", **options)
            times.append(cpu_time(lambda f=fit, m=model: f(m), 1))
        regions, periods, regressors = np.array(times[1:4]) / times[0]
        print(
            f"{name}, {times[0]:.2f} s; tenfold regions {regions:.1f}x, periods "
            f"{periods:.1f}x, regressors {regressors:.1f}x, regions of dense weights "
            f"{times[5] / times[4]:.1f}x",
            flush=True,
        )


def main(flags=()):
    against_peers(32, "--peers" in flags)
    chains_on_a_large_map()
    region_dummies()
    if "--large" in flags:
        large()
    if "--growth" in flags:
        growth()


if __name__ == "__main__":
    main(sys.argv)
