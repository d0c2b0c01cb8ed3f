"""DynamicSpatialGMM beside pydynpd and R's pgmm, and its growth with N."""

import contextlib
import io
import time
import warnings

import numpy as np

import sm_spatial as sms
from tests.benchmarks.harness import (
    best_time,
    in_new_process,
    report,
    report_speedup,
    run_r,
)
from tests.gmm.cases import build, wide

PGMM = """
suppressMessages(library(plm))
f <- function() {
  fit <- pgmm(
    y ~ lag(y, 1) + lag(Wy, 0:1) + x1 + x2 | lag(y, 2:4) + lag(Wy, 2:4) + lag(x1, 1:3) +
      lag(Wx1, 1:3) + lag(x2, 1:3) + lag(Wx2, 1:3),
    data, index = c("unit", "period"), effect = "individual", model = "twosteps", collapse = TRUE)
  unname(sqrt(diag(vcovHC(fit))))
}
finish(seconds = best_time(f), bse = f())
"""
PYDYNPD = (
    "y L1.y Wy L1.Wy x1 x2 | gmm(y Wy, 2:4) gmm(x1 Wx1 x2 Wx2, 1:3) | nolevel collapse"
)


def pydynpd_errors(data):
    # pydynpd 0.2.2 predates NumPy 2.4, which dropped in1d and float() of a 1 x 1 array.
    vars(np)["in1d"] = np.isin
    from pydynpd import regression, specification_tests

    specification_tests.float = lambda value: np.asarray(value).item()
    specification_tests.math = np
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = regression.abond(PYDYNPD, data.copy(), ["unit", "period"])
    return fit.models[0].regression_table["std_err"]


def beside_peers():
    data, w, _ = sms.datasets.simulate_dynamic_panel((50, 51), errors="iid", rng=0)
    # The peers get the spatial lags ready made; ours starts from new weights each time.
    matrix = w.sparse
    lagged = data.assign(
        **{f"W{v}": (matrix @ wide(data, v).T).ravel() for v in ("y", "x1", "x2")}
    )

    def ours():
        return (
            build("y ~ x1 + x2", data, sms.SpatialWeights(matrix, w.ids), errors="iid")
            .fit()
            .bse
        )

    seconds, pgmm = best_time(ours, 10), run_r(PGMM, data=lagged)
    np.testing.assert_allclose(ours(), pgmm["bse"], rtol=1e-6)
    report_speedup("N = 2,550 against pgmm", seconds, pgmm["seconds"], 40)
    np.testing.assert_allclose(ours(), pydynpd_errors(lagged), rtol=1e-6)
    report_speedup(
        "N = 2,550 against pydynpd",
        seconds,
        best_time(lambda: pydynpd_errors(lagged)),
        10,
    )


def large_fit(shape, counterfactual=False):
    data, w, m = sms.datasets.simulate_dynamic_panel(shape, rng=0)
    fits = []

    def fit():
        fresh, errors = (sms.SpatialWeights(v.sparse, v.ids) for v in (w, m))
        fits[:] = []
        fits.append(build("y ~ x1 + x2", data, fresh, error_weights=errors).fit())
        fits[0].effects("short"), fits[0].effects("long")

    seconds = best_time(fit, 1 if counterfactual else 3)
    if counterfactual:
        start = time.perf_counter()
        fits[0].counterfactual(w.scale_links(range(5000), 0.9), 30)
        seconds = time.perf_counter() - start
    return seconds


def main():
    beside_peers()
    small, _ = in_new_process(large_fit, (100, 100))
    large, memory = in_new_process(large_fit, (250, 400))
    detail = f"{large:.2f} s and {small:.2f} s"
    report(
        "time at N = 100,000 over N = 10,000", large / small, at_most=20, detail=detail
    )
    report("memory at N = 100,000", memory, at_most=2, unit=" GB")
    seconds, memory = in_new_process(large_fit, (250, 400), True)
    report(
        "memory with a 30-step counterfactual",
        memory,
        at_most=2,
        unit=" GB",
        detail=f"{seconds:.2f} s",
    )


if __name__ == "__main__":
    main()
