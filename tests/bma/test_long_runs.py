"""What matters when chains are long: memory and the progress bar."""

import tracemalloc

import numpy as np

import sm_spatial as sms


def model():
    rng = np.random.default_rng(0)
    exog = rng.normal(size=(100, 30))
    return sms.SpatialFilterBMA(exog[:, 0] + rng.normal(size=100), exog)


def peak_memory(draws):
    tracemalloc.start()
    try:
        model().fit(draws=draws, chains=1, rng=0)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_memory_does_not_grow_with_the_draws():
    assert peak_memory(1_500_000) < 1.5 * peak_memory(200_000)


def test_progress_counts_every_iteration(capsys):
    model().fit(draws=1000, burn=100, chains=1, rng=0, progress=True)
    assert "1100/1100" in capsys.readouterr().err
