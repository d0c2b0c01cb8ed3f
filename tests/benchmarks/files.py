"""Large weights files beside pandas, in CPU time, since pandas may read on several threads."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import sm_spatial as sms
from tests.benchmarks.harness import cpu_time, report


def beside_pandas(name, weights, path, format, **options):
    writing = cpu_time(lambda: weights.write(path, format), 1)
    ours = cpu_time(lambda: sms.SpatialWeights.read(path), 3)
    peer = cpu_time(
        lambda: pd.read_csv(path, float_precision="round_trip", **options), 3
    )
    assert (sms.SpatialWeights.read(path).sparse != weights.sparse).nnz == 0
    detail = f"ours {ours:.2f} s, pandas {peer:.2f} s; writing {writing:.2f} s"
    report(f"reading {name}, over pandas", ours / peer, at_most=5, detail=detail)


def main():
    warnings.filterwarnings("ignore", ".*float_precision")
    points = np.random.default_rng(0).random((1500, 2))
    large, small = (
        sms.SpatialWeights.distance_decay(points[:n], 2, ids=range(n)).normalize()
        for n in (1500, 700)
    )
    with tempfile.TemporaryDirectory() as folder:
        beside_pandas("a 1,500 x 1,500 matrix", large, Path(folder, "w.csv"), "matrix")
        beside_pandas("489,000 edges", small, Path(folder, "w.csv"), "edges")
        beside_pandas(
            "489,000 links as GWT",
            small,
            Path(folder, "w.gwt"),
            "gwt",
            sep=" ",
            skiprows=1,
        )


if __name__ == "__main__":
    main()
