"""Pesaran's CD with scattered gaps, beside pandas' pairwise correlations."""

import numpy as np
import pandas as pd

import sm_spatial as sms
from tests.benchmarks.harness import best_time, report


def main():
    rng = np.random.default_rng(0)
    for n in (600, 3100):
        wide = pd.DataFrame(rng.normal(size=(30, n))).mask(rng.random((30, n)) < 0.05)
        series = wide.unstack().dropna()
        ours = best_time(lambda s=series: sms.diagnostics.pesaran_cd(s), 3)
        report(
            f"CD of {n:,} units, over DataFrame.corr",
            ours / best_time(wide.corr, 3),
            at_most=3,
            detail=f"{ours:.3g} s",
        )


if __name__ == "__main__":
    main()
