"""Effects by group and period against effects by period, in time and memory.

    OMP_NUM_THREADS=1 python -m tests.benchmarks.car_groups [--large] [kind ...]

Five periods of 3,100 regions in 49 groups, or with ``--large`` of 25,000 in 100. Both fits
are by REML, from the formula to the standard errors. All times are CPU seconds.
"""

import sys

import numpy as np
import pandas as pd

from tests.benchmarks.harness import cpu_time, in_new_process, report
from tests.car.cases import FAMILIES, build
from tests.support import delaunay

COUNTS = {"family": FAMILIES["poisson"]}
KINDS = {
    "errors": {},
    "holes": {},
    "latent": {"structure": "latent"},
    "counts": COUNTS | {"car_type": "leroux"},
    "bym2": COUNTS | {"structure": "latent", "car_type": "bym2"},
}


def panel(kind, n_units, per_side, n_periods=5):
    """The groups are squares of the map."""
    rng, weights = np.random.default_rng(1), delaunay(n_units)
    points = np.random.default_rng(0).random((n_units, 2))
    group = (points * per_side).astype(int) @ [per_side, 1]
    shocks = rng.standard_normal(
        (n_units, 1 if "structure" in KINDS[kind] else n_periods)
    )
    x, noise = rng.standard_normal((2, n_units, n_periods))
    cycles = rng.standard_normal((per_side**2, n_periods))
    linear = x + shocks + weights.normalize().sparse @ shocks / 2 + cycles[group]
    y = linear + noise if kind == "latent" else linear
    if "family" in KINDS[kind]:
        y = rng.poisson(10 * np.exp(linear / 4))
    unit, time = np.divmod(np.arange(x.size), n_periods)
    data = pd.DataFrame(
        {"unit": unit, "time": time, "x": x.ravel(), "y": y.ravel(), "g": group[unit]}
    )
    return data.sample(frac=0.95 if kind == "holes" else 1, random_state=0), weights


def timed(kind, n_units, per_side):
    data, weights = panel(kind, n_units, per_side)

    def fit(time_effects):
        model = build(data, weights, "y ~ x", time_effects=time_effects, **KINDS[kind])
        return model.fit("reml").bse

    return cpu_time(lambda: fit(True)), cpu_time(lambda: fit("g"))


def main(flags=()):
    n_units, per_side = (25_000, 10) if "--large" in flags else (3100, 7)
    for kind in [kind for kind in KINDS if kind in flags] or KINDS:
        (periods, groups), peak = in_new_process(timed, kind, n_units, per_side)
        name = f"{kind}, {n_units:,} regions in {per_side**2} groups"
        detail = f"{groups:.2f} s against {periods:.2f} s"
        report(name, groups / periods, at_most=4, detail=detail)
        report(f"{name}, peak memory", peak, at_most=2, unit=" GB")


if __name__ == "__main__":
    main(sys.argv)
