"""A BYM2 map of counts by REML, with its risks, against TMB (Debian's r-cran-tmb).

    OMP_NUM_THREADS=1 python -m tests.benchmarks.car_tmb [folder]

Ours runs from the formula to ``risk()``. TMB's runs from ``MakeADFun`` to ``sdreport``, and
leaves out compiling and the scaling of the field, which it is given. A folder keeps the
compiled template for the next run. All times are CPU seconds.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from tests.benchmarks.harness import cpu_time, report_speedup, run_r
from tests.car.maps import count_model, lattice, simulate

# The linear predictor is itself a random effect, so its errors need no delta method. One
# region's u is held at 0: under REML that is a sum of zero, and it keeps the Hessian sparse.
TEMPLATE = """
#include <TMB.hpp>
template <class Type> Type objective_function<Type>::operator()() {
  DATA_VECTOR(y); DATA_VECTOR(x); DATA_VECTOR(size); DATA_SPARSE_MATRIX(R);
  PARAMETER_VECTOR(beta); PARAMETER_VECTOR(u); PARAMETER_VECTOR(e);
  PARAMETER(log_s); PARAMETER(log_t);
  vector<Type> centre = beta(0) + beta(1) * x + exp(log_s) * u;
  vector<Type> mean = size * exp(e);
  return (u * (R * u)).sum() / 2 - dnorm(e, centre, exp(log_t), true).sum()
         - dpois(y, mean, true).sum();
}
"""
TMB = """
suppressMessages({library(TMB); library(Matrix)})
setwd(run$folder); compile("bym2.cpp"); dyn.load(dynlib("bym2")); setwd(home)
N <- nrow(data)
W <- sparseMatrix(edges$source + 1, edges$target + 1, x = 1)
inputs <- list(y = data$y, x = data$x, size = data$size,
               R = run$c * (Diagonal(x = rowSums(W)) - W))
start <- list(beta = c(0, 0), u = numeric(N), e = numeric(N), log_s = -1, log_t = -1)
fit <- function() {
  model <- MakeADFun(inputs, start, map = list(u = factor(c(NA, 2:N))),
                     random = c("beta", "u", "e"), DLL = "bym2", silent = TRUE)
  nlminb(model$par, model$fn, model$gr)
  sdreport(model, getReportCovariance = FALSE)
}
seconds <- Inf
for (i in 1:run$repeats) {
  seconds <- min(seconds, sum(system.time(found <- fit())[c("user.self", "sys.self")]))
}
finish(seconds = seconds, sigma2 = sum(exp(2 * found$par.fixed)))
"""


def against_tmb(side, repeats, target, folder):
    data, weights = simulate(side, 0), lattice(side)

    def fit():
        res = count_model(data, weights, car_type="bym2").fit("reml")
        return res, res.risk()

    res = fit()[0]
    scaling = res._field_model.field.scaled.scaling
    run = pd.DataFrame({"c": scaling, "repeats": repeats, "folder": str(folder)})
    script = "home <- getwd()" + TMB
    tmb = run_r(script, run=run, data=data, edges=weights.to_edges())
    assert np.isclose(tmb["sigma2"], res.params["sigma2"], rtol=1e-3)
    label = f"BYM2 by REML with risks, {side**2:,} regions, against TMB"
    report_speedup(label, cpu_time(fit, repeats), tmb["seconds"], target)


def main(folder):
    template = Path(folder).resolve() / "bym2.cpp"
    if not template.exists() or template.read_text() != TEMPLATE:
        template.write_text(TEMPLATE)
    against_tmb(32, 10, 7, template.parent)
    against_tmb(100, 2, 11, template.parent)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1] if sys.argv[1:] else scratch)
