"""Random work on a local Dask cluster gives the bits of a serial run, even if a worker dies."""

import os
import pickle
from contextlib import contextmanager
from functools import cache

import joblib
import pytest
import statsmodels.api as sm
from distributed import Client, LocalCluster, WorkerPlugin

import sm_spatial as sms
from tests.cointegration.helpers import KEYS, coint, panel, pmg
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
        "y ~ " + " + ".join(data.columns[1:]), data, weights, dependence="eigenvectors"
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
    return res.simulate(4400, rng=1)


def parametric_chains():
    data, weights = sms.datasets.simulate_spatial_bma("knn", 60, rng=0)
    model = sms.SpatialFilterBMA(
        data.y, data.drop(columns="y"), weights, dependence=["lag", "error"]
    )
    return model.fit("mc3", draws=200, chains=6, rng=1).cov_params()


def unbounded_effects():
    data, w, m = sms.datasets.simulate_dynamic_panel((9, 10), 12, rng=0)
    res = sms.DynamicSpatialGMM.from_formula(
        "y ~ x1 + x2",
        data,
        w,
        entity="unit",
        time="period",
        error_weights=m,
        moments="quadratic",
    ).fit()
    return res.effects("long", draws=2000, unbounded=True, rng=1)


def quadrature():
    return (
        sms.CARRandomEffects.from_formula(
            "deaths ~ nonwhite",
            sms.datasets.load_sids(),
            sms.datasets.load_sids_weights(),
            entity="id",
            family=sm.families.Poisson(),
            exposure="expected",
            car_type="intrinsic",
        )
        .fit_bayes(draws=25_000, rng=1)
        .draws
    )


def unrelated():
    return coint(panel(cointegrated=0)).fit(19, rng=1)


def westerlund():
    return unrelated().westerlund(reps=1500, rng=1)


def other_lags():
    return unrelated().lag_sensitivity()


def pooled_slopes():
    return pmg(panel()).fit().bootstrap_conf_int(reps=320, rng=1)


def cips():
    return sms.diagnostics.cips(panel(), "y", **KEYS, reps=2500, rng=1)


# One method of each model runs by default, and all in tests/simulations/test_backends.py.
QUICK = [bootstrap, parametric_chains, paths, quadrature, panels]
WORK = [*QUICK, chains, ensembles, unbounded_effects]
WORK += [westerlund, other_lags, pooled_slopes, cips]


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


@contextmanager
def local_client():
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


@pytest.fixture(scope="module")
def client():
    with local_client() as client:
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


@cache
def serial_bits(work):
    with quiet():
        return bits(work())


def survives_a_death(work, client, claim):
    client.wait_for_workers(2, timeout=60)
    found = bits(on_cluster(work, client, claim))
    assert claim.exists(), "too few tasks for a worker to die on its second"
    return found == serial_bits(work)


@pytest.mark.parametrize("work", QUICK)
@pytest.mark.slow
def test_same_bits_as_a_serial_run(client, work):
    assert bits(on_cluster(work, client)) == serial_bits(work)


@pytest.mark.slow
def test_a_worker_may_die_mid_run(client, tmp_path):
    assert survives_a_death(bootstrap, client, tmp_path / "died")
