"""Each spatial model on a lattice of 1,000 x 1,000 regions: CPU time and peak memory.

    python -m tests.benchmarks.million [job ...] [--side 1000]

Each job runs in its own process, whose memory includes the data and the weights.
"""

import argparse

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import sparse

import sm_spatial as sms
from tests.benchmarks.harness import cpu_time, in_new_process, report

KEYS = {"entity": "unit", "time": "period"}


def lattice(side):
    line = sparse.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1])
    return sms.SpatialWeights(sparse.kronsum(line, line, "csr"), ids=np.arange(side**2))


def spread(w, rho, values):
    """inv(I - rho W) times values, by its series."""
    matrix, result = w.sparse, values
    for _ in range(25):
        result = values + rho * (matrix @ result)
    return result


def panel(w, periods, regressors=("x1", "x2")):
    rng = np.random.default_rng(0)
    columns = np.zeros((1 + len(regressors), periods + 5, w.n))
    y, x = columns[0], columns[1:]
    for t in range(1, periods + 5):
        x[:, t] = 0.6 * x[:, t - 1] + rng.standard_normal((len(x), w.n))
        drive = 0.4 * y[t - 1] + x[:, t].sum(axis=0) + rng.standard_normal(w.n)
        y[t] = spread(w, 0.3, drive)
    period, unit = np.indices((periods, w.n)).reshape(2, -1)
    values = dict(
        zip(["y", *regressors], columns[:, 5:].reshape(len(columns), -1), strict=True)
    )
    return pd.DataFrame({"unit": unit, "period": period, **values})


def gaussian_car(links, w):
    data = panel(w, 1)
    return lambda: sms.CARRandomEffects.from_formula(
        "y ~ x1 + x2", data, links, entity="unit"
    ).fit()


def quadratic_gmm(links, w, regressors=("x1",)):
    data = panel(w, 10, regressors)
    formula = "y ~ " + " + ".join(regressors)
    options = {"moments": "quadratic", "time_effects": True, **KEYS}
    return lambda: sms.DynamicSpatialGMM.from_formula(formula, data, w, **options).fit()


def quadratic_gmm_two_regressors(links, w):
    return quadratic_gmm(links, w, ("x1", "x2"))


def continuous_time(links, w):
    data, options = panel(w, 5), {"time_effects": True, **KEYS}
    return lambda: sms.CTStateSpace.from_formula("y ~ 1", data, w, **options).fit()


def averaging(links, w):
    data, options = (
        panel(w, 1),
        {"entity": "unit", "dependence": ["lag", "error", "durbin"]},
    )
    return lambda: sms.SpatialFilterBMA.from_formula(
        "y ~ x1 + x2", data, w, **options
    ).fit()


def bym2(links, w):
    data, rng = panel(w, 1), np.random.default_rng(1)
    risk = 0.1 * data.x1 + 0.15 * spread(w, 0.9, rng.standard_normal(w.n))
    data = data.assign(y=rng.poisson(20 * np.exp(risk)), expected=20.0)
    options = {
        "family": sm.families.Poisson(),
        "exposure": "expected",
        "car_type": "bym2",
    }
    return lambda: sms.CARRandomEffects.from_formula(
        "y ~ x1", data, links, entity="unit", **options
    ).fit("reml")


JOBS = {
    job.__name__: job
    for job in (
        gaussian_car,
        quadratic_gmm,
        quadratic_gmm_two_regressors,
        continuous_time,
        averaging,
        bym2,
    )
}


def run(name, side):
    links = lattice(side)
    fit, fits = JOBS[name](links, links.normalize("row")), []
    return cpu_time(lambda: fits.append(fit())), cpu_time(lambda: fits[0].summary())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS))
    parser.add_argument("--side", type=int, default=1000)
    arguments = parser.parse_args()
    for name in arguments.jobs:
        (fit, summary), memory = in_new_process(run, name, arguments.side)
        detail = f"{fit:.0f} s, and {summary:.0f} s for the summary"
        if name.startswith("quadratic_gmm"):
            report(name, memory, at_most=5, unit=" GB", detail=detail)
        else:
            print(f"{name}: {memory:.2f} GB, {detail}", flush=True)


if __name__ == "__main__":
    main()
