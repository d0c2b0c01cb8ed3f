"""Random work on a local Dask cluster gives the bits of a serial run, even if a worker dies."""

import os
import pickle

import joblib
import pytest
from distributed import Client, LocalCluster, WorkerPlugin

import sm_spatial as sms
from tests.support import quiet


def bootstrap():
    data = sms.datasets.simulate_cointegration(30, 100, rng=0)
    model = sms.BootstrapPanelCointegration.from_formula(
        "y ~ x1", data, entity="unit", time="time"
    )
    return model.fit(reps=8000, rng=1).draws


def chains():
    data, weights = sms.datasets.simulate_spatial_bma("knn", rng=0)
    model = sms.SpatialFilterBMA.from_formula(
        "y ~ " + " + ".join(data.columns[1:]), data, weights
    )
    return model.fit("mc3", draws=20_000, chains=6, rng=1).summary_frame()


def paths():
    data, w, _ = sms.datasets.simulate_dynamic_panel(rng=0)
    res = sms.DynamicSpatialGMM.from_formula(
        "y ~ x1 + x2", data, w, entity="unit", time="period"
    ).fit()
    return res.get_counterfactual(
        w.scale_links(range(20), 0.9), 3, draws=400, rng=1
    ).upper


def ensembles():
    data, layers = sms.datasets.simulate_car(30, 4, rng=0)
    model = sms.CARRandomEffects.from_formula(
        "y ~ x1", data, layers, entity="unit", time="time"
    )
    return model.fit_bayes(20, 60, 10, ensembles=3, rng=1).draws


def panels():
    data, _ = sms.datasets.simulate_continuous_panel(60, rng=0)
    res = sms.CTStateSpace.from_formula(
        "y1 ~ u1", data, entity="unit", time="time"
    ).fit()
    return res.simulate(200, rng=1)


class CountTasks(WorkerPlugin):
    """Count the tasks that a worker starts. Given a path, the first to claim it dies."""

    name = "count"

    def __init__(self, claim=None):
        self.claim, self.started = claim, 0

    def transition(self, key, start, finish, **_):
        if finish != "executing":
            return
        self.started += 1
        if self.claim is not None and self.started == 2:
            try:
                self.claim.touch(exist_ok=False)
            except FileExistsError:
                return
            os._exit(1)


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": 50,
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def on_cluster(work, client, claim=None):
    client.register_plugin(CountTasks(claim))
    with quiet(), joblib.parallel_config(backend="dask"):
        result = work()
    started = client.run(lambda dask_worker: dask_worker.plugins["count"].started)
    assert sum(started.values()) > 0
    return result


def bits(frame):
    return pickle.dumps(frame.to_numpy().tolist())


@pytest.mark.parametrize("work", [bootstrap, chains, paths, ensembles, panels])
def test_same_bits_as_a_serial_run(client, work):
    with quiet():
        assert bits(on_cluster(work, client)) == bits(work())


def test_a_worker_may_die_mid_run(client, tmp_path):
    result = on_cluster(bootstrap, client, tmp_path / "died")
    assert (tmp_path / "died").exists()
    with quiet():
        assert bits(result) == bits(bootstrap())
