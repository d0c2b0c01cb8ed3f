"""Fits that run the cointegration models' checks, for the benchmark of what those cost."""

from functools import partial

from tests.cointegration.helpers import coint, panel, pmg


def _rejection(data):
    res = coint(data).fit(rng=0)
    assert res.tests.pvalue["mean"] <= 0.05, "the checks run only under a rejection"


def _pooled(data):
    pmg(data).fit()


def cases():
    for n_units in (200, 25_000):
        data = panel(n_units, 30)
        yield "cointegration test", n_units, partial(_rejection, data)
        yield "pooled mean group", n_units, partial(_pooled, data)
