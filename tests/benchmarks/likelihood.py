"""SpatialPanelML beside spreg, its growth, and the cost of groups in it and in GMM."""

import contextlib
import io
import sys

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.cluster.vq import kmeans2

import sm_spatial as sms
from tests.benchmarks.harness import cpu_time, in_new_process, report, report_speedup
from tests.gmm.designs import SMALL
from tests.support import delaunay

KEYS = {"entity": "unit", "time": "period"}


def counties(n, n_groups=1):
    """13 years on an irregular map, with compact groups."""
    w = delaunay(n).normalize("row")
    points = np.random.default_rng(0).random((n, 2))
    groups = kmeans2(points, points[:n_groups], minit="matrix")[1]
    data = SMALL.but(periods=13).draw(0, (w, w))
    return data.assign(group=groups[data.unit]), w


def fit(model, data, w, **options):
    fresh = sms.SpatialWeights(w.sparse, w.ids)
    return model.from_formula("y ~ x1 + x2", data, fresh, **KEYS, **options).fit()


def beside_spreg():
    import libpysal
    import spreg

    data, w = counties(3100)
    static = {"lags": 0, "time_effects": False}
    found = []

    def peer():
        weights = libpysal.weights.WSP(sparse.csr_matrix(w.sparse)).to_W()
        with contextlib.redirect_stdout(io.StringIO()):
            found.append(
                spreg.Panel_FE_Lag(
                    data[["y"]].values, data[["x1", "x2"]].values, weights
                )
            )

    ours = cpu_time(lambda: fit(sms.SpatialPanelML, data, w, **static), 3)
    theirs = cpu_time(peer)
    exact = fit(sms.SpatialPanelML, data, w, **static).model.fit("exact")
    pd.testing.assert_series_equal(
        exact.params[["W.y"]], pd.Series({"W.y": float(found[0].rho)}), atol=1e-6
    )
    report_speedup("static lag, 3,100 units, against spreg", ours, theirs, 10)


def timed(name, n, n_groups):
    data, w = counties(n, n_groups)
    options = {"time_effects": "group" if n_groups > 1 else True}
    if name == "DynamicSpatialGMM":
        options["moments"] = "quadratic"
    return cpu_time(
        lambda: fit(getattr(sms, name), data, w, **options), 3 if n < 5000 else 1
    )


def main():
    beside_spreg()
    for name in ("SpatialPanelML", "DynamicSpatialGMM"):
        plain = {n: in_new_process(timed, name, n, 1) for n in (3100, 25_000)}
        if name == "SpatialPanelML":
            (small, _), (large, memory) = plain.values()
            detail = f"{large:.2f} s and {small:.2f} s"
            report(
                "dynamic, 25,000 over 3,100", large / small, at_most=20, detail=detail
            )
            report("its memory", memory, at_most=1, unit=" GB")
        for n, n_groups in ((3100, 49), (25_000, 100)):
            seconds, memory = in_new_process(timed, name, n, n_groups)
            label = f"{name}, {n:,} units in {n_groups} groups"
            report(label, seconds / plain[n][0], at_most=4, detail=f"{seconds:.2f} s")
            report("its memory", memory, at_most=2, unit=" GB")
    if "--large" in sys.argv:
        seconds, memory = in_new_process(timed, "SpatialPanelML", 100_000, 1)
        report(
            "100,000 units", memory, at_most=2, unit=" GB", detail=f"{seconds:.0f} s"
        )


if __name__ == "__main__":
    main()
