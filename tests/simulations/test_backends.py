"""Every random method under every joblib backend, and with a Dask worker that dies."""

import joblib
import pytest

from tests.support import quiet
from tests.test_scale_out import WORK, bits, local_client, serial_bits, survives_a_death


@pytest.mark.parametrize("work", WORK)
@pytest.mark.parametrize("backend", ["threading", "loky", "multiprocessing"])
def test_same_bits_as_a_serial_run(backend, work):
    with quiet(), joblib.parallel_config(backend=backend, n_jobs=2):
        found = bits(work())
    assert found == serial_bits(work)


@pytest.mark.parametrize("work", WORK)
def test_a_worker_may_die_mid_run(work, tmp_path):
    # Each has its own cluster, since Dask does not always replace a dead worker.
    with local_client() as client:
        assert survives_a_death(work, client, tmp_path / "died")
