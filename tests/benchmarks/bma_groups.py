"""Model averaging with absorbed groups against none, in time and memory.

    OMP_NUM_THREADS=1 python -m tests.benchmarks.bma_groups

Ten covariates and three forms, on 3,100 units in 49 groups and on 25,000 in 100, from the
weights to the fit. All times are CPU seconds.
"""

import numpy as np

import sm_spatial as sms
from tests.benchmarks.harness import cpu_time, in_new_process, report
from tests.support import delaunay, nearest


def timed(make, n_units, per_side):
    """The groups are squares of the map."""
    rng = np.random.default_rng(1)
    w = make(n_units).normalize()
    points = np.random.default_rng(0).random((n_units, 2))
    groups = (points * per_side).astype(int) @ [per_side, 1]
    x = rng.normal(size=(n_units, 10))
    shocks = x[:, :3].sum(axis=1) + rng.normal(size=n_units)
    y = shocks + w.sparse @ shocks / 2 + rng.normal(size=per_side**2)[groups]

    def fit(absorb):
        # A copy has no stored log-determinant.
        fresh = sms.SpatialWeights(w.sparse, w.ids)
        forms = ["lag", "error", "durbin"]
        return sms.SpatialFilterBMA(y, x, fresh, dependence=forms, absorb=absorb).fit()

    return cpu_time(lambda: fit(None)), cpu_time(lambda: fit(groups))


def main():
    for n_units, per_side in ((3100, 7), (25_000, 10)):
        for kind, make in (("contiguity", delaunay), ("five nearest", nearest)):
            (plain, groups), peak = in_new_process(timed, make, n_units, per_side)
            name = f"{kind}, {n_units:,} units in {per_side**2} groups"
            detail = f"{groups:.2f} s against {plain:.2f} s"
            report(name, groups / plain, at_most=4, detail=detail)
            report(f"{name}, peak memory", peak, at_most=2, unit=" GB")


if __name__ == "__main__":
    main()
